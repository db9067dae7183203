"""Solves a pairwise barycenter, and joins its couplings into one plan."""

import dataclasses
from typing import Any, NoReturn

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._core.arrays import cast, device_of, joined_on_host, on_host
from .._core.compiled import compiled, compiled_with
from .._core.logdomain import finite_or
from .._core.paired import is_paired
from .._core.status import spoil
from .._costs.base import Scalar
from .._inputs.arrays import as_array
from .._loop.sweeps import Plain
from .._messages.field import Flat
from .._problem.packing import Packed, pack
from .._problem.problem import Problem, current, layout_of
from .._problem.storage import (
    as_solved,
    from_stored,
    parts_of,
    signed,
    to_stored,
    unsigned,
    with_base,
)
from .._results.reader import TreeReader
from .._results.solution import Solution, dtypes_of, reader_of
from .._solve.job import solved
from .._solve.recipes import AbstractRecipe, with_newton
from .._solve.sketched import large_clouds
from .._solve.solve import checked_request
from .._solve.solvers import Newton, Sinkhorn, method_of
from .._solve.warm import started
from .._system.instance import build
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
        reader = reader_of(glued)
        assert isinstance(reader, TreeReader)
        if self.state.dtype != (dtype := dtypes_of(glued).working):
            return cast(cast(self, dtype).value(glued, name), dtypes_of(glued).result)
        recipe = _Recipe.of(
            self.problem,
            self.weights,
            self.mirror_of,
            reader.memory_limit,
            reader.is_extended,
            self.state.dtype,
        )
        parts = [
            _reordered(self.problem, recipe, x, from_stored)
            for x in parts_of(self.state, reader.is_extended)
        ]
        leaves = on_host(parts[0])[: len(parts[0]) - recipe.mirrored]
        recipe = dataclasses.replace(recipe, packed=as_solved(recipe.packed, leaves))
        state = started(parts, reader.is_extended)
        return _read(recipe.at(state), state.z, glued.status, name, reader.unrolled)


class _Recipe(AbstractRecipe):
    packed: Packed
    weights: Float[Array, "measures"]
    mirror_of: tuple[int, ...] = eqx.field(static=True)
    is_mixed: bool = eqx.field(static=True, default=False)

    @staticmethod
    def of(
        problem: Problem,
        weights: Any,
        mirror_of: tuple[int, ...],
        limit: int,
        is_extended: bool,
        dtype: Any = None,
    ) -> "_Recipe":
        # The centre and the mirrors have no block that could keep mass off added states.
        rigid = (0, *range(1 + len(weights), len(layout_of(problem).names)))
        return _Recipe(
            pack(
                problem,
                limit,
                junction_tree=False,
                dtype=dtype,
                rigid=rigid,
                is_extended=is_extended,
            ),
            weights,
            mirror_of,
        )

    @property
    def mirrored(self) -> int:
        """The entries of the mirrors' scalings, which come last."""
        return 2 * len(set(self.mirror_of)) * self.packed.graph.sizes[0]

    @property
    def size(self) -> int:
        return super().size + self.mirrored

    @property
    def sketched(self) -> tuple[int, ...]:
        groups, uses = large_clouds(self.packed), self.packed.graph.uses
        return () if self.mirror_of or any(uses[k].max() > 1 for k in groups) else groups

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
    earlier: tuple[Weighted, Solution] | None,
    **options: Any,
) -> tuple[Solution, Weighted]:
    """`glued` is `problem` without its mirrors, and with a free block on the centre."""
    solver, request = checked_request(problem, **options)
    if not isinstance(solver, Sinkhorn | Newton) or getattr(solver, "schedule", None) == "greedy":
        raise ValueError(
            "This solver cannot find a pairwise or debiased barycenter. Use Sinkhorn() with its "
            'default schedule, Newton(), or formulation="multimarginal".'
        )
    problem, glued = current(problem), current(glued)
    recipe = _Recipe.of(problem, weights, mirror_of, request.memory_limit, request.is_extended)
    start, method = recipe.cold(), method_of(solver)
    if earlier is not None:
        z, epsilon = cast((earlier[0].state, earlier[0].problem.epsilon), weights.dtype)
        parts = [
            _reordered(problem, recipe, x, lambda *args: unsigned(from_stored(*args)))
            for x in parts_of(z, reader_of(earlier[1]).is_extended)
        ]
        start = started(parts, request.is_extended, epsilon, earlier[1].status)
    if not mirror_of:
        # Newton's method needs a merit to judge its steps by, which a debiased system lacks.
        method = with_newton(method, recipe)
    is_mixed = type(method) is not Plain and request.unrolled_steps is None
    state = solved(dataclasses.replace(recipe, is_mixed=is_mixed), method, request, start)
    centre, hubs = _centre(recipe.at(state), state.z, state.status)
    parts = [
        _reordered(problem, recipe, x, to_stored) for x in (state.z, state.base) if x is not None
    ]
    pieces = [
        piece
        for x, hub in zip(parts, hubs, strict=True)
        for piece in (on_host(x)[: len(x) - recipe.mirrored - 1], hub, np.zeros(1, x.dtype))
    ]
    joined, stored = joined_on_host(pieces, device_of(parts)), with_base(*parts)
    joined = joined if request.is_extended else signed(joined)
    is_unrolled = request.unrolled_steps is not None
    reader = _GluedReader(request.memory_limit, is_unrolled, is_extended=request.is_extended)
    solution = Solution(glued, joined, state.status, state.error, state.steps, reader)
    return solution, Weighted(problem, as_array(weights), stored, centre, mirror_of)


def _reordered(problem: Problem, recipe: _Recipe, z: Flat, reorder: Any) -> Flat:
    if not recipe.mirrored:
        return reorder(layout_of(problem), recipe.packed.graph, z)
    leaves, mirrors = on_host(z)[: -recipe.mirrored], on_host(z)[-recipe.mirrored :]
    return joined_on_host(
        [reorder(layout_of(problem), recipe.packed.graph, leaves), mirrors], device_of(z)
    )


@compiled
def _centre(recipe: _Recipe, z: Flat, status: Array) -> tuple[Array, list[Flat]]:
    """The barycenter, and the parts of the scaling on it that joins the couplings."""
    system = recipe.system()
    inward = system.inward(z)
    log_p = system.log_barycenter(z, inward)
    centre = spoil(jnp.exp(log_p).reshape(recipe.packed.graph.shapes[0]), status)
    messages = finite_or(jnp.concatenate(inward))
    base = [-messages.imag.sum(0)] if is_paired(messages) else []
    return centre, [log_p - messages.real.sum(0), *base]


@compiled_with(3, 4)
def _read(recipe: _Recipe, z: Flat, status: Array, name: str, unrolled: bool) -> Scalar:
    system = recipe.system()
    value = (
        objective(system, z, unrolled=unrolled)
        if name == "objective"
        else transport_cost(system, z)
    )
    return spoil(value, status)
