"""A scan as evenly spread points, each with a metric that counts mostly across the surface."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from ..._core.arrays import dot
from ..._core.logdomain import map_blocks
from ..._costs.points import Points, farthest_indices, squared_distances
from .poses import Scalar

_POINTS = 4096
# What a distance along the surface counts, beside one across it.
_ALONG = 0.01
# A metric's squares add up to 1 on a plane, to 1/2 on a line in space and to less in a solid.
_FLAT = 0.7


class Surface(NamedTuple):
    points: Points
    metrics: Float[Array, "count d d"]
    width: Scalar  # the squared radius of a neighbourhood

    @property
    def is_flat(self) -> Bool[Array, "count"]:
        """Whether a point's neighbours tell its normal."""
        return (self.metrics**2).sum((1, 2)) > _FLAT

    def planes(self) -> "Surface":
        """Where it is flat, only the distance across counts. Powers single out the normal."""
        metrics = self.metrics
        for _ in range(3):
            metrics = (metrics[:, :, :, None] * metrics[:, None]).sum(2)
        return self._replace(metrics=_normalised(metrics))

    def isotropic(self) -> "Surface":
        identity = np.eye(self.points.shape[1], dtype=self.points.dtype)
        return self._replace(metrics=jnp.broadcast_to(identity, self.metrics.shape))

    def costs(self, points: Points, partners: Int[Array, "n"]) -> Float[Array, "n"]:
        gaps = points - self.points[partners]
        return (gaps[:, :, None] * self.metrics[partners] * gaps[:, None]).sum((1, 2))

    def nearest(self, points: Points) -> Int[Array, "n"]:
        """To float32's rounding. The index rides in a cost's last bits, since argmin is slow."""
        y, metrics, x = (z.astype(np.float32) for z in (self.points, self.metrics, points))
        pulled = (metrics * y[:, None]).sum(2)
        theirs = [metrics.reshape(len(y), -1), -2 * pulled, (pulled * y).sum(1, keepdims=True)]
        ours = [(x[:, :, None] * x[:, None]).reshape(len(x), -1), x, jnp.ones_like(x[:, :1])]
        columns, mask = jnp.concatenate(theirs, 1).T, np.int32(2 ** len(y).bit_length() - 1)

        def block(rows: Array) -> Array:
            bits = lax.bitcast_convert_type(jnp.abs(dot(rows, columns)), np.int32)
            return ((bits & ~mask) | np.arange(len(y), dtype=np.int32)[None]).min(1) & mask

        return map_blocks(block, jnp.concatenate(ours, 1), 256)


def _normalised(metrics: Array) -> Array:
    return metrics / jnp.trace(metrics, axis1=1, axis2=2)[:, None, None]


def spread_evenly(points: Points, count: int) -> Points:
    """Any number of first points is spread evenly."""
    allowed = jnp.ones(len(points), bool)
    return points[farthest_indices(lax.stop_gradient(points), allowed, min(count, len(points)))]


def surface_of(points: Points) -> Surface:
    """A point's metric is the inverse spread of its neighbours. In a solid, that is round."""
    few, identity = (
        spread_evenly(points, _POINTS),
        np.eye(points.shape[1], dtype=points.dtype)[None],
    )

    def gap(block: Points) -> Array:
        squares = squared_distances(block, few)
        return jnp.where(squares > 0, squares, jnp.inf).min(1)

    width = 3 * map_blocks(gap, few[:: -(-len(few) // 512)], 128).mean()
    width = jnp.where(width < jnp.inf, width, 1)
    seen = points[:: -(-len(points) // (4 * _POINTS))]
    seen = jnp.concatenate([few, seen]) if len(seen) < len(points) else seen

    def spread(block: Points) -> Array:
        # Moments about the origin would cancel in a scan that is much larger than a neighbourhood.
        gaps = seen.T[None] - block[:, :, None]
        weights = jnp.exp(-(gaps * gaps).sum(1, keepdims=True) / width)
        weighted = gaps * (weights / weights.sum(2, keepdims=True))
        mean = weighted.sum(2)
        return dot(weighted, gaps.mT) - mean[:, :, None] * mean[:, None]

    spreads = map_blocks(spread, few, 64)
    size = jnp.maximum(jnp.trace(spreads, axis1=1, axis2=2), width / 10)[:, None, None]
    metrics = jnp.linalg.inv(spreads / size + _ALONG / 2 * identity)
    return Surface(few, _normalised(metrics), width)
