"""The factor graph on which norm-product messages pass, laid out for vectorised updates.

A *factor* carries a table of beliefs. A *separator* is a scope on which factors must agree or a
penalty acts: a node, a larger penalised scope, or the total. Each separator of a factor is one of
its *slots*. Like factors form a *stack*, and separators of one size are the rows of a *bank*.
"""

import collections
import functools
import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .._graph.graph import Graph
from .._graph.junction_tree import Scope
from .counting import Counts, Given, default_counts, given_counts, is_exact, maximal

Axes = tuple[int, ...]
# A separator, and the block that is updated with it: its number, `LEVEL` or None.
Visit = tuple[Scope, int | None]
# Where a block fixes the total mass, the total has this constraint of its own, as a shortcut.
LEVEL = -1


class Stack(NamedTuple):
    shape: tuple[int, ...]
    slots: tuple[Axes, ...]  # the total comes last
    sizes: tuple[int, ...]  # by slot
    rows: np.ndarray  # (factors, slots): each separator's row in its bank
    own: np.ndarray  # (factors,): c_F
    links: np.ndarray  # (factors, slots): c_jF

    @property
    def weights(self) -> np.ndarray:
        """The whole weight of each factor's entropy."""
        return self.own + self.links.sum(1)

    def counts(self, slot: int) -> np.ndarray:
        """`(factors, slots)`: the counting numbers that go with a slot's message and memories."""
        return np.where(np.arange(len(self.slots)) == slot, self.own[:, None], self.links)


class Touched(NamedTuple):
    """The factors of one stack that each round reaches through one slot: `(rounds, width)`."""

    rows: np.ndarray  # padded with the stack's height
    places: np.ndarray  # the separators' rows, padded with the bank's height
    own: np.ndarray
    links: np.ndarray  # by slot, on a last axis


class Rounds(NamedTuple):
    """Visits in rounds, on a first axis. Those of one round share no factor."""

    factors: dict[tuple[int, int], Touched]  # by stack and slot
    blocks: dict[int, np.ndarray]  # by group: whether each member is visited
    level: np.ndarray | None


def factors_and_counts(
    names: tuple[str | int, ...], scopes: Sequence[Scope], given: Given | None
) -> tuple[Sequence[Scope], Counts]:
    factors = maximal(scopes)
    return factors, default_counts(len(names), factors) if given is None else given_counts(
        names, factors, given
    )


@functools.lru_cache(maxsize=256)
def regions(graph: Graph, given: Given | None) -> "Regions":
    return Regions(graph, given)


