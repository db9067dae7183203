"""The squared distance between scattered points, summed by a positive quadrature."""

import math
from typing import Any, Literal

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from ..._core.arrays import any_member, is_traced
from ..._core.logdomain import (
    finite_or,
    log_matmul,
    map_blocks,
    safe_log,
    underflow_floor,
)
from ..._core.loop import cond
from ..._core.status import Condition, finite, non_negative
from ..._inputs.arrays import as_scalar
from ..._inputs.labels import row_axes
from ..base import AbstractCost, Form, Scalar, Shape, sizes_of, within
from ..dense import Dense
from ..euclidean import (
    STORED_ENTRIES,
    as_low_dimensional,
    as_setting,
    box,
    centred,
    squared_diameter,
)
from ..kernel import AbstractKernel, AbstractLogKernel
from ..point_cloud import PointCloud
from ..points import Points, squared_distances
from . import quadrature, tiles
from .quadrature import Rule

# Entries that direct summation forms at a time.
_BLOCK_ENTRIES = 2**19

# Only "grid" can underflow. "log_grid" visits the same nodes in the log domain.
_Method = Literal["direct", "grid", "log_grid", "tiles"]


class FastGauss(AbstractCost):
    """The cost `scale * |x[i] - y[j]|^2` in 1 to 3 dimensions, in linear time and memory.

    The kernel is an integral over the midpoint of two points, which the trapezoid rule turns into
    a sum of positive terms. Every entry of the kernel, however small, then has a relative error
    below `tol`. The rule has about `2.8 * extent * sqrt(scale / min_epsilon) + 13` nodes per axis,
    wherever the clouds lie. Points too few to repay that grid are summed directly.

    A solve that the grid is too small for, because `epsilon` is below `min_epsilon` or traced
    points exceed `extent`, ends with `Status.INACCURATE`.

    Args:
        x: Points of the first node, `(n, d)`, or `(n,)` on a line.
        y: Points of the second node, `(m, d)` or `(m,)`.
        min_epsilon: The least `epsilon` that the cost will be used with. If `scale` is traced,
            the least `epsilon / scale`.
        scale: A non-negative factor on the squared distance.
        tol: The relative error of the kernel. Keep it below the solver's `tol`.
        extent: A bound on `max - min` of each cloud's coordinates, as one number or one per axis.
            Needed when the points are traced, as under `jax.grad`; else it is measured.

    ```python
    import jax.numpy as jnp
    import jaxmot as jm

    x = jnp.linspace(0, 1, 1000)
    mass = jnp.full(1000, 1e-3)
    solution = jm.transport(mass, mass, jm.FastGauss(x, x**2, min_epsilon=0.05), epsilon=0.05)
    ```
    """

    x: Points
    y: Points
    scale: Scalar
    tol: float = eqx.field(static=True)
    # The widths that each cloud may have, in units of `sqrt(epsilon / (2 scale))`.
    _spans: tuple[tuple[float, ...], ...] = eqx.field(static=True)

    def __init__(
        self,
        x: Any,
        y: Any,
        *,
        min_epsilon: float,
        scale: Any = 1.0,
        tol: float = 1e-8,
        extent: Any = None,
    ):
        self.x, self.y = as_low_dimensional(x, y, "FastGauss")
        self._labels = row_axes(x, y)
        self.scale = as_scalar(scale, "scale")
        self.tol = float(as_setting(tol, "tol", below=1)[0])
        factor = 1.0 if is_traced(self.scale) else float(self.scale)
        sharpness = 2 * factor / as_setting(min_epsilon, "min_epsilon")
        # Bad points and scales are named by `_conditions`.
        widths = _extents(self.x, self.y, extent) * np.sqrt(np.abs(sharpness))
        widths = np.maximum(np.nan_to_num(widths, posinf=0), 4)
        # Rounded up, so that similar clouds give one structure and share compiled code.
        self._spans = tuple(map(tuple, (2 ** (np.ceil(8 * np.log2(widths)) / 8)).tolist()))

    @property
    def _widths(self) -> tuple[float, ...]:
        """The box that holds the midpoints of the centred clouds, which the grid covers."""
        return tuple((first + second) / 2 for first, second in zip(*self._spans, strict=True))

    @property
    def shapes(self) -> tuple[Shape, ...]:
        return (self.x.shape[-2],), (self.y.shape[-2],)

    def matrix(self, epsilon: Scalar) -> Array:
        return self.scale * squared_distances(self.x, self.y)

    def log_apply(self, values: Array, epsilon: Scalar, transpose: bool) -> Array:
        sums = self._gaussian(epsilon).exact(values, transpose)
        return sums + jnp.where(self._fits(epsilon), 0, jnp.nan).astype(sums.dtype)

    def input_conditions(self) -> list[Condition]:
        return [finite(self.x, "x"), finite(self.y, "y"), non_negative(self.scale, "scale")]

    def _rule(self, dtype: Any) -> Rule:
        return Rule.covering(self._widths, max(self.tol, 4 * float(jnp.finfo(dtype).eps)))

    def _sharpest(self) -> Scalar:
        """The largest `scale / epsilon` at which the grid covers the midpoints of all pairs."""
        widths = (box(self.x)[1] + box(self.y)[1]) / 2
        return jnp.min((jnp.asarray(self._widths, widths.dtype) / widths) ** 2) / 2

    def _fits(self, epsilon: Scalar) -> Array:
        # The slack allows for rounding, and is far within the rule's margin.
        return self.scale / epsilon <= self._sharpest() * (1 + 1e-5)

    def _gaussian(self, epsilon: Scalar) -> "_Gaussian":
        x, y, rows, columns = centred(self.x, self.y)
        sharpest = self._sharpest()
        # A kernel too sharp for the grid is flattened, so that the iteration ends soon.
        sharpness = jnp.where(self._fits(epsilon), self.scale / epsilon, sharpest)
        # Only x is stretched by the ratio to a constant unit. No root of the sharpness is then
        # differentiated, and a scale of 0 has its derivative.
        least = finite_or(sharpest, 1) / max(self._widths) ** 2
        unit = lax.stop_gradient(jnp.maximum(sharpness, least))
        ratio = sharpness / unit
        rows = sharpness * ((ratio - 1) * jnp.sum(x**2, 1) - rows)
        columns = (unit - sharpness) * jnp.sum(y**2, 1) - sharpness * columns
        points = (x * (ratio * jnp.sqrt(2 * unit)), y * jnp.sqrt(2 * unit))
        return _Gaussian(points, (rows[None], columns[None]), None, None, self._rule(x.dtype))

    @property
    def uses_guide(self) -> bool:
        """Whether the iteration stores the kernel, whose product takes about 0.2 ns per entry."""
        n, m = sizes_of(self)
        fastest = min(_times(self._rule(self.x.dtype), n, m, 1).values())
        return n * m <= min(STORED_ENTRIES, fastest / 0.2)

    def fast_kernel(self, epsilon: Scalar, guide: Array | None = None) -> AbstractLogKernel:
        if self.uses_guide:
            return Dense(self.matrix(epsilon)).fast_kernel(epsilon, guide)
        return self._gaussian(epsilon).prepared()

    @property
    def _form(self) -> Form:
        return super()._form._replace(may_forbid=False)

    def _squared_distance(self) -> tuple[Points, Points, Scalar]:
        return self.x, self.y, self.scale

    def at_points(self, axis: int, points: Points) -> AbstractCost:
        return PointCloud(self.x, self.y, scale=self.scale).at_points(axis, points)

    def self_costs(self) -> "tuple[FastGauss, FastGauss]":
        sides = zip((self.x, self.y), self._spans, strict=True)
        first, second = (
            within(self, k, x=x, y=x, _spans=(span, span)) for k, (x, span) in enumerate(sides)
        )
        return first, second

    def kernel_error(self, epsilon: Scalar) -> Scalar:
        tol = self._rule(epsilon.dtype).tol
        return jnp.where(self._fits(epsilon), tol, jnp.inf).astype(epsilon.dtype)

    def cost_spread(self, epsilon: Scalar) -> Scalar:
        return PointCloud(self.x, self.y, scale=self.scale).cost_spread(epsilon)

    def cost_ceiling(self, epsilon: Scalar) -> Scalar:
        return self.scale * squared_diameter(self.x, self.y)

    def _scaled(self, factor: Scalar) -> "FastGauss":
        return eqx.tree_at(lambda cost: cost.scale, self, self.scale * factor)

    def _log_slices(self, states: tuple[Array, ...], axis: int, epsilon: Scalar) -> Array:
        return PointCloud(self.x, self.y, scale=self.scale)._log_slices(states, axis, epsilon)


