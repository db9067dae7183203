"""Damped semismooth Newton steps. The sweep that follows a step judges it."""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Int

from .._core.arrays import select
from .._costs.base import Scalar
from .._messages.field import Flat
from .anderson import Anderson, Best, weighted_residual
from .blocks import scaling
from .linear import Linearisation, slopes
from .system import AbstractLinearisable, AbstractMethod, Iterate

T = TypeVar("T")

_LINEAR_STEPS = 200
# Sweeps at one epsilon after which mixing hands over.
_SLOW = 40


class _Search(NamedTuple):
    direction: Flat
    length: Scalar  # of the trial; 0 is a plain sweep
    damping: Scalar  # over the error

    @staticmethod
    def first(z: Flat) -> "_Search":
        return _Search(jnp.zeros_like(z), jnp.zeros((), z.dtype), jnp.full((), 0.1, z.dtype))

    def trial(self, z: Flat) -> Flat:
        return z + jnp.where(self.length == 0, 0, self.length * self.direction)


def _replaced_if(flag: Bool[Array, ""], value: T, compute: Callable[[], T]) -> T:
    """A loop of one trip or none. Unlike `lax.cond` it copies nothing, and skips under `vmap`."""
    return lax.while_loop(lambda s: s[0], lambda _: (jnp.array(False), compute()), (flag, value))[1]


def _direction(
    system: AbstractLinearisable, z: Flat, damping: Scalar, **limits: Array
) -> tuple[Flat, Int[Array, ""]]:
    """Entries whose update has no slope stay, since the sweep puts them right."""
    cavities, couple = system.linearised(z)
    proposals, slope = slopes(system, cavities)
    r = scaling(proposals, cavities) - z
    r = jnp.where(jnp.isfinite(r) & (slope > 1e-6), r, 0)
    # As a relative change of mass, the residual lies in the range of a singular system.
    small = jnp.minimum(r, 1)
    r += slope * (jnp.expm1(small) - small)
    mass = system.shares(z, cavities)
    x = Linearisation(mass, slope, couple, system.is_concave).solve(mass * r, damping, **limits)
    return slope * x.value, x.steps


def _advance(
    system: AbstractLinearisable,
    search: _Search,
    z: Flat,
    best: Best,
    kept: Bool[Array, ""],
    goal: Scalar,
    linear_steps: Int[Array, ""],
) -> tuple[_Search, Int[Array, ""]]:
    """A new direction after a trial that was kept, or else a shorter step along the old one."""
    factor = jnp.where(kept, jnp.where(search.length == 1, 0.25, 1), 4).astype(z.dtype)
    damping = jnp.clip(search.damping * factor, 1e-12, 1e3)
    fresh = kept & jnp.isfinite(best.merit + best.error) & (linear_steps > 0)
    error = jnp.minimum(best.error, 1)
    shift = jnp.maximum(damping * error, 10 * float(jnp.finfo(z.dtype).eps))
    limits = {
        "rtol": jnp.clip(jnp.fmax(jnp.sqrt(error), 0.3 * goal / error), 0.02, 0.2),
        "max_steps": jnp.where(fresh, linear_steps, 0),
    }
    direction, steps = _replaced_if(
        fresh,
        (search.direction, jnp.int32(0)),
        lambda: system.settled(lambda fast: _direction(fast, z, shift, **limits)),
    )
    shorter = jnp.where(~kept & (search.length > 1e-3), search.length / 4, 0)
    return _Search(direction, jnp.where(fresh, 1, shorter), damping), steps


class NewtonMethod(AbstractMethod):
    def init(self, system: AbstractLinearisable, z: Flat) -> tuple[_Search, Best]:
        return _Search.first(z), Best.unknown(z.dtype)

    def step(
        self, system: AbstractLinearisable, x: Iterate, goal: Scalar, budget: Array
    ) -> Iterate:
        search, best = x.memory
        trial = search.trial(x.z)
        sweep = system.sweep(trial)
        _, norm = weighted_residual(system, trial, sweep)
        kept = (search.length == 0) | best.yields_to(sweep, norm)
        z, best = select(
            kept, (sweep.z, Best(sweep.merit, sweep.noise, sweep.error, norm)), (x.z, best)
        )
        allowed = jnp.where(best.error > goal, jnp.int32(_LINEAR_STEPS), 0)
        search, _ = _advance(system, search, z, best, kept, goal, allowed)
        return Iterate(z, best.error, x.steps + 1, (search, best))


class Hybrid(AbstractMethod):
    """Anderson mixing that hands over to Newton's method when it is slow.

    With many coupled blocks a sweep is far from symmetric, and a short memory of it gains little.
    Each linearised sweep counts as a step.
    """

    def init(self, system: AbstractLinearisable, z: Flat) -> tuple:
        return Anderson().init(system, z), _Search.first(z), jnp.int32(0)

    def step(
        self, system: AbstractLinearisable, x: Iterate, goal: Scalar, budget: Array
    ) -> Iterate:
        mixing, search, sweeps = x.memory
        z, error, steps, mixing = Anderson().step(system, x._replace(memory=mixing), goal, budget)
        active = sweeps >= _SLOW
        allowed = jnp.where(
            active & (error > goal), jnp.clip(budget - steps - 1, 0, _LINEAR_STEPS), 0
        )
        found, linear_steps = _advance(system, search, z, mixing.best, mixing.kept, goal, allowed)
        search = found._replace(damping=jnp.where(active, found.damping, search.damping))
        own = active & (search.length > 0)
        trial = _replaced_if(own, mixing.trial, lambda: search.trial(z))
        mixing = mixing._replace(trial=trial, plain=mixing.plain & ~own)
        return Iterate(z, error, steps + linear_steps, (mixing, search, sweeps + 1))
