"""From a `Packed` problem back to a `Problem`, whose nodes keep their padded sizes."""

from collections.abc import Sequence
from typing import Any

from .._core.arrays import on_host
from .._graph.graph import Member
from .._inputs.labels import Tags
from .._penalties.moments import Moments
from .groups import Group
from .layout import Entry, Layout, member
from .packing import Packed
from .problem import Problem, rebuilt


def unpacked(packed: Packed, original: Problem) -> Problem:
    """For compiled code that packs problems itself. The blocks keep their order."""
    graph = packed.graph

    def terms(members: Sequence[Member], groups: Sequence[Group]) -> tuple[tuple, tuple]:
        stores: dict[tuple[int, int | None], Any] = {}
        places = []
        for scope, group, row in members:
            stack = groups[group].members
            row = None if groups[group].count == 1 else row
            # A problem holds no stacks of `Moments`.
            is_apart = row is not None and type(stack) is Moments
            store = group, row if is_apart else None
            stores[store] = member(on_host(stack), row) if is_apart else stack
            places.append((scope, store, None if is_apart else row))
        numbers = {store: k for k, store in enumerate(stores)}
        entries = (
            Entry(tuple(graph.names[node] for node in scope), scope, numbers[store], row)
            for scope, store, row in places
        )
        return tuple(entries), tuple(stores.values())

    costs, cost_stores = terms(graph.costs, packed.costs)
    blocks, block_stores = terms(graph.blocks, packed.penalties)
    labels = Tags([None] * len(graph.names))
    layout = Layout(graph.names, graph.shapes, costs, blocks, labels, slack=packed.slack)
    return rebuilt(
        original, layout, costs=cost_stores, penalties=block_stores, epsilon=packed.epsilon
    )
