"""Nodes, scopes, and the shapes that costs and penalties give to nodes."""

import math
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from .._costs.base import Shape

Node = str | int
Key = Node | tuple[Node, ...]


def as_nodes(key: Any) -> tuple[Node, ...]:
    """The nodes of a scope, which is one node or a tuple of them."""
    nodes = key if isinstance(key, tuple) else (key,)
    for node in nodes:
        if isinstance(node, bool) or not isinstance(node, str | int | np.integer):
            raise ValueError(f"Scope {key!r}: a node must be a str or an int, not {node!r}.")
    if len(set(nodes)) < len(nodes):
        raise ValueError(f"Scope {key!r} names a node twice. List each node once.")
    return tuple(str(node) if isinstance(node, str) else int(node) for node in nodes)


class NodeShapes:
    """Collects each node's shape: from cost objects, then from arrays, then from penalties."""

    def __init__(self) -> None:
        self._shapes: dict[Node, Shape] = {}
        self._sources: dict[Node, str] = {}

    def joined(self, nodes: Iterable[Node]) -> Shape:
        return tuple(side for node in nodes for side in self._shapes[node])

    def rank(self, nodes: Iterable[Node]) -> int:
        return sum(len(self._shapes.get(node, (0,))) for node in nodes)

    def knows(self, nodes: Iterable[Node]) -> bool:
        return all(node in self._shapes for node in nodes)

    def declare(self, nodes: Sequence[Node], shapes: Sequence[Shape], source: str) -> None:
        """A flat shape agrees with a grid of the same size, and the grid's shape is kept."""
        if len(nodes) != len(shapes):
            raise ValueError(
                f"{source} acts on {len(shapes)} nodes, but its scope has {len(nodes)}. "
                "Give one node for each axis."
            )
        for node, shape in zip(nodes, map(tuple, shapes), strict=True):
            if 0 in shape:
                raise ValueError(f"{source} gives node {node!r} no states. It needs at least one.")
            known = self._shapes.get(node, shape)
            flat = 1 in (len(known), len(shape)) and math.prod(known) == math.prod(shape)
            if known != shape and not flat:
                raise ValueError(
                    f"{source} gives node {node!r} the shape {shape}, but {self._sources[node]} "
                    f"gives it {known}. Make them agree; axes follow the order of the scope."
                )
            if node not in self._shapes or len(shape) > len(known):
                self._shapes[node], self._sources[node] = shape, source[0].lower() + source[1:]

    def declare_array(self, nodes: Sequence[Node], shape: Shape, source: str) -> None:
        """An array has one axis per node, or the axes of the nodes' shapes, joined."""
        joined = len(shape) != len(nodes) and len(shape) == self.rank(nodes)
        self.declare(nodes, self._split(nodes, shape) if joined else [(n,) for n in shape], source)

    def suggest(self, nodes: Sequence[Node], shape: Shape, source: str, *, least: int) -> None:
        """Size unknown nodes by the axes of a parameter that have at least `least` entries."""
        missing = self.rank(nodes) - len(shape)
        if missing < 0:
            raise ValueError(
                f"{source} has a parameter of shape {shape}, but its marginal has "
                f"{self.rank(nodes)} axes. Give one axis per node, or use jax.vmap for a batch."
            )
        for node, part in zip(nodes, self._split(nodes, (-1,) * missing + shape), strict=True):
            if node not in self._shapes and (part[0] >= least or part[0] == 0):
                self.declare([node], [part], source)

    def check_parameter(self, nodes: Sequence[Node], shape: Shape, source: str) -> None:
        marginal = self.joined(nodes)
        sides = zip(reversed(shape), reversed(marginal), strict=False)
        if len(shape) > len(marginal) or any(a not in (1, b) for a, b in sides):
            raise ValueError(
                f"{source} has a parameter of shape {shape}, which does not broadcast to the "
                f"marginal's shape {marginal}. Reshape it; axes follow the order of the scope."
            )

    def _split(self, nodes: Sequence[Node], shape: Shape) -> list[Shape]:
        ends = np.cumsum([0, *(self.rank([node]) for node in nodes)])
        return [shape[ends[k] : ends[k + 1]] for k in range(len(nodes))]
