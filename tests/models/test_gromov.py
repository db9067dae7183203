"""Gromov-Wasserstein transport."""

import jax
import numpy as np
import ot
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxmot as jm
from tests.costs.agreement import squared_distances
from tests.differences import assert_two_derivatives, summary
from tests.oracle import Tensor, masses

RNG = np.random.default_rng(0)
X, Y = RNG.random((12, 2)), RNG.random((14, 3))
A, B = masses(RNG, 12), masses(RNG, 14)
FIRST, SECOND = squared_distances(X, X), squared_distances(Y, Y)
POT = {"tol": 1e-12, "numItermax": 10_000, "stopThr": 1e-13}


def distortions(first, second):
    return (first[:, None, :, None] - second[None, :, None, :]) ** 2


@pytest.mark.parametrize("skew", [0, 0.3])
def test_plain_and_asymmetric_costs_give_pots_plan(skew):
    first, second = (x + skew * np.triu(x) for x in (FIRST, SECOND))
    solution = jm.gromov_wasserstein(A, B, first, second, epsilon=0.05, tol=1e-9)
    plan = ot.gromov.entropic_gromov_wasserstein(first, second, A, B, epsilon=0.05, **POT)
    assert solution.converged
    assert_allclose(solution.marginal(0, 1), plan, atol=1e-7)
    value = np.einsum("ijkl,ij,kl", distortions(first, second), plan, plan)
    assert_allclose(solution.objective, value + 0.05 * (plan * (np.log(plan) - 1)).sum(), atol=1e-7)


def test_a_fused_problem_on_points_gives_pots_plan():
    cost, within = squared_distances(X, Y[:, :2]), (jm.PointCloud(X, X), jm.PointCloud(Y, Y))
    solution = jm.gromov_wasserstein(A, B, *within, epsilon=0.05, cost=0.3 * cost, weight=0.7)
    options = {"epsilon": 0.05, "alpha": 0.7, **POT}
    plan = ot.gromov.entropic_fused_gromov_wasserstein(cost, FIRST, SECOND, A, B, **options)
    assert_allclose(solution.marginal(0, 1), plan, atol=1e-6)
    assert_allclose(solution.transport_cost, 0.3 * (cost * plan).sum(), atol=1e-6)


@pytest.mark.parametrize("sides", [(A, B, {"mass": 0.6}), (jm.KL(A, 0.5), jm.KL(B, 0.5), {})])
@pytest.mark.long
def test_partial_and_unbalanced_plans_are_optimal_for_their_own_gradient(sides):
    solution = jm.gromov_wasserstein(*sides[:2], FIRST, SECOND, epsilon=0.05, **sides[2])
    plan = np.asarray(solution.marginal(0, 1))
    gradient = 2 * np.einsum("ijkl,kl", distortions(FIRST, SECOND), plan)
    others = {key: x for key, x in solution.problem.penalties.items() if key != (0, 1)}
    assert solution.converged
    assert_allclose(
        plan, Tensor(jm.Problem({(0, 1): gradient}, others, 0.05)).optimise()[0], atol=1e-5
    )


@jax.jit
def matched(x, y, epsilon, init=None):
    within = jm.PointCloud(x, x), jm.PointCloud(y, y)
    solution = jm.gromov_wasserstein(1 / len(x), 1 / len(y), *within, epsilon=epsilon, init=init)
    return solution.converged, solution.marginal(0, 1)


@pytest.mark.long
def test_isometric_clouds_and_symmetric_shapes_are_matched_in_a_float32_batch():
    angles, order = np.arange(12) * np.pi / 6, RNG.permutation(12)
    shapes = np.stack([X * [2, 1], np.stack([np.cos(angles), np.sin(angles)], 1)], dtype="f")
    moved = (shapes @ np.array([[0.6, 0.8], [0.8, -0.6]], "f") + 3)[:, order]
    converged, plans = jax.vmap(matched)(shapes, moved, np.array([0.003, 0.1], "f"))
    assert converged.all() and plans.dtype == np.float32
    assert np.asarray(plans[0]).argmax(0).tolist() == order.tolist()
    partners = moved[1][np.asarray(plans[1]).argmax(1)]
    assert plans[1].max() > 0.05
    assert_allclose(*(squared_distances(x, x) for x in (partners, shapes[1])), atol=1e-4)


def test_a_coupling_chooses_among_the_symmetries():
    line = np.abs(np.arange(12.0)[:, None] - np.arange(12.0)) / 4
    for start in (np.eye(12), np.eye(12)[::-1]):
        solution = jm.gromov_wasserstein(1 / 12, 1 / 12, line, line, epsilon=0.05, init=start / 12)
        assert (np.asarray(solution.marginal(0, 1)).argmax(1) == start.argmax(1)).all()


@pytest.mark.long
def test_two_derivatives_on_a_chain_of_shapes():
    def fn(x, first, weight):
        cloud = jm.PointCloud(x, x)
        pairs = {(0, 1): jm.Gromov(cloud, first, weight), (1, 2): jm.Gromov(first, FIRST[:3, :3])}
        solution = jm.solve(jm.Problem({}, {0: jm.Fixed(A[:7]), **pairs}, 0.3), tol=1e-11)
        return summary(solution.marginal(0, 1), solution.objective)

    assert_two_derivatives(fn, X[:7, :1], SECOND[:3, :3], 0.8)


def test_labelled_inner_costs_are_aligned():
    names = list("abc")
    inner = pd.DataFrame(FIRST[:3, :3], names, names)
    mass = pd.Series([0.2, 0.3, 0.5], names)
    penalties = {0: jm.Fixed(mass[::-1]), (0, 1): jm.Gromov(inner[names[::-1]], SECOND)}
    problem = jm.Problem({}, penalties, 1.0)
    assert_allclose(problem.penalties[0, 1].cost_a, FIRST[2::-1, 2::-1])


def test_bad_input_is_named():
    with pytest.raises(ValueError, match="must be square"):
        jm.Gromov(jm.PointCloud(X, X[:3]), SECOND)
    with pytest.raises(ValueError, match="acts on 2 nodes"):
        jm.Problem({}, {0: jm.Gromov(FIRST, SECOND)}, 1.0)
    with pytest.raises(ValueError, match="cost_b contains NaN or infinity"):
        jm.gromov_wasserstein(A, B, FIRST, SECOND + np.inf, epsilon=1)
    with pytest.raises(ValueError, match="Pass a coupling"):
        jm.gromov_wasserstein(A, B, FIRST, SECOND, epsilon=1, init=np.ones((14, 12)))


@pytest.mark.long
@pytest.mark.parametrize("mass", [0.9, 0.99])
def test_a_partial_match_that_must_take_in_far_outliers_converges(mass):
    rng = np.random.default_rng(1)
    x = rng.random((30, 2))
    y = np.r_[x[:20], rng.random((10, 2)) + 2]
    first, second, even = *(squared_distances(z, z) ** 0.5 for z in (x, y)), np.full(30, 1 / 30)
    solution = jm.gromov_wasserstein(even, even, first, second, epsilon=0.005, mass=mass)
    assert solution.converged
    # The plan solves the convex problem whose cost is the gradient at the plan.
    plan = np.asarray(solution.marginal(0, 1))
    slopes = 2 * np.einsum("ijkl,kl", distortions(first, second), plan)
    penalties = {0: jm.Box(upper=even), 1: jm.Box(upper=even), (): jm.Fixed(mass)}
    expected = Tensor(jm.Problem({(0, 1): slopes}, penalties, 0.005)).optimise()[0]
    assert_allclose(plan, expected, atol=1e-5)
