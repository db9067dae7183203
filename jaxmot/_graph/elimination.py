"""The order in which nodes are summed out, chosen to keep every table small."""

import heapq
import math
from collections.abc import Iterable, Sequence
from typing import NamedTuple


class Term(NamedTuple):
    """A factor of the plan. An operator acts on the last two nodes of its scope."""

    scope: tuple[int, ...]
    is_operator: bool = False


class Bucket(NamedTuple):
    """One elimination. Its result is the term numbered `len(terms) + position in the order`."""

    node: int
    tables: tuple[int, ...]
    operator: int | None
    table: tuple[int, ...]  # the nodes of the largest table that it forms


class TooWide(Exception):
    """`count` tables of the size of `clique` would exceed the limit."""

    def __init__(self, clique: Iterable[int], count: int = 1):
        self.clique, self.count = tuple(sorted(clique)), count


# A node in more terms than this waits until its neighbours have gone.
_CROWDED = 32


def eliminate(sizes: Sequence[int], terms: Sequence[Term], limit: int) -> list[Bucket]:
    """The cheaper of two greedy orders in which no table has more than `limit` entries."""
    found: list[tuple[int, list[Bucket]]] = []
    refusal = None
    for persist in (False, True):
        try:
            work, buckets, is_forest = _greedy(sizes, terms, limit, persist)
        except TooWide as error:
            refusal = refusal or error
            continue
        found.append((work, buckets))
        if is_forest:
            break
    if not found:
        assert refusal is not None
        raise refusal
    return min(found, key=lambda candidate: candidate[0])[1]


def _greedy(
    sizes: Sequence[int], given: Sequence[Term], limit: int, persist: bool
) -> tuple[int, list[Bucket], bool]:
    """Leaves first, then the smallest table. With `persist`, stay beside the last node instead.

    Staying matters on a cycle: two separate starts meet in a table on three nodes.
    """
    terms = list(given)
    touching: list[set[int]] = [set() for _ in sizes]
    neighbours: list[set[int]] = [set() for _ in sizes]
    for index, term in enumerate(terms):
        for node in term.scope:
            touching[node].add(index)
            neighbours[node].update(set(term.scope) - {node})

    def volume(nodes: Iterable[int]) -> int:
        return math.prod(sizes[node] for node in nodes)

    def best_operator(node: int) -> tuple[int | None, set[int]]:
        """The operator that can sum out `node`, and the nodes of the largest table left."""
        clique = neighbours[node] | {node}
        best, table = None, clique
        for index in sorted(touching[node]):
            pair = set(terms[index].scope[-2:])
            if terms[index].is_operator and node in pair:
                (other,) = pair - {node}
                if not any(other in terms[k].scope for k in touching[node] if k != index):
                    larger = max(clique - {other}, neighbours[node], key=volume)
                    if best is None or volume(larger) < volume(table):
                        best, table = index, larger
        return best, table

    def priority(node: int, time: int) -> tuple:
        if len(neighbours[node]) <= 1:
            return (0, 0, 0, -time, 0, -node)
        if len(neighbours[node]) > _CROWDED:
            return (2, 0, len(neighbours[node]), -time, 0, -node)
        size = volume(best_operator(node)[1])
        return (1, -time if persist else 0, size, -time, -sizes[node], -node)

    current = {node: priority(node, 0) for node in range(len(sizes))}
    heap = list(current.values())
    heapq.heapify(heap)
    buckets: list[Bucket] = []
    work, is_forest = 0, True
    while current:
        key = heapq.heappop(heap)
        node = -key[-1]
        if current.get(node) != key:
            continue
        del current[node]
        operator, table = best_operator(node)
        if volume(table) > limit:
            raise TooWide(table)
        work += volume(table)
        around = neighbours[node]
        is_forest &= len(around) <= 1
        buckets.append(
            Bucket(node, tuple(sorted(touching[node] - {operator})), operator, tuple(table))
        )
        terms.append(Term(tuple(around)))
        for other in around:
            touching[other] -= touching[node]
            touching[other].add(len(terms) - 1)
            neighbours[other].discard(node)
            neighbours[other].update(around - {other})
            # Only a message on several nodes is worth staying beside.
            current[other] = priority(other, len(buckets) if len(around) > 1 or not persist else 0)
            heapq.heappush(heap, current[other])
    # All messages are held at once.
    messages = [term.scope for term in terms[len(given) :]]
    if (held := sum(map(volume, messages))) > limit:
        largest = max(messages, key=volume)
        raise TooWide(largest, -(-held // volume(largest)))
    return work, buckets, is_forest
