"""Brings nodes to a few sizes, so that they share compiled code. Users never see this.

An added state copies the last state's parameters, and is allowed no mass. Within one problem,
sizes are merged, which keeps a graph of many sizes rolled. Outside a trace they are also rounded
up, so that a nearby size finds its code compiled.
"""

import collections
import functools
import math
import sys
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from .._core.arrays import on_host, through_host
from .._costs.base import AbstractCost, Shape
from .._costs.dense import Dense
from .._costs.fast_gauss.cost import FastGauss
from .._costs.low_rank import LowRank
from .._costs.nfft.cost import NFFT
from .._costs.point_cloud import PointCloud
from .._graph.elimination import Term, TooWide, eliminate
from .._graph.junction_tree import Scope
from .._inputs.labels import NO_TAGS
from .._penalties.closed_form import KL, L1, Box, Fixed, Shortfall
from .._penalties.combined import Boxed
from .._penalties.moments import Moments, given_axes
from .._penalties.smooth import Congestion, Power, Quadratic
from .layout import Entry, Layout

# The first two leaves of these costs have a row for each state of their first and second node.
_BY_ROWS = (PointCloud, FastGauss, NFFT, LowRank)
# The leaves of these penalties broadcast against the marginal, and nothing else knows its shape.
_ENTRYWISE = (Fixed, Box, KL, L1, Shortfall, Quadratic, Power, Congestion)

# The work of a sweep, in table entries, that padding may add. One size less saves compiling several
# kinds of instruction, which takes as long as a hundred sweeps over `_PER_SIZE` entries.
_FREE, _SHARE, _PER_SIZE = 2**16, 0.08, 2**21
# A cost on three or more nodes is no matrix product, so an added entry takes this much longer.
_TABLE = 64
# Outside a trace, padding may also make a sweep so many times as long, by at most so many entries.
# Over a few dozen solves between two nodes, those take as long as compiling one more class.
_FOLD, _PER_CLASS = 4, 2**20
# The sizes of the classes are powers of two up to twice this, and then its multiples.
_STRIDE = 256
# The effort of a solve that takes many rounds, or Newton steps on a whole table.
LABORIOUS = 32
# What a cost without a matrix visits for each state.
PER_STATE = 64
# Under a trace no code is reused, and this many sizes are worth copying the inputs only if they are
# small and close. Large inputs may be sharded, which a trace does not tell.
_FEW_SIZES, _SMALL = 3, 128


def can_pad(part: Any) -> bool:
    """Whether a cost or a penalty keeps its meaning with more states."""
    if type(part) is Boxed:
        return can_pad(part.penalty)
    return eqx.is_array(part) or type(part) in (Dense, *_BY_ROWS, *_ENTRYWISE, Moments)


class Structure(NamedTuple):
    """What the padded sizes depend on."""

    layout: Layout
    rigid: frozenset[int]  # the nodes that must keep their shapes
    operators: tuple[bool, ...]  # by cost
    stored: tuple[bool, ...]  # by cost: whether a product visits its whole matrix
    reads: tuple[Scope, ...]  # that a reader wants as one table
    limit: int
    rounds_up: bool
    effort: int = 1  # the time that an entry takes in a whole solve, over that in plain transport


@functools.lru_cache(maxsize=256)
def padded_shapes(structure: Structure) -> tuple[Shape, ...]:
    """The fewest and roundest sizes that add little work."""
    layout, rigid, _, _, _, limit, rounds_up, effort = structure
    sizes = [math.prod(shape) for shape in layout.shapes]
    loose = [k for k, shape in enumerate(layout.shapes) if len(shape) == 1 and k not in rigid]
    distinct = sorted({sizes[node] for node in loose}, reverse=True)
    is_few = len(distinct) <= _FEW_SIZES and not rounds_up
    is_close = 1 < len(distinct) and distinct[0] <= min(_SMALL, 1.25 * distinct[-1])
    if not distinct or (is_few and not is_close):
        return layout.shapes
    try:
        tables, sides = _work(structure, sizes)
    except TooWide:
        return layout.shapes

    def applied(targets: dict[int, int]) -> list[int]:
        result = list(sizes)
        for node in loose:
            result[node] = targets[sizes[node]]
        return result

    def volumes(padded: Sequence[int]) -> tuple[int, int]:
        """Of the largest tables, and of all the work."""
        each = [math.prod(padded[node] for node in scope) for scope in tables]
        return sum(each), sum(each) + PER_STATE * sum(padded[node] for node in sides)

    least = volumes(sizes)[1]
    spare = max(_FREE / effort, _SHARE * least)
    if rounds_up:
        # The number of sweeps grows with the graph, and the time to compile hardly does.
        worth = _PER_CLASS / (effort * max(1, len(sizes) - 1) ** 2)
        spare = max(spare, min((_FOLD - 1) * least, worth))
    per_size = _PER_SIZE // (_TABLE if any(len(x.scope) > 2 for x in layout.costs) else 1)
    for targets, count in _choices(distinct, rounds_up, rounds_up or is_few):
        saved = max(0, len(distinct) - max(count, _FEW_SIZES - 1))
        held, work = volumes(padded := applied(targets))
        # Every message is held, and the limit must not refuse what fits without padding.
        if work <= least + spare + per_size * saved * min(saved, 8) and 2 * held <= limit:
            return tuple(
                x if n == size else (n,)
                for x, n, size in zip(layout.shapes, padded, sizes, strict=True)
            )
    return layout.shapes


