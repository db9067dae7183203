"""Where fixed nodes cut a graph into parts that can be solved apart.

If all paths between two parts lead through one fixed node, the optimal plan is the product of
theirs over that node's masses. Each part gets a copy of the node and of its fixed block.
"""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .graph import Graph, Member


class Kind(NamedTuple):
    """Parts with one graph. Each of its groups is some rows of a group of the whole."""

    graph: Graph
    costs: tuple[tuple[int, np.ndarray], ...]  # the whole's group, and its rows by part
    blocks: tuple[tuple[int, np.ndarray], ...]

    @property
    def parts(self) -> int:
        return len(self.blocks[0][1])


@functools.lru_cache(maxsize=256)
def kinds(graph: Graph) -> tuple[Kind, ...]:
    """Nothing if the graph is not connected, or has no cut."""
    fixed = {x.scope[0]: x for x in graph.blocks if len(x.scope) == 1 and graph.fixed[x.group]}
    terms = (*graph.costs, *graph.blocks)
    owners = _owners([x.scope for x in terms], set(fixed))
    if owners is None or len(set(owners)) < 2:
        return ()
    parts: dict[int, list[int]] = {}
    for k, owner in enumerate(owners):
        parts.setdefault(owner, []).append(k)

    found: dict[tuple, list[list[list[int]]]] = {}
    for own in parts.values():
        nodes = sorted({node for k in own for node in terms[k].scope})
        blocks = [terms[k] for k in own if k >= len(graph.costs)]
        blocks = sorted({*blocks, *(fixed[x] for x in nodes if x in fixed)}, key=lambda x: x[1:])
        costs, cost_rows = _renumbered([terms[k] for k in own if k < len(graph.costs)], nodes)
        blocks, block_rows = _renumbered(blocks, nodes)
        part = Graph(
            tuple(range(len(nodes))),
            tuple(graph.shapes[node] for node in nodes),
            costs,
            tuple(graph.operators[group] for group in cost_rows),
            blocks,
            tuple(graph.fixed[group] for group in block_rows),
            graph.limit,
            graph.is_extended,
        )
        key = part, tuple(cost_rows), tuple(block_rows)
        found.setdefault(key, []).append([*cost_rows.values(), *block_rows.values()])

    def kind(key: tuple, rows: Sequence[list[list[int]]]) -> Kind:
        part, costs, blocks = key
        tables = (np.array(x, np.int32) for x in zip(*rows, strict=True))
        pairs = tuple(zip((*costs, *blocks), tables, strict=True))
        return Kind(part, pairs[: len(costs)], pairs[len(costs) :])

    return tuple(kind(key, rows) for key, rows in found.items())


def _renumbered(
    members: Sequence[Member], nodes: Sequence[int]
) -> tuple[tuple[Member, ...], dict[int, list[int]]]:
    """The members within a part, and the rows that the part takes from each group of the whole."""
    numbers, rows, result = {node: k for k, node in enumerate(nodes)}, {}, []
    for scope, group, row in members:
        taken = rows.setdefault(group, {})
        place = list(rows).index(group), taken.setdefault(row, len(taken))
        result.append(Member(tuple(numbers[node] for node in scope), *place))
    return tuple(result), {group: list(taken) for group, taken in rows.items()}


def _owners(scopes: Sequence[tuple[int, ...]], fixed: set[int]) -> list[int] | None:
    """For each term, a number for its part. None unless the terms are connected."""
    leaders = list(range(len(scopes)))

    def leader(term: int) -> int:
        while leaders[term] != term:
            leaders[term] = leaders[leaders[term]]
            term = leaders[term]
        return term

    def unite(first: int, second: int) -> None:
        leaders[leader(first)] = leader(second)

    at: dict[int, list[int]] = {}
    for term, scope in enumerate(scopes):
        for node in scope:
            at.setdefault(node, []).append(term)
    links = [term for term, scope in enumerate(scopes) if len(scope) > 1]
    if not links:
        return None

    # A walk over the terms. Each is reached through one node, and each node through one term.
    entered, through, depth, queue = {}, {}, {links[0]: 0}, [links[0]]
    for term in queue:
        for node in scopes[term]:
            if node not in entered:
                entered[node] = term
                for other in at[node]:
                    if other not in depth:
                        through[other], depth[other] = node, depth[term] + 1
                        queue.append(other)
    if len(entered) < len(at):
        return None

    for term, scope in enumerate(scopes):
        if not scope:
            unite(term, links[0])
        for node in scope:
            if node not in fixed or len(scope) == 1:
                unite(term, entered[node])
            if entered[node] != term and through.get(term) != node:
                # This closes a loop, and all terms around it belong together.
                first, second = term, entered[node]
                unite(first, second)
                while first != second and through.get(first, -1) != through.get(second, -2):
                    first, second = sorted((first, second), key=depth.__getitem__, reverse=True)
                    unite(first, first := entered[through[first]])
    return [leader(term) for term in range(len(scopes))]
