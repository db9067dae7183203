"""Solves with the fast costs, against the plain iteration on the written-out matrix."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxmot as jm
from tests.costs import agreement

PLAIN = jm.Sinkhorn(acceleration=None)
COSTS = {
    "FastGauss": functools.partial(jm.FastGauss, min_epsilon=0.01, extent=1, tol=1e-10),
    "NFFT": functools.partial(jm.NFFT, modes=40),
}
A = np.array([0.0, 0.1, 0.2, 0.3, 0.15, 0.25])
B = np.array([0.3, 0.1, 0.2, 0.15, 0.25])


def clouds(dimension):
    rng = np.random.default_rng(dimension)
    return rng.random((len(A), dimension)), rng.random((len(B), dimension))


@functools.cache
def solver(name):
    """The status, the coupling and the objective's gradient in `x`."""

    def objective(x, y, epsilon):
        with agreement.summing_by("grid"):
            solution = jm.transport(A, B, COSTS[name](x, y), epsilon=epsilon, tol=1e-7)
        return solution.objective, (solution.status, solution.marginal(0, 1))

    return jax.jit(jax.grad(objective, has_aux=True))


def assert_optimal(x, y, epsilon, coupling, gradient):
    """A plan with the right marginals is optimal if its logarithm and the kernel's differ by a
    term per row and a term per column."""
    assert_allclose(coupling.sum(1), A, atol=2e-7)
    assert_allclose(coupling.sum(0), B, atol=2e-7)
    rest = np.log(coupling[1:]) + agreement.squared_distances(x, y)[1:] / epsilon
    assert_allclose(rest - rest[:1] - rest[:, :1] + rest[0, 0], 0, atol=1e-7)
    assert_allclose(gradient, 2 * (A[:, None] * x - np.asarray(coupling) @ y), atol=1e-5)


@pytest.mark.long
@pytest.mark.parametrize(("name", "dimension"), [("FastGauss", 3), ("NFFT", 1)])
@pytest.mark.parametrize("gap", [0, 30])
def test_the_plan_and_the_gradient_are_those_of_the_matrix(name, dimension, gap):
    x, y = clouds(dimension)
    epsilon = 0.01 if name == "FastGauss" else 0.1
    gradient, (status, coupling) = solver(name)(x, y + gap, epsilon)
    assert status == jm.Status.CONVERGED
    assert_optimal(x, y + gap, epsilon, coupling, gradient)


@pytest.mark.parametrize(("epsilon", "stretch"), [(1e-3, 1), (0.01, 5)])
@pytest.mark.long
def test_fast_gauss_declines_beyond_its_grid(epsilon, stretch):
    x, y = clouds(3)
    assert solver("FastGauss")(stretch * x, y, epsilon)[1][0] == jm.Status.INACCURATE


def test_nfft_is_right_or_declines_as_epsilon_falls():
    x, y = clouds(1)
    y = np.where(y > 0.5, y + 0.5, y)
    statuses = []
    for epsilon in np.geomspace(1, 1e-5, 16).tolist():
        gradient, (status, coupling) = solver("NFFT")(x, y, epsilon)
        statuses.append(jm.Status(int(status)))
        if status == jm.Status.CONVERGED:
            assert_optimal(x, y, epsilon, coupling, gradient)
    assert set(statuses) == {jm.Status.CONVERGED, jm.Status.INACCURATE}


@pytest.mark.long
def test_all_four_share_a_cycle_with_a_soft_penalty_under_vmap():
    rng = np.random.default_rng(0)
    x, y, z = rng.random((3, 5, 2))
    left, right = rng.random((2, 5, 2))
    rows, cols = np.nonzero(np.eye(5) == 0)
    values, targets = rng.random(len(rows)), rng.random((2, 5))
    costs = {
        (0, 1): COSTS["FastGauss"](x, y),
        (1, 2): jm.NFFT(y, z, modes=64),
        (2, 3): jm.Sparse(rows, cols, values, (5, 5)),
        (3, 0): jm.LowRank(left, right),
    }

    def results(target):
        problem = jm.Problem(costs, {0: jm.Fixed(B), 2: jm.KL(target, 0.2)}, 0.2)
        solution = jm.solve(problem, PLAIN, tol=1e-8)
        return solution.converged, solution.transport_cost, solution.apply(z[:, 0], 0, 2)

    with agreement.summing_by("grid"):
        converged, transport_cost, expectation = jax.jit(jax.vmap(results))(targets)
    assert converged.all()

    listed = np.full((5, 5), 1e4)
    listed[rows, cols] = values
    tensor = (
        agreement.squared_distances(x, y)[:, :, None, None]
        + agreement.squared_distances(y, z)[None, :, :, None]
        + listed[None, None]
        - 0.2 * np.log(right @ left.T)[:, None, None, :]
    )
    kernel, v = np.exp(-tensor / 0.2), np.ones(5)
    for _ in range(200):
        u = B / (kernel.sum((1, 3)) @ v)
        v = np.sqrt(targets[1] / (u @ kernel.sum((1, 3))))
    plan = np.einsum("ijkl,i,k->ijkl", kernel, u, v)
    assert_allclose(transport_cost[1], (plan * tensor).sum(), rtol=1e-6)
    assert_allclose(expectation[1], plan.sum((1, 3)) @ z[:, 0] / B, rtol=1e-6)


@pytest.mark.parametrize(
    ("cost", "message"),
    [
        (lambda: jm.NFFT(B, B, modes=8, metric=lambda x, y: jnp.sum(x * y)), "x - y alone"),
        (lambda: jm.FastGauss(B * np.nan, B, min_epsilon=0.1), "x contains NaN"),
        (lambda: jm.FastGauss(B, B, min_epsilon=0.1, scale=-1), "scale is negative"),
        (lambda: jm.Sparse([0, 0], [1, 1], 1.0, (5, 5)), "listed twice"),
        (lambda: jm.Sparse([0, 5], [1, 1], 1.0, (5, 5)), "beyond the shape"),
        (lambda: jm.LowRank(-B[:, None], B[:, None]), "left is negative"),
    ],
)
def test_bad_values_are_named(cost, message):
    with pytest.raises(ValueError, match=message):
        jm.transport(B, B, cost(), epsilon=0.1)
