import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxmot as jm
from tests.oracle import Tensor, masses

RNG = np.random.default_rng(0)
X, Y = RNG.random((3, 2)), RNG.random((3, 2))
A, B = masses(RNG, 3), masses(RNG, 3)


def relative_value(a, b, x, y, make):
    """The optimum with the entropy `KL(plan | a b)`."""
    cost = ((x[:, None] - y[None]) ** 2).sum(2) - 0.1 * np.log(np.outer(a, b))
    problem = jm.Problem({(0, 1): cost}, {0: make(a), 1: make(b)}, 0.1)
    return Tensor(problem).optimise()[1] + 0.1 * a.sum() * b.sum()


@pytest.mark.parametrize(("make", "b"), [(jm.Fixed, B), (jm.KL, 2 * B)])
def test_it_is_the_debiased_value_and_vanishes_on_equal_measures(make, b):
    result = jm.divergence(make(A), make(b), jm.PointCloud(X, Y), epsilon=0.1)
    own = relative_value(A, A, X, X, make) + relative_value(b, b, Y, Y, make)
    expected = relative_value(A, b, X, Y, make) - own / 2 + 0.05 * (1 - b.sum()) ** 2
    assert result.converged and result.value > 0
    assert_allclose(result.value, expected, atol=1e-6)
    same = jm.divergence(make(b), make(b), jm.PointCloud(Y, Y), epsilon=0.1)
    assert_allclose(same.value, 0, atol=1e-12)


@pytest.mark.long
def test_a_list_of_penalties_keeps_its_measure():
    result = jm.divergence([jm.KL(A), jm.Box()], jm.KL(2 * B), jm.PointCloud(X, Y), epsilon=0.1)
    own = relative_value(A, A, X, X, jm.KL) + relative_value(2 * B, 2 * B, Y, Y, jm.KL)
    assert_allclose(result.value, relative_value(A, 2 * B, X, Y, jm.KL) - own / 2 + 0.05, atol=1e-6)


@pytest.mark.long
def test_a_shift_costs_its_square_and_has_that_gradient():
    def value(shift):
        return jm.divergence(A, A, jm.PointCloud(X, X + shift), epsilon=0.1, tol=1e-10).value

    assert_allclose(jax.jit(jax.value_and_grad(value))(0.3), [2 * 0.09, 4 * 0.3], atol=1e-8)


def test_a_matrix_between_different_states_needs_self_costs():
    with pytest.raises(ValueError, match="Pass self_costs"):
        jm.divergence(A, [0.5, 0.5], np.ones((3, 2)), epsilon=0.1)


PLACES = np.arange(4.0)
WITHIN, BETWEEN = ((PLACES[:, None] + shift - PLACES) ** 2 for shift in (0, 3))


def debiased(cost, **options):
    return jm.barycenter(np.full((2, 4), 0.25), cost, epsilon=1, formulation="debiased", **options)


def diverged(cost, **options):
    return jm.divergence(0.25, 0.25, cost, epsilon=1.0, **options).value


def sparse(matrix):
    return jm.Sparse(*np.indices((4, 4)).reshape(2, -1), matrix.ravel(), (4, 4))


@pytest.mark.parametrize(
    "run",
    [
        diverged,
        debiased,
        lambda cost: diverged(sparse(cost)),
        lambda cost: debiased(cost[None].repeat(2, 0)),
    ],
    ids=["divergence", "barycenter", "object", "stack"],
)
def test_no_square_cost_passes_for_its_own_self_cost_unchecked(run):
    # The suite raises warnings, so nothing is solved.
    with pytest.raises(
        UserWarning, match=r"cannot be checked under jit.* pass self_costs?=\(?cost"
    ):
        jax.jit(run)(BETWEEN)
    for call in (lambda: run(BETWEEN), jax.jit(lambda: run(BETWEEN))):
        with pytest.raises(UserWarning, match="not symmetric"):
            call()


def test_the_variable_mass_divergence_never_guesses_its_self_costs():
    with pytest.raises(ValueError, match=r"self_costs=\(cost, cost\)"):
        jax.jit(lambda cost: jm.variable_mass_divergence(cost, 1.0, 1.0))(BETWEEN)


@pytest.mark.long
def test_self_costs_that_are_given_need_no_check():
    shifted = jax.jit(lambda cost: diverged(cost, self_costs=(WITHIN, WITHIN)))
    assert_allclose(shifted(BETWEEN), 9, atol=1e-5)
    same = jax.jit(lambda costs: debiased(costs, self_cost=costs).barycenter)
    assert_allclose(same(np.stack([WITHIN, 2 * WITHIN])), 0.25, atol=1e-4)
    assert_allclose(diverged(sparse(WITHIN)), 0, atol=1e-9)
