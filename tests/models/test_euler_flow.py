import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxmot as jm

POINTS = np.array([0.05, 0.3, 0.4, 0.7, 0.95])


def test_the_flow_is_that_of_the_full_tensor():
    def fold(x):
        return np.minimum(2 * x, 2 - 2 * x)

    flow = jm.euler_flow(POINTS, fold, epsilon=0.1, times=3, weight=2.0, tol=1e-10)
    a, b, c = np.meshgrid(POINTS, POINTS, POINTS, indexing="ij")
    plan = np.exp(-((b - a) ** 2 + (c - b) ** 2 + 2 * (c - fold(a)) ** 2) / 0.1)
    for axes in 500 * [(1, 2), (0, 2), (0, 1)]:
        plan *= 0.2 / plan.sum(axes, keepdims=True)
    assert_allclose(flow.marginal(0, 1), plan.sum(2), atol=1e-9)


@pytest.mark.parametrize(
    ("sigma", "times", "message"),
    [(POINTS, 1, "at least 2"), (POINTS, 2.5, "integer"), (np.sum, 3, "one end for each point")],
)
def test_a_wrong_structure_is_named(sigma, times, message):
    with pytest.raises(ValueError, match=message):
        jm.euler_flow(POINTS, sigma, epsilon=0.1, times=times)
