"""A graph without loops as one rooted tree of nodes, for elimination node by node."""

import functools
from typing import NamedTuple

import numpy as np

from .graph import Graph


class Forest(NamedTuple):
    """Nodes have *places*, with parents first. Place 0 is an added root with one state.

    The root carries the terms on no node, and is the parent of one node of each component.
    """

    places: tuple[int, ...]  # by node
    parents: np.ndarray  # by place
    sizes: np.ndarray  # by place

    def place(self, scope: tuple[int, ...]) -> int:
        """Where a term belongs: to its node, or to the child of its two."""
        return max((self.places[node] for node in scope), default=0)


@functools.lru_cache(maxsize=256)
def forest(graph: Graph) -> Forest | None:
    """None unless every cost joins at most two nodes without a loop, and no block joins any."""
    if any(len(x.scope) > 2 for x in graph.costs) or any(len(x.scope) > 1 for x in graph.blocks):
        return None
    edges = sorted({tuple(sorted(x.scope)) for x in graph.costs if len(x.scope) == 2})
    neighbours: list[list[int]] = [[] for _ in graph.sizes]
    for first, second in edges:
        neighbours[first].append(second)
        neighbours[second].append(first)
    places: dict[int, int] = {}
    parents = [0]
    for start in range(len(neighbours)):
        queue = [(start, 0)]
        for node, parent in queue:
            if node not in places:
                places[node] = len(parents)
                parents.append(parent)
                queue.extend((other, places[node]) for other in neighbours[node])
    if np.count_nonzero(parents) < len(edges):
        return None
    sizes = np.array([1, *(graph.sizes[node] for node in places)])
    return Forest(tuple(x for _, x in sorted(places.items())), np.array(parents, np.int32), sizes)
