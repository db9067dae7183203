"""The solvers that users choose from."""

import abc
from collections.abc import Callable
from typing import ClassVar, Literal, NamedTuple

import equinox as eqx

from .._loop.anderson import Anderson
from .._loop.method import AbstractMethod
from .._loop.newton import NewtonMethod
from .._loop.state import State
from .._loop.sweeps import Greedy, Plain
from .._messages.field import Flat
from .._problem.packing import pack
from .._problem.problem import Problem, current, layout_of
from .._problem.storage import to_stored
from .._results.reader import TreeReader
from .._results.solution import AbstractReader, Solution, remembered
from .job import differentiated, run, solved
from .recipes import AbstractRecipe, DualRecipe, Request, with_newton
from .warm import warm_state


class Job(NamedTuple):
    """A problem as a solver has set it up. An outer loop can carry the state between `run`s."""

    problem: Problem
    recipe: AbstractRecipe
    method: AbstractMethod
    request: Request
    start: State
    stored: Callable[[State], Flat]  # the vector that a solution keeps
    reader: AbstractReader

    def run(self, state: State) -> State:
        """The state at the end of the iteration, without derivatives."""
        return run(self.recipe, self.method, self.request.options, state)

    def solution(self, state: State) -> Solution:
        """The result of a `run`, with its derivatives."""
        return self.result(differentiated(self.recipe, state, self.request.options))

    def advanced(self, state: State) -> State:
        """The state at the end of the iteration, with the derivatives that were requested."""
        return solved(self.recipe, self.method, self.request, state)

    def solve(self) -> Solution:
        solution = self.result(state := self.advanced(self.start))
        if type(self.recipe) is DualRecipe:
            # The first result that is read need not pack the problem again.
            remembered(solution, "packed", lambda: (self.recipe.at(state).packed, state.z))
        return solution

    def result(self, state: State) -> Solution:
        return Solution(
            self.problem, self.stored(state), state.status, state.error, state.steps, self.reader
        )


class AbstractSolver(eqx.Module):
    _stores_scalings: ClassVar[bool] = True  # on any graph, so that padding can be cut from them

    @abc.abstractmethod
    def _method(self) -> AbstractMethod: ...

    def _job(self, problem: Problem, request: Request) -> Job:
        problem = current(problem)
        recipe = DualRecipe(
            packed := pack(problem, request.memory_limit, is_extended=request.is_extended)
        )
        return Job(
            problem,
            recipe,
            with_newton(self._method(), recipe, is_sharp=request.is_sharp),
            request,
            warm_state(problem, packed, request.init) or recipe.cold(),
            lambda state: to_stored(layout_of(problem), packed.graph, state.z, state.base),
            TreeReader(
                request.memory_limit,
                request.unrolled_steps is not None,
                is_extended=request.is_extended,
            ),
        )

    def _default_steps(self, problem: Problem) -> int:
        return 10_000


class Sinkhorn(AbstractSolver):
    """Dual block ascent: update one potential after another, by message passing.

    Args:
        acceleration: `"anderson"` mixes past sweeps whenever that raises the dual value, and starts
            at a larger epsilon where that pays. It solves apart what fixed nodes separate, and
            turns to Newton's method where sweeps gain too little. `None` is the plain iteration.
        schedule: `"sweep"` updates all potentials in a step, depth first. `"greedy"` updates only
            the one with the largest error (the Gauss-Southwell rule), without acceleration.

    ```python
    import jaxmot as jm

    plain = jm.Sinkhorn(acceleration=None)
    solution = jm.transport([0.5, 0.5], [0.2, 0.8], [[0, 1], [1, 0]], epsilon=0.5, solver=plain)
    ```
    """

    acceleration: Literal["anderson"] | None = eqx.field(
        static=True, default="anderson", kw_only=True
    )
    schedule: Literal["sweep", "greedy"] = eqx.field(static=True, default="sweep", kw_only=True)

    def __check_init__(self) -> None:
        if self.acceleration not in ("anderson", None):
            raise ValueError(f'acceleration must be "anderson" or None, not {self.acceleration!r}.')
        if self.schedule not in ("sweep", "greedy"):
            raise ValueError(f'schedule must be "sweep" or "greedy", not {self.schedule!r}.')

    def _method(self) -> AbstractMethod:
        if self.schedule == "greedy":
            return Greedy()
        return Plain() if self.acceleration is None else Anderson()

    def _default_steps(self, problem: Problem) -> int:
        greedy = self.schedule == "greedy"
        return 10_000 * (max(1, len(layout_of(problem).penalties)) if greedy else 1)


class Newton(AbstractSolver):
    """Semismooth Newton's method on the dual, with damping and a line search.

    Its linear systems are solved directly on trees and small graphs, and otherwise by conjugate
    gradients. Try it where `Sinkhorn()` needs thousands of steps, as with stiff penalties.

    ```python
    import jaxmot as jm

    stiff = jm.Quadratic([0.9, 0.1], weight=1e4)
    solution = jm.transport([0.5, 0.5], stiff, [[0, 1], [1, 0]], epsilon=0.1, solver=jm.Newton())
    ```
    """

    def _method(self) -> AbstractMethod:
        return NewtonMethod()

    def _default_steps(self, problem: Problem) -> int:
        return 1_000


def job_for(solver: AbstractSolver, problem: Problem, request: Request) -> Job:
    return solver._job(problem, request)


def method_of(solver: AbstractSolver) -> AbstractMethod:
    return solver._method()
