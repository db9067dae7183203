"""Damped semismooth Newton steps. The sweep that follows a step judges it."""

from typing import Any, Literal, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Int

from .._core.arrays import select
from .._core.loop import changed_if
from .._core.progress import notify
from .._costs.base import Scalar
from .._linearised import dense
from .._linearised.equations import Linearisation, Slope, slopes
from .._linearised.tree import Tree
from .._messages.field import Flat
from .._penalties.update import scaling
from .._system.base import AbstractLinearisable
from .anderson import Anderson, Best, Memory, weighted_residual
from .method import AbstractMethod, Handover, Iterate, Pace

Linear = Literal["tree", "dense", "krylov"]

# The steps of conjugate gradients. A restart loses much, so the limit doubles when it is reached.
_LINEAR_STEPS, _MOST_LINEAR_STEPS = 200, 6400
# The damping, over the error: the first, its range, and its factor after a trial that fails.
_FIRST_DAMPING, _LEAST_DAMPING, _MOST_DAMPING, _CAUTION = 0.1, 1e-12, 1e3, 4
# Its factor after a whole step. Conjugate gradients damp a step further by stopping early.
_TRUST = {"tree": 0.5, "dense": 0.5, "krylov": 0.25}
# The sweeps between direct solves, which cost little beside one and save a quarter of them.
_RESTS = 2
# Kinks are smoothed over this times the root of the error, where that changes a slope so much.
_WIDTH, _KINK = 0.3, 0.02


class _Search(NamedTuple):
    direction: Flat
    length: Scalar  # of the trial; 0 is a plain sweep
    damping: Scalar  # over the error
    rests: Int[Array, ""]  # plain sweeps before the next direction
    limit: Int[Array, ""]  # of conjugate gradients

    @staticmethod
    def first(z: Flat) -> "_Search":
        damping = jnp.full((), _FIRST_DAMPING, z.dtype)
        counts = jnp.int32(0), jnp.int32(_LINEAR_STEPS)
        return _Search(jnp.zeros_like(z), jnp.zeros((), z.dtype), damping, *counts)

    def trial(self, z: Flat) -> Flat:
        return z + jnp.where(self.length == 0, 0, self.length * self.direction)


def _residual(system: AbstractLinearisable, cavities: Flat, z: Flat) -> tuple[Flat, Slope]:
    """Entries whose update has no slope stay, since the sweep puts them right."""
    proposals, slope = slopes(system, cavities, z)
    r = scaling(proposals, cavities) - z
    r = jnp.where(jnp.isfinite(r) & (slope.diagonal > 1e-6), r, 0)
    # As a relative change of mass, the residual lies in the range of a singular system.
    small = jnp.minimum(r, 1)
    return r + slope(jnp.expm1(small) - small), slope


def _smoothed(
    system: AbstractLinearisable, slope: Slope, cavities: Flat, z: Flat, error: Scalar
) -> Slope:
    """Entries near a kink get a slope between its two. Otherwise steps keep crossing it."""
    if all(system.field.graph.fixed) or slope.joint is not None:
        return slope
    width = _WIDTH * jnp.sqrt(error)
    propose = jax.vmap(lambda shift: system.proposals(cavities + shift, z))
    below, above = propose(jnp.stack([-width, width]))
    secant = jnp.clip(1 - (above - below) / (2 * width), 0, 1)
    is_near = (jnp.abs(secant - slope.diagonal) > _KINK) & (cavities > -jnp.inf)
    return Slope(jnp.where(is_near, secant, slope.diagonal))


def _direction(
    linear: Linear,
    system: AbstractLinearisable,
    z: Flat,
    damping: Scalar,
    error: Scalar,
    **limits: Any,
) -> tuple[Flat, Int[Array, ""]]:
    """Newton's step, and the linearised sweeps that it took one after another."""
    if linear == "tree":
        tree = Tree.at(system.field, z)
        r, slope = _residual(system, tree.cavities, z)
        slope = _smoothed(system, slope, tree.cavities, z, error)
        return tree.solve(slope.diagonal, r, damping), jnp.int32(0)

    def solve(system: AbstractLinearisable) -> tuple[Flat, Int[Array, ""]]:
        cavities, couple = system.linearised(z)
        r, slope = _residual(system, cavities, z)
        if linear == "dense":
            slope = _smoothed(system, slope, cavities, z, error)
            return dense.solve(system, z, (cavities, couple), slope, r, damping), jnp.int32(0)
        if (joint := system.joint(len(z))) is not None:
            r = jnp.where(joint, slope(r), r)
        mass = system.shares(z, cavities)
        equations = Linearisation.of(mass, slope, system.is_concave)
        if system.is_concave:
            limits["descends"] = True
        x = equations.solve(couple, jnp.where(equations.weight > 0, mass * r, 0), damping, **limits)
        return slope(x.value), x.steps

    return solve(system.exact()) if linear == "dense" else system.settled(solve)


