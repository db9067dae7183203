"""The order of log-scalings in a `Solution`, which users store, and their order in the solver.

The stored vector lists the blocks in the problem's order, then the level. It does not depend on
how blocks are grouped or padded, so both may change between releases. In extended precision the
bases follow, in the same order.

Float32 takes a constant off the costs, and float64 does not. A file can be opened in float32
without notice, so float64 signs its scalings in the level, for which it has no other use.
"""

import dataclasses
import functools
import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, Float

from .._core.arrays import device_of, joined_on_host, module_of, on_host, through_host
from .._graph.graph import Graph
from .layout import Layout
from .packing import Packed, block_entries
from .padding import real_entries
from .problem import Problem

Flat = Float[Array, "entries"]
# Parts of a vector that are to be joined: a few slices, or else the index of every entry.
Pieces = list[slice] | np.ndarray
# Float32 holds it exactly, and it is too small to change a result.
_FLOAT64 = 2.0**-100


def _pieces(spans: Sequence[tuple[int, int]]) -> Pieces:
    pieces: list[slice] = []
    for start, stop in spans:
        joins = pieces and pieces[-1].stop == start
        pieces.append(slice(pieces.pop().start if joins else start, stop))
    if len(pieces) <= 32:
        return pieces
    return np.concatenate([np.arange(x.start, x.stop, dtype=np.int32) for x in pieces])


def _spans(sizes: Sequence[int], order: Sequence[int]) -> list[tuple[int, int]]:
    starts = [0, *itertools.accumulate(sizes), sum(sizes) + 1]
    return [(starts[k], starts[k + 1]) for k in (*order, len(sizes))]


def _joined(vector: Any, pieces: Pieces, spare: bool = False) -> Flat:
    """With `spare`, the index after the last entry stands for `-inf`."""

    def join(x: Any) -> Any:
        module = module_of(x)
        x = module.concatenate([x, np.full(1, -np.inf, x.dtype)]) if spare else x
        return module.concatenate([x[k] for k in pieces]) if isinstance(pieces, list) else x[pieces]

    return vector if isinstance(pieces, list) and len(pieces) == 1 else through_host(join, vector)


@functools.lru_cache(maxsize=64)
def _orders(layout: Layout, graph: Graph) -> tuple[Pieces, Pieces]:
    """Where the stored entries lie in the solver's vector, and the other way round."""
    sizes = [graph.extents[block.group][1] for block in graph.blocks]
    order = [k for group in graph.groups for k in group]
    spans = _spans([sizes[k] for k in order], np.argsort(order).tolist())
    shapes = [(layout.shape(x.scope), graph.shape(x.scope)) for x in graph.blocks]
    if all(own == padded for own, padded in shapes):
        return _pieces(spans), _pieces(_spans(sizes, order))
    real = [np.flatnonzero(real_entries([own], padded)) if own else [0] for own, padded in shapes]
    places = [start + np.asarray(x) for (start, _), x in zip(spans, [*real, [0]], strict=True)]
    stored = np.concatenate(places).astype(np.int32)
    inverse = np.full(sum(sizes) + 1, len(stored), np.int32)
    inverse[stored] = np.arange(len(stored))
    return stored, inverse


def to_stored(layout: Layout, graph: Graph, z: Flat, base: Flat | None = None) -> Flat:
    pieces = _orders(layout, graph)[0]
    stored = _joined(z, pieces) if graph.is_extended else signed(_joined(z, pieces))
    return with_base(stored, None if base is None else _joined(base, pieces))


def _with_level(z: Flat, level: Callable[[Any], Any]) -> Flat:
    def change(x: Any) -> Any:
        return module_of(x).concatenate([x[:-1], level(x[-1:])])

    return through_host(change, z)


def signed(z: Flat) -> Flat:
    """Scalings as they are stored."""
    # A plain constant could not join a batch on explicit mesh axes, so it is made from the level.
    return (
        _with_level(z, lambda level: (level > np.inf).astype(z.dtype) + _FLOAT64)
        if z.dtype == np.float64
        else z
    )


def unsigned(z: Flat) -> Flat:
    """Stored scalings as a start, which must not hand its sign on."""
    return _with_level(z, lambda level: level.round())


def as_solved(packed: Packed, z: Flat) -> Packed:
    """The problem with the constants in its costs that stored scalings were found with."""
    if packed.epsilon.dtype != np.float32:
        return packed
    is_wide = on_host(z)[-1] == _FLOAT64
    if isinstance(is_wide, jax.Array) or is_wide:
        return dataclasses.replace(packed, keeps_constants=is_wide)
    return packed


def with_base(stored: Flat, base: Flat | None = None) -> Flat:
    return stored if base is None else joined_on_host([stored, base], device_of(stored))


def parts_of(stored: Flat, is_extended: bool) -> list[Flat]:
    """The scalings, and their base if they have one."""
    if not is_extended:
        return [stored]
    return [through_host(lambda x, k=k: x.reshape(2, -1)[k], stored) for k in range(2)]


def from_stored(layout: Layout, graph: Graph, stored: Flat) -> Flat:
    size = 1 + sum(count * size for count, size in graph.extents)
    return _joined(stored, _orders(layout, graph)[1], spare=len(stored) < size)


def _labels(problem: Problem) -> list[tuple]:
    layout, seen = problem._layout, {}
    scopes = [
        (tuple(layout.names[node] for node in entry.scope), math.prod(layout.shape(entry.scope)))
        for entry, _ in block_entries(problem)
    ]
    return [(*scope, next(seen.setdefault(scope, itertools.count()))) for scope in scopes]


def reordering(problem: Problem, earlier: Problem) -> Pieces:
    """Where the blocks of a problem lie in the stored vector of an earlier one."""
    ours, theirs = _labels(problem), _labels(earlier)
    positions = {label: k for k, label in enumerate(theirs)}
    for label in set(ours).symmetric_difference(theirs):
        raise ValueError(
            f"init solves a problem that differs in the penalties on {label[0]!r}, or in "
            "their size. Pass a solution with the same penalised scopes and shapes, or None."
        )
    return _pieces(_spans([size for _, size, _ in theirs], [positions[label] for label in ours]))


def reordered(stored: Flat, problem: Problem, earlier: Problem) -> Flat:
    return _joined(stored, reordering(problem, earlier))
