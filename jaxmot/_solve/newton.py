"""Damped semismooth Newton steps. The sweep that follows a step judges it."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Int

from .._core.arrays import select
from .._core.loop import changed_if
from .._core.progress import notify
from .._costs.base import Scalar
from .._messages.field import Flat
from .anderson import Anderson, Best, Memory, weighted_residual
from .blocks import scaling
from .linear import Linearisation, slopes
from .system import AbstractLinearisable, AbstractMethod, Iterate, Pace

_LINEAR_STEPS = 200


class _Search(NamedTuple):
    direction: Flat
    length: Scalar  # of the trial; 0 is a plain sweep
    damping: Scalar  # over the error

    @staticmethod
    def first(z: Flat) -> "_Search":
        return _Search(jnp.zeros_like(z), jnp.zeros((), z.dtype), jnp.full((), 0.1, z.dtype))

    def trial(self, z: Flat) -> Flat:
        return z + jnp.where(self.length == 0, 0, self.length * self.direction)


def _direction(
    system: AbstractLinearisable, z: Flat, damping: Scalar, **limits: Any
) -> tuple[Flat, Int[Array, ""]]:
    """Entries whose update has no slope stay, since the sweep puts them right."""
    cavities, couple = system.linearised(z)
    proposals, slope = slopes(system, cavities, z)
    r = scaling(proposals, cavities) - z
    r = jnp.where(jnp.isfinite(r) & (slope.diagonal > 1e-6), r, 0)
    # As a relative change of mass, the residual lies in the range of a singular system.
    small = jnp.minimum(r, 1)
    r += slope.diagonal * (jnp.expm1(small) - small)
    if (joint := system.joint(len(z))) is not None:
        r = jnp.where(joint, slope(r), r)
    mass = system.shares(z, cavities)
    linear = Linearisation.of(mass, slope, couple, system.is_concave)
    x = linear.solve(jnp.where(linear.weight > 0, mass * r, 0), damping, **limits)
    return slope(x.value), x.steps


def _advance(
    system: AbstractLinearisable,
    search: _Search,
    z: Flat,
    best: Best,
    kept: Bool[Array, ""],
    goal: Scalar,
    linear_steps: Int[Array, ""],
    **more: Any,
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
    direction, steps = changed_if(
        fresh,
        lambda _: system.settled(lambda fast: _direction(fast, z, shift, **limits, **more)),
        (search.direction, jnp.int32(0)),
    )
    shorter = jnp.where(~kept & (search.length > 1e-3), search.length / 4, 0)
    # Too little damping leaves a system without a solution, as where no plan meets the bounds.
    is_void = fresh & ~(jnp.abs(direction).max() > 0)
    length = jnp.where(is_void, 0, jnp.where(fresh, 1, shorter))
    return _Search(direction, length, jnp.where(is_void, 16 * damping, damping)), steps


class NewtonMethod(AbstractMethod):
    def init(self, system: AbstractLinearisable, z: Flat) -> tuple[_Search, Best]:
        return _Search.first(z), Best.unknown(z.dtype)

    def trial(self, z: Flat, memory: tuple[_Search, Best]) -> Flat:
        return memory[0].trial(z)

    def step(self, system: AbstractLinearisable, x: Iterate, messages: Any, pace: Pace) -> Iterate:
        (search, best), goal = x.memory, pace.goal
        trial = search.trial(x.z)
        sweep = system.sweep(trial, messages)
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

    @property
    def until_slow(self) -> Anderson:
        return Anderson()

    def init(self, system: AbstractLinearisable, z: Flat) -> tuple[Memory, _Search]:
        return Anderson().init(system, z), _Search.first(z)

    def trial(self, z: Flat, memory: tuple[Memory, _Search]) -> Flat:
        return memory[0].trial

    def step(self, system: AbstractLinearisable, x: Iterate, messages: Any, pace: Pace) -> Iterate:
        (mixing, search), (goal, budget, is_slow, _, options) = x.memory, pace
        z, error, steps, mixing = Anderson().step(system, x._replace(memory=mixing), messages, pace)
        notes, left = mixing.notes, jnp.clip(budget - steps - 1, 0, _LINEAR_STEPS)
        found, linear_steps = _advance(
            *(system, search, z, notes.best, notes.kept, goal),
            jnp.where(is_slow & (error > goal), left, 0),
            report=lambda step: notify(options.progress, steps + step - 1, error),
        )
        search = found._replace(damping=jnp.where(is_slow, found.damping, search.damping))
        own = is_slow & (search.length > 0)
        mixing = mixing._replace(
            trial=changed_if(own, lambda _: search.trial(z), mixing.trial),
            notes=notes._replace(plain=notes.plain & ~own),
        )
        return Iterate(z, error, steps + linear_steps, (mixing, search))
