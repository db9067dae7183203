"""Solves a pairwise barycenter, and joins its couplings into one plan."""

import dataclasses
from typing import Any, NoReturn

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._core.logdomain import finite_or
from .._core.options import Options
from .._core.status import spoil
from .._costs.base import Scalar
from .._messages.field import Flat
from .._problem.packing import Packed, pack
from .._problem.problem import Problem
from .._problem.storage import from_stored, to_stored
from .._solve.instance import build
from .._solve.reader import TreeReader
from .._solve.solution import Solution
from .._solve.solve import checked_request
from .._solve.solvers import Newton, Sinkhorn, differentiable_solve, warm_start
from .._solve.system import AbstractMethod
from .system import Pairwise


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
        packed = pack(
            self.problem, reader.memory_limit, junction_tree=False, dtype=self.state.dtype
        )
        arguments = (packed, self.weights, self.state, glued.status)
        return _read(*arguments, self.mirror_of, name, reader.unrolled)


@dataclasses.dataclass(frozen=True)
class _GluedReader(TreeReader):
    """The couplings, joined at the barycenter. That plan is no optimum of the star's objective."""

    def _refuse(self, solution: Solution) -> NoReturn:
        raise ValueError(
            "This plan only joins the couplings of a pairwise barycenter. "
            "Read objective and transport_cost from the barycenter's result."
        )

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
    packed, steps = pack(problem, request.memory_limit, junction_tree=False), request.unrolled_steps
    state, centre, joined, status, error, count = _run(
        packed, weights, solver._method(), request.options, earlier, mirror_of, steps
    )
    solution = Solution(
        glued, joined, status, error, count, _GluedReader(request.memory_limit, steps is not None)
    )
    return solution, Weighted(problem, jnp.asarray(weights), state, centre, mirror_of)


def _reordered(packed: Packed, z: Flat, reorder: Any) -> Flat:
    leaves = 1 + sum(count * size for count, size in packed.graph.extents)
    return jnp.concatenate([reorder(packed.graph, z[:leaves]), z[leaves:]])


@jax.jit(static_argnames=("mirror_of", "steps"))
def _run(
    packed: Packed,
    weights: Array,
    method: AbstractMethod,
    options: Options,
    earlier: tuple[Flat, Any, Array] | None,
    mirror_of: tuple[int, ...],
    steps: int | None,
) -> tuple[Array, ...]:
    system, warm = Pairwise(build(packed), weights, mirror_of), None
    if earlier is not None:
        warm = warm_start(_reordered(packed, earlier[0], from_stored), *earlier[1:], weights.dtype)
    z, status, error, count, _ = differentiable_solve(system, method, options, warm, steps)
    inward = system.inward(z)
    log_p = system.log_barycenter(z, inward)
    centre = spoil(jnp.exp(log_p).reshape(packed.graph.shapes[0]), status)
    leaves = to_stored(packed.graph, z)
    hub = log_p - finite_or(jnp.concatenate(inward)).sum(0)
    joined = jnp.concatenate([leaves[:-1], hub, jnp.zeros(1, z.dtype)])
    return _reordered(packed, z, to_stored), centre, joined, status, error, count


@jax.jit(static_argnames=("mirror_of", "name", "unrolled"))
def _read(
    packed: Packed,
    weights: Array,
    state: Flat,
    status: Array,
    mirror_of: tuple[int, ...],
    name: str,
    unrolled: bool,
) -> Scalar:
    system, z = Pairwise(build(packed), weights, mirror_of), _reordered(packed, state, from_stored)
    value = (
        system.objective(z, unrolled=unrolled) if name == "objective" else system.transport_cost(z)
    )
    return spoil(value, status)
