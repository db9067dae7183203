"""Results without entropy. The stored vector is that of the last solve, followed by `Figures`."""

import dataclasses
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray

from ..._core.arrays import frozen, is_traced, joined_on_host, on_host, through_host
from ..._core.status import Remedies, spoil
from ..._costs.base import Scalar
from ..._graph.junction_tree import Scope
from ..._messages.field import Flat
from ..._numerics.implicit import partial_jvp
from ..._penalties.closed_form import Box
from ..._problem.problem import Problem, at_epsilon, penalty_stores
from ..._results.solution import AbstractReader, Solution, reader_of, remembered, vector_of


class Figures(NamedTuple):
    epsilon: Scalar
    objective: Scalar
    cost: Scalar
    lower: Scalar

    def after(self, stored: Flat) -> Flat:
        return joined_on_host([stored, *(x[None] for x in on_host(self))])


@dataclasses.dataclass(frozen=True)
class UnblurredReader(AbstractReader):
    inner: AbstractReader

    def _figure(self, solution: Solution, name: str) -> Scalar:
        index = Figures._fields.index(name) - len(Figures._fields)
        return through_host(lambda x: x[index], vector_of(solution))

    @staticmethod
    def last(solution: Solution) -> Solution:
        """The solve at the last epsilon. Differentiating what is read from it is refused."""
        reader = reader_of(solution)
        assert isinstance(reader, UnblurredReader)

        def compute() -> Solution:
            stored = through_host(lambda x: x[: -len(Figures._fields)], vector_of(solution))
            if is_traced(solution.problem):
                stored = _refusing(solution.problem, stored)
            problem = at_epsilon(solution.problem, reader.epsilon(solution))
            outcome = solution.status, solution.error, solution.steps
            return Solution(problem, stored, *outcome, reader.inner)

        return remembered(solution, "last", compute)

    def ordinary(self, solution: Solution) -> Solution:
        return self.inner.ordinary(self.last(solution))

    def epsilon(self, solution: Solution) -> Scalar:
        return self._figure(solution, "epsilon")

    def remedies(self, solution: Solution) -> Remedies:
        return Remedies("a larger gap", has_penalties=True)

    def places(self, solution: Solution) -> list[str]:
        objective, lower = float(solution.objective), float(solution.lower_bound)
        bounds = f"The objective is {objective:.7g}, and the optimum is at least {lower:.7g}."
        return [bounds] * (lower == lower) + super().places(solution)

    def marginal(self, solution: Solution, scope: Scope) -> Array:
        return self.inner.marginal(self.last(solution), scope)

    def apply(self, solution: Solution, values: Array, source: Scope, target: Scope) -> Array:
        return self.inner.apply(self.last(solution), values, source, target)

    def sample(self, solution: Solution, key: PRNGKeyArray, n: int) -> Array:
        return self.inner.sample(self.last(frozen(solution)), key, n)

    def potentials(self, solution: Solution) -> dict[Scope, Array]:
        return self.inner.potentials(self.last(solution))

    def objective(self, solution: Solution) -> Scalar:
        return _objective(solution) if is_traced(solution) else self._value(solution, "objective")

    def transport_cost(self, solution: Solution) -> Scalar:
        if all(x.is_fixed or type(x) is Box for x in penalty_stores(solution.problem)):
            return self.objective(solution)
        return _refusing(solution.problem, self._value(solution, "cost"))

    def lower_bound(self, solution: Solution) -> Scalar:
        return self._value(solution, "lower")

    def duality_gap(self, solution: Solution) -> Scalar:
        return jnp.abs(self._value(solution, "objective") - self.lower_bound(solution))

    def _value(self, solution: Solution, name: str) -> Scalar:
        return spoil(frozen(self._figure(solution, name)), solution.status)


@eqx.filter_custom_jvp
def _refusing(problem: Problem, value: Array) -> Array:
    return value


@_refusing.def_jvp
def _refuse(primals: tuple[Problem, Array], tangents: Any) -> tuple[Array, Array]:
    if jax.tree.leaves(tangents[0]):
        raise ValueError(
            "With epsilon=0 the plan jumps from one optimum to another, so only objective has a "
            "derivative, and only a first one. Use a positive epsilon, or read other results from "
            "jax.lax.stop_gradient(solution)."
        )
    return primals[1], jnp.zeros_like(primals[1])


@eqx.filter_custom_jvp
def _objective(solution: Solution) -> Scalar:
    return reader_of(solution)._value(solution, "objective")  # pyright: ignore[reportAttributeAccessIssue]


@_objective.def_jvp
def _objective_jvp(primals: tuple[Solution], tangents: tuple[Solution]) -> tuple[Scalar, Scalar]:
    """The plan and the potentials of the last epsilon give the derivative."""
    (solution,) = primals
    last, value = UnblurredReader.last(solution), _objective(solution)

    def blurred(problem: Problem) -> Scalar:
        return dataclasses.replace(
            last, problem=at_epsilon(problem, last.problem.epsilon)
        ).objective

    if not jax.tree.leaves(tangents[0].problem):
        return value, jnp.zeros_like(value)
    return value, partial_jvp(blurred, solution.problem, tangents[0].problem)
