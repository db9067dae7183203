"""Ordinary calls at hundreds of states, in a process with JAX's defaults.

`make test` names this file, and sets `PLAIN_JAX=1`. Without it the tests would run in float64 and
with the compiler's optimisations off, which is not the code that users run.
"""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.spatial.distance import cdist
from scipy.special import xlogy

import jaxmot as jm
from tests.fuzz import sizes

RNG = np.random.default_rng(0)
X, Y, Z = (RNG.random((n, 2), np.float32) for n in (300, 420, 350))
A, B, C = (RNG.dirichlet(np.full(len(x), 4.0)) for x in (X, Y, Z))
EPSILON, TOL = 0.02, 1e-4


@pytest.fixture(autouse=True)
def with_defaults():
    is_changed = jax.config.jax_enable_x64 or jax.config.read("jax_disable_most_optimizations")
    assert not is_changed, "Run this file with `make test-defaults`."


def kernel(x, y):
    return np.exp(-cdist(x, y, "sqeuclidean") / EPSILON)


def scalings(kernel, a, b):
    """Sinkhorn's iteration in float64."""
    v = np.ones(len(b))
    for _ in range(1000):
        u = a / (kernel @ v)
        v = b / (u @ kernel)
    assert_allclose(u * (kernel @ v), a, rtol=1e-10)
    return u, v


def optimal_plan():
    u, v = scalings(kernel(X, Y), A, B)
    return u[:, None] * kernel(X, Y) * v


def assert_same_masses(found, expected):
    assert found.dtype == np.float32
    assert np.abs(np.asarray(found) - expected).sum() <= 3 * TOL


def test_uniform_measures_with_no_cost_are_independent():
    solution = jm.transport(1 / 500, 1 / 750, np.zeros((500, 750)), epsilon=1.0)
    assert solution.converged
    assert_allclose(solution.marginal(0, 1), 1 / 500 / 750, rtol=TOL)


def test_an_eager_solve_finds_the_plan_and_its_value():
    solution, plan = jm.transport(A, B, jm.PointCloud(X, Y), epsilon=EPSILON), optimal_plan()
    value = (plan * cdist(X, Y, "sqeuclidean") + EPSILON * (xlogy(plan, plan) - plan)).sum()
    assert solution.converged
    assert_same_masses(solution.marginal(0, 1), plan)
    assert_allclose(solution.objective, value, atol=TOL)


def test_a_solve_under_jit_finds_the_plan_and_the_gradient_in_the_points():
    def loss(x):
        solution = jm.transport(A, B, jm.PointCloud(x, Y), epsilon=EPSILON)
        return solution.objective, (solution.converged, solution.marginal(0, 1))

    gradient, (converged, found) = jax.jit(jax.grad(loss, has_aux=True))(X)
    plan = optimal_plan()
    assert converged
    assert_same_masses(found, plan)
    assert_same_masses(gradient, 2 * (A[:, None] * X - plan @ Y))


def test_a_chain_finds_the_marginal_between_its_ends():
    costs = {(0, 1): jm.PointCloud(X, Y), (1, 2): jm.PointCloud(Y, Z)}
    solution = jm.solve(jm.Problem(costs, {0: jm.Fixed(A), 2: jm.Fixed(C)}, EPSILON))
    u, v = scalings(kernel(X, Y) @ kernel(Y, Z), A, C)
    assert solution.converged
    assert_same_masses(solution.marginal(1), (u @ kernel(X, Y)) * (kernel(Y, Z) @ v))


@pytest.mark.parametrize("side", [65, 513])
def test_random_pairs_of_sizes_converge(side):
    seed = int(np.argmin([abs(n * m - side**2) for n, m in sizes.CORNERS]))
    for case in range(20):
        assert sizes.check(seed, case).startswith("CONVERGED")
