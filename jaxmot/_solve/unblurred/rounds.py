"""The rounds of a problem without entropy. Each solves at one epsilon and proves what it can."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from ..._core.arrays import cast, constant, dot, frozen, is_eager, on_host, select
from ..._core.compiled import compiled, compiled_with
from ..._core.logdomain import finite_or
from ..._core.loop import repeat, when
from ..._core.options import Options
from ..._core.status import RUNNING, Status, has_status
from ..._costs.base import AbstractCost, Scalar, form
from ..._costs.dense import stored
from ..._costs.extended import extended
from ..._loop.control import COARSE, EASY
from ..._loop.method import AbstractMethod
from ..._loop.state import PAUSED, Count, Flag, State
from ..._messages.field import Flat
from ..._problem.packing import Packed, pack
from ..._problem.problem import Problem, at_epsilon, can_extend, current
from ..._results.bound import require_epsilon_free
from ..._results.reader import TreeReader
from ..._results.solution import Solution, ordinary, reader_of, vector_of
from ..._system.dual import Dual
from ..._system.instance import build
from ..job import run
from ..outer.reader import TangentReader
from ..outer.solve import solution_of
from ..outer.tangents import has_smooth, require_convex, tangents
from ..recipes import DualRecipe, Request, with_newton
from ..solvers import AbstractSolver, Newton, Sinkhorn, job_for, method_of
from .proof import Proof, prove
from .pruning import large_costs, stand_in
from .reader import Figures, UnblurredReader
from .schedule import Course, judged

# A start with a larger error goes back to an easy epsilon.
_NEAR = 10 * COARSE
# The stand-ins that may fail to give a solution before the whole costs take over.
_STRIKES = 4
# Costs are formed as accurately as this share of the first epsilon needs.
_FORMED = 1e-3


class _Round(NamedTuple):
    course: Course
    point: Any  # a `State`, or a `Solution` if there are smooth penalties
    proof: Proof
    strikes: Count


def unblurred(problem: Problem, solver: AbstractSolver, request: Request) -> Solution:
    if solver not in (Sinkhorn(), Newton()) or request.unrolled_steps is not None:
        raise ValueError(
            "Plain sweeps and NormProduct cannot reach the small epsilons that epsilon=0 needs. "
            "Use the default solver or Newton(), with implicit derivatives."
        )
    require_convex(problem, "epsilon=0")
    problem, dtype = current(problem), request.options.tol.dtype
    extends = dtype == np.float32 and can_extend(problem)
    request = frozen(request._replace(is_extended=request.is_extended or extends))
    # Anything but zero, as a failed check under a trace leaves it, is invalid input.
    zero = on_host(frozen(cast(problem.epsilon, dtype)))
    unit: Any = (np if is_eager(zero) else jnp).where(zero == 0, 1 + zero, np.nan)
    some = at_epsilon(frozen(problem), unit)
    last, found = (_with_smooth if has_smooth(problem) else _ordinary)(some, solver, request)
    figures = Figures(
        found.problem.epsilon, last.proof.objective, last.proof.cost, last.course.lower
    )
    reader = UnblurredReader(request.memory_limit, reader_of(found))
    outcome = last.course.status, last.proof.error, found.steps
    return Solution(problem, figures.after(vector_of(found)), *outcome, reader)


def _until_ended(attempt: Callable[[_Round], _Round], first: _Round) -> _Round:
    return repeat(lambda x: on_host(x.course.status) == RUNNING, attempt, first)


def _first(course: Course, point: Any) -> _Round:
    blank = [constant(np.nan, course.epsilon.dtype)] * (len(Proof._fields) - 1)
    proof = Proof._make([*blank, constant(False, bool)])
    return _Round(course, point, proof, constant(0, np.int32))


def _limits(course: Course, options: Options) -> Options:
    """`entry_tol` keeps its ratio to a coarser tolerance."""
    if options.entry_tol is None:
        return dataclasses.replace(options, tol=course.tol)
    entry_tol = options.entry_tol * jnp.fmax(course.tol / options.tol, 1)
    return dataclasses.replace(options, tol=course.tol, entry_tol=entry_tol)


class _Rounds(NamedTuple):
    """What stays the same in all rounds of a problem without smooth penalties."""

    packed: Packed
    method: AbstractMethod
    options: Options

    def solved(self, last: _Round) -> State:
        recipe = DualRecipe(dataclasses.replace(self.packed, epsilon=last.course.epsilon))
        method = with_newton(self.method, recipe, is_sharp=True)
        return run(recipe, method, _limits(last.course, self.options), _resumed(last.point))

    def proven(self, last: _Round, state: State) -> _Round:
        proof = prove(*_as_found(self.packed, state), self.options)
        return _Round(
            judged(last.course, proof, state.status, self.options), state, proof, last.strikes
        )

    def plain(self, last: _Round) -> _Round:
        return self.proven(last, self.solved(last))

    def pruned(self, last: _Round) -> _Round:
        """All further rounds on a stand-in if one serves, or else one more on the whole costs."""
        is_later, unsolved = (
            on_host(last.point.epsilon) < np.inf,
            (last.point, constant(False, bool)),
        )

        def on(small: Packed) -> tuple[State, Flag]:
            steps = self.options.max_steps // 2 + last.point.steps // 2
            rounds = _Rounds(small, self.method, dataclasses.replace(self.options, max_steps=steps))
            return _kept(last.point, _until_ended(rounds.plain, last).point)

        def attempt(_: Any) -> tuple[State, Flag]:
            small, serves = stand_in(*_as_found(self.packed, last.point))
            return when(serves, lambda _: on(small), unsolved)

        state, is_done = when(is_later & (on_host(last.strikes) < _STRIKES), attempt, unsolved)
        due = _after_stand_in(last, state, is_done, self.options.tol)
        state = when(~is_done, lambda _: self.solved(due), state)
        # A proof takes as long as many sweeps, and at the first epsilon it would hardly close.
        skips = ~is_later & has_status(state.status, Status.CONVERGED)
        skipped = due._replace(course=due.course.hastened(), point=state)
        return when(~skips, lambda _: self.proven(due, state), skipped)


def _ordinary(
    problem: Problem, solver: AbstractSolver, request: Request
) -> tuple[_Round, Solution]:
    init = ordinary(request.init)
    job = job_for(solver, problem, request._replace(init=init))
    require_epsilon_free(job.recipe.packed, "epsilon=0")
    packed, course, start = _opened(job.recipe.packed, job.start, request.options, init is not None)
    rounds = _Rounds(packed, method_of(solver), request.options)
    last = _until_ended(
        rounds.pruned if large_costs(packed) else rounds.plain, _first(course, start)
    )
    found = job.result(last.point)
    return last, dataclasses.replace(found, problem=at_epsilon(problem, last.point.epsilon))


@compiled
def _after_stand_in(last: _Round, state: State, is_done: Flag, tol: Scalar) -> _Round:
    solved = last.course._replace(epsilon=state.epsilon, tol=jnp.minimum(last.course.tol, tol))
    strikes = last.strikes + (is_done | (state.steps > last.point.steps)).astype(np.int32)
    return _Round(select(is_done, solved, last.course), state, last.proof, strikes)


@compiled
def _kept(before: State, after: State) -> tuple[State, Flag]:
    """A stand-in that lacks a pair may have no plan. Only its steps then count."""
    is_done = has_status(after.status, Status.CONVERGED)
    return select(is_done, after, before._replace(steps=after.steps)), is_done


@compiled
def _resumed(state: State) -> State:
    """Later rounds go on as one solve: with its steps, its tier and its method."""
    is_later = (state.steps > 0) & (state.epsilon < jnp.inf)
    return state._replace(status=jnp.where(is_later, PAUSED, state.status))


def _as_found(packed: Packed, state: State) -> tuple[Packed, Flat]:
    return dataclasses.replace(packed, epsilon=state.epsilon, base=state.base), state.z


@compiled
def _first_course(packed: Packed, options: Options) -> Course:
    traits = build(packed).traits()
    spread = jnp.maximum(traits.cost_spread, traits.penalty_spread)
    spread = jnp.where(spread > 0, spread, jnp.abs(finite_or(traits.ceiling)))
    spread = jnp.where(spread > 0, spread, 1) * packed.epsilon
    return Course.first(EASY * spread, spread, options.tol)


@compiled_with(3)
def _opened(
    packed: Packed, start: State, options: Options, is_warm: bool
) -> tuple[Packed, Course, State]:
    """Costs are formed once for all rounds."""
    course = _first_course(packed, options)

    def formed(cost: AbstractCost) -> AbstractCost:
        store = extended if packed.graph.is_extended else stored
        return store(cost, course.epsilon * _FORMED) if form(cost).is_plain else cost

    packed = dataclasses.replace(packed, costs=tuple(x.transform(formed) for x in packed.costs))
    if is_warm:
        system = Dual(build(dataclasses.replace(packed, epsilon=start.epsilon, base=start.base)))
        messages = start.z, system.field.cavities(start.z, reversible=False)
        error = system.check(start.z, messages, None, system.traits(), options)[0].error
        is_near = (error <= _NEAR) & (start.epsilon < course.epsilon)
        course = course._replace(epsilon=jnp.where(is_near, start.epsilon, course.epsilon))
    earlier = start.z, constant(np.inf, start.z.dtype)
    return packed, course, start._replace(earlier=earlier)


def _with_smooth(
    problem: Problem, solver: AbstractSolver, request: Request
) -> tuple[_Round, Solution]:
    """Each round is a whole descent, and its proof is about the tangents where that ends."""
    options, dtype = request.options, request.options.tol.dtype
    split = tangents(problem, dtype)
    packed = pack(split.problem(jnp.zeros(split.smooth.size, dtype)), request.memory_limit)
    require_epsilon_free(packed, "epsilon=0")

    def attempt(last: _Round, done: Any) -> _Round:
        limits = _limits(last.course, options)
        limits = dataclasses.replace(limits, max_steps=options.max_steps - done)
        blurred = at_epsilon(problem, last.course.epsilon)
        found = solution_of(blurred, solver, request._replace(init=last.point, options=limits))
        reader = reader_of(found)
        assert isinstance(reader, TangentReader) and isinstance(reader.inner, TreeReader)
        _, slopes, ordinary = reader.parts(found)
        proof, marginals = (
            prove(*reader.inner.parts(ordinary)[:2], options),
            split.marginals(ordinary),
        )
        paid = dot(slopes, marginals)
        beyond = split.smooth.value(marginals) - paid
        proof = proof._replace(
            objective=proof.objective + beyond,
            cost=proof.cost - paid,
            lower=found.lower_bound,
            estimate=proof.estimate + beyond,
            error=jnp.maximum(proof.error, found.error),
            is_sound=proof.is_sound & (found.error <= options.tol),
        )
        course = judged(last.course, proof, found.status, options)
        return _Round(
            course, dataclasses.replace(found, steps=found.steps + done), proof, last.strikes
        )

    first = attempt(_first(_first_course(packed, options), request.init), 0)
    last = _until_ended(lambda x: attempt(x, x.point.steps), first)
    return last, last.point
