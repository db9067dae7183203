"""Fixed nodes cut a graph into parts, and the plan is that of the whole."""

import itertools

import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.sparse.csgraph import connected_components

import jaxmot as jm
from jaxmot._graph.cut import _owners
from tests.fuzz.graphs import true_error
from tests.oracle import masses

RNG = np.random.default_rng(0)
POINTS, MASSES = RNG.random((9, 192, 2)), [3 * masses(RNG, 192) for _ in range(9)]
COSTS = ((POINTS[:-1, :, None] - POINTS[1:, None]) ** 2).sum(-1)


@settings(max_examples=300)
@given(st.integers(0, 2**32 - 1))
def test_two_costs_are_apart_if_one_fixed_node_separates_them(seed):
    rng = np.random.default_rng(seed)
    scopes = [(int(rng.integers(t)), t) for t in range(1, 9)]
    scopes += [tuple(rng.permutation(9)[: rng.integers(2, 4)].tolist()) for _ in range(seed % 4)]
    scopes, fixed = (
        [scopes[k] for k in rng.permutation(len(scopes))],
        np.flatnonzero(rng.random(9) < 0.6),
    )

    def pieces(cut):
        links = [[bool(set(a) & set(b) - {cut}) for a in scopes] for b in scopes]
        return connected_components(np.array(links))[1]

    owners, cuts = _owners(scopes, set(fixed.tolist())), [pieces(node) for node in fixed]
    for a, b in itertools.combinations(range(len(scopes)), 2):
        assert (owners[a] != owners[b]) == any(x[a] != x[b] for x in cuts)


def test_a_fixed_chain_is_its_edges_one_by_one():
    solution = jm.chain(MASSES, COSTS, epsilon=0.01)
    edges = [jm.transport(*MASSES[t : t + 2], COSTS[t], epsilon=0.01) for t in range(8)]
    assert solution.converged and 2 * solution.steps <= 3 * max(x.steps for x in edges)
    assert true_error(solution.problem, jax.device_get(solution.potentials), [0, 4, 8]) <= 1e-6
    assert np.abs(solution.marginal(3, 4) - edges[3].marginal(0, 1)).sum() < 2e-5
    with pytest.warns(RuntimeWarning, match="MAX_STEPS"):
        assert jm.chain(MASSES, COSTS, epsilon=0.01, max_steps=5).steps == 5
    closed = np.where(np.arange(8)[:, None, None] == 5, np.where(np.eye(192), 0, np.inf), COSTS)
    with pytest.warns(RuntimeWarning, match="INFEASIBLE"):
        jm.chain(MASSES, closed, epsilon=0.01)


@pytest.mark.long
@pytest.mark.parametrize(
    ("dtype", "precision"),
    [
        ("f", None),
        *(pytest.param(*x, marks=pytest.mark.full) for x in [("d", None), ("f", "extended")]),
    ],
)
def test_parts_of_two_kinds_in_a_batch_with_gradients(dtype, precision):
    """A free node joins two edges, and all edges share one cost."""

    def objective(cost, epsilon):
        measures = [m.astype(dtype) for m in MASSES * 2][:14]
        measures[3] = None
        solution = jm.chain(measures, cost, epsilon=epsilon, precision=precision)
        return solution.objective, (solution.status, solution.steps, solution.marginal(6, 7))

    run = jax.jit(jax.vmap(jax.grad(objective, has_aux=True), (None, 0)))
    gradient, (status, steps, plan) = run(COSTS[0].astype(dtype), np.array([0.05, -1], dtype))
    assert status.tolist() == [0, jm.Status.INVALID_INPUT] and steps[0] < 60
    expected = jm.transport(*MASSES[6:8], COSTS[0], epsilon=0.05).marginal(0, 1)
    assert np.abs(np.asarray(plan[0]) - np.asarray(expected)).sum() < 1e-3
    assert_allclose(gradient[0].sum(), 13 * 3, rtol=1e-3)
