"""Solves a problem with smooth penalties, and attaches its derivative."""

import dataclasses
import functools
from collections import OrderedDict
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from ..._core.arrays import cast, frozen, is_eager, is_traced, joined_on_host, module_of, on_host
from ..._core.compiled import compiled_with
from ..._core.loop import while_loop
from ..._core.options import Options, default_tol
from ..._core.progress import finish
from ..._core.status import RUNNING
from ..._graph.junction_tree import Scope
from ..._inputs.labels import unlabelled
from ..._loop.state import State
from ..._messages.field import Flat
from ..._numerics.cg import checked
from ..._numerics.gmres import gmres
from ..._numerics.implicit import implicit, partial_jvp
from ..._problem.problem import Problem, current, layout_of
from ..._results.solution import Solution, ordinary, reader_of, vector_of
from ..recipes import Request
from ..solvers import AbstractSolver, job_for
from ..warm import potential_on
from . import descent
from .reader import TangentReader
from .room import Room, room_for
from .tangents import Tangents, has_smooth, tangents

_LINEAR_STEPS = 500
# Outside a trace, the rounds return to Python after a few seconds, where Ctrl-C can stop them. That
# is after so many entries of slopes, of which a round counts at least the second number.
_ENTRIES_AT_ONCE, _LEAST_ENTRIES = 2**25, 2**15

Outcome = tuple[Flat, State, Solution]


def solution_of(problem: Problem, solver: AbstractSolver, request: Request) -> Solution:
    """The solution of any problem. Nothing is reported."""
    if not has_smooth(problem):
        return job_for(solver, problem, request._replace(init=ordinary(request.init))).solve()
    if request.unrolled_steps is not None:
        raise ValueError(
            'Functional and Gromov have implicit derivatives only. Drop derivative="unrolled".'
        )
    problem, options, dtype = current(problem), frozen(request.options), request.options.tol.dtype
    split = tangents(problem, dtype)
    still = frozen(split)
    slopes, init, is_warm = _start(still, frozen(request.init), dtype)
    request = request._replace(init=None, options=None)
    room = Room(still, still)
    if solver._stores_scalings and is_eager((split, slopes, init, options)):
        room = room_for(still, dtype, request.memory_limit)
    padded, init = unlabelled((room.padded, room.start(init)))
    inputs = _Inputs(padded, room.slopes(slopes), init, options, np.bool_(is_warm))
    slopes, state, found = _descended(inputs, solver, request)
    z = vector_of(found)
    if is_traced(split):
        limits = dataclasses.replace(options, progress=None)
        tangent = functools.partial(_tangent, solver, request)
        slopes = implicit(split, slopes, (state, limits), tangent=tangent)
        job = job_for(solver, split.problem(slopes), request._replace(options=limits))
        z = vector_of(job.solution(state))
    stored, reader = room.stored(z, slopes), TangentReader(request.memory_limit, reader_of(found))
    solution = Solution(problem, stored, found.status, found.error, found.steps, reader)
    if not room.is_same:
        reader.room(solution, room)
    return solution


class _Inputs(NamedTuple):
    split: Tangents
    slopes: Flat
    init: Any
    options: Options
    is_warm: Any


def _descended(inputs: _Inputs, solver: AbstractSolver, request: Request) -> Outcome:
    """The slopes, the state of their solve, and its solution with the loop's outcome."""
    last = _begun(inputs, solver, request)
    if not is_eager(inputs):
        return _descend(inputs, last, None, solver, request)[1]
    rounds = 1 + _ENTRIES_AT_ONCE // (inputs.slopes.size + _LEAST_ENTRIES)
    while True:
        last, outcome = _descend(inputs, last, np.int32(rounds), solver, request)
        if jax.device_get(last.status) != RUNNING:
            return outcome


@compiled_with(1, 2)
def _begun(inputs: _Inputs, solver: AbstractSolver, request: Request) -> descent.Descent:
    split, slopes, init, options, is_warm = inputs
    first = job_for(solver, split.problem(slopes), request._replace(init=init, options=options))
    smooth, is_valid = descent.fast(split.smooth), descent.is_valid(split.smooth)
    return descent.begin(smooth, slopes, first.start, options, is_warm, is_valid)


