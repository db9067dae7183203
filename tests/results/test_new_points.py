"""Conditional means at points that were not in the problem."""

import jax
import numpy as np
import pytest
import scipy.special
import scipy.stats
from numpy.testing import assert_allclose

import jaxmot as jm
from tests.costs.agreement import squared_distances
from tests.differences import assert_two_derivatives, summary
from tests.oracle import Tensor, masses
from tests.problems import HALVES, SWAP

RNG = np.random.default_rng(0)
X, Y, Z, NEW = (RNG.random((count, 2)) for count in (4, 5, 3, 7))


def test_between_gaussians_the_map_has_its_closed_form():
    axis, (first, second), epsilon = np.linspace(-8, 8, 161), (0.8, 1.3), 0.5
    a, b = (
        scipy.special.softmax(-((axis - m) ** 2) / (2 * s * s))
        for m, s in ((0, first), (1, second))
    )
    solution = jm.transport(a, b, jm.Grid([axis]), epsilon=epsilon, tol=1e-10)
    covariance = np.hypot(first * second, epsilon / 4) - epsilon / 4
    points = np.array([-1.234, 0.05, 0.777])
    assert_allclose(
        solution.apply(axis, 0, 1, at=points), 1 + covariance / first**2 * points, atol=1e-5
    )


def cycle(x, y, cost=jm.PointCloud):
    costs = {
        (0, 1): cost(x, y),
        (1, 2): jm.PointCloud(y, Z),
        (2, 0): jm.PointCloud(Z, x),
        0: x[:, 0],
    }
    penalties = {
        0: jm.KL(0.25),
        1: jm.Fixed(masses(np.random.default_rng(1), 5)),
        (2, 1): jm.KL(0.1),
    }
    return jm.Problem(costs, penalties, 0.3)


@pytest.mark.parametrize(
    "cost",
    [
        jm.PointCloud,
        lambda x, y: jm.FastGauss(x, y, min_epsilon=0.3),
        lambda x, y: jm.NFFT(x, y, modes=64),
    ],
    ids=["PointCloud", "FastGauss", "NFFT"],
)
def test_on_a_cycle_it_is_the_conditional_of_the_full_tensor(cost):
    solution = jm.solve(cycle(X, Y, cost), tol=1e-5)
    potentials = {key: f for key, f in solution.potentials.items() if key != 0}
    coupling = Tensor(cycle(5 * NEW, Y)).plan(potentials).sum(1)
    assert_allclose(
        solution.apply(Z, 0, 2, at=5 * NEW), coupling @ Z / coupling.sum(1)[:, None], atol=1e-8
    )


def test_two_derivatives_in_the_old_points_and_the_new():
    def fn(x, y, new):
        solution = jm.transport(0.25, 0.2, jm.PointCloud(x, y), epsilon=0.3, tol=1e-12)
        return summary(solution.apply(x, 1, 0, at=new))

    assert_two_derivatives(fn, X, Y, NEW)


@pytest.mark.long
def test_a_batch_in_float32_and_extended_precision():
    x, y = X.astype("f"), Y.astype("f")

    def solve(epsilon):
        return jm.transport(0.25, 0.2, jm.PointCloud(x, y), epsilon=epsilon, precision="extended")

    batch = jax.vmap(solve)(np.array([0.1, 0.02], "f"))
    logs = np.asarray(batch.potentials[1])[:, None] - squared_distances(NEW, Y)[None]
    expected = scipy.special.softmax(logs / np.array([0.1, 0.02])[:, None, None], 2) @ Y
    assert_allclose(batch.apply(y, 0, 1, at=NEW), expected, atol=1e-4)


def test_what_has_no_value_at_new_points_is_named():
    solution = jm.solve(cycle(X, Y), tol=1e-5)
    for arguments, at, message in [
        ((Z, 1, 2), NEW, "no values at new points"),
        ((X, 0, 0), NEW, "not in the target"),
        ((Z, 0, 2), NEW[:, 0], "dimension 1"),
        ((Z, 0, 2), NEW * np.nan, "NaN"),
    ]:
        with pytest.raises(ValueError, match=message):
            solution.apply(*arguments, at=at)
    with pytest.raises(ValueError, match="costs on points"):
        jm.transport(HALVES, HALVES, SWAP, epsilon=1.0).apply(HALVES, 0, 1, at=[0.5])
