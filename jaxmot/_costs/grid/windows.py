"""The product along one axis of a grid, accurate in every entry whatever the potentials.

The axis is cut into tiles. Between two tiles, the kernel is a factor on the inputs, a factor on the
outputs, and a matrix of moderate range. So a pair of tiles takes one small matrix product.

Each tile of outputs reads only a window of input tiles. As the output moves up the axis, an input
gains on those below it. So an input above the window that is negligible at the tile's upper end is
negligible throughout, and likewise below. What is left out is less than the rounding error.
"""

import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Inexact, Int

from ..._core.arrays import any_member, dot
from ..._core.logdomain import finite_or, log_matmul, map_blocks, safe_log
from ..._core.loop import cond, scan
from ..._core.paired import below, joined, raised, whole_part

# Neighbouring lines have similar windows, and this many stay in the cache.
_LINES = 128

Tiles = Inexact[Array, "tiles width lines"]


class _Pairs(NamedTuple):
    """By output tile and input tile. The factors are whole numbers."""

    kernel: Inexact[Array, "tiles tiles width width"]
    inputs: Float[Array, "tiles tiles width"]
    outputs: Float[Array, "tiles tiles width"]
    matrices: Float[Array, "tiles tiles width width"]
    is_moderate: Bool[Array, ""]  # whether the matrices' range leaves room for all digits


def _pairs(kernel: Array, count: int) -> _Pairs:
    width, info = len(kernel) // count, jnp.finfo(kernel.dtype)
    kernel, middle = kernel.reshape(count, width, count, width).swapaxes(1, 2), width // 2
    inputs = whole_part(kernel[:, :, middle])
    outputs = whole_part(kernel[:, :, :, middle]) - inputs[:, :, middle, None]
    rest = below(kernel, inputs[:, :, None] + outputs[:, :, :, None])
    reach = math.log(float(info.eps) / float(info.tiny) / width) / 2
    is_moderate = ~any_member(lax.stop_gradient(jnp.abs(rest).max()) > reach)
    return _Pairs(kernel, inputs, outputs, jnp.exp(jnp.minimum(rest, reach + 1)), is_moderate)


def _windows(tiles: Tiles, ends: Array, is_sorted: Array) -> tuple[Int[Array, "tiles"], Array]:
    """The first input tile of each output tile, and how many the widest window has."""
    count, width, _ = tiles.shape
    # Written out, the maximum is one pass that stores no terms.
    ends = ends.reshape(-1, count, width, 1)
    peaks = functools.reduce(jnp.maximum, [ends[:, :, k] + tiles[None, :, k] for k in range(width)])
    least = peaks.max(1, keepdims=True) + math.log(jnp.finfo(ends.dtype).eps / (count * width))
    counts = (~(peaks < least) & (peaks != -jnp.inf)).any(2) | ~is_sorted
    numbers = np.arange(count, dtype=np.int32)[None]
    first = jnp.where(counts[:-1], numbers, count).min(1)
    return first, (jnp.where(counts[1:], numbers, -1).max(1) + 1 - first).max()


def _pair_sums(pairs: _Pairs, tiles: Tiles, chosen: Array) -> tuple[Array, Array]:
    """What each output tile gets from one input tile, as sums and their whole log-scales."""
    index = np.arange(len(tiles), dtype=np.int32), chosen
    values = tiles[index[1]]

    def by_product() -> tuple[Array, Array]:
        tilt = pairs.inputs[index][:, :, None]
        top = jnp.round(lax.stop_gradient(joined(values) + tilt).max(1, keepdims=True))
        vectors = jnp.exp(below(values, finite_or(top) - tilt))
        return dot(pairs.matrices[index], vectors), top + pairs.outputs[index][:, :, None]

    def by_terms() -> tuple[Array, Array]:
        terms = pairs.kernel[index][:, :, :, None] + values[:, None]
        top = jnp.round(lax.stop_gradient(joined(terms)).max(2))
        return jnp.exp(below(terms, finite_or(top)[:, :, None])).sum(2), top

    return cond(pairs.is_moderate, by_product, by_terms)


def log_product(
    values: Inexact[Array, "lines side"],
    kernel: Inexact[Array, "side side"],
    is_sorted: Bool[Array, ""],
) -> Inexact[Array, "lines side"]:
    """`log_matmul` for the squared distance on an axis. Unless it `is_sorted`, all tiles count."""
    (lines, side), dtype = values.shape, jnp.finfo(values.dtype).dtype
    # These widths keep the matrices moderate down to a blur of two cells in float32, and one in 64.
    count = -(-side // (32 if dtype == np.float64 else 16))
    if count == 1 or lines < 8:
        return log_matmul(values, kernel)
    padding = (0, -side % count)
    kernel = jnp.pad(kernel, padding, mode="edge")
    pairs, width = _pairs(kernel, count), len(kernel) // count
    ends = lax.stop_gradient(joined(jnp.concatenate([kernel[::width], kernel[-1:]])))

    def block(rows: Array) -> Array:
        tiles = jnp.pad(rows.T, [padding, (0, 0)], constant_values=-jnp.inf)
        tiles = tiles.reshape(count, width, len(rows))
        first, length = _windows(lax.stop_gradient(joined(tiles)), ends, is_sorted)

        @jax.checkpoint
        def add(sums: Array, level: Array, offset: Array) -> tuple[Array, Array]:
            more, scale = _pair_sums(pairs, tiles, (first + offset) % count)
            ratio = jnp.exp(-jnp.abs(jnp.where(scale == level, 0, scale - level)))
            sums = jnp.where(scale > level, sums * ratio + more, sums + more * ratio)
            return sums, jnp.maximum(scale, level)

        def step(carry: tuple[Array, Array], offset: Array) -> tuple[tuple[Array, Array], None]:
            is_due = any_member(offset < length)
            return cond(is_due, lambda: add(*carry, offset), lambda: carry), None

        start = jnp.zeros(tiles.shape, dtype), jnp.full(tiles.shape, -jnp.inf, dtype)
        (sums, level), _ = scan(step, start, np.arange(count, dtype=np.int32))
        return raised(safe_log(sums), finite_or(level), rows).reshape(-1, len(rows))[:side].T

    return map_blocks(block, values, -(-lines // -(-lines // max(_LINES, 2**15 // side))))
