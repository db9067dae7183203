"""A grid's kernel as one matrix product for each axis.

With three axes in float32, it has a wide form too. That halves the time of a solve which has
outgrown the plain one, such as the average of colour palettes.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from ..._core.arrays import dot
from ..._core.logdomain import bounded, finite_or, safe_log, underflow_floor
from ..kernel import AbstractKernel, AbstractLogKernel

# In float32, inputs start from the exponential of the first, and a factor ends at minus the second.
_LIFT, _DEPTH = 70.0, 80.0


def along_axes(
    multiply: Callable[[Array, Any], Array],
    values: Array,
    factors: Sequence[Any],
    sides: Sequence[int],
) -> Array:
    """Multiply each axis by its symmetric factor. Every step brings the last axis to the front."""
    batch = values.shape[0]
    for factor, side in zip(reversed(factors), reversed(sides), strict=True):
        values = multiply(values.reshape(-1, side), factor).reshape(batch, -1, side).swapaxes(1, 2)
    return values.reshape(batch, -1)


class Separable(AbstractKernel):
    """One shift serves the whole grid."""

    factors: tuple[Float[Array, "side side"], ...]
    wide: AbstractLogKernel | None

    def absolute_error(self, vectors: Array) -> float:
        return underflow_floor(len(self.factors) * vectors.shape[1], vectors.dtype)

    def product(self, vectors: Array, transpose: bool) -> Array:
        *others, last = self.factors
        if any(len(factor) > 2 * len(last) for factor in others):
            return along_axes(dot, vectors, self.factors, list(map(len, self.factors)))
        # Products from the left need no transposes, but a copy of the factor for each slice.
        result, trailing = dot(vectors.reshape(-1, len(last)), last), len(last)
        for factor in reversed(others):
            result = result.reshape(-1, len(factor), trailing)
            result = dot(jnp.broadcast_to(factor, (len(result), *factor.shape)), result)
            trailing *= len(factor)
        return result.reshape(vectors.shape)

    def _widened(self) -> AbstractLogKernel:
        return self if self.wide is None else self.wide


class ByLines(AbstractLogKernel):
    """Each line has its own shift, and uses float32's range above 1 as well as below.

    A factor has two layers: its entries above `exp(-_DEPTH)`, and the others over that number.
    """

    layers: tuple[tuple[Array, Array], ...]

    @staticmethod
    def of(logs: Sequence[Array]) -> "ByLines":
        def layers(x: Array) -> tuple[Array, Array]:
            entries = jnp.exp(jnp.where(x < -_DEPTH, x + _DEPTH, x))
            return jnp.where(x < -_DEPTH, 0, entries), jnp.where(x < -_DEPTH, entries, 0)

        return ByLines(tuple(map(layers, logs)))

    def log_apply(self, values: Array, transpose: bool, side: Array) -> Array:
        batch = len(values)
        for near, far in self.layers:
            lines = values.reshape(batch, len(near), -1)
            top = lax.stop_gradient(lines).max(1, keepdims=True)
            vectors = jnp.exp(lines - finite_or(top) + _LIFT).swapaxes(1, 2)
            sums = dot(vectors, near) + dot(vectors, far) * math.exp(-_DEPTH)
            sums = bounded(sums, underflow_floor(len(near), sums.dtype), side)
            values = safe_log(sums) - _LIFT + top.swapaxes(1, 2)
        return values.reshape(batch, -1)