class Regions:
    """The layout of one problem structure under one choice of counting numbers.

    Attributes:
        is_forest: Whether the counting numbers are a forest's, which approximate nothing.
        heights: The number of separators of each size. The total is row 0 of size 1.
        stiffness: By size, the weight of each separator's entropy in its own update.
        total_count: The counting number of the total, which brings the sum of all to 1.
        block_rows: By group of blocks, the row of each member's separator.
        cost_rows: By group of costs, stack and axes, the rows of the costs and of their factors.
    """

    def __init__(self, graph: Graph, given: Given | None):
        self.graph, size = graph, len(graph.names)
        scopes = [member.scope for member in (*graph.costs, *graph.blocks)]
        factors, counts = factors_and_counts(graph.names, scopes, given)
        self.is_forest = is_exact(factors, counts)

        # A node's own entropy is that of a factor on it alone, which makes the same updates.
        alone = [node for node in range(size) if counts.nodes[node] > 0]
        self.factors = [*factors, *((node,) for node in alone)]
        own = np.array([*counts.factors, *(counts.nodes[node] for node in alone)])
        links = [*counts.links, *([0.0] for _ in alone)]
        # A free total needs a convex term, so weight beyond 1 becomes entropy given the total.
        kept = own if any(graph.fixed) else own / max(1.0, own.sum())
        self.total_count = 1 - float(kept.sum())

        self._touching: dict[Scope, list[int]] = {(): list(range(len(self.factors)))}
        for k, scope in enumerate(self.factors):
            for node in scope:
                self._touching.setdefault((node,), []).append(k)
        self._separators: list[list[Scope]] = [
            [(node,) for node in scope] for scope in self.factors
        ]
        for scope in dict.fromkeys(block.scope for block in graph.blocks if len(block.scope) > 1):
            host = self._host(scope)
            assert host is not None
            self._touching[scope] = [host]
            self._separators[host].append(scope)

        banks: dict[int, list[float]] = {}
        self._rows: dict[Scope, int] = {}
        for scope, touching in self._touching.items():
            bank = banks.setdefault(self._volume(scope), [])
            self._rows[scope] = len(bank)
            bank.append(kept[touching].sum() if scope else 1.0)
        self.stiffness = {size: np.array(bank) for size, bank in banks.items()}
        self.heights = {size: len(bank) for size, bank in banks.items()}
        self.block_rows = [
            np.array([self._rows[graph.blocks[k].scope] for k in group], np.uint32)
            for group in graph.groups
        ]

        like: dict[tuple[tuple[int, ...], tuple[Axes, ...]], list[int]] = {}
        for k, (scope, separators) in enumerate(zip(self.factors, self._separators, strict=True)):
            links[k] = [*links[k], *[0.0] * (len(separators) - len(scope)), own[k] - kept[k]]
            separators.append(())
            slots = tuple(tuple(map(scope.index, separator)) for separator in separators)
            like.setdefault((tuple(graph.sizes[node] for node in scope), slots), []).append(k)
        self._places = {
            k: (s, row) for s, ks in enumerate(like.values()) for row, k in enumerate(ks)
        }
        self.stacks = [
            Stack(
                shape,
                slots,
                tuple(map(self._volume, self._separators[ks[0]])),
                np.array([[self._rows[s] for s in self._separators[k]] for k in ks], np.uint32),
                kept[ks],
                np.array([links[k] for k in ks]),
            )
            for (shape, slots), ks in like.items()
        ]
        self._check_memory(list(like.values()))

        self.cost_rows: dict[tuple[int, int, Axes], list[tuple[int, int]]] = {}
        for scope, group, row in graph.costs:
            place = self.locate(scope)
            assert place is not None
            self.cost_rows.setdefault((group, place[0], place[2]), []).append((row, place[1]))

    def _volume(self, scope: Scope) -> int:
        return math.prod(self.graph.sizes[node] for node in scope)

    def _host(self, scope: Scope) -> int | None:
        candidates = min((self._touching[(j,)] for j in scope), key=len, default=[0])
        return next((k for k in candidates if set(scope) <= set(self.factors[k])), None)

    def locate(self, scope: Scope) -> tuple[int, int, Axes] | None:
        """The stack and row of a factor that holds the nodes, and their axes in it."""
        if (host := self._host(scope)) is None:
            return None
        return *self._places[host], tuple(map(self.factors[host].index, scope))

    def _check_memory(self, members: Sequence[Sequence[int]]) -> None:
        for stack, ks in zip(self.stacks, members, strict=True):
            # A slot holds one message for each slot, and a penalty on all nodes makes them tables.
            count = len(ks) * (len(stack.slots) if len(stack.slots) > len(stack.shape) + 1 else 1)
            if count * math.prod(stack.shape) > self.graph.limit:
                remedy = "Use smaller nodes, use Sinkhorn(), which forms no table of a fast cost"
                raise self.graph.refuse(self.factors[ks[0]], "NormProduct", remedy, count)

    @functools.cached_property
    def schedule(self) -> list[Rounds]:
        """A sweep: the nodes, then the larger penalised scopes, then the total."""
        blocks: dict[Scope, list[int | None]] = collections.defaultdict(list)
        for k, block in enumerate(self.graph.blocks):
            blocks[block.scope].append(k)
        if any(self.graph.fixed):
            blocks[()].append(LEVEL)
        phases = [
            self._breadth_first(),
            [scope for scope in self._touching if len(scope) > 1],
            [()],
        ]
        return [
            self._rounds([(scope, block) for scope in scopes for block in blocks[scope] or [None]])
            for scopes in phases
            if scopes
        ]

    def _breadth_first(self) -> list[Scope]:
        """In this order, the nodes of a tree or a grid need only two rounds."""
        order: dict[int, None] = {}
        for start in range(len(self.graph.names)):
            queue = [start]
            for node in queue:
                if node not in order:
                    order[node] = None
                    queue.extend(j for k in self._touching[(node,)] for j in self.factors[k])
        return [(node,) for node in order]

    def _rounds(self, visits: Sequence[Visit]) -> Rounds:
        busy: dict[int, set[int]] = collections.defaultdict(set)
        rows: dict[tuple[int, int], dict[int, list[int]]] = {}
        turns: dict[int | None, int] = {}
        for scope, block in visits:
            taken = set().union(*(busy[k] for k in self._touching[scope]))
            turns[block] = turn = next(t for t in itertools.count() if t not in taken)
            for k in self._touching[scope]:
                busy[k].add(turn)
                stack, row = self._places[k]
                slot = self._separators[k].index(scope)
                rows.setdefault((stack, slot), {}).setdefault(turn, []).append(row)
        every = np.arange(1 + max(map(max, busy.values())))

        factors = {}
        for (k, slot), by_turn in rows.items():
            stack, width = self.stacks[k], max(map(len, by_turn.values()))
            table = np.full((len(every), width), len(stack.own), np.uint32)
            for turn, chosen in by_turn.items():
                table[turn, : len(chosen)] = sorted(chosen)
            places = np.append(stack.rows[:, slot], np.uint32(self.heights[stack.sizes[slot]]))
            own, links = (x.take(table, 0, mode="clip") for x in (stack.own, stack.links))
            factors[k, slot] = Touched(table, places[table], own, links)
        blocks = {
            group: every[:, None] == np.array([turns.get(k, -1) for k in members])
            for group, members in enumerate(self.graph.groups)
            if any(k in turns for k in members)
        }
        return Rounds(factors, blocks, every == turns[LEVEL] if LEVEL in turns else None)
