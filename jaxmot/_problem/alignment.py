"""Puts the labelled costs and penalties of a problem into one order for each node."""

import copy
import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import jax

from .._core.status import warn
from .._costs.base import AbstractCost
from .._inputs.arrays import as_cost_array
from .._inputs.labels import NO_TAGS, Axes, Axis, axes_of, tags_of, warn_of_loss
from .._inputs.order import Moves, Order, moved, oriented, unstacked
from .._penalties.base import AbstractPenalty, labelling
from .layout import Row
from .scopes import Node, as_nodes


class LabelledCosts(dict):
    """The costs of a model that knows the labels of some nodes, in the order to keep."""

    def __init__(self, costs: Mapping[Any, Any], labels: Mapping[Any, Axis | None]):
        super().__init__(costs)
        self.labels = labels


class _Leaf(NamedTuple):
    array: Any  # with the first axis of its stack, if it is a row
    axes: Axes
    nodes: Sequence[Node]  # of its first axes
    is_mass: bool


def aligned_terms(
    costs: Mapping[Any, Any], penalties: Mapping[Any, Any]
) -> tuple[Mapping[Any, Any], Mapping[Any, Any], dict[Any, Axis]]:
    """The costs and penalties without labels, and the labels of the nodes that have any."""
    given = {"cost": costs, "penalty": penalties}
    order, found, sized, blind, lost = Order(), {}, set(), set(), []
    for node, axis in costs.labels.items() if isinstance(costs, LabelledCosts) else ():
        order.declare(node, axis)
        sized.update([node] if axis else [])
    for kind, terms in given.items():
        for key, value in terms.items():
            nodes, count = as_nodes(key), len(found)
            for k, part in enumerate(value if isinstance(value, list | tuple) else [value]):
                if leaves := _leaves(part, nodes, order, f"The {kind} on {key!r}"):
                    found[kind, key, k] = leaves
                    for leaf in leaves.values():
                        for node, axis in zip(leaf.nodes, leaf.axes, strict=False):
                            order.declare(node, axis, may_grow=node not in sized)
                elif getattr(tags_of(part), "is_lost", False):
                    lost.append((f"The {kind} on {key!r}", nodes))
            if kind == "cost":
                sized.update(nodes)
                blind.update(nodes if len(found) == count and len(nodes) > 1 else ())
    for source, nodes in lost:
        if any(order.axes[node].is_named for node in nodes if node in order.axes):
            warn_of_loss(source)
    if not found:
        return costs, penalties, order.axes
    _check_orders({node: axis for node, axis in order.axes.items() if node in blind})

    done: dict[Any, Any] = {}

    def arranged(kind: str, key: Any, k: int, part: Any) -> Any:
        if (leaves := found.get((kind, key, k))) is None:
            return part
        store, lead = (part.stack, 1) if isinstance(part, Row) else (part, 0)
        source = f"The {kind} on {key!r}"
        moves: dict[int, Moves] = {
            j: order.moves(
                x.axes, x.nodes, source, is_mass=x.is_mass, amounts=x.array if x.is_mass else None
            )
            for j, x in leaves.items()
        }
        # A stack, or one object on many scopes, stays one object if it moves in one way.
        if (
            identity := (id(store), *moves.values(), *(x.axes for x in leaves.values()))
        ) not in done:
            arrays = {j: moved(x.array, moves[j], lead) for j, x in leaves.items()}
            done[identity] = _rebuilt(store, arrays)
        return Row(done[identity], part.index) if lead else done[identity]

    def each(kind: str, key: Any, value: Any) -> Any:
        if isinstance(value, list | tuple) and any(
            (kind, key, k) in found for k in range(len(value))
        ):
            return [arranged(kind, key, k, part) for k, part in enumerate(value)]
        return arranged(kind, key, 0, value)

    new = [{key: each(kind, key, x) for key, x in terms.items()} for kind, terms in given.items()]
    return new[0], new[1], order.axes


def _check_orders(axes: Mapping[Any, Axis]) -> None:
    """A cost without labels has one order of the states in mind."""
    first: dict[frozenset, Any] = {}
    for node, axis in axes.items():
        if axes[other := first.setdefault(frozenset(axis.labels), node)].labels != axis.labels:
            warn(
                f"The nodes {other!r} and {node!r} have the same labels in different orders, and a "
                "cost without labels takes each by position. Pass the cost as a DataFrame, or call "
                "sort_index() on the masses."
            )
            return


def _leaves(part: Any, nodes: tuple[Node, ...], order: Order, source: str) -> dict[int, _Leaf]:
    """By position, the leaves that have labels."""
    store, lead = (part.stack, 1) if isinstance(part, Row) else (part, 0)
    if not isinstance(store, AbstractCost | AbstractPenalty):
        if (axes := part.axes if lead else axes_of(part)) is None:
            return {}
        return {0: _on_scope(as_cost_array(store, source), axes, nodes, order, source, False)}
    if not tags_of(store):
        return {}
    arrays = jax.tree.leaves(store)
    if isinstance(store, AbstractPenalty) and (own := labelling(store, nodes)) is not None:
        return {k: _Leaf(arrays[k], *placed, False) for k, placed in own.items()}
    given = {k: axes for k, axes in enumerate(tags_of(store)) if axes is not None}
    names = [x.name for x in dataclasses.fields(store) if x.name != "_labels"]

    def leaf(k: int, axes: Axes) -> _Leaf:
        if isinstance(store, AbstractCost):
            return _Leaf(arrays[k], axes, nodes[k : k + 1], False)
        axes, is_mass = axes[len(axes) + lead - arrays[k].ndim :], names[k] in ("target", "lower")
        return _on_scope(arrays[k], axes, nodes, order, source, is_mass)

    return {k: leaf(k, x) for k, x in given.items()}


def _on_scope(
    array: Any, axes: Axes, nodes: tuple[Node, ...], order: Order, source: str, is_mass: bool
) -> _Leaf:
    is_nested = len(axes) == 1 and axes[0] is not None and len(axes[0].names) == len(nodes) > 1
    # The states of the last node may themselves be combinations of labels.
    if is_nested and axes[0] and len(order.axes.get(nodes[-1], Axis(())).names) == 1:
        table = unstacked(array, axes[0], nodes, source, is_mass=is_mass)
        return _Leaf(table.array, table.axes, nodes, is_mass)
    if len(axes) > len(nodes):
        # These are the axes of a grid, which has no labels.
        return _Leaf(array, (), (), is_mass)
    table = oriented(array, axes, nodes)
    return _Leaf(table.array, table.axes, nodes[len(nodes) - len(axes) :], is_mass)


def _rebuilt(store: Any, arrays: Mapping[int, Any]) -> Any:
    if not isinstance(store, AbstractCost | AbstractPenalty):
        return arrays[0]
    leaves, structure = jax.tree.flatten(store)
    new = copy.copy(jax.tree.unflatten(structure, [arrays.get(k, x) for k, x in enumerate(leaves)]))
    object.__setattr__(new, "_labels", NO_TAGS)
    return new
