"""Every penalty gives cvxpy's optimum, on nodes, pairs and the total, on a tree and on a cycle."""

import cvxpy as cp
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxmot as jm
from tests.oracle import assert_optimal, masses
from tests.problems import PENALTIES, Toll, penalised


@pytest.mark.long
@pytest.mark.parametrize("graph", ["tree", "cycle"])
@pytest.mark.parametrize("name", PENALTIES)
def test_a_penalty_on_a_node_and_on_a_pair(name, graph):
    assert_optimal(penalised(name, graph), lambda m: cp.sum(cp.exp(3 * m)))


@pytest.mark.long
@pytest.mark.parametrize("solver", [jm.Sinkhorn(), jm.Newton(), jm.Sinkhorn(schedule="greedy")])
def test_lists_of_penalties_on_scopes_of_any_length(solver):
    rng = np.random.default_rng(0)
    costs = {(0, 1): rng.random((3, 2)), (1, 2): rng.random((2, 3))}
    penalties = {
        0: [jm.KL(masses(rng, 3), 0.5), jm.Box(upper=[0.2, 1, 1]), jm.Quadratic(0.4, [1, 0, 3])],
        (2, 0, 1): jm.Box(0.01, 0.12),
        2: [jm.Fixed(masses(rng, 3)), jm.L1(0.3)],
        (): jm.Quadratic(2.0, 0.3),
    }
    solution = assert_optimal(jm.Problem(costs, penalties, 0.3), solver=solver)
    if solver == jm.Sinkhorn():
        assert solution.duality_gap < 1e-8
        early = jm.solve(solution.problem, tol=0, max_steps=1)
        assert early.duality_gap > 1e-4


def test_a_users_penalty():
    price = np.array([0.0, 0.4])
    problem = jm.Problem({(0, 1): 1 - np.eye(2)}, {0: jm.Fixed([1, 2]), 1: Toll(price)}, 0.3)
    assert_optimal(problem, lambda m: price @ m)


def test_a_dual_without_a_maximiser_still_leads_to_the_plan():
    """Example 3.14 of Ringh et al."""
    penalties = {0: jm.Box(upper=[1, 2]), (0, 1): jm.Box(lower=[[1, 0], [0, 0]])}
    solution = jm.solve(jm.Problem({(0, 1): jnp.zeros((2, 2))}, penalties, 1.0))
    assert solution.converged
    assert_allclose(solution.marginal(0, 1), [[1, 0], [1, 1]], atol=1e-5)
