"""Where a problem keeps its costs and penalties, and on which nodes they act."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax

from .._costs.base import Shape
from .._inputs.arrays import as_array
from .._inputs.labels import NO_TAGS, Axes, Tags, axes_of, warn_of_loss
from .._inputs.order import Order
from .scopes import Key, Node, as_nodes


@dataclasses.dataclass(frozen=True, eq=False)
class Row:
    """One member of a cost, cost array or penalty whose leaves are stacked on a first axis.

    Models pass rows to `Problem`, which keeps the stack whole. Tracing then takes no longer for
    a thousand members than for ten.
    """

    stack: Any
    index: int
    axes: Axes | None = None  # the labels of a cost array


def rows(stack: Any, axes: Axes | None = None) -> list[Row]:
    return [Row(stack, index, axes) for index in range(len(jax.tree.leaves(stack)[0]))]


class Entry(NamedTuple):
    """A cost or a penalty: its scope as written and as node numbers, and where it is stored."""

    key: Key
    scope: tuple[int, ...]
    store: int
    row: int | None


@jax.tree_util.register_pytree_node_class
@dataclasses.dataclass(frozen=True)
class Layout:
    """A pytree without leaves. Its labels are children, since they compare in their own way."""

    names: tuple[Node, ...]
    shapes: tuple[Shape, ...]
    costs: tuple[Entry, ...]
    penalties: tuple[Entry, ...]
    labels: Tags = dataclasses.field(compare=False)  # for each node, an `Axis` or None
    room: tuple[Shape, ...] | None = None  # padded shapes, which a model's problems have in common
    slack: float = 0  # by which fixed totals may differ, if they were given in a narrower dtype
    has_entropy: bool = True  # unless epsilon was given as zero

    # For the first costs, the `Axis` of its points' coordinates or None.
    columns: Tags = dataclasses.field(default=NO_TAGS, compare=False)

    def tree_flatten(self) -> tuple[tuple[Tags, Tags], "Layout"]:
        return (self.labels, self.columns), self._bare

    @staticmethod
    def tree_unflatten(bare: "Layout", children: Any) -> "Layout":
        layout = object.__new__(Layout)
        vars(layout).update(vars(bare), labels=children[0], columns=children[1], _bare=bare)
        return layout

    @functools.cached_property
    def _bare(self) -> "Layout":
        return dataclasses.replace(self, labels=NO_TAGS, columns=NO_TAGS)

    def __hash__(self) -> int:
        return self._hash

    def __repr__(self) -> str:
        return f"<{len(self.names)} nodes>"

    @functools.cached_property
    def _hash(self) -> int:
        return hash((self.shapes, self.costs, self.penalties))

    @functools.cached_property
    def _numbers(self) -> dict[Node, int]:
        return {name: number for number, name in enumerate(self.names)}

    def scope(self, key: Any) -> tuple[int, ...]:
        nodes = as_nodes(key)
        for node in nodes:
            if node not in self._numbers:
                known = ", ".join(map(repr, self.names[:12])) + ", ..." * (len(self.names) > 12)
                raise ValueError(f"Unknown node {node!r}. Choose from {known}.")
        return tuple(self._numbers[node] for node in nodes)

    def in_order(self, value: Any, scope: Sequence[int], name: str) -> Any:
        """A labelled value with its first axes in the order of the nodes' states."""
        if (axes := axes_of(value)) is None:
            return value
        if self.labels.is_lost:
            warn_of_loss(name)
        order = Order()
        for node in scope:
            order.declare(node, self.labels[node])
        return order.arranged(as_array(value, name), axes, scope, name)

    def shape(self, scope: Sequence[int]) -> Shape:
        return tuple(side for node in scope for side in self.shapes[node])


def member(store: Any, row: int | None, batch: int = 0) -> Any:
    if row is None:
        return store
    return jax.tree.map(lambda x: x[(slice(None),) * batch + (row,)], store)


def outline(store: Any, row: int | None) -> Any:
    """A member as far as its shapes go, without slicing anything."""
    if row is None:
        return store
    return jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape[1:], x.dtype), store)
