"""Barycenters on a fixed support, on a star and on any tree."""

from collections.abc import Mapping, Sequence
from typing import Any, Literal, Unpack

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._core.arrays import cast, common_dtype, is_traced, on_host
from .._core.logdomain import scale_cost
from .._core.result import require_single
from .._core.status import holds, non_negative, report, require
from .._costs.base import AbstractCost, Scalar, scaled
from .._inputs.arrays import as_array, as_cost_array, in_order_of, is_zero
from .._inputs.labels import as_pandas, axes_of, labelled
from .._inputs.relative import DEFAULT_EPSILON, Relative
from .._pairwise.solve import Weighted, solve_pairwise
from .._pairwise.system import weight_conditions
from .._penalties.closed_form import Box
from .._problem.alignment import LabelledCosts
from .._problem.layout import Row, rows
from .._problem.packing import block_entries
from .._problem.problem import Problem, layout_of
from .._problem.scopes import Node
from .._results.solution import Solution, each_member
from .._solve.solve import SolveOptions, solve
from .inputs import as_penalty, as_weights, each_cost, each_measure, require_entropy, self_costs
from .result import AbstractResult, solve_options

CENTRE = "barycenter"


class Barycenter(AbstractResult):
    """The result of `barycenter`.

    Attributes:
        solution: A plan on the nodes `"barycenter"` and `0, 1, ...` whose marginals on the edges
            are the couplings. Its `apply` and `sample` form no coupling.
    """

    solution: Solution
    _weighted: Weighted | None

    @property
    def barycenter(self) -> Float[Array, "*shape"]:
        if self._weighted is None:
            return self.solution.marginal(CENTRE)
        return self._weighted.barycenter

    def coupling(self, index: int) -> Float[Array, "*shape"]:
        """The coupling with one measure, with the barycenter's axes first."""
        return self.solution.marginal(CENTRE, index)

    def table(self, index: int | None = None) -> Any:
        """The barycenter as a labelled `Series`, or `coupling(index)` as a `DataFrame`."""
        if index is not None:
            return self.solution.table(CENTRE, index)
        require_single(self, "table", "barycenter")
        layout = layout_of(self.solution.problem)
        axis = layout.labels[layout.scope(CENTRE)[0]]
        return as_pandas(np.array(self.barycenter).ravel(), [(CENTRE, axis)])

    @property
    def couplings(self) -> list[Float[Array, "*shape"]]:
        return [self.coupling(j) for j in range(len(self.solution.problem.shapes) - 1)]

    @property
    def objective(self) -> Float[Array, ""]:
        """The least value of the chosen formulation."""
        return self.solution.objective if self._weighted is None else self._value("objective")

    @property
    def transport_cost(self) -> Float[Array, ""]:
        """`sum_j w_j <C_j, P_j>`."""
        return self.solution.transport_cost if self._weighted is None else self._value("cost")

    def _value(self, name: str) -> Scalar:
        def read(result: Barycenter) -> Scalar:
            assert result._weighted is not None
            return result._weighted.value(result.solution, name)

        return each_member(self, read)


