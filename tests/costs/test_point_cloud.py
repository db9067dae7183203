"""In many dimensions distances come from a matrix product, and lose nothing by it."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxmot as jm
from tests.oracle import Tensor, masses

RNG = np.random.default_rng(0)
X, Y = RNG.normal(size=(2, 6, 20)).astype(np.float32)
CLUSTERS = np.float32(300) * (np.arange(6, dtype=np.float32)[:, None] % 2)
CLOUDS = {
    "spread": (X, Y),
    "far off": (X + np.float32(1e4), Y + np.float32(1e4)),
    "the same": (X, X),
    "close": (X, X + Y / np.float32(1e3)),
    "twins": (X, X[[0, 0, 1, 1, 2, 2]]),
    "far clusters": (X + CLUSTERS, Y + CLUSTERS),
}


@jax.jit(static_argnums=0)
def matrix_and_gradient(metric, x, y, epsilon):
    def total(x):
        matrix = jm.PointCloud(x, y, metric=metric).matrix(epsilon)
        return jax.numpy.trace(matrix), matrix

    return jax.grad(total, has_aux=True)(x)


@pytest.mark.parametrize("metric", ["sqeuclidean", "euclidean"])
@pytest.mark.parametrize("name", CLOUDS)
@pytest.mark.parametrize("epsilon", [1e-6, 2.0])
def test_distances_and_gradients_are_those_of_differences(metric, name, epsilon):
    x, y = CLOUDS[name]
    differences = x.astype(float)[:, None] - y
    expected, slope = (differences**2).sum(2), 2 * differences[range(6), range(6)]
    if metric == "euclidean":
        expected = np.sqrt(expected)
        slope /= 2 * np.maximum(np.diagonal(expected), 1e-30)[:, None]
    gradient, matrix = matrix_and_gradient(metric, x, y, np.float32(epsilon))
    assert_allclose(matrix, expected, rtol=5e-6, atol=3e-5 * epsilon * (metric == "sqeuclidean"))
    assert_allclose(gradient, slope, rtol=1e-5, atol=1e-5)


@pytest.mark.long
def test_a_cloud_that_is_too_large_to_store_is_taken_in_blocks():
    x, y, a, b = RNG.random((70, 10)), RNG.random((90, 10)), masses(RNG, 70), masses(RNG, 90)

    def solve(x):
        return jm.transport(a, b, jm.PointCloud(x, y), epsilon=0.3, memory_limit=8 * 70 * 45)

    plan = Tensor(solve(x).problem).scale()
    gradient = jax.jit(jax.grad(lambda x: solve(x).objective)).lower(x).compile()
    assert "70,90]" not in gradient.as_text()
    assert_allclose(gradient(x), 2 * (a[:, None] * x - plan @ y), atol=1e-6)
