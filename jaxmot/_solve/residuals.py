"""How far marginals are from what their penalties ask for. Arrays come as lists by group."""

from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from .._core.logdomain import finite_or
from .._costs.base import Scalar
from .._messages.machine import Stacked, total
from .instance import Instance
from .system import Check

T = TypeVar("T")
ByBlock = list[Float[Array, "members"]]


def distance(a: Array, b: Array, log_total: Scalar) -> Array:
    """`abs(exp(a) - exp(b))` over the total mass, without overflow where the two agree."""
    return jnp.where(a == b, 0, jnp.abs(jnp.exp(a - log_total) - jnp.exp(b - log_total)))


def against_no_mass(error: Scalar, log_total: Scalar, starved: Array) -> Scalar:
    """An empty plan misses all that is asked of it, however little that is."""
    return jnp.where((log_total == -jnp.inf) & starved, 1, error)


def largest(by_block: Sequence[Array]) -> Scalar:
    return jnp.concatenate(by_block).max()


class Updated(NamedTuple):
    """Blocks as their updates left them."""

    weights: list[Stacked]  # square roots of the marginals over the total
    errors: ByBlock  # just before the update
    totals: ByBlock
    merit: Scalar  # the penalties, plus the potentials paired with the marginals
    size: Scalar  # of its terms


def updated(
    instance: Instance,
    old: Sequence[Stacked],
    new: Sequence[Stacked],
    cavities: Sequence[Stacked],
    epsilons: ByBlock,
    log_total: Scalar,
) -> Updated:
    """An update's mass attains its penalty's conjugate, so the dual value needs no conjugates."""
    blocks, info = instance.blocks, np.finfo(log_total.dtype)
    shift = finite_or(log_total)
    mass = jnp.exp(shift)
    weights, errors, masses, noise = [], [], [], []
    rows = zip(old, new, cavities, instance.field.graph.fixed, blocks.bounds(), strict=True)
    for before, x, cavity, fixed, (target, _) in rows:
        weight = jnp.sqrt(target / mass) if fixed else jnp.exp((x + cavity - shift) / 2)
        share = target / mass if fixed else weight**2
        weights.append(weight)
        gap = jnp.abs(jnp.exp(before + cavity - shift) - share)
        errors.append(jnp.where(before == x, 0, gap).sum(1))
        masses.append(mass * share)
        noise.append(8 * float(info.eps) * (1 + jnp.abs(shift) + jnp.abs(finite_or(cavity))))
    masses = blocks.snapped(masses, noise)
    terms = [
        value + epsilon[:, None] * (jnp.maximum(x, -float(info.max) / 2) * m)
        for value, epsilon, x, m in zip(blocks.values(masses), epsilons, new, masses, strict=True)
    ]
    merit, size = total([x.sum() for x in terms]), total([jnp.abs(x).sum() for x in terms])
    return Updated(weights, errors, [m.sum(1) for m in masses], merit, size)


def _magnitude(x: Array, cavity: Array) -> Array:
    return jnp.abs(finite_or(x)) + jnp.abs(finite_or(cavity))


def bracket(bound: Callable[[Scalar], T], dtype: np.dtype, *, is_exact: bool) -> tuple[T, T]:
    """`bound(-1)` and `bound(1)`, compiled once."""
    sides = jnp.array([-1, 1], dtype)
    if is_exact:
        exact = bound(sides[1])
        return exact, exact
    both = lax.map(bound, sides)
    return jax.tree.map(lambda x: x[0], both), jax.tree.map(lambda x: x[1], both)


def compare(
    scalings: Sequence[Stacked],
    low: tuple[list[Stacked], list[Stacked]],
    high: tuple[list[Stacked], list[Stacked]],
    log_total: Scalar,
) -> Check:
    """A check from lower and upper bounds on the cavities and on the asked-for log-marginals."""
    shift, info = finite_or(log_total), np.finfo(log_total.dtype)
    errors, leaks, sizes, starved = [], [], [], []
    for x, c_low, asked_low, c_high, asked_high in zip(scalings, *low, *high, strict=True):
        gaps = distance(x + c_high, asked_low, shift), distance(x + c_low, asked_high, shift)
        errors.append(jnp.maximum(*gaps).sum(1))
        leak = distance(x + c_high, x + c_low, shift) + distance(asked_high, asked_low, shift)
        leaks.append(leak.sum(1))
        sizes.append((_magnitude(x, c_high) * jnp.exp(x + c_high - shift)).sum(1))
        starved.append(((c_high == -jnp.inf) & (asked_high > -jnp.inf)).any(1))
    error = against_no_mass(largest(errors), log_total, largest(starved))
    # The margin is for the objective, which multiplies the mass by its logarithm and by epsilon.
    overflows = (log_total > float(np.log(info.max)) - 12) & (error < 0.1)
    return Check(
        error,
        jnp.zeros_like(error) if low is high else largest(leaks),
        float(info.eps) * (1 + largest(sizes) / 4),
        jnp.where(overflows, jnp.inf, jnp.zeros_like(error)),
        largest(starved),
    )
