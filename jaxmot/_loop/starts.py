"""How scalings pass from one stage to the next: to a smaller epsilon, and into a new base."""

import jax.numpy as jnp
import numpy as np

from .._core.logdomain import finite_or
from .._core.paired import whole_part
from .._costs.base import Scalar
from .._messages.field import Flat
from .._messages.products import Tier
from .._system.base import AbstractSystem, Check
from .._system.instance import Traits
from .control import Aim, Control
from .state import Flag, State

# The last solution at a larger epsilon, and that epsilon.
Earlier = tuple[Flat, Scalar]

# In extended precision, the size of the scalings beyond which they are split anew.
_GROWN = 32
# That is done once their rounding error is this share of the target.
_ROUNDING = 1 / 8
# Epsilons that differ by less than this share are the same.
SAME = 1e-6


def prediction(system: AbstractSystem, z: Flat, control: Control, earlier: Earlier) -> Flat:
    """What `z` gains if its potentials go on in a line to the next epsilon."""
    (before, larger), found = earlier, control.found
    drift = z - system.rescaled(before, larger / found)
    rate = (found - control.epsilon) / (larger - found)
    return jnp.where((rate > 0) & (rate < 1) & jnp.isfinite(drift), rate * drift, 0)


def is_risky(
    system: AbstractSystem, traits: Traits, control: Control, z: Flat, ratio: Scalar
) -> Flag | None:
    """Whether kernels may underflow at once, so that steps through them would undo the start."""
    tiers = system.tiers
    if Tier.KERNEL not in tiers[:-1] or system.absorbs:
        return None
    # A sum is at least its kernel's least entry, and at least its vector's.
    depth = traits.ceiling / (len(system.field.graph.costs) * control.epsilon)
    depth = jnp.fmin(depth, jnp.ptp(finite_or(z)) * ratio)
    is_wide = depth > -np.log(np.finfo(z.dtype).tiny).item()
    return (control.found < jnp.inf) & (control.tier < int(tiers[-1])) & is_wide


def first_base(state: State, control: Control) -> Flat | None:
    if state.base is None:
        return None
    return jnp.where((control.found < jnp.inf) & jnp.isfinite(state.base + state.z), state.base, 0)


def whole_parts(system: AbstractSystem, z: Flat) -> Flat:
    """Of the blocks' scalings. What follows those in the vector has no base."""
    size = sum(count * length for count, length in system.field.graph.extents)
    return jnp.pad(whole_part(z[:size]), (0, len(z) - size))


def has_grown(system: AbstractSystem, z: Flat, check: Check, aim: Aim) -> Flag:
    """Scalings that have grown use up digits, which a new base gives back."""
    is_large = jnp.abs(whole_parts(system, z)).max() > _GROWN
    return (check.rounding > aim.target * _ROUNDING) & is_large
