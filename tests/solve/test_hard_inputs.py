"""Inputs on which transport solvers commonly fail, and how failures are told apart."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxmot as jm
from tests.oracle import Tensor, masses
from tests.problems import HALVES, SWAP

LINE = (np.arange(3.0)[:, None] - np.arange(3.0)) ** 2
SOLVERS = [
    jm.Sinkhorn(),
    jm.Sinkhorn(acceleration=None),
    jm.Sinkhorn(schedule="greedy"),
    jm.Newton(),
]


def single(*arrays):
    return [np.asarray(x, np.float32) for x in arrays]


def test_the_values_are_the_documented_ones():
    solution = jm.transport(HALVES, HALVES, SWAP, epsilon=1.0)
    assert_allclose([solution.transport_cost, solution.objective], [0.268941, -2.006409], atol=1e-6)


@pytest.mark.parametrize("solver", SOLVERS)
def test_empty_bins_give_the_plan_without_them(solver):
    a, b = [0, 0.4, 0.6], [0.5, 0.5, 0]
    plan = jm.transport(a, b, LINE, epsilon=0.05, solver=solver, tol=1e-9).marginal(0, 1)
    smaller = jm.Problem({(0, 1): LINE[1:, :2]}, {0: jm.Fixed(a[1:]), 1: jm.Fixed(b[:2])}, 0.05)
    assert not plan[0].any() and not plan[:, 2].any()
    assert_allclose(plan[1:, :2], Tensor(smaller).scale(), atol=1e-8)


@pytest.mark.parametrize("solver", SOLVERS)
def test_a_tiny_mass_with_nowhere_to_go_is_infeasible(solver):
    a, b, forbidden = [0, 4e-10, 6e-10], [5e-10, 5e-10, 0], LINE + np.inf
    with pytest.warns(RuntimeWarning, match="INFEASIBLE"):
        jm.transport(a, b, forbidden, epsilon=0.05, solver=solver, tol=1e-6)


def test_one_hot_masses_in_float32():
    solution = jm.transport(*single([0, 0, 1], [1, 0, 0], LINE), epsilon=0.05)
    assert solution.converged and solution.transport_cost.dtype == np.float32
    assert_allclose(solution.transport_cost, 4, rtol=1e-5)


def test_empty_cells_on_a_grid_in_float32():
    a, b = np.random.default_rng(0).random((2, 3, 4))
    a[0, 1] = b[2, 3] = 0
    grid = jm.Grid(single(np.linspace(0, 1, 3), np.linspace(0, 1, 4)))
    solution = jm.transport(*single(a / a.sum(), b / b.sum()), grid, epsilon=0.05)
    plan, expected = (
        solution.marginal(0, 1),
        jm.Problem({(0, 1): grid}, {0: jm.Fixed(a / a.sum()), 1: jm.Fixed(b / b.sum())}, 0.05),
    )
    assert solution.converged and plan.shape == (3, 4, 3, 4)
    assert_allclose(plan.reshape(12, 12), Tensor(expected).scale(), atol=1e-4)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_a_kernel_that_underflows_everywhere(dtype):
    solution = jm.transport(*(x.astype(dtype) for x in (HALVES, HALVES, SWAP + 5)), epsilon=1e-3)
    assert solution.converged
    assert_allclose(solution.transport_cost, 5, rtol=1e-6)
    assert_allclose(solution.objective, 5 + 1e-3 * (np.log(0.5) - 1), rtol=1e-6)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_partial_transport_at_large_costs(dtype):
    box = jm.Box(upper=HALVES.astype(dtype))
    costs, penalties = {(0, 1): (SWAP + 200).astype(dtype)}, {0: box, 1: box, (): jm.Fixed(0.2)}
    solution = jm.solve(jm.Problem(costs, penalties, 0.1))
    assert solution.converged
    assert_allclose(solution.marginal(0, 1), 0.1 * np.eye(2), atol=1e-5)


@pytest.mark.parametrize("solver", SOLVERS)
def test_forbidden_pairs_get_no_mass_or_make_the_problem_infeasible(solver):
    cost = np.array([[0, np.inf], [1, 0]])
    solution = jm.transport([0.3, 0.7], [0.6, 0.4], cost, epsilon=0.1, solver=solver)
    assert solution.marginal(0, 1)[0, 1] == 0
    assert_allclose(solution.marginal(0, 1), [[0.3, 0], [0.3, 0.4]], atol=2e-6)
    assert_allclose(solution.transport_cost, 0.3, atol=2e-6)
    with pytest.warns(RuntimeWarning, match="INFEASIBLE"):
        solution = jm.transport([0.7, 0.3], [0.6, 0.4], cost, epsilon=0.1, solver=solver)
    assert np.isnan(solution.marginal(0, 1)).all()


@pytest.mark.parametrize(
    "penalties",
    [
        {0: jm.Fixed(HALVES), 1: jm.Box(upper=[0.4, 0.5])},
        {0: jm.Fixed(HALVES), (0, 1): jm.Fixed([[0.1, 0.2], [0.3, 0.4]])},
        {0: jm.Box(upper=[0.1, 9]), (0, 1): jm.Box(lower=[[0.1, 0.1], [0, 0]])},
        {0: [jm.Box(lower=[1, 0]), jm.Shortfall([0.5, 9], 1)]},
    ],
)
def test_constraints_that_cannot_be_met_are_proven_so(penalties):
    with pytest.raises(RuntimeError, match="INFEASIBLE"):
        jm.solve(jm.Problem({(0, 1): SWAP}, penalties, 0.5), throw=True)


def test_totals_may_differ_by_rounding_only():
    tenths = np.full(10, 0.1)
    assert jm.transport(tenths.astype(np.float32), tenths, np.ones((10, 10)), epsilon=1).converged
    with pytest.raises(ValueError, match=r"1 on 0 and 1\.2 on 1"):
        jm.transport(HALVES, [0.6, 0.6], SWAP, epsilon=1.0)


def test_each_member_of_a_batch_has_its_own_status():
    def run(a, epsilon, steps):
        return jm.transport(a, [0.6, 0.4], SWAP, epsilon=epsilon, max_steps=steps)

    a = jnp.array([HALVES, HALVES, [np.nan, 1], [0.5, 0.7], [-1, 2], HALVES])
    epsilons, steps = jnp.array([0.3] * 5 + [-1.0]), jnp.array([99, 1, 99, 99, 99, 99])
    batch = jax.jit(jax.vmap(run))(a, epsilons, steps)
    names = ["CONVERGED", "MAX_STEPS", "INVALID_INPUT", "INFEASIBLE", *["INVALID_INPUT"] * 2]
    assert [jm.Status(int(status)).name for status in batch.status] == names
    alone = run(HALVES, 0.3, 99)
    assert batch.steps[0] == alone.steps
    assert_allclose(batch.marginal(0, 1)[0], alone.marginal(0, 1), atol=1e-14)
    assert np.isnan(batch.objective[2:]).all() and np.isfinite(batch.objective[:2]).all()


def test_the_error_is_that_of_the_returned_plan_at_the_requested_epsilon():
    rng = np.random.default_rng(0)
    a, b, cost = masses(rng, 60), masses(rng, 50), rng.random((60, 50))
    for steps in (0, 1, 25, 60):
        solution = jm.transport(a, b, cost, epsilon=1e-4, tol=0, max_steps=steps)
        plan = Tensor(solution.problem).plan(solution.potentials)
        error = max(np.abs(plan.sum(1) - a).sum(), np.abs(plan.sum(0) - b).sum()) / plan.sum()
        assert solution.steps == steps and solution.status == jm.Status.MAX_STEPS
        assert_allclose(solution.error, error, rtol=1e-6)


@pytest.mark.parametrize("solver", SOLVERS[:2])
def test_kernels_are_absorbed_at_small_epsilon(solver):
    """An empty bin, and a column that only one row reaches, are in the way too."""
    x = np.linspace(0, 1, 60)
    a, b, cost = np.r_[0, np.ones(59)] / 59, np.ones(50) / 50, (x[:, None] - 3 * x[:50]) ** 2
    cost[:-1, -1], b[-1] = np.inf, 0.01
    solution = jm.transport(a, b / b.sum(), cost, epsilon=2e-3, solver=solver)
    plan = Tensor(solution.problem).plan(solution.potentials)
    assert solution.converged
    assert np.abs(plan.sum(1) - a).sum() <= 1e-6 and np.abs(plan.sum(0) - b / b.sum()).sum() <= 1e-6


def test_float32_says_when_it_cannot_deliver():
    a, b, cost = single([0.3, 0.7], [0.6, 0.4], SWAP)
    with pytest.warns(RuntimeWarning, match="INACCURATE"):
        assert not jm.transport(a, b, cost, epsilon=1e-6).converged


@pytest.mark.long
def test_a_long_chain_in_float32():
    rng = np.random.default_rng(0)
    measures, cost = np.stack([masses(rng, 8) for _ in range(600)]), rng.random((8, 8))
    narrow = jm.chain(*single(measures, cost), epsilon=1.0)
    assert narrow.converged
    pair = jm.Problem({(0, 1): cost}, dict(enumerate(map(jm.Fixed, measures[300:302]))), 1.0)
    assert_allclose(narrow.marginal(300, 301), Tensor(pair).scale(), atol=2e-5)
    assert_allclose(narrow.objective, jm.chain(measures, cost, epsilon=1.0).objective, rtol=1e-4)


def test_no_mass_at_all():
    solution = jm.transport([0.0, 0.0], [0.0, 0.0], SWAP, epsilon=1.0)
    assert solution.converged and solution.objective == 0 and not solution.marginal(0, 1).any()
