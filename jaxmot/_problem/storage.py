"""The order of log-scalings in a `Solution`, which users store, and the order of the groups.

The stored vector lists the blocks in the problem's order, then the level. It does not depend on
how blocks are grouped, so grouping may change between releases.
"""

import itertools
import math
from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np

from .._graph.graph import Graph
from .._messages.field import Flat
from .packing import block_entries
from .problem import Problem

# Slices of a vector, as (start, stop), to be joined.
Pieces = tuple[tuple[int, int], ...]


def _pieces(sizes: Sequence[int], order: Sequence[int]) -> Pieces:
    starts = [0, *itertools.accumulate(sizes), sum(sizes) + 1]
    pieces: list[tuple[int, int]] = []
    for k in (*order, len(sizes)):
        joins = pieces and pieces[-1][1] == starts[k]
        pieces.append((pieces.pop()[0] if joins else starts[k], starts[k + 1]))
    return tuple(pieces)


def _grouped(graph: Graph) -> tuple[list[int], list[int]]:
    sizes = [graph.extents[block.group][1] for block in graph.blocks]
    return sizes, [k for group in graph.groups for k in group]


def _gather(vector: Flat, pieces: Pieces) -> Flat:
    if len(pieces) <= 32:
        return jnp.concatenate([vector[start:stop] for start, stop in pieces])
    return vector[np.concatenate([np.arange(*piece, dtype=np.int32) for piece in pieces])]


def to_stored(graph: Graph, z: Flat) -> Flat:
    sizes, order = _grouped(graph)
    return _gather(z, _pieces([sizes[k] for k in order], np.argsort(order).tolist()))


def from_stored(graph: Graph, stored: Flat, matches: Sequence[int] | None = None) -> Flat:
    """`matches` gives each block's position in the stored vector, if that is not its own."""
    sizes, order = _grouped(graph)
    if matches is not None:
        sizes, order = [sizes[k] for k in np.argsort(matches)], [matches[k] for k in order]
    return _gather(stored, _pieces(sizes, order))


def match(problem: Problem, earlier: Problem) -> tuple[int, ...] | None:
    """For each block, its position in an earlier problem. None if the order is the same."""

    def labels(problem: Problem) -> list[tuple]:
        layout, seen = problem._layout, {}
        scopes = [
            (
                tuple(layout.names[node] for node in entry.scope),
                math.prod(layout.shape(entry.scope)),
            )
            for entry, _ in block_entries(problem)
        ]
        return [(*scope, next(seen.setdefault(scope, itertools.count()))) for scope in scopes]

    ours, theirs = labels(problem), labels(earlier)
    if ours == theirs:
        return None
    positions = {label: k for k, label in enumerate(theirs)}
    for label in (*ours, *theirs):
        if label not in positions or label not in ours:
            raise ValueError(
                f"init solves a problem that differs in the penalties on {label[0]!r}, or in "
                "their size. Pass a solution with the same penalised scopes and shapes, or None."
            )
    return tuple(positions[label] for label in ours)