def barycenter(
    measures: Any,
    cost: Any,
    weights: Any = None,
    *,
    epsilon: Any = DEFAULT_EPSILON,
    formulation: Literal["multimarginal", "pairwise", "debiased"] = "multimarginal",
    self_cost: Any = None,
    **options: Unpack[SolveOptions],
) -> Barycenter:
    """The weighted average of measures, on the states of the cost's first axis.

    With `OT(p, q)` the least `<C, P> + epsilon * sum P (log P - 1)` over couplings of `p` and `q`:

    - `"multimarginal"` solves the star with the costs `w_j C_j`.
    - `"pairwise"` minimises `sum_j w_j OT(p, q_j) + g_j(q_j)`, with `g_j` measure `j`'s penalty.
    - `"debiased"` subtracts `w_j OT(p, p) / 2` from each term, which removes the blur.

    Args:
        measures: An array with one row per measure, or a list of arrays (fixed) or penalties.
        cost: One cost, an array `(measures, n, m)` or a list, oriented (barycenter, measure).
        weights: One non-negative number per measure, by default `1 / len(measures)` each. They are
            not normalised. A zero weight is the limit from above, so forbidden pairs stay so.
        epsilon: The weight of the entropy. A `Relative` one is measured on the costs `w_j C_j` for
            `"multimarginal"`, and else on `C_j`, since the weights then scale the entropy too.
            0 gives the exact barycenter, for which the first two formulations are the same.
        formulation: One of the three above.
        self_cost: For `"debiased"`, the cost from the barycenter's states to themselves, in any
            form that `cost` takes. A cost on points knows it. For any other it is the cost itself,
            with a warning if that does not look so or is traced, unless you pass `self_cost=cost`.
        **options: The solver and keywords of `solve`. `init` takes an earlier barycenter.

    ```python
    import jax.numpy as jnp
    import jaxmot as jm

    line = jm.Grid([jnp.linspace(0, 1, 3)])
    result = jm.barycenter([[1, 0, 0], [0, 0, 1]], line, epsilon=0.1, formulation="pairwise")
    assert result.barycenter.argmax() == 1
    ```
    """
    if formulation not in ("multimarginal", "pairwise", "debiased"):
        raise ValueError(
            f'formulation must be "multimarginal", "pairwise" or "debiased", not {formulation!r}.'
        )
    if self_cost is not None and formulation != "debiased":
        raise ValueError(
            'self_cost has no effect here. Pass formulation="debiased", or no self_cost.'
        )
    penalties = dict(enumerate(each_measure(measures, "measures")))
    count, edges = len(penalties), [(CENTRE, j) for j in penalties]
    weights = in_order_of(measures, weights, "weights", is_mass=False)
    costs, given = each_cost(cost, count), as_weights(weights, count, "measure")
    if given is not None:
        require(weight_conditions(on_host(given)))
    if formulation == "debiased":
        require_entropy(epsilon, 'formulation="debiased"', "There is no blur, so drop formulation.")
    # Without entropy, the pairwise problem is the star.
    if formulation == "multimarginal" or is_zero(epsilon):
        scaled = _scaled(costs, given, 1 / count)
        problem = Problem(dict(zip(edges, scaled, strict=True)), penalties, epsilon)
        problem = _guarded(problem, [] if given is None else weight_conditions(given))
        return Barycenter(solve(problem, **solve_options(options)), None)

    mirrors, mirror_of = _mirrors(costs, self_cost) if formulation == "debiased" else ({}, ())
    penalties = {j: Box() if isinstance(p, list) and not p else p for j, p in penalties.items()}
    star = dict(zip(edges, costs, strict=True))
    glued = Problem(star, {**penalties, CENTRE: Box()}, epsilon)
    epsilon = glued.epsilon if isinstance(epsilon, Relative) else epsilon
    # A mirror has the centre's states.
    known = dict.fromkeys([CENTRE, *(node for _, node in mirrors)], layout_of(glued).labels[0])
    problem = Problem(LabelledCosts({**star, **mirrors}, known), penalties, epsilon)
    # The weights take part in the choice of the dtype, which epsilon then carries.
    dtype = common_dtype((given, problem))
    epsilon = cast(problem.epsilon, dtype)
    problem, glued = (eqx.tree_at(lambda p: p.epsilon, x, epsilon) for x in (problem, glued))
    if len(block_entries(problem)) != count:
        raise ValueError("In this formulation a measure takes one penalty, and any number of Box.")
    given = np.full(count, 1 / count, dtype) if given is None else given.astype(dtype)
    keywords: dict[str, Any] = dict(options)
    init, throw = keywords.pop("init", None), keywords.pop("throw", False)
    earlier = _earlier(init, problem)
    result = Barycenter(*solve_pairwise(problem, glued, given, mirror_of, earlier, **keywords))
    return report(result, result.status, result.error, throw=throw, tol=options.get("tol"))


def _earlier(init: Any, problem: Problem) -> tuple[Weighted, Solution] | None:
    if init is None:
        return None
    found = getattr(init, "_weighted", None)
    if found is None or layout_of(found.problem).shapes != layout_of(problem).shapes:
        raise ValueError("init must be a barycenter of the same formulation and shapes, or None.")
    return found, init.solution


