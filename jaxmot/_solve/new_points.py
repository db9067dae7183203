"""A plan extended to new points of one node. Their own potential cancels in any conditional."""

import copy
import dataclasses
import math
from typing import TYPE_CHECKING, Any

import numpy as np

from .._core.arrays import cast, device_of, joined_on_host, on_host
from .._core.inputs import as_array
from .._core.status import finite, require
from .._costs.base import AbstractCost
from .._penalties.closed_form import Box
from .._problem.layout import Entry, member
from .._problem.packing import block_entries
from .._problem.problem import Problem
from .._problem.storage import parts_of

if TYPE_CHECKING:
    from .solution import Solution


def _moved_costs(problem: Problem, node: int, points: Any) -> tuple[tuple[Entry, ...], tuple]:
    entries, stores = [], list(problem._costs)
    for entry in problem._layout.costs:
        if node not in entry.scope:
            entries.append(entry)
        elif len(entry.scope) > 1:
            cost = member(stores[entry.store], entry.row)
            is_object = isinstance(cost, AbstractCost)
            if (moved := cost._at(entry.scope.index(node), points) if is_object else None) is None:
                raise ValueError(
                    f"at needs costs on points, but the term on {entry.key!r} has no points. Use "
                    "PointCloud, Grid, FastGauss or NFFT for every cost of the source."
                )
            entries.append(entry._replace(store=len(stores), row=None))
            stores.append(moved)
    return tuple(entries), tuple(stores)


def at_points(solution: "Solution", node: int, points: Any) -> "Solution":
    """The solution with `points` as the states of the node, and no potential on them."""
    solution = solution._reader.ordinary(solution)
    old, layout, dtype = solution.problem, solution.problem._layout, solution._state.dtype
    if solution.approximate:
        raise ValueError("at needs the whole plan, which NormProduct lacks here. Use Sinkhorn().")
    if shared := [x.key for x in layout.penalties if node in x.scope and len(x.scope) > 1]:
        raise ValueError(
            f"The potential on {shared[0]!r} has no values at new points. at needs a source whose "
            "penalties are on that node alone."
        )
    points = cast(as_array(points, "at"), dtype)
    if points.ndim not in (1, 2) or not points.size:
        raise ValueError(f"at has shape {points.shape}. Pass points (count, dimension).")
    require([finite(on_host(points), "at")])
    costs, stores = _moved_costs(old, node, points.reshape(len(points), -1))

    problem, free = copy.copy(old), Entry(layout.names[node], (node,), len(old._penalties), None)
    new = dataclasses.replace(
        layout.unlabelled(),
        shapes=tuple((len(points),) if k == node else x for k, x in enumerate(layout.shapes)),
        costs=costs,
        penalties=(*(x for x in layout.penalties if x.scope != (node,)), free),
        room=None,
    )
    for name, value in (
        ("_costs", stores),
        ("_penalties", (*old._penalties, Box())),
        ("_layout", new),
    ):
        object.__setattr__(problem, name, value)

    scopes = [entry.scope for entry, _ in block_entries(old)]
    ends = np.cumsum([0, *(math.prod(layout.shape(scope)) for scope in scopes)])
    kept = [
        slice(*ends[k : k + 2]) for k, x in enumerate(scopes) if x != (node,) and layout.penalties
    ]
    pieces = [
        piece
        for part in on_host(parts_of(solution._state, solution._reader.is_extended))
        for piece in (*(part[k] for k in kept), np.zeros(len(points) + 1, dtype))
    ]
    return dataclasses.replace(
        solution, problem=problem, _state=joined_on_host(pieces, device_of(old))
    )
