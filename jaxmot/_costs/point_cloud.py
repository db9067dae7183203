"""A metric between two sets of points."""

import copy
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from .._core.logdomain import finite_or, log_kernel, log_matmul, map_blocks, scale_cost
from .._core.paired import is_paired, paired_kernel, scaled_parts
from .._core.status import Condition, finite
from .._inputs.arrays import as_scalar
from .._inputs.functions import Function
from .._inputs.labels import row_axes
from .base import AbstractCost, Form, Scalar, Shape, sample_spread, sample_stride, sizes_of, within
from .euclidean import squared_diameter
from .points import (
    METRICS,
    Points,
    as_metric,
    as_points,
    pairwise,
    roots_in_parts,
    squares_in_parts,
)

# A block of about this many entries stays in the cache, but a matrix product needs some rows.
_BLOCK_ENTRIES, _FEWEST_ROWS, _MOST_ROWS = 2**20, 32, 256


class PointCloud(AbstractCost):
    """The cost `scale * metric(x[i], y[j])`.

    Args:
        x: Points of the first node, `(n, d)`, or `(n,)` on a line.
        y: Points of the second node, `(m, d)` or `(m,)`.
        metric: `"sqeuclidean"`, `"euclidean"`, `"cosine"` (one minus the cosine of the angle), or
            a JAX function of two points. Parameters that it holds or closes over get derivatives.
        scale: A factor on the metric.
        cutoff: Pairs whose metric, before scaling, exceeds this are forbidden.
        block_size: If given, products compute at most this many rows at a time and no `n x m`
            array exists, in derivatives neither. A cloud whose matrix would take over a quarter
            of `solve`'s `memory_limit` is taken in blocks by itself.

    ```python
    import jaxmot as jm

    cost = jm.PointCloud([[0.0, 0.0], [1.0, 0.0]], [[0.0, 1.0], [1.0, 1.0]])
    solution = jm.transport([0.5, 0.5], [0.5, 0.5], cost, epsilon=0.1)
    ```
    """

    x: Points
    y: Points
    scale: Scalar
    cutoff: Scalar | None
    _function: Function | None
    _name: str = eqx.field(static=True)
    block_size: int | None = eqx.field(static=True)

    def __init__(
        self,
        x: Any,
        y: Any,
        *,
        metric: str | Callable[[Array, Array], Array] = "sqeuclidean",
        scale: Any = 1.0,
        cutoff: Any = None,
        block_size: int | None = None,
    ):
        self.x, self.y = as_points(x, y, "PointCloud")
        self._labels = row_axes(x, y)
        if not callable(metric) and metric not in METRICS:
            raise ValueError(f"Unknown metric {metric!r}. Pass one of {METRICS} or a function.")
        if block_size is not None and not (
            isinstance(block_size, int | np.integer) and block_size > 0
        ):
            raise ValueError(f"block_size must be a positive integer or None, not {block_size!r}.")
        self._function = as_metric(metric, self.x, self.y) if callable(metric) else None
        self._name = "function" if callable(metric) else metric
        self.scale = as_scalar(scale, "scale")
        self.cutoff = None if cutoff is None else as_scalar(cutoff, "cutoff")
        self.block_size = None if block_size is None else int(block_size)

    @property
    def shapes(self) -> tuple[Shape, ...]:
        return (self.x.shape[-2],), (self.y.shape[-2],)

    def _between(self, x: Points, y: Points, epsilon: Scalar | None = None) -> Array:
        """With `epsilon`, an error may change the plan by a fraction of the usual `tol`."""
        slack = 0.0
        if epsilon is not None and self.cutoff is None:
            share = 3e-5 if x.dtype == np.float32 else 1e-11
            blur, scale = (jnp.asarray(value, x.dtype) for value in (epsilon, self.scale))
            slack = lax.stop_gradient(share * blur / jnp.abs(scale))
        values = pairwise(self._name if self._function is None else self._function, x, y, slack)
        if self.cutoff is not None:
            values = jnp.where(values > self.cutoff, jnp.inf, values)
        return scale_cost(values, self.scale)

    def _from(self, points: Points, transpose: bool, epsilon: Scalar | None = None) -> Array:
        """The costs from some points of one node to all points of the other."""
        if transpose and self._function is not None:
            return self._between(self.x, points, epsilon).T
        return self._between(points, self.x if transpose else self.y, epsilon)

    def matrix(self, epsilon: Scalar) -> Array:
        return self._between(self.x, self.y, epsilon)

    def _parts_between(self, x: Points, y: Points) -> tuple[Array, Array]:
        if self._name not in ("sqeuclidean", "euclidean"):
            high = lax.optimization_barrier(self._between(x, y))
            return high, jnp.zeros_like(high)
        high, low = squares_in_parts(x, y)
        high, low = roots_in_parts(high, low) if self._name == "euclidean" else (high, low)
        if self.cutoff is not None:
            high = jnp.where(high + low > self.cutoff, jnp.inf, high)
        return scaled_parts(high, low, self.scale)

    def _parts(self, epsilon: Scalar) -> tuple[Array, Array]:
        return self._parts_between(self.x, self.y)

    def _paired_rows(self, points: Points, transpose: bool, epsilon: Scalar) -> Array:
        pair = (self.x, points) if transpose else (points, self.y)
        kernel = paired_kernel(*self._parts_between(*pair), epsilon)
        return kernel.T if transpose else kernel

    def log_apply(self, values: Array, epsilon: Scalar, transpose: bool) -> Array:
        def block(points: Points) -> Array:
            if is_paired(values):
                return log_matmul(values, self._paired_rows(points, transpose, epsilon)).T
            return log_matmul(values, log_kernel(self._from(points, transpose, epsilon), epsilon)).T

        points = self.y if transpose else self.x
        return map_blocks(block, points, self._rows_at_once if self.block_size else len(points)).T

    @property
    def _rows_at_once(self) -> int:
        return min(self.block_size or 1, max(_BLOCK_ENTRIES // max(sizes_of(self)), _FEWEST_ROWS))

    @property
    def _form(self) -> Form:
        return super()._form._replace(is_plain=self.block_size is None, takes_pairs=True)

    def _is_epsilon_free(self) -> bool:
        # Here epsilon only tells how accurate the distances must be.
        return type(self).matrix is PointCloud.matrix or super()._is_epsilon_free()

    def _squared_distance(self) -> tuple[Points, Points, Scalar] | None:
        is_plain = self._name == "sqeuclidean" and self.cutoff is None
        return (self.x, self.y, self.scale) if is_plain else None

    def at_points(self, axis: int, points: Points) -> "PointCloud":
        if points.shape[1] != self.x.shape[1]:
            raise ValueError(
                f"at has points of dimension {points.shape[1]}, but the cost's have "
                f"{self.x.shape[1]}. Pass (count, {self.x.shape[1]})."
            )
        cost = copy.copy(self)
        object.__setattr__(cost, "xy"[axis], points)
        return cost

    def input_conditions(self) -> list[Condition]:
        conditions = [finite(self.x, "x"), finite(self.y, "y"), finite(self.scale, "scale")]
        if self.cutoff is not None:
            conditions.append((self.cutoff == self.cutoff, "cutoff is NaN. Pass a number or None."))
        return conditions

    def self_costs(self) -> "tuple[PointCloud, PointCloud]":
        return within(self, 0, x=self.x, y=self.x), within(self, 1, x=self.y, y=self.y)

    def cost_spread(self, epsilon: Scalar) -> Scalar:
        x, y = (points[:: sample_stride(len(points))] for points in (self.x, self.y))
        return sample_spread(self._between(x, y, jnp.full_like(epsilon, jnp.inf)))

    def cost_ceiling(self, epsilon: Scalar) -> Scalar:
        if self._function is None:
            squares = squared_diameter(self.x, self.y)
            top = {"sqeuclidean": squares, "euclidean": jnp.sqrt(squares), "cosine": 2}[self._name]
            top = top if self.cutoff is None else jnp.minimum(top, jnp.maximum(self.cutoff, 0))
            return jnp.maximum(self.scale, 0) * top

        def largest(points: Points) -> Array:
            return finite_or(self._from(points, False), -jnp.inf).max(1)

        return finite_or(map_blocks(largest, self.x, self.block_size or self.x.shape[0]).max())

    def _scaled(self, factor: Scalar) -> "PointCloud":
        return eqx.tree_at(lambda cost: cost.scale, self, self.scale * factor)

    def _log_slices(self, states: tuple[Array, ...], axis: int, epsilon: Scalar) -> Array:
        points = (self.y if axis == 0 else self.x)[states[0]]
        return log_kernel(self._from(points, axis == 0, epsilon), epsilon)

    def _paired_slices(self, states: Array, axis: int, epsilon: Scalar) -> Array:
        return self._paired_rows((self.y if axis == 0 else self.x)[states], axis == 0, epsilon)


def in_blocks(cost: PointCloud, limit: int) -> PointCloud:
    """The same cost, with no array of more than `limit` entries if a row allows it."""
    rows = min(max(limit // max(sizes_of(cost)), 1), _MOST_ROWS)
    vars(cost := copy.copy(cost)).update(block_size=rows)
    return cost
