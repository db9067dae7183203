"""A smooth cost of the difference of two points, summed by non-uniform FFTs."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from ..._core.arrays import cast, common_dtype, is_traced, on_host
from ..._core.logdomain import finite_or, log_kernel
from ..._core.status import Condition, require
from ..._inputs.labels import row_axes
from ..base import AbstractCost, Form, Scalar, Shape, sizes_of, within
from ..euclidean import STORED_ENTRIES, as_low_dimensional, as_setting, box
from ..kernel import AbstractKernel, AbstractLogKernel
from ..point_cloud import PointCloud
from ..points import Points
from . import fourier
from .fourier import Period
from .waves import Waves

Metric = str | Callable[[Array, Array], Array]

# Where `modes_for` gives up, in one, two and three dimensions.
_MOST_MODES = (2**16, 1024, 160)
_FAST_LENGTHS = [factor << power for power in range(2, 15) for factor in (4, 5, 6)]


class NFFT(AbstractCost):
    """The cost `scale * metric(x[i], y[j])` in 1 to 3 dimensions, by Fourier fast summation.

    The kernel is made periodic by a smooth blend and replaced by its Fourier series (Ba and
    Quellmalz, 2022). A product takes time linear in `n + m`, plus two FFTs. The points may lie
    anywhere, at any scale.

    The error is absolute, so sums far below the largest are lost. If that can move more than the
    solver's `tol` of the mass, the solve ends with `Status.INACCURATE`. Expect this once the
    potentials vary by more than about `10 * epsilon`, apart from a linear trend. For the squared
    distance, `FastGauss` has no such limit.

    Args:
        x: Points of the first node, `(n, d)`, or `(n,)` on a line.
        y: Points of the second node, `(m, d)` or `(m,)`.
        modes: Fourier modes along each axis: one number or one per axis, each at least 8 and
            rounded up to an even one. `NFFT.modes_for` finds how many an accuracy needs.
        metric: `"sqeuclidean"`, `"euclidean"`, or a JAX function of two points that depends only
            on their difference. It must be smooth over the differences that occur, which
            `"euclidean"` is only for clouds that lie apart.
        scale: A factor on the metric.
        boundary: The share of the period that the blend takes, between 0 and 1.
        smoothness: The periodic kernel has `smoothness - 1` continuous derivatives. By default
            this and `boundary` are chosen from `modes`.

    ```python
    import jax.numpy as jnp
    import jaxmot as jm

    x = jnp.linspace(0, 1, 1000)
    mass = jnp.full(1000, 1e-3)
    solution = jm.transport(mass, mass, jm.NFFT(x, x**2, modes=64), epsilon=0.2)
    ```
    """

    _cloud: PointCloud
    _period: Period = eqx.field(static=True)

    def __init__(
        self,
        x: Any,
        y: Any,
        *,
        modes: Any,
        metric: Metric = "sqeuclidean",
        scale: Any = 1.0,
        boundary: float | None = None,
        smoothness: int | None = None,
    ):
        self._labels = row_axes(x, y)
        x, y = as_low_dimensional(x, y, "NFFT")
        if not callable(metric) and metric not in ("sqeuclidean", "euclidean"):
            raise ValueError(
                f"NFFT cannot sum the metric {metric!r}. Pass 'sqeuclidean', 'euclidean' or a "
                "function of two points that depends only on their difference."
            )
        self._cloud = PointCloud(x, y, metric=metric, scale=scale)
        counts = as_setting(modes, "modes", axes=x.shape[1])
        if (counts < 8).any() or (counts % 1).any():
            raise ValueError(f"modes must be whole numbers of at least 8, not {modes!r}.")
        if boundary is not None:
            boundary = float(as_setting(boundary, "boundary", below=1)[0])
        if smoothness is not None and as_setting(smoothness, "smoothness", below=100)[0] % 1:
            raise ValueError(f"smoothness must be a whole number, not {smoothness!r}.")
        even = [2 * math.ceil(count / 2) for count in counts]
        self._period = Period.of(even, boundary, None if smoothness is None else int(smoothness))

    @staticmethod
    def modes_for(
        x: Any, y: Any, *, epsilon: float, tol: float | None = None, **options: Any
    ) -> int:
        """The `modes` at which the kernel's error is at most `tol` times its largest entry.

        It tries 16, 20, 24, 32, 40, 48 and so on, and measures each error. `tol` defaults to 1e-12
        in float64 and 4e-6 in float32, near the limits of the method. `options` are the other
        keywords of `NFFT`. No argument may be traced.
        """
        epsilon = float(as_setting(epsilon, "epsilon")[0])
        cost = NFFT(x, y, modes=8, **options)
        if is_traced(cost):
            raise ValueError("NFFT.modes_for needs concrete values. Call it outside jit and grad.")
        require(on_host(cost).input_conditions(), "NFFT")
        dtype = common_dtype(cost)
        default = 1e-12 if dtype == np.float64 else 4e-6
        tol = float(as_setting(default if tol is None else tol, "tol", below=1)[0])
        if tol <= (least := fourier.rounding_error(dtype)):
            raise ValueError(f"NFFT's error exceeds {least:g} in {dtype}. Pass a larger tol.")

        most, hopeless = _MOST_MODES[cost._cloud.x.shape[1] - 1], 0.0
        for modes in _FAST_LENGTHS:
            if modes > most or modes < min(hopeless, most):
                continue
            with jax.ensure_compile_time_eval():
                arguments = cast((NFFT(x, y, modes=modes, **options), epsilon), dtype)
            # A compiled function gives a number inside a caller's trace too.
            error = float(_kernel_error.lower(*arguments).compile()(*arguments))
            if error <= tol:
                return modes
            # The correct digits grow no faster than the cube of the modes.
            hopeless = modes * (math.log(tol) / math.log(min(0.1, error))) ** (1 / 3)
        raise ValueError(
            f"NFFT does not reach tol={tol:g} with {most} modes: the kernel is too narrow or not "
            "smooth. Use a larger epsilon or tol, or FastGauss for the squared distance."
        )

    @property
    def shapes(self) -> tuple[Shape, ...]:
        return self._cloud.shapes

    def matrix(self, epsilon: Scalar) -> Array:
        return self._cloud.matrix(epsilon)

    def log_apply(self, values: Array, epsilon: Scalar, transpose: bool) -> Array:
        return self._series(epsilon).log_apply(values, transpose, jnp.zeros_like(epsilon))

    def _of_differences(self, differences: Points) -> Float[Array, "count"]:
        return self._cloud._between(differences, jnp.zeros_like(differences[:1]))[:, 0]

    def input_conditions(self) -> list[Condition]:
        conditions = self._cloud.input_conditions()
        if self._cloud._function is None:
            return conditions
        cloud = cast(self, common_dtype(self))._cloud
        x, y = (points[:: max(1, points.shape[0] // 16)] for points in (cloud.x, cloud.y))
        costs = cloud._between(x, y).ravel()
        differences = (x[:, None] - y[None]).reshape(costs.size, -1)
        shifted = cloud._between(differences, jnp.zeros_like(x[:1]))[:, 0]
        slack = float(jnp.finfo(costs.dtype).eps) ** 0.7 * jnp.abs(finite_or(costs)).max()
        same = (costs == shifted) | (jnp.abs(costs - shifted) <= slack)
        message = "the metric is NaN, or not a function of x - y alone. Use PointCloud."
        return [*conditions, (same.all(), message)]

    def fast_kernel(self, epsilon: Scalar, guide: Array | None = None) -> AbstractLogKernel:
        series, modes = self._series(epsilon), self._period.modes
        if len(modes) > 1 or max(modes) > 256 or max(modes) * sum(sizes_of(self)) > STORED_ENTRIES:
            return series
        # A few modes on a line multiply faster as stored matrices than through FFTs.
        waves = tuple(Waves(max(modes), angles) for angles in series.angles)
        return dataclasses.replace(series, waves=waves)

    def _series(self, epsilon: Scalar) -> "_Series":
        x, y = self._cloud.x, self._cloud.y
        (first, x_widths), (second, y_widths) = box(x), box(y)
        reach = (x_widths + y_widths) / 2
        # Derivatives across a flat cloud, or at a single location, need cells of some width.
        natural = finite_or(lax.stop_gradient(jnp.sqrt(epsilon / jnp.abs(self._cloud.scale))), 1)
        reach = jnp.maximum(reach, jnp.where(reach.max() > 0, reach.max() / 16, natural))
        cell = reach / (jnp.asarray(self._period.reach, x.dtype) - 0.5)
        # With a sample at x = y, a peak narrower than a cell still shows in the error.
        gap = jnp.round((first - second) / cell) * cell
        x, y = x - first[None] + (first - second - gap)[None], y - second[None]

        # The cost's linear trend splits into rows and columns. Without it, clouds far apart need
        # no more range than clouds that overlap.
        steps, middle = jnp.diag(reach), (gap + x.mean(0) - y.mean(0))[None]
        rise = self._of_differences(middle + steps) - self._of_differences(middle - steps)
        slope = lax.stop_gradient(jnp.where(jnp.isfinite(rise), rise, 0) / (2 * reach * epsilon))

        def trend(points: Points) -> Array:
            return jnp.sum(points * slope[None], 1)

        def logs(offsets: Points) -> Array:
            offsets *= cell[None]
            return log_kernel(self._of_differences(gap[None] + offsets), epsilon) + trend(offsets)

        spectrum, shift, error = fourier.series(self._period, logs, x.dtype)
        to_angles = (np.pi / (cell * jnp.asarray(self._period.modes, x.dtype)))[None]
        tilts = (shift - trend(x)[None], trend(y)[None])
        return _Series((x * to_angles, y * to_angles), tilts, spectrum, error, self._period)

    @property
    def _form(self) -> Form:
        return super()._form._replace(has_exact_path=False, may_forbid=False)

    def at_points(self, axis: int, points: Points) -> AbstractCost:
        return self._cloud.at_points(axis, points)

    def self_costs(self) -> "tuple[NFFT, NFFT]":
        first, second = self._cloud.self_costs()
        return within(self, 0, _cloud=first), within(self, 1, _cloud=second)

    def _on(self, cloud: PointCloud) -> "NFFT":
        return eqx.tree_at(lambda cost: cost._cloud, self, cloud)

    def kernel_error(self, epsilon: Scalar) -> Scalar:
        # No sum is more accurate than this. How much less, the kernel's bounds show.
        error = self._series(epsilon).error
        return jnp.where(error < 0.1, error, jnp.inf)

    def cost_ceiling(self, epsilon: Scalar) -> Scalar:
        is_bounded = self._cloud._function is None
        return self._cloud.cost_ceiling(epsilon) if is_bounded else super().cost_ceiling(epsilon)

    def _scaled(self, factor: Scalar) -> "NFFT":
        return self._on(self._cloud._scaled(factor))

    def _log_slices(self, states: tuple[Array, ...], axis: int, epsilon: Scalar) -> Array:
        return self._cloud._log_slices(states, axis, epsilon)


@jax.jit
def _kernel_error(cost: NFFT, epsilon: Scalar) -> Scalar:
    return cost._series(epsilon).error


class _Series(AbstractKernel):
    """The kernel `exp(tilts[0].T + tilts[1]) * series(x - y)` between `angles = (x, y)`."""

    angles: tuple[Points, Points]
    tilts: tuple[Float[Array, "1 n"], Float[Array, "1 m"]]
    spectrum: fourier.Spectrum
    error: Scalar
    period: Period = eqx.field(static=True)
    waves: tuple[Waves, ...] | None = None

    def log_factors(self, axis: int) -> Array:
        return self.tilts[axis]

    def product(self, vectors: Array, transpose: bool) -> Array:
        return self._sums(vectors, transpose)[0]

    def absolute_error(self, vectors: Array) -> Array:
        return self.error * vectors.sum(1, keepdims=True)

    def _sums(self, vectors: Array, transpose: bool) -> tuple[Array, Array]:
        spectrum = self.spectrum.conj() if transpose else self.spectrum
        if self.waves:
            moments = self.waves[not transpose].analyse(vectors)
            sums = self.waves[transpose].synthesise(fourier.weighted(spectrum, moments))
            # The first wave is constant, which saves a pass over the vectors.
            return sums, self.error * lax.stop_gradient(moments[:, :1])
        targets, sources = self.angles[transpose], self.angles[not transpose]
        sums = fourier.product(self.period, spectrum, targets, sources, vectors)
        return sums, self.absolute_error(lax.stop_gradient(vectors))