def tree_barycenter(
    measures: Mapping[Node, Any],
    edges: Sequence[tuple[Node, Node]],
    cost: Any,
    weights: Any = None,
    *,
    epsilon: Any = DEFAULT_EPSILON,
    **options: Unpack[SolveOptions],
) -> Solution:
    """Barycenters at all nodes without a measure, for the cost `sum_e w_e C_e` on the edges.

    Args:
        measures: By node, an array of fixed masses or penalties.
        edges: Pairs of nodes, in the order of each cost's axes.
        cost: One cost, an array `(edges, n, m)` or a list.
        weights: One non-negative number per edge, by default 1.
        epsilon: The weight of the entropy: a number, `Relative` to the costs `w_e C_e`, or 0.
        **options: The solver and keywords of `solve`.

    ```python
    import jaxmot as jm

    measures = {"a": [1, 0], "b": [0.5, 0.5], "c": [0, 1]}
    edges = [("x", "a"), ("x", "b"), ("x", "y"), ("y", "c")]
    solution = jm.tree_barycenter(measures, edges, [[0, 1], [1, 0]], epsilon=0.5)
    left, right = solution.marginal("x"), solution.marginal("y")
    ```
    """
    pairs = [tuple(edge) for edge in edges]
    if not pairs or len(set(pairs)) < len(pairs):
        raise ValueError("edges must list at least one pair of nodes, and none twice.")
    if stray := [node for node in measures if not any(node in edge for edge in pairs)]:
        raise ValueError(f"The measure at {stray[0]!r} is on no edge. Check its name.")
    costs, given = each_cost(cost, len(pairs)), as_weights(weights, len(pairs), "edge")
    if given is not None:
        require([non_negative(on_host(given), "a weight")])
        costs = _scaled(costs, given, 1)
    penalties = {node: as_penalty(measure) for node, measure in measures.items()}
    problem = Problem(dict(zip(pairs, costs, strict=True)), penalties, epsilon)
    return solve(_guarded(problem, [] if given is None else [non_negative(given, "")]), **options)


def _guarded(problem: Problem, conditions: list) -> Problem:
    """With an epsilon that the solver refuses if a traced condition fails."""
    if not is_traced(conditions):
        return problem
    epsilon = jnp.where(holds(conditions), problem.epsilon, jnp.nan)
    return eqx.tree_at(lambda p: p.epsilon, problem, epsilon)


def _scaled(costs: list[Any], weights: Array | None, default: float) -> list[Any]:
    """Each cost times its weight. Under the default weight, a shared cost stays shared."""

    def scale(cost: Any, weight: Any) -> Any:
        if isinstance(cost, AbstractCost):
            return scaled(cost, weight)
        return scale_cost(as_cost_array(cost, "cost"), weight)

    first = costs[0]
    shared = all(cost is first for cost in costs)
    with jax.ensure_compile_time_eval(), jax.numpy_dtype_promotion("standard"):
        if weights is None and shared:
            return [labelled(scale(first, as_array(default)), first)] * len(costs)
        factors = jnp.full(len(costs), default) if weights is None else weights
        if shared:
            return rows(jax.vmap(lambda weight: scale(first, weight))(factors), axes_of(first))
        if isinstance(first, Row):
            return rows(jax.vmap(scale)(first.stack, factors))
        return [
            labelled(scale(cost, weight), cost) for cost, weight in zip(costs, factors, strict=True)
        ]


def _mirrors(costs: list[Any], self_cost: Any) -> tuple[dict, tuple[int, ...]]:
    """One mirror for each distinct cost."""
    if self_cost is not None:
        costs = each_cost(self_cost, len(costs), "self_cost")
    distinct = {id(cost): cost for cost in costs}
    numbers = {key: k for k, key in enumerate(distinct)}
    mirrors = {
        (CENTRE, f"mirror {numbers[key]}"): (
            self_costs(cost, "self_cost", "cost")[0] if self_cost is None else cost
        )
        for key, cost in distinct.items()
    }
    return mirrors, tuple(numbers[id(cost)] for cost in costs)
