"""Supervised transport: mass may stay behind, at a price, where pairs are forbidden."""

import dataclasses
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from .._core.arrays import dot
from .._core.inputs import as_scalar
from .._core.logdomain import finite_or, safe_log
from .._core.options import default_tol
from .._core.status import Status, first_status, has_status, report
from .._costs.base import AbstractCost, Scalar
from .._penalties.closed_form import Shortfall
from .._problem.packing import pack
from .._problem.problem import Problem
from .._solve.instance import build
from .._solve.solution import Solution, each_member
from .._solve.solve import checked_request
from .._solve.solvers import AbstractSolver, Request

# Each round multiplies gamma by four.
_ROUNDS = 12
_CUTS = 9


class Supervised(Solution):
    """The result of `supervised`: a `Solution` on the nodes 0 and 1."""

    @property
    def gamma(self) -> Float[Array, ""]:
        """The price of a unit of blocked mass, on either side."""
        return self.problem.penalties[0].weight

    @property
    def blocked(self) -> tuple[Float[Array, "*first"], Float[Array, "*second"]]:
        """The mass that stays behind at each state of the two nodes."""

        def left(solution: Solution, node: int) -> Array:
            moved = solution.marginal(node)
            mass = jnp.broadcast_to(solution.problem.penalties[node].target, moved.shape)
            return jnp.maximum(mass.astype(moved.dtype) - moved, 0)

        return each_member(self, lambda solution: (left(solution, 0), left(solution, 1)))


def supervised(
    a: Any, b: Any, cost: Any, *, epsilon: Any, gamma: Any = None, **options: Any
) -> Supervised:
    """Transport at most `a` onto at most `b`, and pay `gamma` for each unit left on either side.

    Args:
        a: The masses of node 0.
        b: The masses of node 1, whose total may differ.
        cost: An array with `+inf` on forbidden pairs, or a cost such as `PointCloud` with a cutoff.
        epsilon: The weight of the entropy.
        gamma: `None` raises it until a cut of the network proves that all the mass that can move
            does, to a few times `tol`. Derivatives treat that gamma as a constant.
        **options: The solver and keywords of `solve`.

    ```python
    import jax.numpy as jnp
    import jaxmot as jm

    result = jm.supervised([3, 1], [2, 4], [[0, jnp.inf], [1, 0]], epsilon=0.1)
    assert abs(result.marginal() - 3) < 1e-2
    stay_a, stay_b = result.blocked
    ```
    """
    throw = options.pop("throw", False)
    price = 1.0 if gamma is None else as_scalar(gamma, "gamma")
    problem = Problem({(0, 1): cost}, {0: Shortfall(a, price), 1: Shortfall(b, price)}, epsilon)
    solver, request = checked_request(problem, **options)
    if gamma is None:
        gamma, solution = _search(problem, solver, *request)
        solution = dataclasses.replace(solution, problem=_priced(problem, gamma))
    else:
        solution = solver._solve(problem, request)
    result = Supervised(*(getattr(solution, x.name) for x in dataclasses.fields(solution)))
    return report(result, result.status, result.error, throw=throw, tol=options.get("tol"))


def _priced(problem: Problem, gamma: Scalar) -> Problem:
    return eqx.tree_at(lambda p: [x.weight for x in p._penalties], problem, [gamma, gamma])


class _Round(NamedTuple):
    gamma: Scalar
    solution: Solution  # without its problem
    proven: Bool[Array, ""]
    number: Int[Array, ""]


@eqx.filter_jit
def _search(problem: Problem, solver: AbstractSolver, *keywords: Any) -> tuple[Scalar, Solution]:
    request = Request(*keywords)
    frozen = lax.stop_gradient(problem)
    trial = request._replace(unrolled_steps=None, init=lax.stop_gradient(request.init))
    instance = build(pack(frozen, request.memory_limit, junction_tree=False))
    cost, epsilon = instance.field.costs[0].members, instance.field.epsilon
    a, b = (row for _, upper in instance.blocks.bounds() for row in upper)
    slack = 4 * jnp.maximum(
        request.options.tol, jnp.where(request.options.tol > 0, 0, default_tol(epsilon.dtype))
    )

    def bare(solution: Solution) -> Solution:
        return dataclasses.replace(solution, problem=None)

    def attempt(last: _Round) -> _Round:
        solution = solver._solve(_priced(frozen, 4 * last.gamma), trial)
        potential, moved = solution.potentials[0].ravel(), solution.marginal()
        proven = _least_cut(cost, a, b, potential, epsilon) <= moved * (1 + slack)
        solution = dataclasses.replace(solution, steps=solution.steps + last.solution.steps)
        return _Round(4 * last.gamma, bare(solution), proven, last.number + 1)

    def unfinished(last: _Round) -> Array:
        return (
            has_status(last.solution.status, Status.CONVERGED)
            & ~last.proven
            & (last.number < _ROUNDS)
        )

    # At this price no direct route is too dear, and the entropy holds back no mass.
    largest = finite_or(safe_log(jnp.concatenate([a, b]).max()))
    first = jnp.maximum(finite_or(cost._ceiling(epsilon)), 0) + epsilon * (
        20 + jnp.maximum(largest, 0)
    )
    shapes = bare(eqx.filter_eval_shape(solver._solve, _priced(frozen, first), trial))
    blank = jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), shapes)
    last = lax.while_loop(
        unfinished, attempt, _Round(first / 4, blank, jnp.array(False), jnp.int32(0))
    )

    # One more solve, from the optimum, carries the derivatives.
    priced = _priced(problem, last.gamma)
    if request.unrolled_steps is not None:
        solution = solver._solve(priced, request)
    else:
        options = dataclasses.replace(request.options, max_steps=np.int32(0))
        init = dataclasses.replace(last.solution, problem=lax.stop_gradient(priced))
        solution = solver._solve(priced, request._replace(options=options, init=init))
        solution = dataclasses.replace(
            solution, status=init.status, error=init.error, steps=init.steps
        )
    unproven = solution.converged & ~last.proven
    status = first_status((unproven, Status.INACCURATE), default=solution.status)
    return last.gamma, bare(dataclasses.replace(solution, status=status))


def _least_cut(cost: AbstractCost, a: Array, b: Array, potential: Array, epsilon: Scalar) -> Scalar:
    """An upper bound on the mass that can move.

    For any set of rows, all flow passes through the other rows or the columns that the set reaches.
    The best sets are those whose potential is high, where mass waits.
    """
    if not cost._may_forbid:
        return jnp.minimum(a.sum(), b.sum())
    low, high = finite_or(potential, jnp.inf).min(), potential.max()
    fractions = jnp.linspace(-0.125, 1, _CUTS + 1, dtype=a.dtype).at[-1].set(2)
    levels = jnp.where(fractions < 0, -jnp.inf, low + fractions * (high - low + epsilon))
    waiting = potential[None] > levels[:, None]
    sums = cost.log_apply(jnp.where(waiting, 0, -jnp.inf).astype(a.dtype), epsilon, True)
    return (dot((~waiting).astype(a.dtype), a) + dot((sums > -jnp.inf).astype(a.dtype), b)).min()
