"""A user's cost or penalty can do what a built-in one can."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxmot as jm
from tests.oracle import Tensor, masses
from tests.problems import SWAP

RNG = np.random.default_rng(0)
A, B = masses(RNG, 60), masses(RNG, 60)
ANGLES = 2 * np.pi * np.arange(60) / 60


class Mix(jm.AbstractKernel):
    rate: jax.Array
    error: float
    hidden: float

    def product(self, vectors, transpose):
        spread = vectors.sum(1, keepdims=True)
        return (1 - self.rate) * vectors + (self.rate + self.error + self.hidden) * spread

    def absolute_error(self, vectors):
        return (self.error + 1e-300) * vectors.sum(1, keepdims=True)


class Hamming(jm.AbstractCost):
    kernel: float = 0.0  # the error of the fast kernel
    hidden: float = 0.0  # an error of the fast kernel that it does not state
    spread: float = 0.0
    error: float = 0.0
    shapes = (60,), (60,)

    def matrix(self, epsilon):
        return 1 - jnp.eye(60)

    def fast_kernel(self, epsilon, guide=None):
        return Mix(jnp.exp(-1 / epsilon), self.kernel, self.hidden)

    def cost_spread(self, epsilon):
        return self.spread

    def kernel_error(self, epsilon):
        return self.error


def test_a_solve_multiplies_through_the_fast_kernel_in_both_directions():
    """An error that the kernel hides shows in the potentials: they balance the wrong kernel."""
    found = jm.transport(A, B, Hamming(hidden=1e-2), epsilon=0.3).potentials
    kernel = np.exp((np.eye(60) - 1) / 0.3) + 1e-2
    plan = np.exp(np.add.outer(np.asarray(found[0]), np.asarray(found[1])) / 0.3) * kernel
    assert_allclose(plan.sum(1), A, atol=1e-6)
    assert_allclose(plan.sum(0), B, atol=1e-6)


@pytest.mark.parametrize("error", [0.0, 1e-2])
def test_a_fast_kernel_is_used_as_far_as_its_error_allows(error):
    solution = jm.transport(A, B, Hamming(kernel=error), epsilon=0.3)
    assert solution.converged
    assert_allclose(solution.marginal(0, 1), Tensor(solution.problem).scale(), atol=1e-6)


@pytest.mark.long
def test_a_stated_error_keeps_a_solve_from_converging():
    with pytest.warns(RuntimeWarning, match="INACCURATE"):
        assert jm.transport(A, B, Hamming(error=1e-3), epsilon=0.3).error >= 1e-3
    with pytest.warns(RuntimeWarning, match="INACCURATE"):
        jm.barycenter([A, B], Hamming(error=1e-3), epsilon=0.3)


def test_a_stated_spread_starts_at_a_larger_epsilon():
    blind, told = (
        jm.transport(A, B, Hamming(spread=x), epsilon=2e-3, tol=0, max_steps=60) for x in (0.0, 1.0)
    )
    assert told.error != blind.error
    assert jm.transport(A, B, Hamming(spread=1.0), epsilon=2e-3).transport_cost == pytest.approx(
        np.abs(A - B).sum() / 2, abs=1e-5
    )


class Convolution(jm.AbstractKernel):
    """It does not state the error of its transforms."""

    spectrum: jax.Array

    def product(self, vectors, transpose):
        return jnp.fft.irfft(jnp.fft.rfft(vectors) * self.spectrum[None], 60)


class Circle(jm.AbstractCost):
    shapes = (60,), (60,)

    def matrix(self, epsilon):
        return jnp.asarray(1 - np.cos(np.subtract.outer(ANGLES, ANGLES)))

    def fast_kernel(self, epsilon, guide=None):
        return Convolution(jnp.fft.rfft(jnp.exp(-self.matrix(epsilon)[0] / epsilon)))


@pytest.mark.long
def test_sums_that_rounding_makes_negative_prove_nothing():
    a, b = (np.exp(3 * np.cos(ANGLES - shift)) for shift in (0, 2.5))
    ours, dense = (
        jm.transport(a / a.sum(), b / b.sum(), cost, epsilon=0.02)
        for cost in (Circle(), Circle().matrix(0.02))
    )
    assert ours.converged
    assert_allclose(ours.coupling(), dense.coupling(), atol=1e-6)


class Line(jm.AbstractCost):
    """The distance between points on a line, with every hook that tells the solver about it."""

    x: jax.Array
    y: jax.Array

    @property
    def shapes(self):
        return self.x.shape, self.y.shape

    def matrix(self, epsilon):
        return jnp.abs(self.x[:, None] - self.y[None])

    def input_conditions(self):
        return [(self.x >= 0, "x is negative.")]

    def at_points(self, axis, points):
        return Line(self.x, points[:, 0]) if axis else Line(points[:, 0], self.y)

    def self_costs(self):
        return Line(self.x, self.x), Line(self.y, self.y)


X, Y, HALF = np.array([0.0, 1.0]), np.array([0.5, 3.0]), np.array([0.5, 0.5])


def test_a_cost_names_its_invalid_input():
    with pytest.raises(ValueError, match="x is negative"):
        jm.transport(HALF, HALF, Line(-X, Y), epsilon=0.5)


@pytest.mark.long
def test_a_cost_gives_new_points_and_the_divergence():
    ours, built_in = Line(X, Y), jm.PointCloud(X, Y, metric="euclidean")
    solution, at = jm.transport(HALF, HALF, ours, epsilon=0.5), np.array([[0.3], [2.0]])
    weights = np.exp((np.asarray(solution.potentials[1]) - np.abs(at - Y)) / 0.5)
    assert_allclose(solution.apply(Y, 0, 1, at=at), weights @ Y / weights.sum(1))
    found, expected = (jm.divergence(HALF, HALF, x, epsilon=0.5).value for x in (ours, built_in))
    assert_allclose(found, expected, rtol=1e-6)


class Stay(jm.AbstractCost):
    """No mass may move."""

    ceiling: float
    shapes = (2,), (2,)

    def matrix(self, epsilon):
        return jnp.where(jnp.eye(2) > 0, 1.0, jnp.inf)

    def log_apply(self, values, epsilon, transpose):
        return values - 1 / epsilon

    def cost_ceiling(self, epsilon):
        return self.ceiling


@pytest.mark.long
def test_a_stated_ceiling_lets_the_solver_prove_that_there_is_no_plan():
    solve = jax.jit(lambda cost: jm.transport(HALF, [0.2, 0.8], cost, epsilon=0.5, max_steps=100))
    assert solve(Stay(1.0)).status == jm.Status.INFEASIBLE
    assert solve(Stay(np.inf)).status in (jm.Status.MAX_STEPS, jm.Status.INACCURATE)
    weighed = jax.jit(lambda cost: jm.barycenter([HALF, [0.2, 0.8]], cost, epsilon=0.5))
    assert weighed(Stay(1.0)).status == jm.Status.INFEASIBLE


class Distance(jm.AbstractPenalty):
    """`L1` with a weight of 1e9."""

    target: jax.Array

    def value(self, marginal):
        return 1e9 * jnp.abs(marginal - self.target)

    def log_prox(self, log_mass, epsilon):
        return jnp.clip(jnp.log(self.target), log_mass - 1e9 / epsilon, log_mass + 1e9 / epsilon)

    def kink_masses(self):
        return (self.target,)

    def potential_spread(self):
        return 1e9

    def input_conditions(self):
        return [(self.target > 0, "the target is not positive.")]


@pytest.mark.long
def test_a_steep_penalty_that_is_met_acts_as_a_constraint():
    solution = jm.transport(HALF, Distance(np.array([0.2, 0.8])), SWAP, epsilon=0.5)
    fixed = Tensor(jm.Problem({(0, 1): SWAP}, {0: jm.Fixed(HALF), 1: jm.Fixed([0.2, 0.8])}, 0.5))
    assert solution.converged
    assert_allclose(solution.marginal(0, 1), fixed.scale(), atol=1e-5)
    with pytest.raises(ValueError, match="not positive"):
        jm.transport(HALF, Distance(-HALF), SWAP, epsilon=0.5)


class Counts(jm.AbstractPenalty):
    counts: jax.Array
    is_fixed = True

    def bounds(self):
        return self.counts, self.counts

    def value(self, marginal):
        return 0 * marginal

    def log_prox(self, log_mass, epsilon):
        return jnp.log(self.counts)


def test_a_penalty_counts_as_fixed():
    """Only fixed masses let float32 take a constant off the costs."""
    a, b, cost = (np.array(x, np.float32) for x in ([0.3, 0.7], [0.6, 0.4], SWAP + 1000))
    solution = jm.transport(Counts(a), Counts(b), cost, epsilon=0.05)
    assert_allclose(solution.marginal(0, 1), [[0.3, 0], [0.3, 0.4]], atol=1e-4)
    with pytest.raises(ValueError, match="totals differ"):
        jm.transport(Counts(a), Counts(2 * b), cost, epsilon=0.05)
