"""Constraints on linear functions of a marginal."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import jaxmot as jm
from tests.differences import assert_two_derivatives, summary
from tests.oracle import Tensor, assert_optimal, masses
from tests.problems import EDGES
from tests.programmes import optimum

X = np.linspace(-1, 1, 9)


def mixed(graph, features, targets, weight):
    """Equalities, bounds and soft targets; on nodes and pairs; alone and in lists."""
    rng = np.random.default_rng(0)
    penalties = {
        0: jm.Fixed(masses(rng, 3)),
        3: [jm.Moments(features[0], targets[0]), jm.Box(upper=0.6), jm.KL(masses(rng, 3), 0.2)],
        (2, 1): jm.Moments(features[1], lower=targets[1], upper=targets[1] + jnp.array([0.05, 9])),
        (1, 0): jm.Moments(features[2], targets[2], weight=weight, given=0),
    }
    return jm.Problem({edge: rng.random((3, 3)) for edge in EDGES[graph]}, penalties, 0.3)


RNG = np.random.default_rng(1)
FEATURES = [np.array([[-1.0, 0.2, 1.0]]), RNG.normal(size=(2, 3, 3)), RNG.normal(size=(2, 3, 3))]
TARGETS = [np.array([0.3]), np.array([-0.4, -2.0]), RNG.normal(0, 0.05, (2, 3))]


@pytest.mark.long
@pytest.mark.parametrize(
    ("graph", "solver"), [("tree", jm.Sinkhorn()), ("cycle", jm.Sinkhorn()), ("tree", jm.Newton())]
)
def test_the_optimum_is_cvxpys(graph, solver):
    assert_optimal(mixed(graph, FEATURES, TARGETS, np.array([3.0, np.inf])[:1]), solver=solver)


@pytest.mark.long
@pytest.mark.parametrize("graph", EDGES)
def test_two_derivatives_in_features_targets_and_weights(graph):
    def fn(*parameters):
        solution = jm.solve(mixed(graph, *parameters), tol=1e-12)
        return summary(solution.marginal(1, 2), solution.objective)

    assert_two_derivatives(fn, FEATURES, TARGETS, 3.0)


@jax.jit
def most_even(features, lower, upper, epsilon=1.0):
    penalties = {0: jm.Moments(features, lower=lower, upper=upper), (): jm.Fixed(1)}
    cost = np.cos(3 * X).astype(features.dtype)
    solution = jm.solve(jm.Problem({0: cost}, penalties, epsilon), max_steps=500)
    return solution.status, solution.marginal(0)


@given(st.integers(0, 2**16), st.sampled_from([1.0, 1e-3]))
def test_dependent_and_badly_scaled_features_give_the_plan_of_plain_ones(seed, epsilon):
    rng = np.random.default_rng(seed)
    plain, law = np.stack([X, X**2, 0 * X, 0 * X]), masses(rng, 9)
    mixing = rng.normal(size=(4, 4)) * 10 ** rng.uniform(-6, 6, (4, 1))
    scaled = mixing @ (plain + rng.choice([0, 100], (4, 1)))
    status, expected = most_even(plain, plain @ law, plain @ law, epsilon)
    assert status == jm.Status.CONVERGED and np.abs(plain @ (expected - law)).max() < 1e-5
    status, found = most_even(scaled, scaled @ law, scaled @ law, epsilon)
    assert status == jm.Status.CONVERGED
    assert_allclose(found, expected, atol=1e-5)


@pytest.mark.long
def test_a_batch_in_float32_keeps_its_members_apart():
    features = np.stack([2000 + 10 * X, X, X**2]).astype(np.float32)
    lower = np.array([[2003, -1, 0], [2003, 0.5, 0], [2011, -1, 0], [np.nan, 0, 0]], np.float32)
    upper = np.array([[2003, 1, 0.2], [2003, 0.5, 1], [2012, 1, 1], [1, 1, 1]], np.float32)
    status, found = jax.vmap(most_even, (None, 0, 0))(features, lower, upper)
    kinds = jm.Status.CONVERGED, jm.Status.INFEASIBLE, jm.Status.INFEASIBLE, jm.Status.INVALID_INPUT
    assert status.tolist() == list(kinds) and found.dtype == np.float32
    assert_allclose(np.stack([X, X**2]) @ np.asarray(found[0]), [0.3, 0.2], atol=2e-4)


def cells(low, high, count):
    return low + (high - low) * (np.arange(count) + 0.5) / count


def martingale(x, y, epsilon, **options):
    moves = y[None] - x[:, None]
    penalties = {0: jm.Fixed(1 / len(x)), 1: jm.Fixed(1 / len(y))}
    penalties[0, 1] = jm.Moments(moves[None], 0.0, given=0)
    return jm.solve(jm.Problem({(0, 1): -np.abs(moves)}, penalties, epsilon), **options)


@pytest.mark.long
def test_the_largest_mean_move_of_a_martingale_approaches_one():
    x, y = cells(1, 3, 20), cells(0, 4, 40)
    solutions = [martingale(x, y, epsilon) for epsilon in (0.1, 0.01, 0.001)]
    gaps = [1 + float(solution.transport_cost) for solution in solutions]
    assert gaps[0] > gaps[1] > gaps[2] > -1e-5 and gaps[2] < 2e-3
    assert_allclose(solutions[-1].apply(y, 0, 1), x, atol=1e-4)


@pytest.mark.parametrize("ends", [(1.2, 2.8), (0.1, 4.1), (1.01, 2.99), (0.001, 4.001)])
def test_laws_out_of_convex_order_never_converge(ends):
    with pytest.warns(RuntimeWarning):
        solution = martingale(cells(1, 3, 20), cells(*ends, 40), 0.1, max_steps=1000)
    assert not solution.converged and "the sum of feature 0, given state" in solution.explain()
    assert solution.status == jm.Status.INFEASIBLE or ends[0] in (1.01, 0.001)


@pytest.mark.long
def test_a_long_martingale_is_rolled_and_its_variance_adds_up():
    moves = X[None] - X[:, None]
    penalties = {(t, t + 1): jm.Moments(moves[None], 0.0, given=t) for t in range(13)}
    costs = dict.fromkeys(penalties, (40 * moves**2).astype(np.float32))
    problem = jm.Problem(costs, {0: jm.Fixed(np.eye(9)[4]), **penalties}, 1.0)
    solution = jm.solve(jax.tree.map(lambda x: x.astype(np.float32), problem))
    assert solution.converged
    assert_allclose(
        solution.marginal(13) @ X.astype("f") ** 2, solution.transport_cost / 40, rtol=2e-3
    )


@pytest.mark.parametrize(("mean", "words"), [(70, "at most 65"), (10, "at least 18")])
def test_the_sum_that_is_out_of_reach_is_blamed_alone(mean, words):
    age, female, urban = np.linspace(18, 65, 9), np.arange(9) % 2, np.arange(9) % 3 == 0
    penalties = {0: jm.Moments([age, female, urban], [mean, 0.5, 0.3]), (): jm.Fixed(1)}
    with pytest.warns(RuntimeWarning, match=f"feature 0 is {words} .* cannot be {mean}") as caught:
        jm.solve(jm.Problem({0: 0 * X}, penalties, 1.0))
    assert str(caught[0].message).count("feature") == 1


def raking(seed, dtype):
    """Units in six groups of eight classes, and the totals of weights that span five orders."""
    rng = np.random.default_rng(seed)
    rarity = 10.0 ** -np.linspace(0, 5, 8)
    classes = rng.integers(0, 8, (6, 1500))
    is_rare = np.arange(6)[:, None] == rng.integers(0, 6, (1, 1500))
    classes = np.where(is_rare, classes, classes % 2)
    features = (classes[:, None] == np.arange(8)[None, :, None]).reshape(48, -1)
    weights = 1e4 * rarity[classes.max(0)] * rng.uniform(0.5, 2, 1500)
    return features.astype(dtype), (features @ weights).astype(dtype), weights.astype(dtype)


@pytest.mark.parametrize("dtype", [np.float32, pytest.param(np.float64, marks=pytest.mark.long)])
@pytest.mark.long
def test_entry_tol_holds_each_sum_however_small(dtype):
    features, totals, weights = raking(1, dtype)
    penalties = [jm.Moments(features, totals), jm.Box(weights / 1.5, weights * 1.5)]
    problem = jm.Problem({0: np.zeros(1500, dtype)}, {0: penalties}, 1.0)
    solution = jm.solve(problem, tol=1e-4, entry_tol=1e-4)
    assert solution.converged
    assert_allclose(features @ np.asarray(solution.marginal(0), float), totals, rtol=1e-4)


def test_labelled_features_are_aligned():
    features = pd.DataFrame([[1.0, 0.0]], index=["share"], columns=["b", "a"])
    cost = pd.Series([0.0, 0.0], ["a", "b"])
    problem = jm.Problem({0: cost}, {0: jm.Moments(features, pd.Series({"share": 3.0}))}, 1.0)
    assert_allclose(Tensor(problem).optimise()[0], [1, 3], atol=1e-5)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: jm.Moments(X[None]), "either a target"),
        (lambda: jm.Moments(X[None], 0, upper=1.0), "either a target"),
        (lambda: jm.Moments(X, 0), r"features\[None\]"),
        (lambda: jm.Moments(X[None, :4], 0), "does not broadcast"),
        (lambda: jm.Moments(X[None], [0, 1]), "its sums have"),
        (lambda: jm.Moments(X[None], 0, given=1), "a node of its scope"),
        (lambda: jm.Moments(X[None], lower=1, upper=0), "above the upper"),
        (lambda: jm.Moments(X[None], 0, weight=-1), "weight is negative"),
    ],
)
def test_bad_input_is_named(make, message):
    with pytest.raises(ValueError, match=message):
        jm.Problem({0: X}, {0: make()}, 1.0)


STRIKES = np.linspace(-0.9, 0.9, 8)[:, None]
OPTIONS = np.maximum(np.concatenate([X - STRIKES, STRIKES - X]), 0)


@pytest.mark.long
@pytest.mark.parametrize(("dtype", "tol"), [("float64", 1e-5), ("float32", 2e-3)])
def test_many_bounds_that_depend_on_each_other_give_cvxpys_plan(dtype, tol):
    for seed in range(12):
        rng = np.random.default_rng(seed)
        sums, epsilon = OPTIONS @ masses(rng, 9), rng.choice([1.0, 0.03])
        lower, upper = sums + [[-0.02], [0.02]] * rng.random((2, 16))
        lower[rng.random(16) < 0.2], upper[rng.random(16) < 0.2] = -np.inf, np.inf
        lower[3] = upper[3] = sums[3]
        penalties = {0: jm.Moments(OPTIONS, lower=lower, upper=upper), (): jm.Fixed(1)}
        expected, _ = Tensor(jm.Problem({0: np.cos(3 * X)}, penalties, epsilon)).optimise()
        inputs = [np.asarray(x, dtype) for x in (OPTIONS, lower, upper, epsilon)]
        status, found = most_even(*inputs)
        assert status == jm.Status.CONVERGED
        assert_allclose(found, expected, atol=tol)
    # The dearest call is now worth less than a cheaper one.
    inputs[1][5], inputs[2][4], inputs[2][5] = sums[3], sums[4], 9
    assert most_even(*inputs)[0] != jm.Status.CONVERGED


@pytest.mark.full
def test_quotes_at_two_dates_bound_a_price_as_the_linear_programme_does():
    laws, moves = np.exp(-(X**2) / [[0.2], [0.5]]), X - X[:, None]
    sums = (laws / laws.sum(1, keepdims=True)) @ OPTIONS.T
    penalties = {t: jm.Moments(OPTIONS, lower=x - 0.01, upper=x + 0.01) for t, x in enumerate(sums)}
    penalties |= {(): jm.Fixed(1.0), (0, 1): jm.Moments(moves[None], 0.0, given=0)}
    problem = jm.Problem({(0, 1): -np.abs(moves)}, penalties, 0)
    solution = jm.solve(problem, jm.Newton(), max_steps=400)
    assert solution.converged and solution.lower_bound <= optimum(problem)
    assert_allclose(solution.objective, optimum(problem), rtol=1e-4)
