"""Solves a pairwise barycenter, and joins its couplings into one plan."""

import dataclasses
from typing import Any, NoReturn

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._core.arrays import cast, device_of, joined_on_host, on_host
from .._core.compiled import compiled, compiled_with
from .._core.inputs import as_array
from .._core.logdomain import finite_or
from .._core.status import spoil
from .._costs.base import Scalar
from .._messages.field import Flat
from .._problem.packing import Packed, pack
from .._problem.problem import Problem, current
from .._problem.storage import from_stored, to_stored
from .._solve.driver import state_at
from .._solve.instance import build
from .._solve.job import AbstractRecipe, solved, with_newton
from .._solve.reader import TreeReader
from .._solve.solution import Solution
from .._solve.solve import checked_request
from .._solve.solvers import Newton, Sinkhorn
from .._solve.sweeps import Plain
from .system import Pairwise
from .values import objective, transport_cost


class Weighted(eqx.Module):
    """A pairwise problem and its solution."""

    problem: Problem
    weights: Float[Array, "measures"]
    state: Flat
    barycenter: Float[Array, "*shape"]
    mirror_of: tuple[int, ...] = eqx.field(static=True)

    def value(self, glued: Solution, name: str) -> Scalar:
        """The `"objective"` or the transport `"cost"`."""
        reader = glued._reader
        assert isinstance(reader, TreeReader)
        recipe = _Recipe.of(
            self.problem, self.weights, self.mirror_of, reader.memory_limit, self.state.dtype
        )
        z = _reordered(self.problem, recipe, self.state, from_stored)
        return _read(recipe, z, glued.status, name, reader.unrolled)


class _Recipe(AbstractRecipe):
    packed: Packed
    weights: Float[Array, "measures"]
    mirror_of: tuple[int, ...] = eqx.field(static=True)
    is_mixed: bool = eqx.field(static=True, default=False)

    @staticmethod
    def of(
        problem: Problem, weights: Any, mirror_of: tuple[int, ...], limit: int, dtype: Any = None
    ) -> "_Recipe":
        # The centre and the mirrors have no block that could keep mass off added states.
        rigid = (0, *range(1 + len(weights), len(problem._layout.names)))
        return _Recipe(
            pack(problem, limit, junction_tree=False, dtype=dtype, rigid=rigid), weights, mirror_of
        )

    @property
    def mirrored(self) -> int:
        """The entries of the mirrors' scalings, which come last."""
        return 2 * len(set(self.mirror_of)) * self.packed.graph.sizes[0]

    @property
    def size(self) -> int:
        return super().size + self.mirrored

    def system(self) -> Pairwise:
        return Pairwise(build(self.packed), self.weights, self.mirror_of, self.is_mixed)


@dataclasses.dataclass(frozen=True)
class _GluedReader(TreeReader):
    """The couplings, joined at the barycenter. That plan is no optimum of the star's objective."""

    def _refuse(self, solution: Solution) -> NoReturn:
        raise ValueError(
            "This plan only joins the couplings of a pairwise barycenter. "
            "Read objective and transport_cost from the barycenter's result."
        )

    has_potentials = False
    objective = transport_cost = duality_gap = potentials = _refuse


def solve_pairwise(
    problem: Problem,
    glued: Problem,
    weights: Any,
    mirror_of: tuple[int, ...],
    earlier: tuple[Flat, Any, Array] | None,
    **options: Any,
) -> tuple[Solution, Weighted]:
    """`glued` is `problem` without its mirrors, and with a free block on the centre."""
    solver, request = checked_request(problem, **options)
    if not isinstance(solver, Sinkhorn | Newton) or getattr(solver, "schedule", None) == "greedy":
        raise ValueError("This formulation is solved by Sinkhorn() in sweeps, or by Newton().")
    problem, glued = current(problem), current(glued)
    recipe = _Recipe.of(problem, weights, mirror_of, request.memory_limit)
    start, method = recipe.cold(), solver._method()
    if earlier is not None:
        z, epsilon = cast(earlier[:2], weights.dtype)
        start = state_at(_reordered(problem, recipe, z, from_stored), epsilon, earlier[2])
    if not mirror_of:
        # Newton's method needs a merit to judge its steps by, which a debiased system lacks.
        method = with_newton(method, recipe, request)
    is_mixed = type(method) is not Plain and request.unrolled_steps is None
    state = solved(dataclasses.replace(recipe, is_mixed=is_mixed), method, request, start)
    centre, hub = _centre(recipe, state.z, state.status)
    stored = _reordered(problem, recipe, state.z, to_stored)
    leaves = on_host(stored)[: len(stored) - recipe.mirrored - 1]
    joined = joined_on_host([leaves, hub, np.zeros(1, stored.dtype)], device_of(stored))
    reader = _GluedReader(request.memory_limit, request.unrolled_steps is not None)
    solution = Solution(glued, joined, state.status, state.error, state.steps, reader)
    return solution, Weighted(problem, as_array(weights), stored, centre, mirror_of)


def _reordered(problem: Problem, recipe: _Recipe, z: Flat, reorder: Any) -> Flat:
    if not recipe.mirrored:
        return reorder(problem._layout, recipe.packed.graph, z)
    leaves, mirrors = on_host(z)[: -recipe.mirrored], on_host(z)[-recipe.mirrored :]
    return joined_on_host(
        [reorder(problem._layout, recipe.packed.graph, leaves), mirrors], device_of(z)
    )


@compiled
def _centre(recipe: _Recipe, z: Flat, status: Array) -> tuple[Array, Flat]:
    """The barycenter, and the scaling on it that joins the couplings."""
    system = recipe.system()
    inward = system.inward(z)
    log_p = system.log_barycenter(z, inward)
    centre = spoil(jnp.exp(log_p).reshape(recipe.packed.graph.shapes[0]), status)
    return centre, log_p - finite_or(jnp.concatenate(inward)).sum(0)


@compiled_with(3, 4)
def _read(recipe: _Recipe, z: Flat, status: Array, name: str, unrolled: bool) -> Scalar:
    system = recipe.system()
    value = (
        objective(system, z, unrolled=unrolled)
        if name == "objective"
        else transport_cost(system, z)
    )
    return spoil(value, status)
