"""Rounding of a tree's solution to couplings that meet their marginals exactly."""

from collections import OrderedDict

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._core.arrays import is_traced
from .._core.compiled import compiled
from .._core.status import Status, has_status, spoil
from .._penalties.closed_form import Box, Fixed
from .._problem.packing import pack
from .._problem.problem import Problem, layout_of
from .._problem.scopes import Key
from .._results.solution import Solution, each_member, ordinary, reader_of, vector_of
from .._solve.solve import checked_request
from .._solve.solvers import job_for
from .._system.instance import build


def round_couplings(solution: Solution) -> dict[Key, Float[Array, "*shape"]]:
    """For each edge of a tree, a coupling close to the solution's that is exactly feasible.

    The couplings agree at every node and meet all fixed marginals and bounds, to rounding. Each
    moves by a few times `solution.error` (Haasler et al., 2021, Remark 7). The repair would put
    mass on forbidden pairs, so where there are any, the plan is first scaled to its bounds.

    Args:
        solution: Of a tree with pairwise costs, and penalties on single nodes or the total.

    ```python
    import jaxmot as jm

    rough = jm.transport([0.5, 0.5], [0.2, 0.8], [[0, 1], [1, 0]], epsilon=0.5, tol=0.01)
    exact = jm.round_couplings(rough)[0, 1]
    ```
    """
    layout = layout_of(solution.problem)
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
    problem, limit = ordinary(solution).problem, reader_of(solution).memory_limit
    names, dtype = layout_of(problem).names, vector_of(solution).dtype
    instance = build(
        pack(problem, limit, junction_tree=False, dtype=dtype, rigid=range(len(names)))
    )
    field, bounds = instance.field, instance.blocks.bounds()
    shapes = {key: layout_of(problem).shape(layout_of(problem).scope(key)) for key in keys}
    sizes = dict(zip(names, field.graph.sizes, strict=True))
    scopes = [(), *((name,) for name in names), *keys]
    plan = {x: solution.marginal(*x).reshape([sizes[name] for name in x]) for x in scopes}

    lower, upper, penalties, walls = {}, {}, {}, {}
    for scope, group, row in field.graph.blocks:
        key = tuple(names[node] for node in scope)
        least, most = (x[row].reshape(plan[key].shape) for x in bounds[group])
        lower[key] = jnp.maximum(lower.get(key, 0), least)
        upper[key] = jnp.minimum(upper.get(key, jnp.inf), most)
        penalties.setdefault(key, []).append(
            (least,) if field.graph.fixed[group] else (least, most)
        )
    masks = [x.map(lambda cost: cost.matrix(field.epsilon) == jnp.inf) for x in field.costs]
    for scope, group, row in field.graph.costs:
        key = tuple(names[node] for node in scope)
        walls[key] = walls.get(key, False) | masks[group][row]

    status = solution.status
    is_due = jnp.stack([jnp.array(False), *(x.any() for x in masks)]).any()
    is_due &= ~has_status(status, Status.INVALID_INPUT, Status.INFEASIBLE)
    if is_traced(is_due) or is_due:
        nearest = _nearest(plan, walls, penalties, jnp.where(is_due, 10_000, 0), limit)
        plan, status = {x: nearest.marginal(*x) for x in scopes}, nearest.status

    total = jnp.clip(plan[()], *instance.blocks.total_range())
    marginals = {
        name: _within(plan[name,], lower.get((name,), 0), upper.get((name,), jnp.inf), total)
        for name in names
    }
    couplings = OrderedDict()
    for key in keys:
        wall = walls.get(key, False) | jnp.transpose(walls.get(key[::-1], False))
        couplings[key] = _repair(plan[key], wall, *map(marginals.get, key)).reshape(shapes[key])
    return spoil(spoil(couplings, status), solution.status)


def _nearest(plan: dict, walls: dict, bounds: dict, steps: Array, limit: int) -> Solution:
    """The plan within the bounds that is closest in entropy to a tree's, given by its marginals.

    It needs nothing of the problem that gave the plan, which may have had another objective.
    """
    dtype = plan[()].dtype
    # A mass that has underflowed is not forbidden.
    floor = float(np.finfo(dtype).tiny / np.finfo(dtype).eps)
    log_total = jnp.log(jnp.maximum(plan[()], floor))
    costs = {}
    for key, mass in plan.items():
        if key:
            degree = sum(len(x) == 2 and key[0] in x for x in plan) if len(key) == 1 else 0
            logs = jnp.log(jnp.maximum(_ratio(mass, plan[()]), floor))
            costs[key] = (degree - 1) * logs - (0 if costs else log_total)
    for key, wall in walls.items():
        costs[key] = jnp.where(wall, jnp.inf, costs.get(key, jnp.zeros(wall.shape, dtype)))
    penalties = {
        key: [Fixed(*x) if len(x) == 1 else Box(*x) for x in found] for key, found in bounds.items()
    }
    problem = Problem(costs, penalties, 1.0)
    options = {"tol": float(np.finfo(dtype).eps), "max_steps": steps, "memory_limit": limit}
    solver, request = checked_request(problem, init={}, **options)
    return job_for(solver, problem, request).solve()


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
def _repair(table: Array, forbidden: Array, a: Array, b: Array) -> Array:
    """Scale down the rows and columns that have too much, then add what is missing."""
    table *= jnp.minimum(_ratio(a, table.sum(1)), 1)[:, None]
    table *= jnp.minimum(_ratio(b, table.sum(0)), 1)[None]
    rows, columns = jnp.maximum(a - table.sum(1), 0), jnp.maximum(b - table.sum(0), 0)
    repair = rows[:, None] * _ratio(columns, columns.sum())[None]
    noise = 1e4 * float(np.finfo(a.dtype).eps) * a.sum()
    return table + jnp.where(forbidden & (rows.sum() < noise), 0, repair)
