"""Smooth functions of a whole marginal."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import jaxmot as jm
from tests.differences import assert_two_derivatives, summary
from tests.oracle import Tensor, assert_optimal, masses
from tests.problems import EDGES, HALVES, SWAP

ROWS = np.random.default_rng(0).normal(size=(2, 9))
X = np.linspace(0, 1, 12)


def misfit(rows):
    return jm.Functional(lambda m: ((rows[:, : m.size] @ m.ravel() - 0.3) ** 2).sum())


def problem(graph, rows):
    rng = np.random.default_rng(3)
    costs = {edge: rng.random((3, 3)) for edge in EDGES[graph]}
    penalties = {
        0: jm.Fixed(masses(rng, 3)),
        3: [misfit(rows), jm.Box(upper=0.45)],
        (1, 2): misfit(rows),
    }
    return jm.Problem(costs, penalties, 0.3)


@pytest.mark.long
@pytest.mark.parametrize("graph", EDGES)
def test_a_convex_one_gives_cvxpys_optimum(graph):
    posed = problem(graph, ROWS)
    solution = assert_optimal(posed, lambda m: cp.sum_squares(ROWS[:, : m.size] @ m - 0.3))
    tensor = Tensor(posed)
    assert_allclose(
        solution.transport_cost, tensor.transport_cost(tensor.plan(solution.potentials))
    )
    assert solution.duality_gap < 1e-8
    assert jm.solve(posed, init=solution).steps == 1


@pytest.mark.long
@pytest.mark.parametrize("graph", EDGES)
def test_two_derivatives_in_what_it_captures(graph):
    def fn(rows):
        solution = jm.solve(problem(graph, rows), tol=1e-11)
        return summary(solution.marginal(1, 2), solution.objective)

    assert_two_derivatives(fn, ROWS)


@jax.jit
def pulled(a, weight, epsilon):
    x = X.astype(a.dtype)
    pull = jm.Functional(lambda m: weight * ((x @ m - 0.7) ** 2 + (x**2 @ m - 0.55) ** 2))
    solution = jm.transport(a, pull, (x[:, None] - x[None]) ** 2, epsilon=epsilon)
    return solution.status, solution.marginal(0, 1)


@given(st.integers(0, 2**16), st.sampled_from([1.0, 1e2, 1e4]), st.sampled_from([0.1, 3e-3]))
def test_a_stiff_one_needs_no_step_size(seed, weight, epsilon):
    a = masses(np.random.default_rng(seed), 12)
    soft = jm.Moments([X, X**2], [0.7, 0.55], weight=weight)
    posed = jm.Problem({(0, 1): (X[:, None] - X) ** 2}, {0: jm.Fixed(a), 1: soft}, epsilon)
    status, plan = pulled(a, weight, epsilon)
    assert status == jm.Status.CONVERGED
    assert_allclose(plan, Tensor(posed).optimise()[0], atol=1e-5)


@pytest.mark.long
def test_a_batch_in_float32_keeps_its_members_apart():
    a, weights = np.full(12, 1 / 12, np.float32), np.array([1, 100, np.nan], np.float32)
    status, plans = jax.vmap(pulled, (None, 0, None))(a, weights, np.float32(0.05))
    assert status.tolist() == [0, 0, jm.Status.INVALID_INPUT] and plans.dtype == np.float32
    for weight, plan in zip(weights[:2], plans, strict=False):
        assert_allclose(plan, pulled(np.full(12, 1 / 12), float(weight), 0.05)[1], atol=1e-4)


@pytest.mark.parametrize(
    ("dtype", "epsilon"),
    [(np.float32, 5e-3), pytest.param(np.float64, 1e-3, marks=pytest.mark.long)],
)
@pytest.mark.long
def test_a_group_lasso_whose_squares_underflow(dtype, epsilon):
    cost = (np.linspace(0, 1, 6)[:, None] - np.linspace(0, 1, 5)) ** 2

    def solve(weight):
        lasso = jm.Functional(lambda m: weight * jnp.linalg.norm(m.reshape(2, 3, 5), axis=1).sum())
        penalties = {0: jm.Fixed(1 / 6), 1: jm.Fixed(1 / 5), (0, 1): lasso}
        solution = jm.solve(jm.Problem({(0, 1): cost.astype(dtype)}, penalties, epsilon))
        return solution.objective, solution.status

    plan = cp.Variable((6, 5), nonneg=True)
    norms = cp.sum(cp.norm(plan[:3], axis=0) + cp.norm(plan[3:], axis=0))
    value = cp.sum(cp.multiply(cost, plan) - epsilon * (cp.entr(plan) + plan)) + 0.1 * norms
    margins = [cp.sum(plan, 1) == 1 / 6, cp.sum(plan, 0) == 1 / 5]
    expected = cp.Problem(cp.Minimize(value), margins).solve(cp.CLARABEL)
    (objective, status), slope = jax.jit(jax.value_and_grad(solve, has_aux=True))(dtype(0.1))
    assert status == jm.Status.CONVERGED
    assert_allclose(objective, expected, atol=1e-6)
    assert_allclose(slope, norms.value, rtol=1e-3)


@pytest.mark.long
def test_attraction_leaves_the_symmetric_saddle():
    solution = jm.transport(HALVES, jm.Functional(lambda m: -m @ m), 0 * SWAP, epsilon=0.5)
    # The share p solves log(p / (1 - p)) = 4 (2 p - 1).
    assert solution.converged
    assert_allclose(solution.marginal(1).max(), 0.978752, atol=1e-5)


@pytest.mark.long
def test_species_that_repel_each_other_in_a_game():
    x = np.linspace(0, 1, 3)
    near = np.exp(-((x[:, None] - x[None]) ** 2) / 0.3)
    mixing = np.kron([[1.0, 0.8], [0.8, 1.0]], near)
    game = jm.mean_field_game(
        [[0.5, 0.1, 0], [0, 0.3, 0.1]],
        jm.Grid([x]),
        times=3,
        epsilon=0.2,
        species_running=jm.Functional(lambda m: m.ravel() @ mixing @ m.ravel()),
        terminal=jm.Moments(x[None], 0.6),
    )
    tensor = Tensor(game.solution.problem)
    plan, value = tensor.optimise(lambda m: cp.quad_form(m, mixing))
    assert game.converged
    assert_allclose(game.species_density[1], tensor.marginal(plan, ("species", 1)), atol=1e-5)
    assert_allclose(game.objective, value, atol=1e-6)


def test_bad_input_is_named():
    with pytest.raises(ValueError, match="must return one number"):
        jm.transport(HALVES, jm.Functional(jnp.sin), SWAP, epsilon=1)
    soft = jm.Functional(jnp.sum)
    with pytest.raises(ValueError, match="multimarginal"):
        jm.barycenter([HALVES, soft], SWAP, epsilon=1, formulation="pairwise")
    with pytest.raises(ValueError, match="implicit derivatives only"):
        jm.transport(HALVES, soft, SWAP, epsilon=1, derivative="unrolled", max_steps=3)
