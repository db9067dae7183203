"""A user's cost that is given by its kernel, and so depends on epsilon."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxmot as jm

KERNEL = np.array([[1, 0.5], [0.5, 1]])


class Product(jm.AbstractKernel):
    entries: jax.Array

    def product(self, vectors, transpose):
        return vectors @ self.entries


class Stored(jm.AbstractCost):
    kernel: jax.Array
    shapes = (2,), (2,)

    def matrix(self, epsilon):
        return -epsilon * jnp.log(self.kernel)


class Fast(Stored):
    def fast_kernel(self, epsilon, guide=None):
        return Product(self.kernel)


class Exact(Stored):
    def log_apply(self, values, epsilon, transpose):
        return jnp.log(jnp.exp(values) @ self.kernel)


LONG = [pytest.param(x, marks=pytest.mark.long) for x in (Stored, Exact)]


@pytest.mark.parametrize("kind", [Fast, *LONG])
def test_its_transport_cost(kind):
    solution = jm.transport(0.5, 0.5, kind(KERNEL), epsilon=1.0)
    assert_allclose(solution.transport_cost, np.log(2) / 3, atol=1e-6)


@pytest.mark.long
@pytest.mark.parametrize(
    ("kind", "formulation"), [(Fast, "multimarginal"), (Exact, "multimarginal"), (Fast, "pairwise")]
)
def test_weights_in_a_barycenter_count(kind, formulation):
    found, plain = (
        jm.barycenter(np.eye(2), cost, [0.2, 0.8], epsilon=0.5, formulation=formulation)
        for cost in (kind(KERNEL), -0.5 * np.log(KERNEL))
    )
    assert_allclose(found.barycenter, plain.barycenter, atol=1e-6)
    assert_allclose(found.transport_cost, plain.transport_cost, atol=1e-6)


def test_a_cost_that_only_takes_its_dtype_from_epsilon_stays_without_a_matrix():
    class Huge(jm.AbstractCost):
        shapes = (2000,), (2000,)

        def matrix(self, epsilon):
            return jnp.ones((2000, 2000), epsilon.dtype)

        def log_apply(self, values, epsilon, transpose):
            return jnp.zeros_like(values) + jax.nn.logsumexp(values, 1)[:, None] - 1 / epsilon

    measures = np.full((2, 2000), 1 / 2000)
    result = jax.eval_shape(lambda: jm.barycenter(measures, Huge(), epsilon=1, memory_limit=2**22))
    assert result.solution.problem.shapes["barycenter"] == (2000,)
