"""A junction tree in which a vertex has at most one term and three neighbours.

A node of high degree becomes a path of vertices. Its messages are then prefix and suffix sums, so
no message is ever subtracted, and `-inf` is safe.
"""

import dataclasses
import functools
import math
from collections.abc import Iterable, Sequence

from .elimination import Term, eliminate

Scope = tuple[int, ...]


@dataclasses.dataclass(eq=False)
class Vertex:
    scope: Scope  # of its own term or node
    term: int | None = None
    is_operator: bool = False  # the term is applied to messages, and is not a table
    separators: dict["Vertex", Scope] = dataclasses.field(default_factory=dict, repr=False)
    parent: "Vertex | None" = dataclasses.field(default=None, repr=False)

    @property
    def clique(self) -> set[int]:
        return set(self.scope).union(*self.separators.values())


class JunctionTree:
    """Attributes:
    root: Joins the disconnected parts, through empty separators.
    of_term, of_node: The vertex that holds each term, and one for each node.
    steps: For each elimination: the node, the vertex at which all its tables have met, and the
        vertex of its operator, if it has one.
    """

    def __init__(self, sizes: Sequence[int], terms: Sequence[Term], limit: int):
        buckets = eliminate(sizes, terms, limit)
        self.sizes = sizes
        self._rank = {bucket.node: -position for position, bucket in enumerate(buckets)}
        if all(bucket.operator is None for bucket in buckets):
            # Without products any order serves, and that of the largest table saves its transpose.
            largest = max((term.scope for term in terms), key=self.volume, default=())
            self._rank |= {node: k - len(sizes) - len(largest) for k, node in enumerate(largest)}
        self.of_term = [Vertex(term.scope, index) for index, term in enumerate(terms)]
        self.of_node = [Vertex((node,)) for node in range(len(sizes))]
        self.steps: list[tuple[int, Vertex, Vertex | None]] = []
        results: list[tuple[Vertex, Scope]] = []

        def scope_of(index: int) -> Scope:
            return terms[index].scope if index < len(terms) else results[index - len(terms)][1]

        def absorb(top: Vertex, held: set[int], index: int) -> Vertex:
            """Put a term, or an earlier result, on top of a path."""
            vertex = self.of_term[index] if index < len(terms) else Vertex(())
            if index >= len(terms):
                self._link(*results[index - len(terms)], vertex)
            self._link(top, held, vertex)
            held.update(scope_of(index))
            return vertex

        for node, tables, operator, _ in buckets:
            top, held = self.of_node[node], {node}
            for index in sorted(tables, key=lambda k: (self.volume(scope_of(k)), len(scope_of(k)))):
                top = absorb(top, held, index)
            self.steps.append((node, top, None if operator is None else self.of_term[operator]))
            if operator is not None:
                top = absorb(top, held, operator)
                top.is_operator = True
            results.append((top, self.ordered(held - {node})))

        self.root = Vertex(())
        for index in range(len(terms) + len(results)):
            if not scope_of(index):
                self.root = absorb(self.root, set(), index)

    def _link(self, child: Vertex, separator: Iterable[int], parent: Vertex) -> None:
        child.parent = parent
        child.separators[parent] = parent.separators[child] = self.ordered(separator)

    def ordered(self, nodes: Iterable[int]) -> Scope:
        """The axes of a message: nodes that are summed out late, which form a batch, lead."""
        return tuple(sorted(nodes, key=self._rank.__getitem__))

    def volume(self, nodes: Iterable[int]) -> int:
        return math.prod(self.sizes[node] for node in nodes)

    def walk(self, start: Vertex) -> list[Vertex]:
        """All vertices depth first, with the largest subtree last, since it needs no way back."""
        order, came_from = [start], {start: start}
        for vertex in order:
            for other in vertex.separators:
                if other not in came_from:
                    came_from[other] = vertex
                    order.append(other)
        weight = dict.fromkeys(order, 1)
        for vertex in reversed(order[1:]):
            weight[came_from[vertex]] += weight[vertex]
        order, stack = [], [start]
        while stack:
            order.append(vertex := stack.pop())
            onward = [other for other in vertex.separators if other is not came_from[vertex]]
            stack.extend(sorted(onward, key=weight.__getitem__, reverse=True))
        return order

    def farthest(self, start: Vertex, among: Sequence[Vertex]) -> Vertex:
        """The first of `among` that lies the most operators away from `start`."""
        order, distance = [start], {start: 0}
        for vertex in order:
            for other in vertex.separators:
                if other not in distance:
                    distance[other] = distance[vertex] + other.is_operator
                    order.append(other)
        return max(among, key=distance.__getitem__)

    @functools.cached_property
    def _holding(self) -> list[list[Vertex]]:
        """For each node, the vertices whose clique it is in."""
        result: list[list[Vertex]] = [[] for _ in self.sizes]
        for vertex in self.walk(self.root):
            for node in vertex.clique:
                result[node].append(vertex)
        return result

    def covering(self, nodes: Iterable[int]) -> Vertex | None:
        """The vertex at which a marginal on `nodes` is cheapest, if one holds them all."""
        wanted = set(nodes)
        if len(wanted) <= 1:
            return self.of_node[wanted.pop()] if wanted else self.root
        fewest = min((self._holding[node] for node in sorted(wanted)), key=len)
        candidates = [vertex for vertex in fewest if wanted <= vertex.clique]
        return min(candidates, key=lambda vertex: self.volume(vertex.clique), default=None)
