"""Derivatives of solutions agree with finite differences, in every mode and to second order."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxmot as jm
from tests.costs.agreement import summing_by
from tests.differences import assert_two_derivatives, summary
from tests.oracle import masses
from tests.problems import EDGES, HALVES, PENALTIES, SWAP, Toll

RNG = np.random.default_rng(0)
A, B, COST = masses(RNG, 3), masses(RNG, 3), RNG.random((3, 3))
LINE = (np.arange(3.0)[:, None] - np.arange(3.0)) ** 2


@pytest.mark.long
@pytest.mark.parametrize("graph", EDGES)
def test_every_penalty(graph):
    """Each acts on a marginal of its own, so one problem with active bounds holds them all."""
    rng = np.random.default_rng(2)
    scopes = [0, 1, 2, 3, (0, 1), (1, 2), (2, 3), (1, 3), (2, 0), ()]
    makers = [*PENALTIES.values(), lambda t: Toll(t)]
    order = ["Fixed", "Box", "L1", "Shortfall", "KL", "Quadratic", "Power", "Congestion", "Convex"]
    makers = [PENALTIES[name] for name in order] + makers[-1:]
    targets = [masses(rng, *[3] * len(np.atleast_1d(scope))) for scope in scopes]
    penalties = [make(jnp.asarray(t)) for make, t in zip(makers, targets, strict=True)]

    def fn(costs, penalties, epsilon):
        costs, penalties = (
            dict(zip(EDGES[graph], costs, strict=True)),
            dict(zip(scopes, penalties, strict=True)),
        )
        solution = jm.solve(jm.Problem(costs, penalties, epsilon), tol=1e-12)
        return summary(solution.marginal(1, 2), solution.objective)

    assert_two_derivatives(fn, list(rng.random((len(EDGES[graph]), 3, 3))), penalties, 0.3)


@pytest.mark.long
@pytest.mark.parametrize("closed", [False, True])
def test_every_exact_cost_on_a_tree_and_on_a_cycle(closed):
    rng = np.random.default_rng(3)

    def fn(x, y, axes, width, a, b, epsilon):
        def metric(p, q):
            return jnp.log1p(jnp.sum((p - q) ** 2) / width)

        costs = {
            (0, 1): jm.Grid(axes, scale=width),
            (1, 2): jm.PointCloud(x, y, metric=metric, block_size=3),
            (2, 3): jm.PointCloud(y, x, metric="euclidean", cutoff=0.8),
            (3, 0 if closed else 4): jm.PointCloud(x, x[::-1], metric="cosine"),
        }
        penalties = {0: jm.Fixed(a / a.sum()), 2: jm.Fixed(b / b.sum())}
        solution = jm.solve(jm.Problem(costs, penalties, epsilon), tol=1e-12)
        return summary(solution.marginal(3), solution.transport_cost)

    points = rng.random((4, 2)), rng.random((3, 2)), list(rng.random((2, 2)))
    assert_two_derivatives(fn, *points, 0.7, masses(rng, 2, 2), masses(rng, 3), 0.2)


@pytest.mark.long
def test_every_fast_cost():
    rng = np.random.default_rng(6)
    rows, cols = np.nonzero(np.eye(3) == 0)

    def fn(x, y, values, left, right, a, epsilon):
        costs = {
            (0, 1): jm.FastGauss(x, y, min_epsilon=0.2, extent=2, tol=1e-12),
            (1, 2): jm.NFFT(y, x, modes=64),
            (2, 3): jm.Sparse(rows, cols, values, (3, 3)),
            (3, 4): jm.LowRank(left, right),
        }
        problem = jm.Problem(costs, {0: jm.Fixed(a / a.sum()), 4: jm.Fixed(B)}, epsilon)
        with summing_by("grid"):
            return summary(jm.solve(problem, tol=1e-10).marginal(2))

    assert_two_derivatives(fn, *rng.random((2, 3)), rng.random(6), *rng.random((2, 3, 2)), A, 0.3)


@pytest.mark.long
def test_every_output_with_fast_kernels():
    rng = np.random.default_rng(4)

    def fn(a, b, cost, values, epsilon):
        solution = jm.transport(a / a.sum(), b / b.sum(), cost, epsilon=epsilon, tol=1e-12)
        return summary(*solution.potentials.values(), solution.apply(values, 1, 0))

    assert_two_derivatives(
        fn, masses(rng, 50), masses(rng, 45), rng.random((50, 45)), rng.random(50), 0.1
    )


@pytest.mark.long
def test_a_long_chain():
    rng = np.random.default_rng(5)

    def fn(measures, cost):
        solution = jm.chain(measures / measures.sum(1, keepdims=True), cost, epsilon=0.5, tol=1e-12)
        return summary(solution.marginal(7, 8), solution.objective)

    assert_two_derivatives(fn, rng.uniform(0.5, 1, (20, 3)), rng.random((19, 3, 3)))


@pytest.mark.long
@pytest.mark.parametrize("formulation", ["multimarginal", "pairwise", "debiased"])
def test_every_barycenter(formulation):
    def fn(a, b, cost, weights, epsilon):
        options = {"epsilon": epsilon, "formulation": formulation, "tol": 1e-12}
        options["self_cost"] = cost if formulation == "debiased" else None
        result = jm.barycenter([a, jm.KL(b, 0.8)], cost, weights, **options)
        return summary(result.barycenter, result.objective)

    assert_two_derivatives(fn, A, 1.2 * B, LINE + 0.3 * COST, np.array([0.3, 0.7]), 0.5)


@pytest.mark.long
def test_all_four_orders_of_the_modes_and_a_warm_start_at_the_optimum():
    optimum = jm.transport(HALVES, HALVES, SWAP, epsilon=1.0)

    def objective(t):
        return jm.transport(HALVES, HALVES, t * SWAP, epsilon=1.0, init=optimum).objective

    modes = (jax.jacfwd, jax.jacrev)
    run = jax.jit(
        lambda t: (
            [f(objective)(t) for f in modes],
            [f(g(objective))(t) for f in modes for g in modes],
        )
    )
    first, second = run(1.0)
    assert_allclose(first, 0.268941, atol=1e-6)
    assert_allclose(second, -0.196612, atol=1e-6)


@pytest.mark.long
def test_empty_bins_and_forbidden_pairs_in_a_batch_of_both_dtypes():
    cost = np.where(np.eye(3, k=-2) > 0, np.inf, LINE)

    def value(a, cost, epsilon):
        b = jnp.array([0.3, 0.7, 0], a.dtype)
        solution = jm.transport(a, b, cost, epsilon=epsilon)
        return solution.transport_cost + solution.objective + (solution.marginal(0, 1) ** 2).sum()

    arguments = np.array([[0, 0.4, 0.6], [0.2, 0.4, 0.4]]), cost, np.array(0.3)
    run = jax.jit(jax.vmap(jax.grad(value, (0, 1, 2)), (0, None, None)))
    wide, narrow = run(*arguments), run(*(x.astype(np.float32) for x in arguments))
    for x, y in zip(wide, narrow, strict=True):
        assert np.isfinite(x).all() and y.dtype == np.float32
        assert_allclose(y, x, atol=2e-3)
    # With the empty bins gone, the forbidden pair leaves one plan, whatever the costs.
    assert_allclose(wide[1][0], [[0, 0, 0], [0.6, 0.2, 0], [0, 1.2, 0]], atol=1e-5)


@pytest.mark.parametrize("metric", ["sqeuclidean", "euclidean"])
def test_coincident_points(metric):
    def value(x):
        cost = jm.PointCloud(x, np.full((2, 2), 2.0), metric=metric)
        return jm.transport(HALVES, HALVES, cost, epsilon=0.1).transport_cost

    cost, gradient = jax.jit(jax.value_and_grad(value))(np.full((2, 2), 2.0))
    assert cost == 0 and not gradient.any()


def largest_array(fn, *arguments):
    text = jax.jit(fn).lower(*arguments).compile().as_text()
    return max(
        np.prod([int(n) for n in s.split(",")]) for s in re.findall(r"f64\[([\d,]+)\]", text)
    )


@pytest.mark.long
def test_blocked_and_grid_costs_stay_matrix_free_in_gradients():
    mass, x = np.full(4096, 1 / 4096), np.linspace(0, 1, 4096)

    def value(x):
        costs = {(0, 1): jm.PointCloud(x, x**2, block_size=64), (1, 2): jm.Grid([x[::64]] * 2)}
        problem = jm.Problem(costs, {0: jm.Fixed(mass), 2: jm.Fixed(1 / 4096)}, 0.1)
        return jm.solve(problem).transport_cost

    assert largest_array(jax.grad(value), x) <= 4096 * 64 * 4


def test_the_objectives_gradient_solves_no_linear_system():
    def loops(fn):
        return jax.jit(fn).lower(COST).as_text().count("stablehlo.while")

    def value(name):
        return lambda cost: getattr(jm.transport(A, B, cost, epsilon=0.1), name)

    solve = loops(value("objective"))
    assert loops(jax.grad(value("objective"))) == solve < loops(jax.grad(value("transport_cost")))


def test_a_linear_solve_that_fails_gives_nan():
    """A user's penalty whose update runs the wrong way makes the system indefinite."""

    class Concave(jm.AbstractPenalty):
        def value(self, marginal):
            return -marginal * jnp.log(marginal)

        def log_prox(self, log_mass, epsilon):
            return 2 * log_mass

    def value(cost):
        return jm.transport(A, Concave(), cost, epsilon=1.0, tol=0, max_steps=2).marginal(1)[0]

    assert np.isnan(jax.jit(jax.grad(value))(COST)).all()


def test_unrolled_derivatives_are_those_of_the_steps_taken():
    def ours(cost):
        options = {"tol": 0, "max_steps": 3, "derivative": "unrolled"}
        return jm.transport(A, B, cost, epsilon=0.1, **options).transport_cost

    def classical(cost):
        kernel, v = jnp.exp(-cost / 0.1), jnp.ones(3)
        for _ in range(3):
            u = A / (kernel @ v)
            v = B / (u @ kernel)
        return u @ (kernel * cost) @ v

    assert_allclose(jax.jit(jax.grad(ours))(COST), jax.jit(jax.grad(classical))(COST), atol=1e-12)