def _advance(
    linear: Linear,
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
    factor = jnp.where(kept, jnp.where(search.length == 1, _TRUST[linear], 1), _CAUTION)
    damping = jnp.clip(search.damping * factor.astype(z.dtype), _LEAST_DAMPING, _MOST_DAMPING)
    rests = jnp.where(search.length > 0, _RESTS * (linear != "krylov"), search.rests - 1)
    fresh = kept & jnp.isfinite(best.merit + best.error) & (linear_steps > 0) & (rests <= 0)
    error, rounding = jnp.minimum(best.error, 1), 10 * float(jnp.finfo(z.dtype).eps)
    fresh &= error > rounding
    shift = jnp.maximum(damping * error, rounding)
    limits = {
        "rtol": jnp.clip(jnp.fmax(jnp.sqrt(error), 0.3 * goal / error), 0.02, 0.2),
        "max_steps": jnp.where(fresh, jnp.minimum(linear_steps, search.limit), 0),
    }
    direction, steps = changed_if(
        fresh,
        lambda _: _direction(linear, system, z, shift, error, **limits, **more),
        (search.direction, jnp.int32(0)),
    )
    shorter = jnp.where(~kept & (search.length > 1e-3), search.length / 4, 0)
    # Too little damping leaves a system without a solution, as where no plan meets the bounds.
    size = jnp.abs(direction).sum()
    is_void = fresh & ~((size > 0) & (size < jnp.inf))
    length = jnp.where(is_void, 0, jnp.where(fresh, 1, shorter))
    damping, limit = jnp.where(is_void, _CAUTION**2 * damping, damping), search.limit
    if linear == "krylov":
        limit = jnp.where(kept, jnp.where(steps == limit, 2 * limit, limit), _LINEAR_STEPS)
    return _Search(direction, length, damping, rests, limit), steps


class NewtonMethod(AbstractMethod):
    linear: Linear = eqx.field(static=True, default="krylov")

    @property
    def predicts(self) -> bool:
        return self.linear != "krylov"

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
        allowed = jnp.where(best.error > goal, jnp.int32(_MOST_LINEAR_STEPS), 0)
        search, _ = _advance(self.linear, system, search, z, best, kept, goal, allowed)
        return Iterate(z, best.error, x.steps + 1, (search, best))


class Hybrid(AbstractMethod):
    """Anderson mixing that hands over to Newton's method where that gains more in the same time.

    Each linearised sweep of conjugate gradients counts as a step.
    """

    linear: Linear = eqx.field(static=True)
    rule: Handover = eqx.field(static=True)

    @property
    def handover(self) -> Handover:
        return self.rule

    @property
    def predicts(self) -> bool:
        return self.linear != "krylov"

    def within(self, *, is_slow: bool) -> AbstractMethod:
        if not is_slow:
            return Anderson(self.rule)
        return NewtonMethod(self.linear) if self.rule.is_final else self

    def init(self, system: AbstractLinearisable, z: Flat) -> tuple[Memory, _Search]:
        return Anderson().init(system, z), _Search.first(z)

    def trial(self, z: Flat, memory: tuple[Memory, _Search]) -> Flat:
        return memory[0].trial

    def step(self, system: AbstractLinearisable, x: Iterate, messages: Any, pace: Pace) -> Iterate:
        (mixing, search), (goal, budget, is_slow, _, options) = x.memory, pace
        assert is_slow is not None
        z, error, steps, mixing = Anderson().step(system, x._replace(memory=mixing), messages, pace)
        notes, left = mixing.notes, jnp.clip(budget - steps - 1, 0, _MOST_LINEAR_STEPS)
        found, linear_steps = _advance(
            *(self.linear, system, search, z, notes.best, notes.kept, goal),
            jnp.where(is_slow & (error > goal), left, 0),
            report=lambda step: notify(options.progress, steps + step - 1, error),
        )
        search = found._replace(damping=jnp.where(is_slow, found.damping, search.damping))
        own = is_slow & ((search.length > 0) | self.rule.is_final)
        mixing = mixing._replace(
            trial=changed_if(own, lambda _: search.trial(z), mixing.trial),
            notes=notes._replace(plain=jnp.where(own, search.length == 0, notes.plain)),
        )
        return Iterate(z, error, steps + linear_steps, (mixing, search))