def _extents(x: Points, y: Points, extent: Any) -> np.ndarray:
    """The widths of each cloud, as an array `(2, dimension)`."""
    if extent is None and is_traced((x, y)):
        raise ValueError(
            "FastGauss cannot measure traced points. Pass extent=, a bound on max - min of each "
            "cloud's coordinates."
        )
    given = None if extent is None else as_setting(extent, "extent", axes=x.shape[1])
    with np.errstate(invalid="ignore"):
        measured = [np.ptp(np.asarray(p, float), axis=0) for p in (x, y) if not is_traced(p)]
    if given is None:
        return np.stack(measured)
    for widths in measured:
        if (widths > given * (1 + 1e-6)).any():
            raise ValueError(
                f"The points of FastGauss span {widths}, which exceeds extent={extent!r}. "
                "Pass a larger extent."
            )
    return np.stack([given, given])


def _times(rule: Rule, n: int, m: int, batch: int) -> dict[_Method, float]:
    """Rough nanoseconds for one product on a CPU."""
    nodes = math.prod(rule.sides)
    per_point, per_node = ((50, 100), (800, 800), (8000, 1500))[len(rule.sides) - 1]
    return {
        "direct": n * m * (2.5 + 0.08 * batch),
        "grid": (n + m) * (1.2 * sum(rule.sides) + 0.06 * batch * nodes),
        "log_grid": (n + m) * nodes * (2.5 + 0.08 * batch),
        "tiles": (n + m) * (150 + batch * per_point) + batch * nodes * per_node,
    }


