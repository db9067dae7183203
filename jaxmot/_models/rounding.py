"""Rounding of a tree's solution to couplings that meet their marginals exactly."""

from collections import OrderedDict

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._core.compiled import compiled
from .._core.status import spoil
from .._problem.packing import pack
from .._problem.scopes import Key
from .._solve.instance import build
from .._solve.solution import Solution, each_member
from .._solve.solve import checked_request


def round_couplings(solution: Solution) -> dict[Key, Float[Array, "*shape"]]:
    """For each edge of a tree, a coupling close to the solution's that is exactly feasible.

    The couplings agree at every node and meet all fixed marginals and bounds, to rounding. Each
    moves by a few times `solution.error` (Haasler et al., 2021, Remark 7). The repair would put
    mass on forbidden pairs, so where there are any, the solve first goes on to the dtype's limit.

    Args:
        solution: Of a tree with pairwise costs, and penalties on single nodes or the total.

    ```python
    import jaxmot as jm

    rough = jm.transport([0.5, 0.5], [0.2, 0.8], [[0, 1], [1, 0]], epsilon=0.5, tol=0.01)
    exact = jm.round_couplings(rough)[0, 1]
    ```
    """
    layout = solution.problem._layout
    edges = {frozenset(x.scope): x for x in reversed(layout.costs) if len(x.scope) > 1}
    parts = list(range(len(layout.names)))
    for entry in (*edges.values(), *layout.penalties):
        ends = {parts[node] for node in entry.scope}
        is_edge = frozenset(entry.scope) in edges and edges[frozenset(entry.scope)] is entry
        if len(entry.scope) > 1 and not (is_edge and len(entry.scope) == len(ends) == 2):
            raise ValueError(
                f"Scope {entry.key!r} closes a loop, joins three nodes or penalises a pair. Only "
                "trees with penalties on single nodes can be rounded; else use a smaller tol."
            )
        if len(ends) == 2:
            parts = [min(ends) if part in ends else part for part in parts]
    return each_member(solution, lambda s: _rounded(s, [x.key for x in edges.values()][::-1]))


def _rounded(solution: Solution, keys: list) -> dict[Key, Array]:
    problem, limit = solution.problem, solution._reader.memory_limit
    instance = build(pack(problem, limit, junction_tree=False, rigid=range(len(problem.shapes))))
    flags = [
        group.map(lambda cost: (cost.matrix(instance.field.epsilon) == jnp.inf).any()).any()
        for group in instance.field.costs
    ]
    steps = jnp.where(jnp.stack([jnp.array(False), *flags]).any(), 10_000, 0)
    tol = float(np.finfo(solution._state.dtype).eps)
    options = {"tol": tol, "max_steps": steps, "init": solution, "memory_limit": limit}
    solver, request = checked_request(problem, **options)
    solution = solver._job(problem, request).solve()

    lower, upper = {}, {}
    for scope, group, row in instance.field.graph.blocks:
        least, most = (x[row] for x in instance.blocks.bounds()[group])
        lower[scope] = jnp.maximum(lower.get(scope, 0), least)
        upper[scope] = jnp.minimum(upper.get(scope, jnp.inf), most)
    total = jnp.clip(solution.marginal(), *instance.blocks.total_range())
    marginals = {
        name: _within(
            solution.marginal(name).ravel(), lower.get((k,), 0), upper.get((k,), jnp.inf), total
        )
        for k, name in enumerate(problem._layout.names)
    }
    couplings = [(key, _repair(solution.marginal(*key), *map(marginals.get, key))) for key in keys]
    return spoil(OrderedDict(couplings), solution.status)


def _ratio(a: Array, b: Array) -> Array:
    return jnp.where(b > 0, a / jnp.where(b > 0, b, 1), 0)


@compiled
def _within(marginal: Array, lower: Array, upper: Array, total: Array) -> Array:
    """A nearby marginal within the bounds that has the total, with the same empty states."""
    marginal = jnp.clip(marginal, lower, upper)
    missing = total - marginal.sum()
    headroom = jnp.minimum(upper - marginal, jnp.where(marginal > 0, total, 0))
    room = jnp.where(missing > 0, headroom, marginal - lower)
    return marginal + missing * _ratio(room, room.sum())


@compiled
def _repair(coupling: Array, a: Array, b: Array) -> Array:
    """Scale down the rows and columns that have too much, then add what is missing."""
    table = coupling.reshape(len(a), len(b))
    table *= jnp.minimum(_ratio(a, table.sum(1)), 1)[:, None]
    table *= jnp.minimum(_ratio(b, table.sum(0)), 1)[None]
    rows, columns = jnp.maximum(a - table.sum(1), 0), jnp.maximum(b - table.sum(0), 0)
    repair = rows[:, None] * _ratio(columns, columns.sum())[None]
    noise = 1e4 * float(np.finfo(a.dtype).eps) * a.sum()
    return (table + jnp.where((table == 0) & (rows.sum() < noise), 0, repair)).reshape(
        coupling.shape
    )
