"""Transport between two measures, and along chains, stars and cycles of them."""

from collections.abc import Sequence
from typing import Any, Unpack

from .._inputs.relative import DEFAULT_EPSILON
from .._problem.problem import Problem
from .._problem.scopes import Node
from .._results.solution import Solution
from .._solve.solve import SolveOptions, solve
from .inputs import as_penalty, each_cost, each_measure


def transport(
    a: Any, b: Any, cost: Any, *, epsilon: Any = DEFAULT_EPSILON, **options: Unpack[SolveOptions]
) -> Solution:
    """Transport from node 0 to node 1. The result's `coupling()` is the plan.

    Args:
        a: The masses of node 0, which are fixed, or penalties on it. `"uniform"` is `1 / n` on
            each state, and `None` leaves the node free.
        b: The same for node 1.
        cost: An array `(n, m)` or a cost object.
        epsilon: The weight of the entropy: a number, `Relative` to the costs, or 0 for none.
        **options: The solver and keywords of `solve`.

    ```python
    import jaxmot as jm

    solution = jm.transport([0.5, 0.5], [0.5, 0.5], [[0, 1], [1, 0]], epsilon=1.0)
    assert abs(solution.transport_cost - 0.268941) < 1e-4
    ```
    """
    problem = Problem({(0, 1): cost}, {0: as_penalty(a), 1: as_penalty(b)}, epsilon)
    return solve(problem, **options)


def chain(
    measures: Any, cost: Any, *, epsilon: Any = DEFAULT_EPSILON, **options: Unpack[SolveOptions]
) -> Solution:
    """Transport along the nodes `0, 1, ..., k - 1`, with a cost on each `(t, t + 1)`.

    Args:
        measures: An array with one row of fixed masses per node, or a list with an array,
            `"uniform"`, penalties or `None` (free) for each node.
        cost: One cost for all edges, which is stored once, an array `(edges, n, n)`, or a list.
        epsilon: The weight of the entropy: a number, `Relative` to the costs, or 0 for none.
        **options: The solver and keywords of `solve`.

    ```python
    import jaxmot as jm

    solution = jm.chain([[0.9, 0.1], None, [0.2, 0.8]], [[0, 1], [1, 0]], epsilon=0.5)
    halfway = solution.marginal(1)
    ```
    """
    penalties = _at_least(2, each_measure(measures, "measures"), "chain")
    edges = [(t, t + 1) for t in range(len(penalties) - 1)]
    return _solve_on(edges, cost, dict(enumerate(penalties)), epsilon, options)


def cycle(
    measures: Any, cost: Any, *, epsilon: Any = DEFAULT_EPSILON, **options: Unpack[SolveOptions]
) -> Solution:
    """Like `chain`, with one more edge `(k - 1, 0)`, whose cost comes last.

    ```python
    import jaxmot as jm

    solution = jm.cycle([[0.9, 0.1], [0.5, 0.5], [0.2, 0.8]], [[0, 1], [1, 0]], epsilon=0.5)
    ```
    """
    penalties = _at_least(2, each_measure(measures, "measures"), "cycle")
    edges = [(t, (t + 1) % len(penalties)) for t in range(len(penalties))]
    return _solve_on(edges, cost, dict(enumerate(penalties)), epsilon, options)


def star(
    measures: Any,
    cost: Any,
    *,
    epsilon: Any = DEFAULT_EPSILON,
    hub: Any = None,
    **options: Unpack[SolveOptions],
) -> Solution:
    """Like `chain`, with an edge `("hub", j)` to each of the nodes `0, 1, ..., k - 1`.

    `hub` gives that node fixed masses or penalties. By default it is free.

    ```python
    import jaxmot as jm

    solution = jm.star([[0.9, 0.1], [0.5, 0.5], [0.2, 0.8]], [[0, 1], [1, 0]], epsilon=0.5)
    middle = solution.marginal("hub")
    ```
    """
    penalties = each_measure(measures, "measures")
    edges = [("hub", j) for j in range(len(penalties))]
    nodes = {**dict(enumerate(penalties)), "hub": as_penalty(hub)}
    return _solve_on(edges, cost, nodes, epsilon, options)


def _at_least(count: int, penalties: list[Any], name: str) -> list[Any]:
    if len(penalties) < count:
        raise ValueError(f"A {name} needs at least {count} measures, but got {len(penalties)}.")
    return penalties


def _solve_on(
    edges: Sequence[tuple[Node, Node]],
    cost: Any,
    penalties: dict,
    epsilon: Any,
    options: SolveOptions,
) -> Solution:
    costs = dict(zip(edges, each_cost(cost, len(edges)), strict=True))
    return solve(Problem(costs, penalties, epsilon), **options)
