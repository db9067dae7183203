import jax
import numpy as np
import pytest
import scipy.special

import jaxmot as jm
from tests.costs import agreement
from tests.costs.agreement import log_sums, product


@pytest.mark.parametrize("shape", [(5,), (2, 7), (7, 2), (4, 3, 5)])
def test_products_are_those_of_the_matrix(shape):
    rng = np.random.default_rng(0)
    axes = [rng.random(side) for side in shape]
    points = np.stack(np.meshgrid(*axes, indexing="ij"), -1).reshape(-1, len(shape))
    matrix, values = agreement.squared_distances(points, points), agreement.log_values(len(points))
    agreement.assert_products(jm.Grid(axes), matrix, 0.1, values)


@pytest.mark.parametrize(
    ("dtype", "side", "tol"), [(np.float64, 70, 1e-11), (np.float32, 150, 2e-3)]
)
@pytest.mark.parametrize("slope", [6.0, 300.0])
def test_steep_values_and_empty_regions_keep_every_sum(dtype, side, tol, slope):
    """The gentler slope is beyond one shift and within the tiles. The steeper is beyond both."""
    x, rng = np.arange(side, dtype=dtype), np.random.default_rng(0)
    values = slope * (3 if dtype == np.float64 else 1) * x + rng.random((20, side))
    values[3], values[5, 10:40] = -np.inf, -np.inf
    found = product(jm.Grid([x]), values.astype(dtype), 4.0)
    expected = log_sums(values, -((x[:, None] - x) ** 2) / 4)
    np.testing.assert_allclose(found, expected, rtol=4 * np.finfo(dtype).eps, atol=tol)


def test_tiles_have_the_derivative_of_the_sums():
    x = np.arange(70.0)
    values = 15 * x + np.random.default_rng(0).random((4, 70))
    gradient = jax.jit(jax.grad(lambda v: product(jm.Grid([x]), v, 4.0).sum()))(values)
    shares = scipy.special.softmax(values[:, None] - (x[:, None] - x) ** 2 / 4, 2)
    np.testing.assert_allclose(gradient, shares.sum(1), atol=1e-10)