class _Gaussian(AbstractKernel):
    """The kernel `exp(tilts[0].T + tilts[1] - |x - y|^2 / 2)` between `points = (x, y)`."""

    points: tuple[Points, Points]
    tilts: tuple[Float[Array, "1 n"], Float[Array, "1 m"]]
    weights: tuple[Array, ...] | None
    tiled: tuple[tiles.TiledPoints, ...] | None
    rule: Rule = eqx.field(static=True)

    def method(self, batch: int, *, fallback: bool = False) -> _Method:
        """The best way to sum, or the best for the few sums that underflow on the grid."""
        times = _times(self.rule, self.points[0].shape[0], self.points[1].shape[0], batch)
        # The products must repay what takes longer to compile: seconds, for tiles.
        times["log_grid"] += 5e7
        times["tiles"] += 1e9 if fallback else 5e7
        if fallback:
            del times["grid"]
        return min(times, key=times.__getitem__)

    def prepared(self) -> "_Gaussian":
        """With the work done that does not depend on the values."""
        method, weights, tiled = self.method(1), None, None
        entries = sum(points.shape[0] for points in self.points) * sum(self.rule.sides)
        if method == "grid" and entries <= STORED_ENTRIES:
            weights = tuple(quadrature.store(self.rule, p) for p in self.points)
        if method == "tiles":
            tiled = tuple(tiles.tile_points(self.rule, p) for p in self.points)
        return _Gaussian(self.points, self.tilts, weights, tiled, self.rule)

    def _multiplies(self, batch: int) -> bool:
        return self.method(batch) == "grid"

    def log_factors(self, axis: int) -> Array:
        return self.tilts[axis] + self.rule.log_weight / 2

    def log_apply(self, values: Array, transpose: bool, side: Scalar) -> Array:
        if self._multiplies(len(values)):
            return super().log_apply(values, transpose, side)
        return self.exact(values, transpose)

    def tangent(self, values: Array, moves: Array, result: Array, transpose: bool) -> Array:
        base = AbstractKernel if self._multiplies(len(values)) else AbstractLogKernel
        return base.tangent(self, values, moves, result, transpose)

    def exact(self, values: Array, transpose: bool) -> Array:
        """Every sum to the rule's relative error."""
        values += self.tilts[not transpose]
        batch = values.shape[0]
        if (method := self.method(batch)) != "grid":
            return self._in_logs(method, values, transpose) + self.tilts[transpose]
        top = jnp.max(lax.stop_gradient(values), 1, keepdims=True)
        sums = self.product(jnp.exp(values - finite_or(top)), transpose)
        small = sums < self.absolute_error(values) / float(jnp.finfo(sums.dtype).eps)
        return self.tilts[transpose] + cond(
            any_member(small & (top > -jnp.inf)),
            lambda: self._in_logs(self.method(batch, fallback=True), values, transpose),
            lambda: safe_log(sums) + (top + self.rule.log_weight),
        )

    def absolute_error(self, vectors: Array) -> float:
        return underflow_floor(vectors.shape[1] * math.prod(self.rule.sides), vectors.dtype)

    def product(self, vectors: Array, transpose: bool) -> Array:
        ends, stored = self.weights or self.points, self.weights is not None
        return quadrature.product(self.rule, ends[transpose], ends[not transpose], vectors, stored)

    def _in_logs(self, method: _Method, values: Array, transpose: bool) -> Array:
        if method == "tiles":
            ends = self.tiled or [tiles.tile_points(self.rule, p) for p in self.points]
            sums = tiles.log_product(self.rule, ends[transpose], ends[not transpose], values)
            return sums + self.rule.log_weight
        targets, sources = self.points[transpose], self.points[not transpose]
        if method == "direct":
            return _term_by_term(targets, sources, values, 0.5)
        nodes = quadrature.mesh([self.rule.nodes(side) for side in self.rule.sides], values.dtype).T
        grid = _term_by_term(nodes, sources, values, 1.0)
        return _term_by_term(targets, nodes, grid, 1.0) + self.rule.log_weight


def _term_by_term(targets: Points, sources: Points, values: Array, sharpness: float) -> Array:
    """`log sum exp(values - sharpness * |target - source|^2)` over the sources."""

    def block(targets: Points) -> Array:
        return log_matmul(values, -sharpness * squared_distances(targets, sources)).T

    rows = max(1, min(values.shape[0], 256), _BLOCK_ENTRIES // sources.shape[0])
    return map_blocks(block, targets, rows).T
