"""From a `Problem` to the few stacked arrays of one dtype that compiled code works on."""

import collections
import dataclasses
import math
from collections.abc import Hashable, Sequence
from typing import Any

import equinox as eqx
import jax
import numpy as np

from .._core.arrays import cast, common_dtype
from .._costs.base import AbstractCost, Scalar
from .._costs.dense import Dense
from .._graph.graph import Graph, Member
from .._graph.programs import programs
from .._penalties.base import AbstractPenalty
from .._penalties.closed_form import Box, Fixed
from .._penalties.combined import blocks
from .groups import Group, Source, assemble, structure
from .layout import Entry, member, outline
from .problem import Problem
from .terms import total_slack

DEFAULT_MEMORY_LIMIT = 2**32

# Taking a member out of a stack copies it, which a few large costs are not worth.
_FEW, _LARGE = 8, 2**14


class Packed(eqx.Module):
    costs: tuple[Group[AbstractCost], ...]
    penalties: tuple[Group[AbstractPenalty], ...]
    epsilon: Scalar
    graph: Graph = eqx.field(static=True)
    slack: float = eqx.field(static=True)  # by which fixed totals may differ


def pack(
    problem: Problem, memory_limit: int, *, junction_tree: bool = True, dtype: Any = None
) -> Packed:
    """Refuses what exceeds the limit before it allocates.

    A solution passes its own `dtype`: once stored, its problem has no weak types to promote by.
    """
    layout, dtype = problem._layout, common_dtype(problem) if dtype is None else dtype
    costs, cost_groups = _cost_groups(problem)
    penalties, penalty_groups = _penalty_groups(problem)
    outlines = [outline(*group[0]) for group in cost_groups]
    graph = Graph(
        layout.names,
        layout.shapes,
        costs,
        tuple(cost._is_operator for cost in outlines),
        penalties,
        tuple(type(group[0][0]) is Fixed for group in penalty_groups),
        int(memory_limit) // dtype.itemsize,
    )
    for scope, group, _ in costs:
        cost = outlines[group]
        if type(cost) is not Dense and cost._stored_entries > graph.limit:
            remedy = "Give PointCloud a block_size, use a fast cost such as FastGauss"
            raise graph.refuse(scope, "A cost", remedy)
    if junction_tree:
        programs(graph)
    targets = [store.target for store in problem._penalties if type(store) is Fixed]
    return Packed(
        tuple(assemble(group, dtype) for group in cost_groups),
        tuple(assemble(group, dtype) for group in penalty_groups),
        cast(problem.epsilon, dtype),
        graph,
        total_slack([*targets, dtype]),
    )


def block_entries(problem: Problem) -> list[tuple[Entry, Source]]:
    """The blocks, each of which has a potential. Their order is that of a stored solution."""
    by_scope: dict[tuple[int, ...], list[Entry]] = {}
    for entry in problem._layout.penalties:
        by_scope.setdefault(entry.scope, []).append(entry)
    if not by_scope:
        # The solvers need a block, and this one asks for nothing.
        return [(Entry((), (), 0, None), (Box(), None))]
    stacks: dict[tuple[int, ...], list[AbstractPenalty]] = {}
    result = []
    for entries in by_scope.values():
        stores, row = [problem._penalties[entry.store] for entry in entries], entries[0].row
        if len(entries) == 1:
            parts = stores
        elif row is not None and _in_step(entries, stores):
            parts = stacks.setdefault(tuple(entry.store for entry in entries), blocks(stores))
        else:
            parts = blocks([member(x, entry.row) for x, entry in zip(stores, entries, strict=True)])
            row = None
        result.extend((entries[0], (part, row)) for part in parts)
    return result


def _in_step(entries: Sequence[Entry], stores: Sequence[Any]) -> bool:
    """Whether these are the same row of stacks of one height, which combine as stacks."""
    if len({entry.row for entry in entries}) > 1:
        return False
    return len({len(jax.tree.leaves(store)[0]) for store in stores}) == 1


def _penalty_groups(problem: Problem) -> tuple[tuple[Member, ...], list[list[Source]]]:
    groups = _Groups()
    members = []
    for entry, source in block_entries(problem):
        key = (groups.structure(source), problem._layout.shape(entry.scope))
        members.append(Member(entry.scope, *groups.add(key, source)))
    return tuple(members), groups.sources


def _cost_groups(problem: Problem) -> tuple[tuple[Member, ...], list[list[Source]]]:
    layout, groups = problem._layout, _Groups()
    objects: dict[Hashable, AbstractCost] = {}
    sources: dict[Hashable, tuple[Source, Hashable]] = {}
    identities = []
    for _, scope, store, row in layout.costs:
        sizes = tuple(math.prod(layout.shapes[node]) for node in scope)
        if (store, sizes) not in objects:
            objects[store, sizes] = _as_object(problem._costs[store], row, sizes)
        source = (objects[store, sizes], row)
        sources[store, sizes, row] = source, groups.structure(source)
        identities.append((store, sizes, row))

    counts = collections.Counter(key for _, key in sources.values())
    places = {}
    for identity, (source, key) in sources.items():
        apart = counts[key] <= _FEW and _entries(outline(*source)) > _LARGE
        places[identity] = groups.add(identity if apart else key, source)
    pairs = zip(layout.costs, identities, strict=True)
    return tuple(Member(entry.scope, *places[k]) for entry, k in pairs), groups.sources


def _as_object(cost: Any, row: int | None, sizes: tuple[int, ...]) -> AbstractCost:
    if isinstance(cost, AbstractCost):
        return cost
    shape = sizes if row is None else (len(cost), *sizes)
    return Dense(cost if cost.shape == shape else cost.reshape(shape))


def _entries(cost: AbstractCost) -> int:
    return cost._stored_entries + sum(math.prod(np.shape(x)) for x in jax.tree.leaves(cost))


@dataclasses.dataclass
class _Groups:
    sources: list[list[Source]] = dataclasses.field(default_factory=list)
    _numbers: dict[Hashable, int] = dataclasses.field(default_factory=dict)
    _structures: dict[int, tuple[Any, Hashable]] = dataclasses.field(default_factory=dict)

    def structure(self, source: Source) -> Hashable:
        if id(source[0]) not in self._structures:
            self._structures[id(source[0])] = source[0], structure(*source)
        return self._structures[id(source[0])][1]

    def add(self, key: Hashable, source: Source) -> tuple[int, int]:
        """The group and the row that the source gets."""
        number = self._numbers.setdefault(key, len(self.sources))
        if number == len(self.sources):
            self.sources.append([])
        self.sources[number].append(source)
        return number, len(self.sources[number]) - 1
