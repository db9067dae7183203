"""The squared distance on a product grid, whose kernel factors over the axes."""

from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..._core.paired import is_paired, paired_kernel, scaled_parts
from ..._core.status import Condition, finite, non_negative
from ..._inputs.arrays import as_array, as_scalar, warn_of_rounding
from ..base import AbstractCost, Form, Scalar, Shape, sizes_of
from ..kernel import AbstractLogKernel
from ..point_cloud import PointCloud
from ..points import Points, squared_distances, squares_in_parts
from .kernels import ByLines, Separable, along_axes
from .windows import log_product

# From this many cells on, a second kernel saves more time than it takes to compile.
_LARGE = 2**12


class Grid(AbstractCost):
    """The cost `scale * |x - y|^2` between the cells of one grid.

    Both nodes have the grid's shape, so their masses are images or volumes. A product takes
    `cells * sum(sides)` operations, and the `cells x cells` matrix is not formed.

    Args:
        axes: One vector of coordinates per dimension. They need not be evenly spaced.
        scale: A non-negative factor on the squared distance.

    ```python
    import jax.numpy as jnp
    import jaxmot as jm

    grid = jm.Grid([jnp.linspace(0, 1, 3), jnp.linspace(0, 1, 5)])
    a = jnp.zeros((3, 5)).at[0, 0].set(1.0)
    solution = jm.transport(a, jnp.full((3, 5), 1 / 15), grid, epsilon=0.05)
    ```
    """

    axes: tuple[Float[Array, "side"], ...]
    scale: Scalar

    def __init__(self, axes: Sequence[Any], *, scale: Any = 1.0):
        axes = list(axes)
        self.axes = tuple(as_array(axis, "an axis of Grid") for axis in axes)
        if not self.axes or any(axis.ndim != 1 or not axis.size for axis in self.axes):
            raise ValueError(
                "Grid needs a list with one non-empty vector of coordinates per dimension, "
                "such as Grid([x]) or Grid([x, y])."
            )
        for given, axis in zip(axes, self.axes, strict=True):
            warn_of_rounding([given], axis.dtype, "An axis of Grid")
        self.scale = as_scalar(scale, "scale")

    @property
    def shapes(self) -> tuple[Shape, ...]:
        return (tuple(axis.shape[-1] for axis in self.axes),) * 2

    def _log_factors(self, epsilon: Scalar) -> tuple[Array, ...]:
        return tuple(-((x[:, None] - x[None]) ** 2) * (self.scale / epsilon) for x in self.axes)

    def matrix(self, epsilon: Scalar) -> Array:
        return self.scale * squared_distances(centres(self), centres(self))

    def _parts(self, epsilon: Scalar) -> tuple[Array, Array]:
        return scaled_parts(*squares_in_parts(centres(self), centres(self)), self.scale)

    def log_apply(self, values: Array, epsilon: Scalar, transpose: bool) -> Array:
        def in_parts(axis: Array) -> Array:
            squares = squares_in_parts(axis[:, None], axis[:, None])
            return paired_kernel(*scaled_parts(*squares, self.scale), epsilon)

        def is_sorted(axis: Array) -> Array:
            return (axis[1:] >= axis[:-1]).all() | (axis[1:] <= axis[:-1]).all()

        kernels = map(in_parts, self.axes) if is_paired(values) else self._log_factors(epsilon)
        factors = list(zip(kernels, map(is_sorted, self.axes), strict=True))
        multiply = jax.checkpoint(lambda lines, factor: log_product(lines, *factor))
        return along_axes(multiply, values, factors, self.shapes[0])

    def input_conditions(self) -> list[Condition]:
        return [*(finite(x, "an axis") for x in self.axes), non_negative(self.scale, "scale")]

    def fast_kernel(self, epsilon: Scalar, guide: Array | None = None) -> AbstractLogKernel:
        logs = self._log_factors(epsilon)
        return Separable(tuple(map(jnp.exp, logs)), ByLines.of(logs) if self._form.widens else None)

    @property
    def _form(self) -> Form:
        widens = self.scale.dtype == np.float32 and sizes_of(self)[0] >= _LARGE
        return super()._form._replace(takes_pairs=True, widens=widens)

    def _squared_distance(self) -> tuple[Points, Points, Scalar]:
        return centres(self), centres(self), self.scale

    def at_points(self, axis: int, points: Points) -> AbstractCost:
        return PointCloud(centres(self), centres(self), scale=self.scale).at_points(axis, points)

    def self_costs(self) -> "tuple[Grid, Grid]":
        return self, self

    def cost_spread(self, epsilon: Scalar) -> Scalar:
        return self.scale * sum(2 * axis.var() for axis in self.axes)

    def cost_ceiling(self, epsilon: Scalar) -> Scalar:
        return self.scale * sum(jnp.ptp(axis) ** 2 for axis in self.axes)

    def _scaled(self, factor: Scalar) -> "Grid":
        return eqx.tree_at(lambda cost: cost.scale, self, self.scale * factor)

    def _log_slices(self, states: tuple[Array, ...], axis: int, epsilon: Scalar) -> Array:
        points = centres(self)
        return -squared_distances(points[states[0]], points) * (self.scale / epsilon)


def centres(grid: Grid) -> Points:
    """Of its cells, in flat order."""
    mesh = jnp.meshgrid(*grid.axes, indexing="ij")
    return jnp.stack([coordinate.ravel() for coordinate in mesh], 1)
