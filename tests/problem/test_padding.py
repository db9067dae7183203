"""Nodes of any sizes share compiled code, and the padding that allows it never shows."""

import contextlib
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import jaxmot as jm
from jaxmot._penalties.moments import by_sum
from jaxmot._problem import padding
from jaxmot._problem.packing import pack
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


def padded_sizes(n, m):
    cost = jm.PointCloud(np.zeros(n), np.zeros(m))
    problem = jm.Problem({(0, 1): cost}, {0: jm.Fixed(1 / n), 1: jm.Fixed(1 / m)}, 1.0)
    return pack(problem, 2**32).graph.sizes


def test_classes_are_few_and_large_problems_grow_little():
    sizes = np.random.default_rng(0).integers(300, 1201, (100, 2)).tolist()
    assert len({padded_sizes(*pair) for pair in sizes}) <= 10
    for size in (1000, 2000, 3000, 4000, 10_000):
        assert size <= padded_sizes(size, size)[0] <= 1.03 * size


@contextlib.contextmanager
def without_padding():
    with mock.patch.object(padding, "padded_shapes", lambda structure: structure.layout.shapes):
        yield


def assert_same(found, expected, atol):
    for x, y in zip(jax.tree.leaves(found), jax.tree.leaves(expected), strict=True):
        assert_allclose(x, y, atol=atol, strict=True)


def fused(n, m, **options):
    """A path and a cycle, whose symmetries leave the minimum to the nudge."""
    path, turns = (np.abs(np.arange(k)[:, None] - np.arange(k)) / 4 for k in (n, m))
    cycle = np.minimum(turns, m / 4 - turns)
    cost = jm.PointCloud(np.ones(n), np.zeros(m))
    return jm.gromov_wasserstein(1 / n, 1 / m, path, cycle, epsilon=0.05, cost=cost, **options)


def test_graphs_of_nearby_sizes_compile_nothing():
    def read(n, m):
        s = fused(n, m)
        assert s.converged and s.marginal(0, 1).shape == (n, m)
        assert jax.tree.leaves(s)[-4].shape == (n + m + 1 + n * m,)
        assert s.distortion >= 0
        return s.objective, s.transport_cost, s.potentials, s.apply(np.ones(m), 0, 1)

    read(9, 12)
    with compilations() as compiled:
        read(13, 10), read(5, 15)
    assert not compiled
    with compilations() as compiled:
        fused(16, 16)
    assert not compiled


@pytest.mark.long
def test_padding_does_not_change_which_minimum_is_found():
    def read(s):
        return (
            s.marginal(0, 1),
            s.objective,
            s.transport_cost,
            s.duality_gap,
            s.distortion,
            s.potentials,
        )

    solution = fused(9, 12, tol=1e-9)
    assert_same(read(solution), jax.jit(lambda: read(fused(9, 12, tol=1e-9)))(), 1e-6)
    assert_same(read(solution), jax.jit(read)(solution), 1e-10)
    for init in (solution, solution.potentials):
        assert_same(read(fused(9, 12, tol=1e-9, init=init)), read(solution), 1e-6)


@pytest.mark.long
@pytest.mark.parametrize("precision", [None, "extended"])
def test_gromov_beside_other_terms_in_float32(precision):
    rng = np.random.default_rng(0)
    x, y, z = (rng.random((n, 2), np.float32) for n in (5, 7, 3))
    pair = jm.Gromov(jm.PointCloud(x, x), jm.PointCloud(y, y))
    penalties = {
        0: jm.Fixed(0.2),
        (0, 1): pair,
        2: [jm.KL(0.3), jm.Box(0.32, 0.5)],
        3: jm.Functional(lambda m: m @ m),
    }
    costs = {(1, 2): jm.PointCloud(y, z), (2, 3): z + 5, (0, 1): x @ y.T + 5}
    problem = jm.Problem(costs, penalties, 0.2)

    def read(problem):
        s = jm.solve(problem, precision=precision)
        return s.converged, s.marginal(0, 1), s.marginal(2, 3), s.objective

    assert_same(read(problem), jax.jit(read)(problem), 3e-4)


