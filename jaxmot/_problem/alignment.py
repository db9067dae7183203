"""Puts the labelled costs and penalties of a problem into one order for each node."""

import copy
import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import jax

from .._core.inputs import as_cost_array
from .._core.labels import Axes, Axis, Order, axes_of, unstacked
from .._costs.base import AbstractCost
from .._penalties.base import AbstractPenalty
from .layout import Row, member
from .scopes import Node, as_nodes


class LabelledCosts(dict):
    """The costs of a model that knows the labels of some nodes, in the order to keep."""

    def __init__(self, costs: Mapping[Any, Any], labels: Mapping[Any, Axis | None]):
        super().__init__(costs)
        self.labels = labels


class _Leaf(NamedTuple):
    array: Any
    axes: Axes
    nodes: Sequence[Node]  # of its first axes
    is_mass: bool


def aligned_terms(
    costs: Mapping[Any, Any], penalties: Mapping[Any, Any]
) -> tuple[Mapping[Any, Any], Mapping[Any, Any], dict[Any, Axis]]:
    """The costs and penalties without labels, and the labels of the nodes that have any."""
    given = {"cost": costs, "penalty": penalties}
    order, found, sized = Order(), {}, set()
    for node, axis in costs.labels.items() if isinstance(costs, LabelledCosts) else ():
        order.declare(node, axis)
    for kind, terms in given.items():
        for key, value in terms.items():
            for k, part in enumerate(value if isinstance(value, list | tuple) else [value]):
                if leaves := _leaves(part, as_nodes(key), order, f"The {kind} on {key!r}"):
                    found[kind, key, k] = leaves
                    for leaf in leaves.values():
                        for node, axis in zip(leaf.nodes, leaf.axes, strict=False):
                            order.declare(node, axis, may_grow=node not in sized)
            sized.update(as_nodes(key) if kind == "cost" else ())
    if not found:
        return costs, penalties, order.axes

    done: dict[Any, Any] = {}

    def arranged(kind: str, key: Any, k: int, part: Any) -> Any:
        if (kind, key, k) not in found:
            return part
        leaves = found[kind, key, k]
        # One object on many scopes stays one object, if their nodes have the same labels.
        identity = (id(part), *(order.axes.get(node) for node in as_nodes(key)))
        if identity not in done:
            source = f"The {kind} on {key!r}"
            arrays = {
                j: order.arranged(x.array, x.axes, x.nodes, source, is_mass=x.is_mass)
                for j, x in leaves.items()
            }
            done[identity] = _rebuilt(part, arrays)
        return done[identity]

    result = [
        {
            key: [arranged(kind, key, k, part) for k, part in enumerate(value)]
            if isinstance(value, list | tuple)
            and any((kind, key, k) in found for k in range(len(value)))
            else arranged(kind, key, 0, value)
            for key, value in terms.items()
        }
        for kind, terms in given.items()
    ]
    return result[0], result[1], order.axes


def _unstacked(part: Any) -> Any:
    return member(part.stack, part.index) if isinstance(part, Row) else part


def _leaves(part: Any, nodes: tuple[Node, ...], order: Order, source: str) -> dict[int, _Leaf]:
    """By position, the leaves that have labels."""
    store = part.stack if isinstance(part, Row) else part
    if not isinstance(store, AbstractCost | AbstractPenalty):
        if (axes := axes_of(part)) is None:
            return {}
        return {0: _on_scope(as_cost_array(part, source), axes, nodes, order, source, False)}
    if store._labels is None:
        return {}
    arrays = jax.tree.leaves(_unstacked(part))
    given = {k: axes for k, axes in enumerate(store._labels) if axes is not None}
    if isinstance(store, AbstractCost):
        return {k: _Leaf(arrays[k], axes, nodes[k : k + 1], False) for k, axes in given.items()}
    names = [x.name for x in dataclasses.fields(store) if x.name != "_labels"]
    return {
        k: _on_scope(
            arrays[k],
            axes[len(axes) - arrays[k].ndim :],
            nodes,
            order,
            source,
            names[k] in ("target", "lower"),
        )
        for k, axes in given.items()
    }


def _on_scope(
    array: Any, axes: Axes, nodes: tuple[Node, ...], order: Order, source: str, is_mass: bool
) -> _Leaf:
    if len(axes) == 1 and axes[0] is not None and len(axes[0].names) == len(nodes) > 1:
        # The states of the last node may themselves be combinations of labels.
        if len(order.axes.get(nodes[-1], Axis(())).names) == 1:
            table = unstacked(array, axes[0], nodes, source, is_mass=is_mass)
            return _Leaf(table.array, table.axes, nodes, is_mass)
    if len(axes) > len(nodes):
        # These are the axes of a grid, which has no labels.
        return _Leaf(array, (), (), is_mass)
    return _Leaf(array, axes, nodes[len(nodes) - len(axes) :], is_mass)


def _rebuilt(part: Any, arrays: Mapping[int, Any]) -> Any:
    part = _unstacked(part)
    if not isinstance(part, AbstractCost | AbstractPenalty):
        return arrays[0]
    leaves, structure = jax.tree.flatten(part)
    new = copy.copy(jax.tree.unflatten(structure, [arrays.get(k, x) for k, x in enumerate(leaves)]))
    object.__setattr__(new, "_labels", None)
    return new
