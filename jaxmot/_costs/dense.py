"""A cost stored as an array."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from .._core.arrays import any_member, apply_matrix
from .._core.fused import largest
from .._core.logdomain import finite_or, peak, scale_cost
from .._core.loop import cond
from .._core.status import Condition
from .._inputs.arrays import as_cost_array
from .base import AbstractCost, Form, Scalar, Shape, sample_spread, sample_stride
from .kernel import AbstractKernel, AbstractLogKernel

# Beyond this many entries, a masked copy of the cost takes longer than its kernels to compile.
_LARGE = 2**17


class Dense(AbstractCost):
    """What a plain array becomes: one axis per node."""

    values: Float[Array, "..."]

    @property
    def shapes(self) -> tuple[Shape, ...]:
        return tuple((size,) for size in self.values.shape)

    def matrix(self, epsilon: Scalar) -> Array:
        return self.values

    @property
    def _form(self) -> Form:
        return super()._form._replace(is_plain=True)

    def input_conditions(self) -> list[Condition]:
        message = "it contains NaN or -inf. Use finite costs, and +inf to forbid an entry."
        return [(self.values > -np.inf, message)]

    @property
    def uses_guide(self) -> bool:
        return True

    def fast_kernel(self, epsilon: Scalar, guide: Array | None = None) -> AbstractLogKernel:
        kernel = self.values * (-1 / epsilon)
        # Each row and column gets a largest entry of 1, where the guide puts the mass.
        rows = peak(kernel if guide is None else kernel + guide[None], 1)
        columns = peak(kernel - rows, 0)
        return Absorbed(jnp.exp(kernel - rows - columns), rows.T, columns)

    def cost_spread(self, epsilon: Scalar) -> Scalar:
        if self.values.ndim > 2 and self.values.size > _LARGE:
            # A prime stride meets all states of every axis.
            return sample_spread(self.values.ravel()[::127])
        strides = [sample_stride(size) for size in self.values.shape]
        start = [0] * self.values.ndim
        return sample_spread(lax.slice(self.values, start, self.values.shape, strides))

    def cost_ceiling(self, epsilon: Scalar) -> Scalar:
        def allowed() -> Scalar:
            return finite_or(largest(finite_or(self.values, -jnp.inf)))

        if self.values.size <= _LARGE:
            return allowed()
        top = self.values.max()
        return cond(any_member(top == jnp.inf), allowed, lambda: top)

    def _scaled(self, factor: Scalar) -> "Dense":
        return Dense(scale_cost(self.values, factor))


class Absorbed(AbstractKernel):
    """The kernel `exp(rows)[:, None] * entries * exp(columns)`, with entries in [0, 1]."""

    entries: Float[Array, "n m"]
    rows: Float[Array, "1 n"]
    columns: Float[Array, "1 m"]

    def product(self, vectors: Array, transpose: bool) -> Array:
        return apply_matrix(self.entries, vectors, transpose)

    def log_factors(self, axis: int) -> Array:
        return self.columns if axis else self.rows


def stored(cost: AbstractCost, epsilon: Scalar) -> AbstractCost:
    """The cost as its matrix, if it has no better way to multiply."""
    return Dense(cost.matrix(epsilon).astype(epsilon.dtype)) if cost._form.is_plain else cost


def as_cost(cost: Any) -> AbstractCost:
    return cost if isinstance(cost, AbstractCost) else Dense(as_cost_array(cost, "a cost"))
