"""Kernels: costs as the iteration multiplies with them."""

import abc
import math

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from .._numerics.logdomain import finite_or, peak, shifted_log_product, underflow_floor

Inputs = Float[Array, "batch m"]
Outputs = Float[Array, "batch n"]


class AbstractKernel(eqx.Module):
    """`exp(-cost / epsilon)`, prepared once for many fast products with an absolute error."""

    @abc.abstractmethod
    def log_apply(self, values: Inputs, transpose: bool, side: Float[Array, ""]) -> Outputs:
        """Like `AbstractCost.log_apply`: an upper bound for `side = 1`, a lower one for -1.

        `side = 0` asks for an estimate between the two that is finite wherever the upper bound is.
        """

    def tangent(self, values: Inputs, moves: Inputs, result: Outputs, transpose: bool) -> Outputs:
        """The derivative along `moves` of the estimate, which is known to be `result`."""
        side = jnp.zeros((), values.dtype)
        return jax.jvp(lambda x: self.log_apply(x, transpose, side), (values,), (moves,))[1]


class AbstractTiltedKernel(AbstractKernel):
    """A linear map of numbers in [0, 1], between a factor on each input and on each output."""

    @abc.abstractmethod
    def product(self, vectors: Inputs, transpose: bool) -> Outputs: ...

    @abc.abstractmethod
    def tilt(self, axis: int) -> ArrayLike:
        """The logarithms of the factors on one node, as a row."""

    def terms(self, inputs: int) -> int:
        """How many products can underflow in one sum."""
        return inputs

    def log_apply(self, values: Inputs, transpose: bool, side: Float[Array, ""]) -> Outputs:
        values += self.tilt(not transpose)
        floor = underflow_floor(self.terms(values.shape[1]), values.dtype)
        sums = shifted_log_product(lambda x: self.product(x, transpose), values, floor, side)
        return sums + self.tilt(transpose)

    def tangent(self, values: Inputs, moves: Inputs, result: Outputs, transpose: bool) -> Outputs:
        values += self.tilt(not transpose)
        top = peak(values, 1)
        log_sums = finite_or(result, jnp.inf) - self.tilt(transpose) - top
        floor = underflow_floor(self.terms(values.shape[1]), values.dtype)
        # A sum that rests on the floor does not move.
        inverse = jnp.where(log_sums > math.log(2 * floor), jnp.exp(-log_sums), 0)
        return self.product(jnp.exp(values - top) * moves, transpose) * inverse
