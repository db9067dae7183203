"""What a sweep and a Newton step take, roughly, in seconds on two cores of a CPU.

Only choices of method rest on these figures, so an error of a factor of two does no harm.
"""

import math
from typing import NamedTuple

from .._costs.base import AbstractCost, form, sizes_of
from .._costs.grid.cost import Grid
from .._costs.point_cloud import PointCloud
from .._costs.sparse import Sparse
from .._graph.forest import forest
from .._graph.programs import programs
from .._linearised.dense import widths
from .._loop.newton import Linear
from .._penalties.moments import Moments, is_crowded
from .._problem.packing import Packed
from .._problem.padding import PER_STATE

# An instruction, an entry of a table that it visits, and an operation of a matrix product.
_STEP, _ENTRY, _OPERATION = 1.5e-6, 7e-10, 6e-11
# The gain of a product with many vectors.
_BATCHED = 8
# The linearised sweeps of a typical step by conjugate gradients, and what a direct solve may take
# in their place. It is exact, so it needs far fewer steps.
_KRYLOV, _DIRECT = 40, 1000
# The linear solves in one update of many bounded sums.
_SOLVES = 100
# The most unknowns that are factorised at once, and the most entries of a tree's conditionals.
_DENSE_SIZE, _TREE_ENTRIES = 2048, 2**24
# Up to this many entries, a cost with products of its own may be formed as a matrix.
_FORMED = 2**16


class Price(NamedTuple):
    """How Newton's method would solve its linear systems."""

    linear: Linear
    sweeps: float  # that take as long as one step


def sweep_seconds(packed: Packed, *, has_tree: bool) -> float:
    return _message_seconds(packed, has_tree=has_tree) + _search_seconds(packed)


def _search_seconds(packed: Packed) -> float:
    """Of the updates of many bounded sums."""
    pairs = zip(packed.penalties, widths(packed), strict=True)
    crowded = [(x, n) for x, n in pairs if isinstance(x.outline, Moments) and is_crowded(x.outline)]
    return _SOLVES * sum(
        x.count * (20 * _STEP + 2 * _OPERATION * n * x.outline.features.shape[0] ** 2)  # pyright: ignore[reportAttributeAccessIssue]
        for x, n in crowded
    )


def _message_seconds(packed: Packed, *, has_tree: bool) -> float:
    graph = packed.graph
    cliques = programs(graph).product_sizes if has_tree else {}
    entries = sum(count * size for count, size in graph.extents)
    for k, (group, uses) in enumerate(zip(packed.costs, graph.uses, strict=True)):
        cost = group.outline
        batch = cliques.get(k, 0) / math.prod(sizes_of(cost))
        entries += int(uses.sum()) * _entries(cost) * max(1, batch / _BATCHED)
    return _STEP * (len(graph.costs) + len(graph.blocks)) + _ENTRY * entries


def _entries(cost: AbstractCost) -> int:
    if isinstance(cost, PointCloud):
        return math.prod(sizes_of(cost))
    return form(cost).stored_entries or PER_STATE * sum(sizes_of(cost))


def newton_price(packed: Packed, *, has_tree: bool) -> Price:
    """The cheapest direct solve, unless conjugate gradients are far cheaper."""
    graph, sweep = packed.graph, sweep_seconds(packed, has_tree=has_tree)
    seconds: dict[Linear, float] = {}
    count, size = len(graph.sizes) + 1, max(graph.sizes)
    if has_tree and count * size**2 <= min(_TREE_ENTRIES, graph.limit // 8) and _is_tree(packed):
        seconds["tree"] = count * (40 * _STEP + 80 * _ENTRY * size**2 + 9 * _OPERATION * size**3)
    if (size := _unknowns(packed)) <= _DENSE_SIZE and 4 * size**2 <= graph.limit:
        overhead = _STEP * (len(graph.costs) + len(graph.blocks))
        tables = _ENTRY * size * sum(count * n for count, n in graph.extents)
        products = size * (sweep - overhead - (search := _search_seconds(packed))) / _BATCHED
        seconds["dense"] = 4 * overhead + products + 8 * tables + _OPERATION * size**3 + 2 * search
    best = min(seconds, key=seconds.__getitem__, default=None)
    if best is None or seconds[best] > _DIRECT * sweep:
        return Price("krylov", _KRYLOV)
    # A rounded price lets similar problems share compiled code.
    return Price(best, 2 ** (round(2 * math.log2(1 + seconds[best] / sweep)) / 2))


def _unknowns(packed: Packed) -> int:
    return sum(x.count * n for x, n in zip(packed.penalties, widths(packed), strict=True))


def _is_tree(packed: Packed) -> bool:
    return (
        forest(packed.graph) is not None
        and not any(isinstance(group.members, Moments) for group in packed.penalties)
        and all(_may_form(group.outline) for group in packed.costs)
    )


def _may_form(cost: AbstractCost) -> bool:
    """A user's cost that has its own products may refuse to give its matrix."""
    is_known = type(cost) in (Grid, PointCloud, Sparse) or not form(cost).has_products
    return form(cost).is_plain or (is_known and math.prod(sizes_of(cost)) <= _FORMED)
