"""The squared distance on a product grid, whose kernel factors over the axes."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._core.arrays import dot
from .._core.inputs import as_array, as_scalar, warn_of_rounding
from .._core.logdomain import log_matmul, underflow_floor
from .._core.status import Condition, finite, non_negative
from .base import AbstractCost, Scalar, Shape
from .kernel import AbstractKernel, AbstractLogKernel
from .points import Points, squared_distances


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

    def _points(self) -> Points:
        mesh = jnp.meshgrid(*self.axes, indexing="ij")
        return jnp.stack([coordinate.ravel() for coordinate in mesh], 1)

    def _log_factors(self, epsilon: Scalar) -> tuple[Array, ...]:
        return tuple(-((x[:, None] - x[None]) ** 2) * (self.scale / epsilon) for x in self.axes)

    def matrix(self, epsilon: Scalar) -> Array:
        return self.scale * squared_distances(self._points(), self._points())

    def log_apply(self, values: Array, epsilon: Scalar, transpose: bool) -> Array:
        multiply = jax.checkpoint(functools.partial(log_matmul, is_smooth=True))
        return _along_axes(multiply, values, self._log_factors(epsilon))

    def _conditions(self) -> list[Condition]:
        return [*(finite(x, "an axis") for x in self.axes), non_negative(self.scale, "scale")]

    def fast_kernel(self, epsilon: Scalar, guide: Array | None = None) -> AbstractLogKernel:
        return _Separable(tuple(jnp.exp(factor) for factor in self._log_factors(epsilon)))

    def _self_costs(self) -> "tuple[Grid, Grid]":
        return self, self

    def cost_spread(self, epsilon: Scalar) -> Scalar:
        return self.scale * sum(2 * axis.var() for axis in self.axes)

    def _ceiling(self, epsilon: Scalar) -> Scalar:
        return self.scale * sum(jnp.ptp(axis) ** 2 for axis in self.axes)

    def _scaled(self, factor: Scalar) -> "Grid":
        return eqx.tree_at(lambda cost: cost.scale, self, self.scale * factor)

    def _log_slices(self, states: tuple[Array, ...], axis: int, epsilon: Scalar) -> Array:
        points = self._points()
        return -squared_distances(points[states[0]], points) * (self.scale / epsilon)


class _Separable(AbstractKernel):
    factors: tuple[Float[Array, "side side"], ...]

    def absolute_error(self, vectors: Array) -> float:
        return underflow_floor(len(self.factors) * vectors.shape[1], vectors.dtype)

    def product(self, vectors: Array, transpose: bool) -> Array:
        *others, last = self.factors
        if any(len(factor) > 2 * len(last) for factor in others):
            return _along_axes(dot, vectors, self.factors)
        # Products from the left need no transposes, but a copy of the factor for each slice.
        result, trailing = dot(vectors.reshape(-1, len(last)), last), len(last)
        for factor in reversed(others):
            result = result.reshape(-1, len(factor), trailing)
            result = dot(jnp.broadcast_to(factor, (len(result), *factor.shape)), result)
            trailing *= len(factor)
        return result.reshape(vectors.shape)


def _along_axes(
    multiply: Callable[[Array, Array], Array],
    values: Float[Array, "batch cells"],
    factors: tuple[Array, ...],
) -> Float[Array, "batch cells"]:
    """Multiply each axis by its symmetric factor. Every step brings the last axis to the front."""
    batch = values.shape[0]
    for factor in reversed(factors):
        side = factor.shape[0]
        values = multiply(values.reshape(-1, side), factor).reshape(batch, -1, side).swapaxes(1, 2)
    return values.reshape(batch, -1)
