"""Rounds of one pass over each large point cloud, and a solve with the sketches that it gives.

The sketches are exact where they were made, so the check that opens a round is that of the true
problem. Once rounds stop gaining, as at a small epsilon, sweeps with the clouds take over.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Int

from .._core.arrays import constant, select
from .._core.loop import changed_if, scan
from .._core.options import Options
from .._core.progress import finish, notify
from .._core.status import RUNNING, Status, has_status
from .._costs.base import Scalar
from .._costs.sketch import can_sketch, nearby_order, sketch
from .._loop import driver
from .._loop.control import next_epsilon, opening
from .._loop.method import AbstractMethod
from .._loop.state import PAUSED, State, state_at
from .._messages.field import Flat
from .._problem.packing import Packed
from .._system.base import AbstractSystem

# A round must leave less than this share of the error, and so many that do not end the rounds.
_GAIN, _STRIKES = 0.7, 3
# The error at which a larger epsilon has served, and the share of the error that a round solves to.
_ROUGH, _DEPTH = 0.3, 0.02
_INNER_STEPS = 300


class Round(NamedTuple):
    z: Flat
    epsilon: Scalar
    best: State  # at this epsilon, with the passes so far as its steps
    strikes: Int[Array, ""]  # -1 before the first round
    goes_on: Bool[Array, ""]


def large_clouds(packed: Packed) -> tuple[int, ...]:
    """The groups of costs that are worth a sketch."""
    if packed.graph.is_extended:
        return ()
    return tuple(k for k, group in enumerate(packed.costs) if can_sketch(group.outline))


def approach(
    packed: Packed,
    groups: tuple[int, ...],
    system_of: Callable[[Packed], AbstractSystem],
    method: AbstractMethod,
    options: Options,
    state: State,
    before: Round,
) -> Round:
    """One more round. Its `best` is the solution, or a state from which the driver can go on."""
    system = system_of(packed)
    final, traits = system.epsilon, system.traits()
    z, found, epsilon = opening(system, method, state, traits, options.max_steps)
    z = jnp.where(
        found == epsilon, z, system.rescaled(z, jnp.where(found < jnp.inf, found / epsilon, 0))
    )
    orders = {
        group: packed.costs[group].transform(lambda x: (nearby_order(x.x), nearby_order(x.y)))
        for group in groups
    }

    def sketched(z: Flat, epsilon: Scalar) -> AbstractSystem:
        inputs = system_of(dataclasses.replace(packed, epsilon=epsilon)).inputs(z, groups)
        costs = list(packed.costs)
        for group, pair in inputs.items():
            costs[group] = costs[group].transform(
                functools.partial(sketch, epsilon=epsilon), orders[group], pair
            )
        return system_of(dataclasses.replace(packed, costs=tuple(costs), epsilon=epsilon))

    def one_round(last: Round) -> Round:
        stand_in, is_final = sketched(last.z, last.epsilon), last.epsilon == final

        def solve(before: State, steps: Array) -> tuple[State, State]:
            is_solved = has_status(before.status, Status.CONVERGED)
            tol = jnp.fmax(options.tol / 4, _DEPTH * jnp.minimum(before.error, 1))
            tol, steps = jnp.where(steps == 0, options.tol, tol), jnp.where(is_solved, 0, steps)
            limits = Options(tol, steps, None, options.entry_tol)
            if options.entry_tol is not None:
                limits = dataclasses.replace(
                    limits, entry_tol=options.entry_tol * tol / options.tol
                )
            return (ended := driver.run(stand_in, method, limits, before)), ended

        # The first run takes no step, so it is a check.
        start = state_at(last.z, last.epsilon, Status.MAX_STEPS)
        solved, both = scan(solve, start, np.array([0, _INNER_STEPS], np.int32))
        error, status, passes = both.error[0], both.status[0], last.best.steps + 1
        notify(options.progress, passes, error)
        is_solved = is_final & has_status(status, Status.CONVERGED)
        status = jnp.where(is_solved, status, PAUSED)
        here = start._replace(error=error, status=status, tier=both.tier[0])
        best = select(is_solved | (error < last.best.error), here, last.best)
        strikes = jnp.where(error < _GAIN * last.best.error, last.strikes, last.strikes + 1)
        is_sound = ~has_status(solved.status, Status.INFEASIBLE, Status.INVALID_INPUT)
        onward = ~is_final & (error < _ROUGH) & is_sound
        smaller = next_epsilon(last.epsilon, final)
        moved = system.rescaled(solved.z, last.epsilon / smaller)
        passed = start._replace(
            z=solved.z, error=constant(np.inf, final.dtype), status=constant(PAUSED, np.int32)
        )
        fresh = moved, smaller, passed, constant(0, np.int32)
        z, epsilon, best, strikes = select(onward, fresh, (solved.z, last.epsilon, best, strikes))
        goes_on = ~is_solved & is_sound & (strikes < _STRIKES) & (passes < options.max_steps // 2)
        return Round(z, epsilon, best._replace(steps=passes), strikes, goes_on)

    is_due = (traits.status == RUNNING) & (options.tol > 0) & (options.max_steps >= 4)
    blank = state._replace(error=constant(np.inf, final.dtype), steps=np.int32(0))
    unsolved = blank._replace(
        status=jnp.where(state.status == 0, int(Status.MAX_STEPS), state.status)
    )
    start = Round(z, epsilon, unsolved, constant(0, np.int32), is_due)
    start = select(before.strikes < 0, start, before)
    last = changed_if(start.goes_on, one_round, start)
    finish(options.progress, has_status(last.best.status, Status.CONVERGED))
    return last


def no_round(state: State) -> Round:
    """What comes before the first."""
    return Round(state.z, state.epsilon, state, constant(-1, np.int32), constant(True, bool))
