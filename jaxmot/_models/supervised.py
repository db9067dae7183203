"""Supervised transport: mass may stay behind, at a price, where pairs are forbidden."""

import dataclasses
from typing import Any, NamedTuple, Unpack

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._core.arrays import constant, dot, frozen, on_host
from .._core.compiled import compiled
from .._core.logdomain import finite_or, safe_log
from .._core.loop import repeat
from .._core.options import default_tol
from .._core.status import Status, first_status, has_status, report
from .._costs.base import AbstractCost, Scalar, form
from .._inputs.arrays import as_array, as_scalar
from .._penalties.closed_form import Shortfall
from .._problem.packing import Packed, pack
from .._problem.padding import stacked
from .._problem.problem import Problem, at_epsilon, current, layout_of, penalty_stores, rebuilt
from .._results.solution import Solution, each_member
from .._solve.recipes import Request
from .._solve.solve import SolveOptions, any_solution, checked_request
from .._solve.solvers import AbstractSolver, job_for
from .._system.instance import build
from .result import solve_options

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
    a: Any, b: Any, cost: Any, *, epsilon: Any, gamma: Any = None, **options: Unpack[SolveOptions]
) -> Supervised:
    """Transport at most `a` onto at most `b`, and pay `gamma` for each unit left on either side.

    Args:
        a: The masses of node 0.
        b: The masses of node 1, whose total may differ.
        cost: An array with `+inf` on forbidden pairs, or a cost such as `PointCloud` with a cutoff.
        epsilon: The weight of the entropy, or 0 for none.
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
    keywords = solve_options(options)
    throw = keywords.pop("throw", False)
    price = 1.0 if gamma is None else as_scalar(gamma, "gamma")
    problem = Problem({(0, 1): cost}, {0: Shortfall(a, price), 1: Shortfall(b, price)}, epsilon)
    solver, request = checked_request(problem, **keywords)
    search = _search if layout_of(problem).has_entropy else _search_unblurred
    solution = (search if gamma is None else any_solution)(problem, solver, request)
    result = Supervised(*(getattr(solution, x.name) for x in dataclasses.fields(solution)))
    return report(result, result.status, result.error, throw=throw, tol=options.get("tol"))


def _priced(problem: Problem, gamma: Scalar) -> Problem:
    sides = (eqx.tree_at(lambda p: p.weight, x, gamma) for x in penalty_stores(problem))
    return rebuilt(problem, penalties=tuple(sides))


class _Round(NamedTuple):
    gamma: Scalar
    state: Any  # a `State`, or without entropy a `Solution`
    proven: Bool[Array, ""]
    number: Int[Array, ""]


def _search(problem: Problem, solver: AbstractSolver, request: Request) -> Solution:
    """Raise gamma until a cut proves that no more mass can move."""
    trial = request._replace(unrolled_steps=None, init=frozen(request.init))
    first = job_for(solver, frozen(problem), trial)
    # A cut only asks which pairs are allowed, which needs no extended products.
    packed = (
        pack(first.problem, request.memory_limit) if request.is_extended else first.recipe.packed
    )

    def attempt(last: _Round) -> _Round:
        gamma = on_host(last.gamma) * last.gamma.dtype.type(4)
        job = job_for(solver, _priced(frozen(problem), as_array(gamma)), trial)
        # A warm start would forgo epsilon-scaling, without which the potentials only drift.
        state = job.run(job.start)
        proven = _moves_all(packed, job.solution(state), request)
        steps = on_host(state.steps) + on_host(last.state.steps)
        return _Round(gamma, state._replace(steps=steps), proven, last.number + 1)

    blank = first.start._replace(status=np.int32(Status.CONVERGED))
    start = _Round(_least_gamma(packed) / 4, blank, constant(False, bool), constant(0, np.int32))
    last = repeat(_is_open, attempt, start)
    job = job_for(solver, _priced(problem, as_array(last.gamma)), request)
    solution = job.solution(last.state) if request.unrolled_steps is None else job.solve()
    return _judged(solution, last.proven)


def _search_unblurred(problem: Problem, solver: AbstractSolver, request: Request) -> Solution:
    still = frozen(current(problem))
    packed = pack(at_epsilon(still, still.epsilon + 1), request.memory_limit)
    least = _least_gamma(dataclasses.replace(packed, epsilon=packed.epsilon * 0))

    def attempt(last: _Round) -> _Round:
        found = any_solution(_priced(still, gamma := 4 * last.gamma), solver, request)
        return _Round(gamma, found, _moves_all(packed, found, request), last.number + 1)

    # Twice the dearest pair leaves no tie with staying behind.
    start = _Round(
        jnp.where(least > 0, least, 1) / 4, None, constant(False, bool), constant(0, np.int32)
    )
    last = repeat(_is_open, attempt, attempt(start))
    solution = dataclasses.replace(last.state, problem=_priced(current(problem), last.gamma))
    return _judged(solution, last.proven)


def _is_open(last: _Round) -> Array:
    status, proven = on_host((last.state.status, last.proven))
    return has_status(status, Status.CONVERGED) & ~proven & (last.number < _ROUNDS)


def _moves_all(packed: Packed, solution: Solution, request: Request) -> Bool[Array, ""]:
    potential = stacked([on_host(solution.potentials[0])[None]], packed.graph.shapes[0])
    return _is_proven(packed, potential, solution.marginal(), frozen(request.options.tol))


def _judged(solution: Solution, proven: Bool[Array, ""]) -> Solution:
    unproven = solution.converged & ~proven
    status = first_status((unproven, Status.INACCURATE), default=solution.status)
    return dataclasses.replace(solution, status=status, steps=jnp.asarray(solution.steps))


def _opened(packed: Packed) -> tuple[AbstractCost, Array, Array]:
    instance = build(packed)
    bounds = instance.blocks.bounds()
    a, b = (bounds[block.group][1][block.row] for block in packed.graph.blocks)
    return instance.field.costs[0].members, a, b


@compiled
def _least_gamma(packed: Packed) -> Scalar:
    """At this price no direct route is too dear, and the entropy holds back no mass."""
    (cost, a, b), epsilon = _opened(packed), packed.epsilon
    largest = jnp.maximum(finite_or(safe_log(jnp.concatenate([a, b]).max())), 0)
    return jnp.maximum(finite_or(cost.cost_ceiling(epsilon)), 0) + epsilon * (20 + largest)


@compiled
def _is_proven(packed: Packed, potential: Array, moved: Scalar, tol: Scalar) -> Bool[Array, ""]:
    slack = 4 * jnp.where(tol > 0, tol, default_tol(tol.dtype))
    return _least_cut(*_opened(packed), potential.ravel(), packed.epsilon) <= moved * (1 + slack)


def _least_cut(cost: AbstractCost, a: Array, b: Array, potential: Array, epsilon: Scalar) -> Scalar:
    """An upper bound on the mass that can move.

    For any set of rows, all flow passes through the other rows or the columns that the set reaches.
    The best sets are those whose potential is high, where mass waits.
    """
    if not form(cost).may_forbid:
        return jnp.minimum(a.sum(), b.sum())
    low, high = finite_or(potential, jnp.inf).min(), potential.max()
    fractions = jnp.linspace(-0.125, 1, _CUTS + 1, dtype=a.dtype).at[-1].set(2)
    levels = jnp.where(fractions < 0, -jnp.inf, low + fractions * (high - low + epsilon))
    waiting = potential[None] > levels[:, None]
    sums = cost.log_apply(jnp.where(waiting, 0, -jnp.inf).astype(a.dtype), epsilon, True)
    return (dot((~waiting).astype(a.dtype), a) + dot((sums > -jnp.inf).astype(a.dtype), b)).min()
