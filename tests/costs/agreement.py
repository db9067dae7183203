"""Checks that a cost agrees with its matrix, written out in plain arrays."""

from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
from numpy.testing import assert_allclose

from jaxmot._costs.fast_gauss import cost as fast_gauss


def log_sums(values, log_kernel):
    return np.logaddexp.reduce(np.asarray(values)[:, None] + np.asarray(log_kernel)[None], 2)


def squared_distances(x, y):
    return ((x[:, None] - y[None]) ** 2).sum(2)


def log_values(size, batch=3, spread=3.0, seed=0):
    """Random logarithms with exact zeros, and a last row that is all zeros."""
    rng = np.random.default_rng(seed)
    values = np.where(
        rng.random((batch, size)) < 0.2, -np.inf, rng.normal(0, spread, (batch, size))
    )
    if batch > 1:
        values[-1] = -np.inf
    return values


@jax.jit(static_argnums=3)
def product(cost, values, epsilon, transpose=False):
    return cost.log_apply(values, jnp.asarray(epsilon, values.dtype), transpose)


@jax.jit(static_argnums=3)
def bounds(cost, values, epsilon, transpose=False):
    """The lower and upper bounds that the iteration works with."""
    kernel = cost.fast_kernel(jnp.asarray(epsilon, values.dtype))
    sides = jnp.array([-1, 1], values.dtype)
    return jax.lax.map(lambda side: kernel.log_apply(values, transpose, side), sides)


def assert_products(cost, matrix, epsilon, values, transpose=False, tol=1e-12):
    expected = log_sums(values, -(matrix.T if transpose else matrix) / epsilon)
    assert_allclose(product(cost, values, epsilon, transpose), expected, rtol=0, atol=tol)
    lower, upper = np.asarray(bounds(cost, values, epsilon, transpose))
    assert np.all(lower <= expected + tol) and np.all(expected <= upper + tol)


def assert_derivatives(build, matrix, parameters, values, epsilon, tol):
    """Gradients and Hessian-vector products in the parameters, the values and epsilon."""
    point = jax.tree.map(jnp.asarray, (parameters, values, epsilon))
    rng = np.random.default_rng(0)
    direction = jax.tree.map(lambda x: rng.normal(0, 0.1, x.shape), point)

    def fast(parameters, values, epsilon):
        return build(*parameters).log_apply(values, epsilon, False)

    def dense(parameters, values, epsilon):
        kernel = jnp.exp(-matrix(*parameters, epsilon) / epsilon)
        return jnp.log(jnp.exp(values) @ kernel.T)

    def derivatives(fn):
        gradient = jax.grad(lambda point: jnp.sin(fn(*point)).mean())
        return jax.tree.leaves(jax.jit(lambda p: jax.jvp(gradient, (p,), (direction,)))(point))

    for ours, expected in zip(derivatives(fast), derivatives(dense), strict=True):
        assert np.isfinite(expected).all()
        assert_allclose(ours, expected, rtol=0, atol=tol * np.abs(expected).max(initial=1e-3))


def summing_by(method):
    """Make FastGauss treat a few points as it would treat many."""
    times = {"direct": 1e9, "grid": 2.0, "log_grid": 1.0, "tiles": 2.0, method: -np.inf}
    return mock.patch.object(fast_gauss, "_times", lambda *_: dict(times))
