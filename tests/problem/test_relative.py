"""A relative epsilon is a share of the deviation that NumPy finds in the whole matrix."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.spatial.distance import cdist

import jaxmot as jm

RNG = np.random.default_rng(0)
X, Y = RNG.normal(size=(6, 2)), RNG.normal(size=(6, 2)) * [2, 1] + 3
C = cdist(X, Y, "sqeuclidean")
A = np.full(6, 1 / 6)
CLOSE = 1e-10 if jax.config.jax_enable_x64 else 1e-5
WIDE = RNG.normal(size=(2, 6, 20))
CELLS = np.stack(np.meshgrid(X[:, 0], Y[:3, 1], indexing="ij"), -1).reshape(-1, 2)


def deviation(*matrices):
    return np.sqrt(np.mean([x[np.isfinite(x)].var() for x in map(np.asarray, matrices)]))


def scale(cost):
    return jm.Problem({(0, 1): cost}, {}, jm.Relative(1)).epsilon


class Gaps(jm.AbstractCost):
    x: jax.Array

    @property
    def shapes(self):
        return self.x.shape, self.x.shape

    def matrix(self, epsilon):
        return jnp.abs(self.x[:, None] - self.x[None])


class Steps(jm.AbstractCost):
    """The cost `j - i` if that is not negative, which only multiplies."""

    shapes = (3000,), (3000,)

    def matrix(self, epsilon):
        raise NotImplementedError

    def log_apply(self, values, epsilon, transpose):
        ramp = jnp.arange(3000, dtype=values.dtype)[None] / (epsilon if transpose else -epsilon)
        return jax.lax.cumlogsumexp(values + ramp, 1, reverse=not transpose) - ramp


def cityblock(x, y):
    return jnp.abs(x - y).sum()


COSTS = {
    "array": (lambda: np.where(C > 25, np.inf, C), np.where(C > 25, np.inf, C)),
    "huge": (lambda: 1e25 * C, 1e25 * C),
    "squares": (lambda: jm.PointCloud(X, Y, scale=-2), 2 * C),
    "wide": (lambda: jm.PointCloud(*WIDE, block_size=2), cdist(*WIDE, "sqeuclidean")),
    "cosine": (lambda: jm.PointCloud(X, Y, metric="cosine"), cdist(X, Y, "cosine")),
    "cutoff": (
        lambda: jm.PointCloud(X, Y, metric="euclidean", cutoff=5, scale=3),
        np.where(C > 25, np.inf, 3 * np.sqrt(C)),
    ),
    "function": (lambda: jm.PointCloud(X, Y, metric=cityblock), cdist(X, Y, "cityblock")),
    "grid": (lambda: jm.Grid([X[:, 0], Y[:3, 1]], scale=2), 2 * cdist(CELLS, CELLS, "sqeuclidean")),
    "gauss": (lambda: jm.FastGauss(X, Y, min_epsilon=1), C),
    "nfft": (lambda: jm.NFFT(X, Y, modes=8), C),
    "sparse": (lambda: jm.Sparse([0, 1, 1], [0, 0, 1], [1, np.inf, 4], (2, 2)), [1, 4]),
    "own": (lambda: Gaps(jnp.asarray(X[:, 0])), cdist(X[:, :1], X[:, :1])),
}


@pytest.mark.parametrize("name", COSTS)
def test_the_scale_is_the_deviation_of_the_finite_entries(name):
    make, matrix = COSTS[name]
    for found in (scale(make()), jax.jit(scale)(make())):
        np.testing.assert_allclose(found, deviation(matrix), CLOSE)
        assert jax.typeof(found) == jax.typeof(jm.Problem({0: A}, {}, 1.0).epsilon)


def test_large_costs_are_measured_without_their_matrix():
    x = RNG.random(200_000)
    np.testing.assert_allclose(scale(jm.PointCloud(x, x)), np.sqrt(7 / 180), 0.01)
    np.testing.assert_allclose(scale(jm.PointCloud(x, x, metric="euclidean")), 18**-0.5, 0.05)
    np.testing.assert_allclose(scale(jm.Grid([x[:5000]] * 3)), np.sqrt(21 / 180), 0.02)
    np.testing.assert_allclose(scale(Steps()), 3000 * 18**-0.5, 0.15)
    stored = np.where(x < 0.1, np.inf, np.arange(len(x))).reshape(400, 500)
    np.testing.assert_allclose(scale(stored), deviation(stored), CLOSE)


def test_a_new_size_compiles_nothing(caplog):
    def measure(n):
        x = RNG.random((n, 2))
        for metric in ("sqeuclidean", "euclidean", cityblock):
            scale(jm.PointCloud(x, Y, metric=metric))
        scale(cdist(x, Y))
        jm.Problem({}, {(0, 1): jm.Gromov(jm.PointCloud(x, x), C)}, jm.Relative())

    measure(7)
    with jax.log_compiles():
        measure(11)
    assert "Compiling" not in caplog.text


@pytest.mark.parametrize("value, expected", [(0, 1), (np.inf, 1), (-0.3, 0.3)])
def test_a_constant_cost_has_its_size_as_the_scale_or_else_one(value, expected):
    for measure in (scale, jax.jit(scale)):
        np.testing.assert_allclose(measure(np.full((6, 6), float(value))), expected, CLOSE)


def test_the_share_has_a_derivative_and_the_scale_has_none():
    def epsilon(share, x):
        return jm.Problem({(0, 1): jm.PointCloud(x, Y)}, {}, jm.Relative(share)).epsilon

    slopes, moves = jax.jit(jax.vmap(jax.grad(epsilon, (0, 1))))(A[:2], np.stack([X, 2 * X]))
    expected = [C.std(), cdist(2 * X, Y, "sqeuclidean").std()]
    np.testing.assert_allclose(slopes, expected, CLOSE)
    assert not moves.any()


def test_it_solves_and_stores_as_the_number_does():
    found, plain = (jm.transport(A, A, C, **x) for x in ({}, {"epsilon": float(C.std() / 20)}))
    assert found.converged
    for first, second in zip(*map(jax.tree.leaves, (found, plain)), strict=True):
        assert jax.typeof(first) == jax.typeof(second)
    np.testing.assert_allclose(found.marginal(0, 1), plain.marginal(0, 1), atol=1e-4)
    narrow = jax.eval_shape(jm.transport, *(x.astype(np.float32) for x in (A, A, C)))
    assert narrow.error.dtype == np.float32


def traced(model):
    """Only epsilon is compiled."""
    return jax.jit(lambda: model().epsilon)()


W, CLOUD = np.array([0.25, 0.75]), jm.PointCloud(X, Y)
WITHIN = cdist(X, X, "sqeuclidean"), cdist(Y, Y, "sqeuclidean")
MODELS = {
    "chain": (lambda: jm.chain([A, None, A], C), [C]),
    "stack": (lambda: jm.star([A, A], jnp.asarray(np.stack([C, 3 * C])) + 1), [C, 3 * C]),
    "weights": (lambda: jm.barycenter([A, A], CLOUD, jnp.asarray(W) + 0), [C / 4, 3 * C / 4]),
    "debiased": (lambda: jm.barycenter([A, A], CLOUD, W, formulation="debiased"), [C]),
    "tree": (lambda: jm.tree_barycenter({0: A}, [(0, 1), (1, 2)], C, W), [C / 4, 3 * C / 4]),
    "free": (lambda: jm.free_support_barycenter([X, Y], 2), WITHIN),
    "cells": (lambda: jm.trajectories([X, Y, X], times=[0, 1, 3]), [C, C / 2]),
    "species": (
        lambda: jm.mean_field_game([A, A], [C, 2 * C], times=2, epsilon=jm.Relative()),
        [np.stack([C, 2 * C])],
    ),
}


@pytest.mark.parametrize(
    "name", [x if x == "chain" else pytest.param(x, marks=pytest.mark.long) for x in MODELS]
)
def test_models_take_the_root_mean_square_over_their_costs(name):
    model, matrices = MODELS[name]
    np.testing.assert_allclose(traced(model), deviation(*matrices) / 20, CLOSE)


def test_a_divergence_uses_one_number():
    result = jm.divergence(A, A, C, self_costs=WITHIN)
    np.testing.assert_allclose([x.epsilon for x in result.solutions], C.std() / 20, CLOSE)
    assert result.converged and result.epsilon == result.solutions[0].epsilon


def test_a_distortion_counts_with_its_gradient():
    def measure(first, second):
        penalties = {0: jm.Fixed(2 * A), (0, 1): jm.Gromov(first, second, 3)}
        return jm.Problem({}, penalties, jm.Relative(1)).epsilon

    squares = (C[:, None, :, None] - WITHIN[1][None, :, None, :]) ** 2
    gradient = 3 * 2 * (squares.mean((2, 3)) + squares.mean((0, 1)))
    for fn in (measure, jax.jit(measure)):
        np.testing.assert_allclose(fn(C, jm.PointCloud(Y, Y)), gradient.std(), CLOSE)
    ring = np.cos(np.subtract.outer(*[np.arange(6) * np.pi / 3] * 2))
    np.testing.assert_allclose(measure(ring, ring), 3 * 2 * ring.var(), CLOSE)


def test_what_has_no_scale_is_refused():
    with pytest.raises(ValueError, match="given by its kernel"):
        jm.transport(A, A, jm.LowRank(X**2, Y**2))
    with pytest.raises(ValueError, match="beta cannot be Relative"):
        jm.variable_mass(C, 1, 1, beta=jm.Relative())
    for share in (0, -1, np.nan, [0.1, 0.2], "small", None):
        with pytest.raises(ValueError, match="share of Relative"):
            jm.Relative(share)