@compiled_with(3, 4)
def _descend(
    inputs: _Inputs, start: Any, rounds: Array | None, solver: AbstractSolver, request: Request
) -> tuple[descent.Descent, Outcome]:
    """So many more rounds, or all."""
    split, options = inputs.split, inputs.options
    smooth, epsilon = descent.fast(split.smooth), cast(split.rest.epsilon, inputs.slopes.dtype)

    def attempt(last: descent.Descent) -> descent.Descent:
        job = job_for(solver, split.problem(last.trial), request._replace(options=last.options))
        state = job.run(last.start)
        return descent.advance(
            smooth, last, state, split.marginals(job.result(state)), epsilon, options
        )

    def goes_on(last: descent.Descent) -> Array:
        return (last.status == RUNNING) & (rounds is None or last.rounds < start.rounds + rounds)

    last = while_loop(goes_on, attempt, start)
    finish(options.progress, last.status != RUNNING)
    slopes, state = last.point.slopes, last.point.state
    job = job_for(solver, split.problem(slopes), request._replace(options=options))
    error = jnp.maximum(last.point.measures.error, state.error)
    found = Solution(None, job.stored(state), last.status, error, last.rounds, job.reader)  # pyright: ignore[reportArgumentType]
    return last, (slopes, state, found)


def _start(split: Tangents, init: Any, dtype: np.dtype) -> tuple[Flat, Any, bool]:
    """The first slopes, the start of the first solve, and whether the slopes are a solution's."""
    layout, shapes = layout_of(split.rest), split.smooth.shapes
    tables: dict[Scope, Any] = {
        scope: np.zeros(shape, dtype) for scope, shape in zip(split.scopes, shapes, strict=True)
    }
    reader = reader_of(init) if isinstance(init, Solution) else None
    if is_warm := isinstance(reader, TangentReader):
        earlier, slopes, _ = reader.parts(init)
        names = layout_of(init.problem).names
        module = module_of(slopes := on_host(slopes))
        slopes = module.where(module.isfinite(slopes), slopes, 0)
        for scope, table in zip(earlier.scopes, earlier.smooth.split(slopes), strict=True):
            own = next(
                (x for x in tables if [layout.names[k] for k in x] == [names[k] for k in scope]),
                None,
            )
            if own is not None and tables[own].shape == table.shape:
                tables[own] = cast(table, dtype, to_host=True)
    if isinstance(init, Solution):
        init = ordinary(init)
    elif isinstance(init, Mapping):
        given = {key: potential_on(layout, key, x, dtype) for key, x in init.items()}
        for key in [key for key in given if layout.scope(key) in tables]:
            module = module_of(table := on_host(given.pop(key)))
            tables[layout.scope(key)] = -module.where(module.isinf(table), 0, table)
        init = OrderedDict(given) or None
    return joined_on_host([x.reshape(-1) for x in tables.values()]), init, is_warm


def _tangent(
    solver: AbstractSolver,
    request: Request,
    split: Tangents,
    moves: Any,
    slopes: Flat,
    extra: tuple[State, Options],
) -> Flat:
    """The slopes stay equal to the gradient at the marginals that they lead to."""
    state, options = extra

    def gradient(split: Tangents, slopes: Flat) -> Flat:
        solution = job_for(
            solver, split.problem(slopes), request._replace(options=options)
        ).solution(state)
        marginals = split.marginals(solution)
        return jnp.where(marginals == 0, 0, split.smooth.gradient(marginals))

    def invert(matvec: Any, rhs: Flat) -> Flat:
        usual = default_tol(rhs.dtype)
        return checked(gmres(matvec, rhs, rtol=usual, max_steps=_LINEAR_STEPS), 100 * usual)

    answer = jax.linearize(functools.partial(gradient, split), slopes)[1]
    rhs = partial_jvp(lambda x: gradient(x, slopes), split, moves)
    return lax.custom_linear_solve(lambda v: v - answer(v), rhs, invert, invert)