def martingale(n, m, mean=0.0):
    """Bounds by state, and as many features as a padded node has states."""
    x, y = np.linspace(-1, 1, n), np.linspace(-2, 2, m)
    moves, powers = y - x[:, None], y ** np.arange(1.0, 9)[:, None] / 10
    penalties = {
        0: jm.Fixed(1 / n),
        (0, 1): jm.Moments(moves[None], mean + x / 10, given=0),
        1: jm.Moments(powers, upper=np.linspace(0.08, 1, 8), weight=2.0),
    }
    return jm.solve(jm.Problem({(0, 1): np.abs(moves)}, penalties, 0.5), tol=1e-9)


def test_moments_of_nearby_sizes_compile_nothing():
    martingale(5, 7).marginal(0, 1)
    with compilations() as compiled:
        solution = martingale(6, 5)
        plan = np.asarray(solution.marginal(0, 1))
    assert not compiled
    x, y = np.linspace(-1, 1, 6), np.linspace(-2, 2, 5)
    assert_allclose((plan * (y - x[:, None])).sum(1), x / 10, atol=1e-8)


def test_rounding_in_the_merit_does_not_stall_large_multipliers():
    solutions = [martingale(5, 6, float(mean)) for mean in np.linspace(0, 0.02, 21)]
    assert all(s.converged and s.steps < 40 for s in solutions)


@pytest.mark.long
def test_padded_moments_have_the_same_results_and_gradient():
    def read(mean):
        s = martingale(5, 6, mean)
        return s.marginal(0, 1)[1, 2], (s.marginal(0, 1), s.objective, s.duality_gap)

    found = jax.jit(jax.value_and_grad(read, has_aux=True))(0.01)
    assert_same(read(0.01), found[0], 1e-7)
    with without_padding():
        assert_same(found, jax.jit(jax.value_and_grad(lambda x: read(x), has_aux=True))(0.01), 1e-7)


def test_added_states_leave_the_mean_of_a_feature():
    """The solver centres features on it. Copies of an extreme state made stiff bounds diverge."""
    features = np.random.default_rng(0).random((2, 2, 5, 7))
    penalties = {(0, k + 1): jm.Moments(x, 0.5, given=0) for k, x in enumerate(features)}
    problem = jm.Problem(dict.fromkeys(penalties, np.zeros((5, 7))), penalties, 1.0)
    padded = pack(problem, 2**32).penalties[0].members
    assert_allclose(padded.features[:, :, :5].mean(3), features.mean(3))


def test_vectors_by_state_are_not_taken_for_vectors_by_feature():
    moments = jm.Moments(np.ones((8, 5, 7)), upper=np.arange(5.0), weight=np.arange(8.0), given=0)
    packed = pack(jm.Problem({(0, 1): np.zeros((5, 7))}, {(0, 1): moments}, 1.0), 2**32)
    padded = packed.penalties[0].members
    assert_allclose(by_sum(padded, padded.upper, (8,))[:, :5], np.tile(np.arange(5.0), (8, 1)))
    assert_allclose(padded.weight, np.outer(np.arange(8.0), np.arange(8) < 5))


def varying(n, m, **options):
    rng = np.random.default_rng(0)
    return jm.variable_mass(rng.random((n, m)), masses(rng, n), masses(rng, m), **options)


def test_variable_masses_of_nearby_sizes_compile_nothing():
    varying(5, 7)
    with compilations() as compiled:
        result = varying(8, 6)
    assert not compiled
    assert result.converged and result.plan.shape == (8, 6)


@pytest.mark.long
@pytest.mark.parametrize("balanced", [False, True])
def test_padded_variable_masses_have_the_same_results(balanced):
    def read(result):
        return result.plan, result.masses, result.energy, result.free_energy, result.beta

    options = {"beta": 50.0, "tol": 1e-10, "balanced": balanced}
    found, expected = varying(5, 7, **options), jax.jit(lambda: varying(5, 7, **options))()
    assert_same(read(found), read(expected), 1e-8)
    assert list(map(np.shape, jax.tree.leaves(found))) == list(
        map(np.shape, jax.tree.leaves(expected))
    )
    assert varying(5, 7, init=expected, **options).steps == 0
