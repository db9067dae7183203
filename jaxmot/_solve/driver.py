"""The one loop around every solver: epsilon-scaling, fast kernels, stopping and the status.

The outer loop prepares kernels for one epsilon. The middle loop lets the solver run for a while
and then checks the true error, and how much mass the kernels may hide. If that is too much, the
kernels absorb the current scalings, and if it still is, products become exact.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Int

from .._core.loop import iterate
from .._core.options import Options, default_tol
from .._core.progress import finish, notify
from .._core.status import Status, first_status
from .._costs.base import Scalar
from .._messages.field import Flat
from .sweeps import Plain
from .system import RUNNING, AbstractMethod, AbstractSystem, Check, Iterate

# Steps between checks, which double from the first to the last.
_FIRST_CHUNK, _LAST_CHUNK = 32, 256
# Steps without a better error, close to the rounding error, after which a solve gives up.
_PATIENCE = 200
# Epsilon-scaling starts at a share of the costs' spread, if that is enough times the requested
# epsilon. A stage ends at a coarse error or after two chunks, and then epsilon shrinks.
_EASY, _PAYS, _COARSE, _SHRINK = 0.05, 8, 1e-3, 0.25


class Outcome(NamedTuple):
    z: Flat
    status: Int[Array, ""]
    error: Scalar
    steps: Int[Array, ""]
    exact: Bool[Array, ""]  # whether the kernels were given up


class Warm(NamedTuple):
    z: Flat
    epsilon: Scalar  # at which it was found


class _State(NamedTuple):
    outcome: Outcome
    epsilon: Scalar  # of the next kernels
    stale: Bool[Array, ""]  # whether the current kernels are done with
    absorbed: Bool[Array, ""]  # whether they were prepared because of a leak, with no step since
    chunk: Int[Array, ""]
    estimate: Scalar
    goal: Scalar  # for the estimate
    best: Scalar
    best_step: Int[Array, ""]


def drive(
    system: AbstractSystem, method: AbstractMethod, options: Options, warm: Warm | None
) -> Outcome:
    """Iterate until the status is known. Nothing here is differentiable."""
    final = epsilon = system.epsilon
    if method.scales_epsilon:
        easy = system.spread() * _EASY
        easy = easy if warm is None else jnp.minimum(easy, warm.epsilon * _SHRINK)
        pays = (easy > _PAYS * final) & (easy < jnp.inf) & (options.max_steps >= 20)
        epsilon = jnp.where(pays, easy, final)
    z = _first_scalings(system, warm, epsilon)
    if warm is None and method.scales_epsilon:
        z = system.rescaled(z, jnp.zeros_like(final))

    def running(state: _State) -> Bool[Array, ""]:
        return state.outcome.status == RUNNING

    def stage(state: _State) -> _State:
        z, _, _, steps, exact = state.outcome
        current = state.epsilon
        guided = running(state) & ((steps > 0) | (warm is not None))
        prepared = system.prepared(current, z, guided, exact & running(state))
        is_final = current == final
        budget = jnp.where(is_final, options.max_steps, options.max_steps // 2)
        target = jnp.where(is_final, options.tol, jnp.maximum(options.tol, _COARSE))

        def advance(carry: tuple[_State, Any]) -> tuple[_State, Any]:
            state, memory = carry
            goal, steps = jnp.minimum(state.goal, target), state.outcome.steps
            limit = jnp.where(
                running(state) & ~state.stale, jnp.minimum(steps + state.chunk, budget), 0
            )

            def step(x: Iterate) -> Iterate:
                return method.step(prepared, x, goal, budget)

            def unfinished(x: Iterate) -> Bool[Array, ""]:
                return (x.steps < limit) & ((x.steps == steps) | (x.error > goal) | (target == 0))

            x = iterate(
                step, Iterate(state.outcome.z, state.estimate, steps, memory), unfinished, options
            )
            outcome = state.outcome._replace(z=x.z, steps=x.steps)
            state = state._replace(outcome=outcome, estimate=x.error, goal=goal)
            return _judge(state, prepared.check(x.z), target, budget, final, options), x.memory

        state = state._replace(stale=jnp.array(False))
        carry = (state, method.init(prepared, z))
        state, _ = lax.while_loop(lambda c: running(c[0]) & ~c[0].stale, advance, carry)
        z = state.outcome.z
        if method.scales_epsilon:
            z = jnp.where(state.epsilon == current, z, system.rescaled(z, current / state.epsilon))
        return state._replace(outcome=state.outcome._replace(z=z))

    no, zero, infinity = jnp.array(False), jnp.int32(0), jnp.full_like(final, jnp.inf)
    outcome = Outcome(z, system.admission(), jnp.full_like(final, jnp.nan), zero, no)
    # A warm start is checked before any step, since it may already be the solution.
    chunk = jnp.int32(_FIRST_CHUNK if warm is None else 0)
    state = _State(outcome, epsilon, no, no, chunk, infinity, infinity, infinity, zero)
    outcome = lax.while_loop(running, stage, state).outcome
    finish(options.progress, outcome.steps)
    return outcome


def unroll(system: AbstractSystem, steps: int, options: Options, warm: Warm | None) -> Outcome:
    """Differentiable scalings after `steps` plain sweeps, and what a check says of them."""

    @jax.checkpoint
    def step(z: Flat, count: Array) -> tuple[Flat, None]:
        sweep = system.sweep(z, reversible=True)
        notify(options.progress, count, lax.stop_gradient(sweep.error))
        return sweep.z, None

    z = _first_scalings(system, warm, system.epsilon)
    z, _ = lax.scan(step, z, jnp.arange(1, steps + 1))
    frozen, at, options = lax.stop_gradient((system, z, options))
    options = dataclasses.replace(options, max_steps=jnp.int32(0))
    outcome = drive(frozen, Plain(), options, Warm(at, frozen.epsilon))
    return outcome._replace(z=z, steps=jnp.int32(steps))


def _first_scalings(system: AbstractSystem, warm: Warm | None, epsilon: Scalar) -> Flat:
    start = system.start()
    if warm is None:
        return start
    z = jnp.where(jnp.isfinite(warm.z + start), warm.z, start)
    ratio = lax.stop_gradient(warm.epsilon / epsilon)
    other = (jnp.abs(ratio - 1) > 1e-6) & (ratio > 0) & (ratio < jnp.inf)
    return jnp.where(other, system.rescaled(z, jnp.where(other, ratio, 1)), z)


def _judge(
    state: _State, check: Check, target: Scalar, budget: Array, final: Scalar, options: Options
) -> _State:
    """Decide from a check whether to stop, to go on, or to prepare other kernels."""
    z, _, _, steps, exact = state.outcome
    is_final, spent, strict = state.epsilon == final, steps >= budget, options.tol > 0
    error = check.error + check.bias
    floor = jnp.maximum(check.rounding, check.bias)

    remaining = jnp.where(spent | (state.chunk == 0), 0, jnp.minimum(state.estimate, 1))
    matters = jnp.fmax(jnp.where(target > 0, target, default_tol(z.dtype)), remaining)
    leaky = ~(check.leak <= jnp.maximum(0.1 * matters, check.rounding))
    leaky &= ~jnp.isnan(check.error) | ~exact
    hopeless = leaky & exact

    better = check.error < 0.9 * state.best
    best, best_step = (
        jnp.where(better, check.error, state.best),
        jnp.where(better, steps, state.best_step),
    )
    at_floor = (floor > target) & (check.error <= 4 * floor)
    stalled = ~leaky & (at_floor | ((steps - best_step >= _PATIENCE) & (best < 30 * floor)))

    status = first_status(
        (is_final & strict & (jnp.maximum(error, check.rounding) <= target), Status.CONVERGED),
        (check.infeasible, Status.INFEASIBLE),
        ((check.bias == jnp.inf) & (is_final | jnp.isnan(check.error)), Status.INACCURATE),
        (jnp.isnan(check.error) & ~leaky, Status.INVALID_INPUT),
        (is_final & (hopeless | (strict & stalled)), Status.INACCURATE),
        (is_final & spent & ~leaky, Status.MAX_STEPS),
        default=RUNNING,
    )
    reported = jnp.where(check.rounding > options.tol, jnp.maximum(error, check.rounding), error)

    reached = (state.estimate <= state.goal) & (state.chunk > 0)
    onward = ~is_final & (
        hopeless | (~leaky & (reached | spent | stalled | (state.chunk > _FIRST_CHUNK)))
    )
    smaller = state.epsilon * _SHRINK
    smaller = jnp.where(spent | (smaller < 1.5 * final), final, smaller)
    tighter = state.estimate * jnp.clip((target - check.bias) / check.error, 0.1, 0.5)
    infinity = jnp.full_like(final, jnp.inf)
    longer = jnp.where(onward, _FIRST_CHUNK, jnp.clip(2 * state.chunk, _FIRST_CHUNK, _LAST_CHUNK))
    return _State(
        Outcome(z, status, reported, steps, exact | (leaky & state.absorbed & (status == RUNNING))),
        epsilon=jnp.where(onward, smaller, state.epsilon),
        stale=onward | leaky,
        absorbed=leaky & ~onward,
        chunk=jnp.where(leaky & ~onward, 0, longer),
        estimate=state.estimate,
        goal=jnp.where(onward | leaky, infinity, jnp.where(reached, tighter, state.goal)),
        best=jnp.where(onward, infinity, best),
        best_step=best_step,
    )
