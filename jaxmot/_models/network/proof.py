"""Solves a network flow, and proves from its tolls when the demand cannot pass.

For any tolls, all trips together pay at least what their cheapest routes cost, and at most what the
links take in at their capacities. The solver's own proof is more general, and far slower to close.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ..._core.arrays import cast, constant, frozen, is_traced, on_host, stack
from ..._core.compiled import compiled
from ..._core.logdomain import finite_or
from ..._core.loop import repeat, scan
from ..._core.status import Status, first_status, has_status
from ..._inputs.arrays import as_array
from ..._inputs.relative import Relative
from ..._loop.control import COARSE
from ..._loop.state import State
from ..._problem.epsilon import for_costs
from ..._problem.problem import Problem, at_epsilon, layout_of
from ..._results.solution import Solution
from ..._solve.job import run
from ..._solve.recipes import Request
from ..._solve.solve import any_solution
from ..._solve.solvers import AbstractSolver, Job, job_for

# The steps after which the tolls are first examined. Each later round is twice as long.
_FIRST_ROUND = 1000


class Trips(NamedTuple):
    moves: Int[Array, "2 moves"]
    first: Int[Array, "commodities trips"]  # states
    last: Int[Array, "commodities trips"]
    amounts: Float[Array, "commodities trips"]
    prices: Float[Array, "commodities states"]
    limits: Float[Array, "horizon states"]


@compiled
def _is_impossible(trips: Trips, potentials: Float[Array, "horizon states"]) -> Bool[Array, ""]:
    (rows, cols), size = trips.moves, trips.limits.shape[1]
    tolls = jnp.where(trips.limits < jnp.inf, jnp.maximum(-finite_or(potentials), 0), 0)
    each = np.arange(len(trips.first), dtype=np.int32)[:, None]
    barred = jnp.where(trips.prices == jnp.inf, trips.prices, 0)

    def moved(paid: Array) -> Array:
        return jax.ops.segment_min(paid.T[rows], cols, size).T

    def step(paid: Array, toll: Array) -> tuple[Array, None]:
        return moved(paid) + toll[None] + barred, None

    start = jnp.full_like(trips.prices, jnp.inf).at[each, trips.first].set(0)
    paid = moved(scan(step, start, jnp.where(trips.limits == 0, jnp.inf, tolls))[0])
    least = jnp.where(trips.amounts > 0, trips.amounts * paid[each, trips.last], 0).sum()
    return least > (tolls * finite_or(trips.limits)).sum() * (1 + 1e-4)


def solved_or_refuted(
    problem: Problem, solver: AbstractSolver, request: Request, trips: Trips
) -> Solution:
    if layout_of(problem).has_entropy:
        return _in_rounds(job_for(solver, problem, request), trips)
    # Whether the demand can pass shows soonest at an easy epsilon.
    options = frozen(request.options)
    easy = cast(for_costs(Relative(), [as_array(frozen(trips.prices))]), options.tol.dtype)
    rough = dataclasses.replace(options, tol=jnp.maximum(options.tol, COARSE), entry_tol=None)
    job = job_for(solver, at_epsilon(frozen(problem), easy), request._replace(options=rough))
    first = _in_rounds(job, trips)
    is_open = first.converged | has_status(first.status, Status.INACCURATE)
    options = dataclasses.replace(options, max_steps=jnp.where(is_open, options.max_steps, 0))
    last = dataclasses.replace(first, status=np.int32(Status.MAX_STEPS))
    found = any_solution(problem, solver, request._replace(options=options, init=last))
    status = jnp.where(is_open, found.status, first.status)
    return dataclasses.replace(found, status=status, steps=found.steps + first.steps)


def _in_rounds(job: Job, trips: Trips) -> Solution:
    options, trips = frozen(job.request.options), frozen(trips)
    if job.request.unrolled_steps is not None:
        return job.solve()

    def attempt(carry: tuple[State, Array]) -> tuple[State, Array]:
        last, done = carry[0], on_host(carry[0].steps)
        steps = (jnp if is_traced((done, options)) else np).minimum(
            options.max_steps - done, done + _FIRST_ROUND
        )
        state = run(job.recipe, job.method, dataclasses.replace(options, max_steps=steps), last)
        state = state._replace(steps=on_host(state.steps) + done)
        if not is_traced(state) and has_status(on_host(state.status), Status.CONVERGED):
            return state, constant(False, bool)
        potentials = job.result(state).potentials
        tolls = frozen(stack([potentials[t] for t in range(1, 1 + len(trips.limits))]))
        is_open = has_status(state.status, Status.MAX_STEPS, Status.INACCURATE)
        status = first_status(
            (is_open & _is_impossible(trips, tolls), Status.INFEASIBLE), default=state.status
        )
        goes_on = has_status(status, Status.MAX_STEPS) & (state.steps < options.max_steps)
        return state._replace(status=status), goes_on

    return job.solution(
        repeat(lambda x: x[1], attempt, (frozen(job.start), constant(True, bool)))[0]
    )
