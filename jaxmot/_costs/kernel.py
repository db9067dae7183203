"""Kernels: costs as the iteration multiplies with them."""

import abc
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Float

from .._core.fused import largest
from .._core.logdomain import bounded, finite_or, peak, safe_log, underflow_floor
from .._core.paired import below, is_paired, joined, paired

Inputs = Float[Array, "batch m"]
Outputs = Float[Array, "batch n"]


class AbstractLogKernel(eqx.Module):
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

    def _widened(self) -> "AbstractLogKernel":
        """The form with more range, if its cost has one."""
        return self


class AbstractKernel(AbstractLogKernel):
    """The base class of what a cost's `fast_kernel` returns: `exp(-cost / epsilon)` as a product.

    The kernel is `exp(log_factors(0).T) * A * exp(log_factors(1))`, where the entries of the matrix
    `A` lie in [0, 1]. A subclass defines `product`, which multiplies with `A`.

    ```python
    import jax
    import jax.numpy as jnp
    import jaxmot as jm

    class Mix(jm.AbstractKernel):
        rate: jax.Array

        def product(self, vectors, transpose):
            return (1 - self.rate) * vectors + self.rate * vectors.sum(1, keepdims=True)

    class Hamming(jm.AbstractCost):
        shapes = (100,), (100,)

        def matrix(self, epsilon):
            return 1 - jnp.eye(100)

        def fast_kernel(self, epsilon, guide=None):
            return Mix(jnp.exp(-1 / epsilon))

    solution = jm.transport(jnp.arange(100.0), 49.5, Hamming(), epsilon=0.5)
    ```
    """

    @abc.abstractmethod
    def product(self, vectors: Inputs, transpose: bool) -> Outputs:
        """`vectors @ A.T`, or `vectors @ A` if `transpose`. It must be linear in `vectors`."""

    def log_factors(self, axis: int) -> ArrayLike:
        """The logarithms of the factors on node 0 or 1 of the scope, as a row `(1, size)`."""
        return 0.0

    def absolute_error(self, vectors: Inputs) -> ArrayLike:
        """A bound on the error of each sum for `vectors` in [0, 1].

        The default covers only underflow. A product that subtracts, as an FFT does, must override
        it: the solver relies on this bound.
        """
        return underflow_floor(vectors.shape[1], vectors.dtype)

    def log_apply(self, values: Inputs, transpose: bool, side: Float[Array, ""]) -> Outputs:
        if is_paired(values):
            factors = self.log_factors(not transpose)
            top = jnp.ceil(peak(joined(values) + factors, 1))
            sums, floor = self._sums(jnp.exp(below(values, top - factors)), transpose)
            return paired(safe_log(bounded(sums, floor, side)), top + self.log_factors(transpose))
        values += self.log_factors(not transpose)
        top = largest(lax.stop_gradient(values), 1)[:, None]
        sums, floor = self._sums(jnp.exp(values - finite_or(top)), transpose)
        return safe_log(bounded(sums, floor, side)) + top + self.log_factors(transpose)

    def _sums(self, vectors: Inputs, transpose: bool) -> tuple[Outputs, ArrayLike]:
        """The product, and its absolute error."""
        return self.product(vectors, transpose), self.absolute_error(lax.stop_gradient(vectors))

    def _multiplies(self, batch: int) -> bool:
        """Whether this many vectors can be summed without taking their logarithms."""
        return True

    def tangent(self, values: Inputs, moves: Inputs, result: Outputs, transpose: bool) -> Outputs:
        before, after = tangent_factors(self, values, result, transpose)
        return self.product(before * moves, transpose) * after


def tangent_factors(
    kernel: AbstractKernel, values: Inputs, result: Outputs, transpose: bool
) -> tuple[Inputs, Outputs]:
    """The derivative is the product of the moves times the first, times the second."""
    values += kernel.log_factors(not transpose)
    top = peak(values, 1)
    log_sums = finite_or(result, jnp.inf) - kernel.log_factors(transpose) - top
    vectors = jnp.exp(values - top)
    floor = kernel.absolute_error(vectors)
    # A sum that rests on the floor does not move.
    return vectors, jnp.where(log_sums > jnp.log(2 * floor), jnp.exp(-log_sums), 0)


def linear_sums(
    kernel: AbstractLogKernel | None, batch: int
) -> Callable[[Inputs, bool], tuple[Outputs, ArrayLike]] | None:
    """The product with so many vectors and its absolute error, if it takes no logarithms."""
    return (
        kernel._sums if isinstance(kernel, AbstractKernel) and kernel._multiplies(batch) else None
    )


def widened(kernel: AbstractLogKernel) -> AbstractLogKernel:
    return kernel._widened()
