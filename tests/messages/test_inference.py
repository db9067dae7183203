"""Marginals, values and samples agree with the full tensor on every kind of graph."""

import itertools

import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import jaxmot as jm
from tests.oracle import Tensor, masses

# Sizes by node, the scopes with a cost, and the fixed scopes.
GRAPHS = {
    "hidden Markov model": (
        [3, 3, 3, 2, 2, 2],
        [(0, 1), (1, 2), (0, 3), (1, 4), (2, 5)],
        [3, 4, 5],
    ),
    "tree with a fixed inner node": ([2, 3, 4, 2, 1], [(1, 0), (1, 2), (3, 2), (2, 4)], [0, 2, 3]),
    "cycle with a fixed pair": ([3, 2, 3, 2], [(0, 1), (1, 2), (2, 3), (3, 0)], [(2, 0), 1]),
    "factor on three nodes": ([2, 3, 2, 3], [(2, 0, 1), (2, 3), (3,)], [(0, 1), 3, ()]),
    "disconnected parts": ([2, 3, 2, 2, 3], [(0, 1), (2, 3)], [0, 3, 4]),
    "table fitting": ([2, 3, 2], [], [(0, 1), (1, 2), (2, 0)]),
}


def draw_problem(rng, sizes, scopes, fixed):
    """The targets are marginals of one plan, which has an empty state and forbidden entries."""
    costs = {scope: rng.random([sizes[node] for node in scope]) for scope in scopes}
    for scope in scopes[:1]:
        costs[scope].flat[-1] = np.inf if costs[scope].size > 3 else 1.0
    shell = {node: jm.Box(upper=np.ones(size)) for node, size in enumerate(sizes)}
    tensor = Tensor(jm.Problem(costs, shell, 1.0))
    plan = masses(rng, *tensor.sizes) * np.isfinite(tensor.cost)
    if sizes[-1] > 2 and len(sizes) - 1 in fixed:
        plan = plan * tensor.spread(np.arange(sizes[-1]) > 0, len(sizes) - 1)
    return jm.Problem(costs, {key: jm.Fixed(3 * tensor.marginal(plan, key)) for key in fixed}, 0.4)


def assert_agrees(problem, scopes, rng):
    tensor, solution = Tensor(problem), jm.solve(problem, tol=1e-11)
    plan = tensor.scale()
    assert solution.converged
    for scope in scopes:
        assert_allclose(solution.marginal(*scope), tensor.marginal(plan, scope), atol=1e-9)
    assert_allclose(solution.objective, tensor.entropic_value(plan), rtol=1e-9)

    count = 20_000
    states = solution.sample(jax.random.key(int(rng.integers(100))), count)
    frequency = np.zeros(tensor.sizes)
    np.add.at(frequency, tuple(np.asarray(states[name]) for name in tensor.names), 1 / count)
    share = plan / plan.sum()
    assert not frequency[share == 0].any()
    assert (np.abs(frequency - share) <= 5 * np.sqrt(share / count) + 2 / count).all()
    return tensor, plan, solution


@pytest.mark.long
@pytest.mark.parametrize("name", GRAPHS)
def test_results_agree_with_the_full_tensor(name):
    rng = np.random.default_rng(0)
    problem = draw_problem(rng, *GRAPHS[name])
    last = len(problem.shapes) - 1
    tensor, plan, solution = assert_agrees(problem, [(1,), (1, 0), (last, 0, 1)], rng)
    assert_allclose(solution.transport_cost, tensor.transport_cost(plan), atol=1e-9)
    assert_allclose(tensor.plan(solution.potentials), plan, atol=1e-9)

    values = rng.normal(size=(*problem.shapes[last], 2))
    joint = tensor.marginal(plan, (0, last))
    expected = joint @ values / joint.sum(1, keepdims=True)
    assert_allclose(solution.apply(values, 0, last), expected, atol=1e-8)


@pytest.mark.long
@settings(max_examples=5)
@given(st.integers(1, 10**6))
def test_random_factor_graphs_agree_with_the_full_tensor(seed):
    rng = np.random.default_rng(seed)
    sizes = rng.integers(1, 4, 6).tolist()

    def scope(length):
        return tuple(rng.permutation(6)[:length].tolist())

    scopes = list(dict.fromkeys(scope(length) for length in rng.integers(1, 4, 6)))
    covered = set(itertools.chain(*scopes))
    fixed = [scope(2), *(node for node in range(6) if node not in covered or rng.random() < 0.4)]
    assert_agrees(draw_problem(rng, sizes, scopes, fixed), [scope(3)], rng)


def test_a_long_chain_agrees_with_products_of_its_kernel():
    rng = np.random.default_rng(1)
    cost, a, b = rng.random((40, 3, 3)), masses(rng, 3), masses(rng, 3)
    solution = jm.chain([a, *[None] * 39, b], cost, epsilon=0.1, tol=1e-11)
    early, late = (np.linalg.multi_dot(np.exp(-part / 0.1)) for part in (cost[:17], cost[17:]))
    pair = jm.Problem({(0, 1): -np.log(early @ late)}, {0: jm.Fixed(a), 1: jm.Fixed(b)}, 1.0)
    ends = Tensor(pair).scale()
    joint = np.einsum("ik,ij,jk->ij", ends / (early @ late), early, late)
    assert_allclose(solution.marginal(17), joint.sum(0), atol=1e-9)
    assert_allclose(solution.marginal(0, 17), joint, atol=1e-9)
    drawn = solution.sample(jax.random.key(0), 20_000)[17]
    assert_allclose(np.bincount(drawn, minlength=3) / 20_000, joint.sum(0), atol=0.015)


def test_a_node_of_high_degree_keeps_exact_zeros():
    cost = np.array([[0, 1, np.inf], [1, 0, 1], [np.inf, 1, 0]])
    measures = np.tile([[0.5, 0.5, 0], [0.3, 0.7, 0]], (15, 1))
    measures[7] = [1, 0, 0]
    solution = jm.star(measures, cost, epsilon=2.0)
    assert solution.converged and solution.marginal("hub")[2] == 0
    for leaf in range(30):
        assert_allclose(solution.marginal(leaf), measures[leaf], atol=1e-6)


def test_a_problem_without_penalties_is_its_kernel():
    cost = np.array([[0.0, 1.0, 2.0], [1.0, np.inf, 0.5]])
    solution = jm.solve(jm.Problem({("x", "y"): cost}, {}, 0.5))
    assert solution.converged and not solution.potentials
    assert_allclose(solution.marginal("y", "x"), np.exp(-2 * cost.T))
    assert_allclose(solution.objective, -0.5 * solution.marginal())
