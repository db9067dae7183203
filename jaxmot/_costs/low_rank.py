"""A kernel given by non-negative factors."""

import math
from typing import Any

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from .._core.arrays import dot
from .._core.logdomain import (
    finite_or,
    log_matmul,
    map_blocks,
    peak,
    safe_log,
    scale_cost,
    underflow_floor,
)
from .._core.status import Condition, non_negative
from .._inputs.arrays import with_same_columns
from .._inputs.labels import row_axes
from .base import AbstractCost, Form, Scalar, Shape, sizes_of
from .kernel import AbstractKernel, AbstractLogKernel

# Entries of the largest part of the kernel that a power of it forms at a time.
_BLOCK_ENTRIES = 2**20


class LowRank(AbstractCost):
    """The kernel `left @ right.T`, which is the cost `-epsilon * log(left @ right.T)`.

    A product takes `(n + m) * rank` operations. The kernel is the same at every `epsilon`, and a
    pair where it is zero is forbidden. The cost itself has no low rank, so `transport_cost` and a
    weight on the cost, as in a multi-marginal barycenter, take `n * m * rank` operations, block
    by block.

    Args:
        left: Non-negative factors of the first node, `(n, rank)`.
        right: Non-negative factors of the second node, `(m, rank)`.

    ```python
    import jaxmot as jm

    cost = jm.LowRank([[1.0, 0.1], [0.1, 1.0]], [[1.0, 0.0], [0.5, 0.5], [0.0, 1.0]])
    solution = jm.transport([0.5, 0.5], [0.2, 0.3, 0.5], cost, epsilon=1.0)
    ```
    """

    left: Float[Array, "n rank"]
    right: Float[Array, "m rank"]

    def __init__(self, left: Any, right: Any):
        self._labels = row_axes(left, right)
        self.left, self.right = with_same_columns(left, right, "a factor of LowRank")
        first, second = self.left.shape, self.right.shape
        if len(first) != 2 or len(second) != 2 or first[1] != second[1] or 0 in first + second:
            raise ValueError(
                f"LowRank got factors of shapes {first} and {second}. "
                "Pass non-empty arrays (n, rank) and (m, rank)."
            )

    @property
    def shapes(self) -> tuple[Shape, ...]:
        return (self.left.shape[-2],), (self.right.shape[-2],)

    def _factors(self, transpose: bool) -> tuple[Array, Array]:
        return (self.right, self.left) if transpose else (self.left, self.right)

    def matrix(self, epsilon: Scalar) -> Array:
        return scale_cost(-_log_entries(self.left, self.right), epsilon)

    def log_apply(self, values: Array, epsilon: Scalar, transpose: bool) -> Array:
        outer, inner = self._factors(transpose)
        return _log_times(_log_times(values, inner.T), outer)

    def input_conditions(self) -> list[Condition]:
        return [non_negative(self.left, "left"), non_negative(self.right, "right")]

    def fast_kernel(self, epsilon: Scalar, guide: Array | None = None) -> AbstractLogKernel:
        (left, rows), (right, columns) = _normalised(self.left), _normalised(self.right)
        return _Factored((left, right), (rows.T, columns.T))

    def cost_ceiling(self, epsilon: Scalar) -> Scalar:
        least = [finite_or(safe_log(x), jnp.inf).min() for x in (self.left, self.right)]
        return -epsilon * finite_or(least[0] + least[1])

    def _scaled(self, factor: Scalar) -> AbstractCost:
        return _Power(self, factor)

    def _log_slices(self, states: tuple[Array, ...], axis: int, epsilon: Scalar) -> Array:
        given, free = self._factors(axis == 0)
        return _log_entries(given[states[0]], free)


class _Factored(AbstractKernel):
    """Factors in [0, 1], and the logarithms of what each of their rows was divided by."""

    factors: tuple[Float[Array, "n rank"], Float[Array, "m rank"]]
    peaks: tuple[Float[Array, "1 n"], Float[Array, "1 m"]]

    def product(self, vectors: Array, transpose: bool) -> Array:
        return dot(dot(vectors, self.factors[not transpose]), self.factors[transpose].T)

    def log_factors(self, axis: int) -> Array:
        return self.peaks[axis]

    def absolute_error(self, vectors: Array) -> float:
        return underflow_floor(vectors.shape[1] * self.factors[0].shape[1], vectors.dtype)


class _Power(AbstractCost):
    """A low-rank kernel to a power, entry by entry, which has full rank."""

    base: LowRank
    exponent: Scalar

    @property
    def shapes(self) -> tuple[Shape, ...]:
        return self.base.shapes

    @property
    def _form(self) -> Form:
        return super()._form._replace(is_plain=math.prod(sizes_of(self)) <= _BLOCK_ENTRIES)

    def matrix(self, epsilon: Scalar) -> Array:
        return scale_cost(self.base.matrix(epsilon), self.exponent)

    def log_apply(self, values: Array, epsilon: Scalar, transpose: bool) -> Array:
        outer, inner = self.base._factors(transpose)

        def block(rows: Array) -> Array:
            return log_matmul(values, -scale_cost(-_log_entries(rows, inner), self.exponent)).T

        return map_blocks(block, outer, max(1, _BLOCK_ENTRIES // inner.shape[0])).T

    def input_conditions(self) -> list[Condition]:
        return self.base.input_conditions()

    def cost_ceiling(self, epsilon: Scalar) -> Scalar:
        return self.exponent * self.base.cost_ceiling(epsilon)

    def _scaled(self, factor: Scalar) -> AbstractCost:
        return _Power(self.base, self.exponent * factor)

    def _log_slices(self, states: tuple[Array, ...], axis: int, epsilon: Scalar) -> Array:
        return -scale_cost(-self.base._log_slices(states, axis, epsilon), self.exponent)


def _normalised(factor: Array) -> tuple[Array, Array]:
    """The factor with a largest entry of 1 in each row, and the logarithms of the divisors."""
    top = peak(factor, 1)
    top = jnp.where(top == 0, 1, top)
    return factor / top, jnp.log(top)


def _log_times(values: Float[Array, "batch m"], factor: Float[Array, "n m"]) -> Array:
    """`log(exp(values) @ factor.T)`, with the one-sided derivative in the factor's zeros."""
    sums = log_matmul(values, safe_log(factor))
    return sums + _share(values, jnp.where(factor == 0, factor, 0), sums)


def _log_entries(left: Array, right: Array) -> Array:
    """`log(left @ right.T)`, also where the product would underflow."""
    sums = _log_times(safe_log(left), right)
    return sums + _share(safe_log(right), jnp.where(left == 0, left, 0), sums.T).T


def _share(values: Array, zeros: Array, sums: Array) -> Array:
    """What `exp(values) @ zeros.T` adds to the logarithms `sums`: nothing but derivatives."""
    shift = peak(values, 1)
    limit = math.log(jnp.finfo(values.dtype).max) / 4
    inverse = jnp.exp(jnp.minimum(shift - finite_or(sums, jnp.inf), limit))
    share = dot(jnp.exp(values - shift), zeros.T) * inverse
    return lax.log1p(share)
