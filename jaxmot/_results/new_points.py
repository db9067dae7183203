"""A plan extended to new points of one node. Their own potential cancels in any conditional."""

import dataclasses
import math
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from jaxtyping import Array

from .._core.arrays import cast, device_of, joined_on_host, on_host
from .._core.status import finite, require
from .._costs.base import AbstractCost
from .._inputs.arrays import as_array
from .._inputs.labels import Axes, axes_of, unlabelled
from .._inputs.order import Order
from .._penalties.closed_form import Box
from .._problem.layout import Entry, Layout, member
from .._problem.packing import block_entries
from .._problem.problem import Problem, cost_stores, layout_of, penalty_stores, rebuilt


def _for_each_cost(layout: Layout, node: int, points: Any, axes: Axes | None) -> Iterator[Any]:
    """The points, with their columns in the order of each cost that joins the node to another."""
    known = dict(enumerate(layout.columns))
    for k, entry in enumerate(layout.costs):
        if node in entry.scope and len(entry.scope) > 1:
            order = Order()
            order.declare(1, known.get(k))
            yield order.arranged(points, (None, *(axes or ())[1:]), (0, 1), "at")


def _moved_costs(
    problem: Problem, node: int, each: Iterator[Any]
) -> tuple[tuple[Entry, ...], tuple]:
    entries, stores = [], list(cost_stores(problem))
    for entry in layout_of(problem).costs:
        if node not in entry.scope:
            entries.append(entry)
        elif len(entry.scope) > 1:
            cost = member(stores[entry.store], entry.row)
            is_object = isinstance(cost, AbstractCost)
            if (
                moved := cost.at_points(entry.scope.index(node), next(each)) if is_object else None
            ) is None:
                raise ValueError(
                    f"at needs costs on points, but the term on {entry.key!r} has no points. Use "
                    "PointCloud, Grid, FastGauss or NFFT for every cost of the source."
                )
            entries.append(entry._replace(store=len(stores), row=None))
            stores.append(moved)
    return tuple(entries), tuple(stores)


def with_new_points(
    given: Layout, old: Problem, parts: Sequence[Array], node: int, points: Any
) -> tuple[Problem, Array]:
    """The problem with `points` as the node's states, and its scalings with none on them.

    `parts` are the stored scalings of `old`, and `given` is the layout that has the labels.
    """
    axes, layout, dtype = axes_of(points), layout_of(old), parts[0].dtype
    if shared := [x.key for x in layout.penalties if node in x.scope and len(x.scope) > 1]:
        raise ValueError(
            f"The potential on {shared[0]!r} has no values at new points. at needs a source whose "
            "penalties are on that node alone."
        )
    points = cast(as_array(points, "at"), dtype)
    if points.ndim not in (1, 2) or not points.size:
        raise ValueError(f"at has shape {points.shape}. Pass points (count, dimension).")
    require([finite(on_host(points), "at")])
    each = _for_each_cost(given, node, points.reshape(len(points), -1), axes)
    costs, stores = _moved_costs(old, node, each)

    free = Entry(layout.names[node], (node,), len(penalty_stores(old)), None)
    new = dataclasses.replace(
        unlabelled(layout),
        shapes=tuple((len(points),) if k == node else x for k, x in enumerate(layout.shapes)),
        costs=costs,
        penalties=(*(x for x in layout.penalties if x.scope != (node,)), free),
        room=None,
    )
    problem = rebuilt(old, new, costs=stores, penalties=(*penalty_stores(old), Box()))

    scopes = [entry.scope for entry, _ in block_entries(old)]
    ends = np.cumsum([0, *(math.prod(layout.shape(scope)) for scope in scopes)])
    kept = [
        slice(*ends[k : k + 2]) for k, x in enumerate(scopes) if x != (node,) and layout.penalties
    ]
    pieces = [
        piece
        for part in on_host(parts)
        for piece in (*(part[k] for k in kept), np.zeros(len(points) + 1, dtype))
    ]
    return problem, joined_on_host(pieces, device_of(old))
