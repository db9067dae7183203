"""Nodes of any sizes share compiled code, and the padding that allows it never shows."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import jaxmot as jm
from tests.oracle import Tensor, masses
from tests.problems import Toll, compilations

SIZES = [3, 1, 5, 2, 6]


def ragged(scale=1.0):
    """Free, fixed and soft nodes, a penalty on a pair, and three kinds of cost."""
    rng = np.random.default_rng(0)
    x = [rng.random((size, 2)) for size in SIZES]
    costs = {
        (0, 1): scale * rng.random((3, 1)),
        (1, 2): jm.PointCloud(x[1], x[2], scale=scale),
        (3, 2): jm.LowRank(x[3], x[2]),
        (2, 4): jm.PointCloud(scale * x[2], x[4], block_size=4),
    }
    penalties = {
        0: jm.Fixed(1 / 3),
        4: [jm.Quadratic(0.3, 2.0), jm.Box(0.05, 0.25)],
        (0, 3): jm.KL(scale * rng.random((3, 1)), 0.3),
    }
    return jm.Problem(costs, penalties, 0.3)


@pytest.mark.long
@pytest.mark.parametrize("wrap", [lambda fn: fn, jax.jit])
def test_no_result_shows_it(wrap):
    def read(problem):
        s = jm.solve(problem, tol=1e-9)
        results = s.marginal(4, 0), s.marginal(2), s.apply(np.arange(6.0), 2, 4), s.objective
        return s, results, s.potentials, s.sample(jax.random.key(0), 500)

    solution, results, potentials, samples = wrap(read)(ragged())
    tensor = Tensor(solution.problem)
    plan, value = tensor.optimise()
    pair = tensor.marginal(plan, (2, 4))
    expected = tensor.marginal(plan, (4, 0)), pair.sum(1), pair @ np.arange(6) / pair.sum(1), value
    for found, wanted in zip(results, expected, strict=True):
        assert_allclose(found, wanted, atol=1e-4, strict=np.ndim(wanted) > 0)
    assert_allclose(tensor.plan(potentials), plan, atol=1e-5)
    assert [int(samples[node].max()) + 1 for node in range(5)] == SIZES
    assert jax.tree.leaves(solution)[-4].shape == (3 + 6 + 3 * 2 + 1,)
    assert jm.solve(solution.problem, init=solution).steps == 0
    assert jm.solve(solution.problem, init=potentials).steps == 0


@pytest.mark.long
def test_nor_does_a_gradient():
    def value(scale):
        return jm.solve(ragged(scale), tol=1e-11).marginal(2)[4]

    change = (value(1 + 1e-5) - value(1 - 1e-5)) / 2e-5
    assert_allclose(jax.jit(jax.grad(value))(1.0), change, rtol=1e-5)


@given(st.integers(5, 8), st.integers(5, 8), st.integers(0, 99))
def test_a_nearby_size_compiles_nothing(n, m, seed):
    def solve(n, m):
        rng = np.random.default_rng(seed)
        cost = jm.PointCloud(rng.random(n), rng.random(m))
        solution = jm.transport(masses(rng, n), masses(rng, m), cost, epsilon=0.2)
        return solution, solution.marginal(0, 1), solution.transport_cost, solution.potentials

    solve(5, 7), solve(8, 8)
    with compilations() as compiled:
        solution, plan, *_ = solve(n, m)
    assert not compiled
    assert_allclose(plan, Tensor(solution.problem).scale(), atol=1e-6)


def test_a_users_penalty_keeps_the_size_of_its_node():
    rng = np.random.default_rng(0)
    toll, cost = Toll(jnp.arange(3.0)), rng.random((5, 3))
    plan = np.exp(-(cost + np.arange(3)) / 0.5)
    found = jm.transport(0.2, toll, cost, epsilon=0.5).marginal(0, 1)
    assert_allclose(found, 0.2 * plan / plan.sum(1, keepdims=True), atol=1e-6)


@pytest.mark.long
def test_a_marginal_on_many_small_nodes_is_not_blown_up():
    solution = jm.chain(
        [[0.2, 0.8]] + [None] * 15, np.zeros((2, 2)), epsilon=1.0, memory_limit=2**21
    )
    assert_allclose(solution.marginal(*range(16)).reshape(2, -1).mean(1) * 2**15, [0.2, 0.8])


@pytest.mark.long
@pytest.mark.parametrize("formulation", ["multimarginal", "pairwise", "debiased"])
def test_a_list_of_measures_gives_the_barycenter_of_their_padded_stack(formulation):
    rng, support = np.random.default_rng(0), np.linspace(0, 1, 4)
    points, measures = [rng.random(n) for n in SIZES], [masses(rng, n) for n in SIZES]

    def solve(points, measures):
        costs = [jm.PointCloud(support, x) for x in points]
        return jm.barycenter(measures, costs, epsilon=0.1, formulation=formulation, tol=1e-9)

    found = solve(points, measures)
    even = solve(*([np.pad(x, (0, 8 - len(x))) for x in xs] for xs in (points, measures)))
    assert_allclose(found.coupling(2), even.coupling(2)[:, :5], atol=1e-7)
    assert_allclose(found.objective, even.objective, atol=1e-7)