def _choices(
    descending: Sequence[int], has_classes: bool, rounds: bool
) -> Iterator[tuple[dict[int, int], int]]:
    """Padded sizes by size, with how many are left by merging. Those that share most come first."""
    if has_classes:
        top, lower = _size_class(descending[0]), (_STRIDE, _STRIDE // 4, 1)
        for least in (top, *lower) if len(descending) < _FEW_SIZES else (top,):
            targets = {size: max(_size_class(size), min(least, top)) for size in descending}
            yield targets, len(set(targets.values()))
    for ratio in (math.inf, 8, 4, 2, 1.4, 1.2, 1.1, 1):
        count = len(set((merged := _merged(descending, ratio)).values()))
        for digits in (0, 1, 2, 3, 4, 5, 64) if rounds else (64,):
            yield {size: _rounded(x, digits) for size, x in merged.items()}, count


def _size_class(size: int) -> int:
    return min(_rounded(size, 0), -(-_rounded(size, 5) // _STRIDE) * _STRIDE)


def pair_sizes(sizes: Shape, effort: int) -> Shape:
    """The class of a stored coupling that is solved outside a trace, and is no `Problem`."""
    cost = Entry((0, 1), (0, 1), 0, None)
    layout = Layout((0, 1), tuple((size,) for size in sizes), (cost,), (), NO_TAGS)
    structure = Structure(layout, frozenset(), (True,), (True,), (), sys.maxsize, True, effort)
    return tuple(size for (size,) in padded_shapes(structure))


def common_sizes(pairs: Sequence[tuple[int, ...]]) -> dict[int, int]:
    """For couplings of these sizes that are solved apart, a few padded sizes that add little."""
    distinct = sorted({size for pair in pairs for size in pair}, reverse=True)
    allowed = (1 + 3 * _SHARE) * sum(map(math.prod, pairs)) + _PER_SIZE // 8 * len(pairs)
    choices = (
        {size: _rounded(x, 4) for size, x in _merged(distinct, ratio).items()}
        for ratio in (math.inf, 4, 2, 1.4, 1.1, 1)
    )
    return next(x for x in choices if sum(x[n] * x[m] for n, m in pairs) <= allowed)


def _work(structure: Structure, sizes: Sequence[int]) -> tuple[list[Scope], list[int]]:
    """The scopes of the tables that a sweep visits, and the nodes of the costs that have none."""
    layout = structure.layout
    terms = [Term(x.scope, flag) for x, flag in zip(layout.costs, structure.operators, strict=True)]
    terms += [Term(scope) for scope in (*{x.scope for x in layout.penalties}, *structure.reads)]
    tables = [bucket.table for bucket in eliminate(sizes, terms, structure.limit)]
    pairs = list(zip(layout.costs, structure.stored, strict=True))
    tables += [cost.scope for cost, stored in pairs if stored]
    return tables, [node for cost, stored in pairs if not stored for node in cost.scope]


def _merged(descending: Sequence[int], ratio: float) -> dict[int, int]:
    targets, top = {}, descending[0]
    for size in descending:
        targets[size] = top = top if size * ratio >= top else size
    return targets


def _rounded(size: int, digits: int) -> int:
    """The next number with this many binary digits after its first."""
    step = 1 << max(0, (size - 1).bit_length() - digits - 1 + (digits == 0))
    return max(4 * (digits == 0), -(-size // step) * step)


def cost_shapes(cost: AbstractCost, leaves: Sequence[Shape], sizes: Shape) -> tuple[Shape, ...]:
    """The shapes of a cost's leaves on nodes of these sizes."""
    if type(cost) is Dense:
        return (sizes,)
    return tuple((sizes[k], *shape[1:]) if k < 2 else shape for k, shape in enumerate(leaves))


def penalty_shapes(penalty: Any, leaves: Sequence[Shape], marginal: Shape) -> tuple[Shape, ...]:
    """The shapes of a penalty's leaves on a marginal of this shape. An axis of 1 broadcasts."""

    def within(shape: Shape, whole: Shape) -> Shape:
        return tuple(1 if side == 1 else whole[k] for k, side in enumerate(shape, -len(shape)))

    if type(penalty) is not Moments:
        return tuple(within(shape, marginal) for shape in leaves)
    (count, *sides), *by_sum = leaves
    sums = (count, *marginal[slice(*given_axes(penalty))])
    features = (count, *within(tuple(sides), marginal))
    return features, *(x if x == (count,) else within(x, sums) for x in by_sum)


def stacked(pieces: Sequence[Any], shape: Shape) -> Any:
    """Join arrays on their first axis, and extend the others to `shape` by their last entries."""
    pieces = on_host(list(pieces))
    is_host = not any(isinstance(x, jax.Array) for x in pieces)
    if len({x.shape[1:] for x in pieces}) == 1:
        pieces = pieces if len(pieces) == 1 else [(np if is_host else jnp).concatenate(pieces)]
        if pieces[0].shape[1:] == shape:
            return pieces[0]
    if not is_host:
        return _gathered(pieces, shape)
    result, start = np.empty((sum(map(len, pieces)), *shape), pieces[0].dtype), 0
    for piece in pieces:
        rows = result[start : (start := start + len(piece))]
        rows[tuple(map(slice, piece.shape))] = piece
        for axis, side in enumerate(piece.shape[1:], 1):
            before = (slice(None),) * axis
            after = tuple(map(slice, piece.shape[axis + 1 :]))
            rows[(*before, slice(side, None), *after)] = rows[
                (*before, slice(side - 1, side), *after)
            ]
    return result


def _gathered(pieces: Sequence[Any], shape: Shape) -> jax.Array:
    """One gather, where padding each piece would compile a kernel for each of their shapes."""
    sides = np.array([x.shape[1:] for x in pieces for _ in range(len(x))], np.int32)
    volumes, full = sides.prod(1, dtype=np.int32), (len(sides), *shape)

    def by_row(values: np.ndarray) -> jax.Array:
        return lax.broadcast_in_dim(values, full, (0,))

    index = jnp.zeros(full, np.int32)
    for axis, side in enumerate(sides.T, 1):
        state = lax.min(lax.broadcasted_iota(np.int32, full, axis), by_row(side - 1))
        index = index * by_row(side) + state
    index += by_row(volumes.cumsum(dtype=np.int32) - volumes)
    return jnp.concatenate([x.reshape(-1) for x in pieces]).at[index].get(mode="promise_in_bounds")


def real_entries(shapes: Iterable[Shape], padded: Shape) -> np.ndarray:
    """For marginals of these shapes, which entries of the padded ones are their own."""
    sides = np.array(list(shapes)).T
    real = np.ones((sides.shape[1], *padded), bool)
    for side, states in zip(sides, np.indices(padded, sparse=True), strict=True):
        real &= states[None] < side.reshape(-1, *[1] * len(padded))
    return real


def grown_nodes(
    shapes: Sequence[Shape], padded: Sequence[Shape], rigid: frozenset[int]
) -> set[int]:
    """The nodes that have added states, and all others of their size, which keeps them alike."""
    by_shape = collections.defaultdict(list)
    for node, shape in enumerate(padded):
        if node not in rigid:
            by_shape[shape].append(node)
    return {
        node
        for shape, nodes in by_shape.items()
        if any(shapes[k] != shape for k in nodes)
        for node in nodes
    }


def cropped(array: Any, padded: Shape, shape: Shape, device: Any = None) -> jax.Array:
    """An array whose last axis is a flat padded marginal, with the marginal's own axes instead."""

    def crop(x: Any) -> Any:
        x = x.reshape((*array.shape[:-1], *padded))
        return x if padded == shape else x[(..., *map(slice, shape))]

    is_done = isinstance(array, jax.Array) and padded == shape and len(shape) == 1
    return array if is_done else through_host(crop, array, device)
