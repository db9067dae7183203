"""A small stand-in for a point cloud whose matrix is not stored, made in one pass over its kernel.

Both clouds are cut into tiles of nearby points. Within each pair of tiles, the coupling is replaced
by the product of its row and column sums. So the sketch has the true marginals at the scalings that
it was made for, and it knows how mass moves between regions, which is what makes a solve slow.
"""

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from .._core.arrays import dot, take
from .._core.logdomain import finite_or, log_kernel, map_blocks, peak, safe_log, underflow_floor
from .._core.loop import scan
from .._core.status import Condition
from .base import AbstractCost, Form, Scalar, Shape, sizes_of
from .kernel import AbstractKernel, AbstractLogKernel
from .point_cloud import PointCloud
from .points import Points, farthest_indices, rough_squares

_TILES = 64
Indices = Int[Array, "count"]


def can_sketch(cost: object) -> bool:
    """Whether a pass over the kernel takes far longer than a solve with its sketch."""
    return (
        type(cost) is PointCloud and not cost._form.is_plain and min(sizes_of(cost)) >= 8 * _TILES
    )


def nearby_order(points: Points) -> Indices:
    """An order in which neighbours are close: by the nearest stop on a tour, then along it."""
    points = points - points.mean(0, keepdims=True)
    sample = points[:: -(-len(points) // 2048)]
    # Some stops follow the density, and some reach the outlying clusters.
    outlying = sample[farthest_indices(sample, jnp.ones(len(sample), bool), _TILES)]
    stops = jnp.concatenate([outlying, sample[:: len(sample) // _TILES][:_TILES]])
    distances = rough_squares(stops, stops)

    def visit(carry: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], Array]:
        here, seen = carry
        seen = seen.at[here].set(True)
        onward = jnp.where(seen, jnp.inf, take(distances, here)).argmin().astype(np.int32)
        return (onward, seen), here

    stops = stops[scan(visit, (jnp.int32(1), jnp.zeros(len(stops), bool)), length=len(stops))[1]]
    nearest = map_blocks(lambda x: rough_squares(x, stops).argmin(1), points, 4096)
    heading = jnp.roll(stops, -1, 0) - jnp.roll(stops, 1, 0)
    return jnp.lexsort(((points * heading[nearest]).sum(1), nearest)).astype(np.int32)


def _tiled(values: Array, order: Indices, size: int, fill: float) -> Array:
    """The rows in their order, filled up to `size` and cut into tiles."""
    padding = [(0, size - len(order))] + [(0, 0)] * (values.ndim - 1)
    padded = jnp.pad(values[order], padding, constant_values=fill)
    return padded.reshape(_TILES, -1, *values.shape[1:])


def _untiled(tiles: Array, order: Indices) -> Array:
    return jnp.zeros(len(order), tiles.dtype).at[order].set(tiles.ravel()[: len(order)])


class _Kernel(AbstractKernel):
    """Between tiles `I` and `J`, the entries are `rows[I, i, J] * columns[J, j, I]`."""

    rows: Float[Array, "tiles height tiles"]
    columns: Float[Array, "tiles width tiles"]
    orders: tuple[Indices, Indices]
    factors: tuple[Float[Array, "n"], Float[Array, "m"]]

    def product(self, vectors: Array, transpose: bool) -> Array:
        (outer, inner), (to, source) = (
            x[::-1] if transpose else x for x in ((self.rows, self.columns), self.orders)
        )

        def one(vector: Array) -> Array:
            sums = dot(_tiled(vector, source, inner[..., 0].size, 0)[:, None], inner)[:, 0]
            return _untiled(dot(outer, sums.T[:, :, None]), to)

        return jnp.stack([one(vector) for vector in vectors])

    def log_factors(self, axis: int) -> Array:
        return self.factors[axis][None]

    def absolute_error(self, vectors: Array) -> float:
        return underflow_floor(sum(map(len, self.orders)), vectors.dtype)


class Sketch(AbstractCost):
    """It serves the epsilon that it was made for."""

    kernel: _Kernel

    @property
    def shapes(self) -> tuple[Shape, ...]:
        return tuple(order.shape[-1:] for order in self.kernel.orders)

    def matrix(self, epsilon: Scalar) -> Array:
        ones = jnp.eye(sizes_of(self)[1], dtype=epsilon.dtype)
        return -epsilon * self.log_apply(safe_log(ones), epsilon, False).T

    def log_apply(self, values: Array, epsilon: Scalar, transpose: bool) -> Array:
        return self.kernel.log_apply(values, transpose, jnp.zeros_like(epsilon))

    def fast_kernel(self, epsilon: Scalar, guide: Array | None = None) -> AbstractLogKernel:
        return self.kernel

    @property
    def _form(self) -> Form:
        return super()._form._replace(has_exact_path=False)

    def input_conditions(self) -> list[Condition]:
        return []


def sketch(
    cloud: PointCloud, orders: tuple[Indices, Indices], inputs: tuple[Array, Array], epsilon: Scalar
) -> Sketch:
    """`inputs` are the log-messages into the cost, on its two nodes."""
    height, width = (-(-size // _TILES) for size in sizes_of(cloud))
    parts = -(-height // cloud._rows_at_once)
    height = parts * -(-height // parts)
    sizes = _TILES * height, _TILES * width
    # Added rows copy a point, so that the metric is defined for them.
    x, y = (
        points[_tiled(order, jnp.arange(len(order)), size, 0)]
        for points, order, size in zip((cloud.x, cloud.y), orders, sizes, strict=True)
    )
    inputs = inputs[0], inputs[1] - peak(inputs[1])
    first, second = (_tiled(*each, -jnp.inf) for each in zip(inputs, orders, sizes, strict=True))
    y, second = y.reshape(sizes[1], -1), second.reshape(1, -1)

    def add(carry: tuple[Array, Array], rows: tuple[Array, Array]) -> tuple[tuple, tuple]:
        (columns, level), (points, weights) = carry, rows
        logs = log_kernel(cloud._between(points, y, epsilon), epsilon) + second
        top = logs.max(1)
        entries = jnp.exp(logs - finite_or(top)[:, None])
        higher = jnp.maximum(level, (weights + top).max())
        shift = finite_or(higher)
        columns = columns * jnp.exp(level - shift) + dot(jnp.exp(weights + top - shift), entries)
        return (columns, higher), (entries.reshape(len(points), _TILES, width).sum(2), top)

    def tile(rows: tuple[Array, Array]) -> tuple[Array, Array, Array]:
        start = jnp.zeros_like(second[0]), jnp.full_like(epsilon, -jnp.inf)
        pieces = tuple(part.reshape(parts, -1, *part.shape[1:]) for part in rows)
        (columns, _), (sums, top) = scan(add, start, pieces)
        return sums.reshape(height, _TILES), columns.reshape(_TILES, width), top.ravel()

    sums, columns, top = lax.map(tile, (x, first))
    # Where the rows of a tile have no mass, any spread over the columns gives their sums.
    fallback = jnp.exp(second.reshape(1, _TILES, width) - peak(second.reshape(1, _TILES, width), 2))
    columns = jnp.where(columns.sum(2, keepdims=True) > 0, columns, fallback)
    totals = columns.sum(2, keepdims=True)
    columns = jnp.where(totals > 0, columns / totals, 0).transpose(1, 2, 0)
    factors = _untiled(finite_or(top), orders[0]) + float(np.log(width)), -finite_or(inputs[1])
    return Sketch(_Kernel(sums / width, columns, orders, factors))
