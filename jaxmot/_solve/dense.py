"""Newton's linear system on any graph, formed column by column and factorised.

A column is one linearised sweep, and many at once are matrix products. A scaling of `Moments` is a
combination of its features, so its unknowns are their multipliers where those are fewer.
"""

import math
from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from .._core.arrays import join_vectors
from .._costs.base import Scalar
from .._messages.field import Flat
from .._penalties.moments import Moments
from .._problem.packing import Packed
from .system import AbstractLinearisable

Unknowns = Float[Array, "unknowns"]

# The entries of all tables for the columns that are formed at once.
_BATCH_ENTRIES = 2**23


def _widths(packed: Packed) -> list[int]:
    """By group, the unknowns of one block."""
    graph, widths = packed.graph, []
    for group, blocks, (_, size) in zip(packed.penalties, graph.groups, graph.extents, strict=True):
        if isinstance(penalty := group.outline, Moments):
            rows = math.prod(graph.shape(graph.blocks[blocks[0]].scope)[slice(*penalty._axes)])
            size = min(size, rows * penalty.features.shape[0])
        widths.append(size)
    return widths


def unknowns(packed: Packed) -> int:
    pairs = zip(packed.graph.extents, _widths(packed), strict=True)
    return sum(count * width for (count, _), width in pairs)


def solve(
    system: AbstractLinearisable, coupled: Callable[[Flat], Flat], r: Flat, damping: Scalar
) -> Flat:
    """`dz` with `(1 + damping) dz + coupled(dz) = r`."""
    field, groups, graph = system.field, system.instance.blocks.penalties, system.field.graph
    widths = _widths(system.instance.given)
    is_reduced = [width < size for width, (_, size) in zip(widths, graph.extents, strict=True)]
    ends = np.cumsum([count * n for (count, _), n in zip(graph.extents, widths, strict=True)])
    # What follows the blocks in a system's vector stays as it is.
    rest = sum(count * size for count, size in graph.extents)

    def expanded(x: Unknowns) -> Flat:
        *parts, tail = jnp.split(x, ends)
        tables = [
            group.map(lambda p, x: p.combination(x), x.reshape(group.count, -1)) if flag else x
            for group, x, flag in zip(groups, parts, is_reduced, strict=True)
        ]
        return join_vectors([*(x.ravel() for x in tables), tail])

    def restricted(v: Flat) -> Unknowns:
        parts = [
            group.map(lambda p, x: p.overlaps(x), x) if flag else x
            for group, x, flag in zip(groups, field.split(v), is_reduced, strict=True)
        ]
        return join_vectors([*(x.ravel() for x in parts), v[rest:]])

    def column(x: Unknowns) -> Unknowns:
        dz = expanded(x)
        return restricted((1 + damping) * dz + coupled(dz))

    identity = jnp.eye(int(ends[-1]) + len(r) - rest, dtype=r.dtype)
    batches = -(-len(identity) * 4 * (graph.work + len(r)) // _BATCH_ENTRIES)
    batch = -(-len(identity) // batches)
    padded = jnp.pad(identity, [(0, -len(identity) % batch), (0, 0)])
    matrix = lax.map(column, padded, batch_size=batch)[: len(identity)].T
    # Features may be zero or depend on each other.
    ridge = 16 * float(np.finfo(r.dtype).eps) * any(is_reduced)
    return expanded(jnp.linalg.solve(matrix + ridge * identity, restricted(r)))
