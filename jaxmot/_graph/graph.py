"""The static structure of a packed problem."""

import collections
import dataclasses
import functools
import math
from collections.abc import Iterable
from typing import NamedTuple, TypeVar

import numpy as np

from .junction_tree import Scope

K = TypeVar("K")


class Member(NamedTuple):
    """A cost or a penalty: where it acts, and where it lies in the stacked groups."""

    scope: Scope
    group: int
    row: int


@dataclasses.dataclass(frozen=True)
class Graph:
    names: tuple[str | int, ...]
    shapes: tuple[tuple[int, ...], ...]
    costs: tuple[Member, ...]
    operators: tuple[bool, ...]  # by group of costs
    blocks: tuple[Member, ...]  # the penalties that have a potential
    fixed: tuple[bool, ...]  # by group of blocks: whether they fix their marginals
    limit: int  # entries of the largest table
    is_extended: bool = False  # whether logarithms are paired numbers

    def __hash__(self) -> int:
        return self._hash

    @functools.cached_property
    def _hash(self) -> int:
        return hash((self.shapes, self.costs, self.blocks))

    @functools.cached_property
    def sizes(self) -> tuple[int, ...]:
        return tuple(math.prod(shape) for shape in self.shapes)

    @functools.cached_property
    def groups(self) -> list[tuple[int, ...]]:
        """The blocks of each group, by row."""
        return list(by_group((block.group, k) for k, block in enumerate(self.blocks)).values())

    @functools.cached_property
    def extents(self) -> list[tuple[int, int]]:
        """The number and the size of each group's blocks."""
        return [(len(ks), math.prod(self.shape(self.blocks[ks[0]].scope))) for ks in self.groups]

    @functools.cached_property
    def uses(self) -> list[np.ndarray]:
        """By group of costs, on how many scopes each member acts."""
        rows = by_group(sorted((cost.group, cost.row) for cost in self.costs))
        return [np.bincount(x) for x in rows.values()]

    @functools.cached_property
    def work(self) -> int:
        """The entries of all costs and blocks as tables."""
        return sum(math.prod(self.shape(x.scope)) for x in (*self.costs, *self.blocks))

    @functools.cached_property
    def degree(self) -> int:
        """The most costs and blocks that meet at one node."""
        nodes = collections.Counter(node for x in (*self.costs, *self.blocks) for node in x.scope)
        return max(nodes.values(), default=0)

    def shape(self, scope: Iterable[int]) -> tuple[int, ...]:
        return tuple(side for node in scope for side in self.shapes[node])

    def refuse(self, clique: Scope, what: str, remedy: str, count: int = 1) -> ValueError:
        names = ", ".join(repr(self.names[node]) for node in clique)
        entries = count * math.prod(self.sizes[node] for node in clique)
        tables = "a table on" if count == 1 else f"{count} tables like that on"
        return ValueError(
            f"{what} needs {tables} the clique ({names}), with 10^{math.log10(entries):.1f} "
            f"entries, and the memory limit allows 10^{math.log10(max(1, self.limit)):.1f}. "
            f"{remedy}, or raise solve's memory_limit."
        )


def by_group(pairs: Iterable[tuple[K, int]]) -> dict[K, tuple[int, ...]]:
    groups: dict[K, list[int]] = {}
    for group, value in pairs:
        groups.setdefault(group, []).append(value)
    return {group: tuple(values) for group, values in groups.items()}
