"""Derivatives are right for entries of tiny or no mass, and for losses that weigh them."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxmot as jm
from tests.fuzz import derivatives
from tests.problems import with_full

COST, HALVES = np.array([[0, 1], [1, 0], [0.2, 0.7]]), np.array([0.5, 0.5])


@pytest.mark.parametrize("dtype", [np.float64, pytest.param(np.float32, marks=pytest.mark.long)])
def test_the_logarithm_of_an_entry_of_tiny_mass(dtype):
    @jax.jit
    @jax.grad
    def slope(cost, a):
        solution = jm.transport(a, HALVES.astype(dtype), cost, epsilon=0.3)
        return jnp.log(solution.marginal(0, 1)[0, 0])

    for tiny in (1e-6, 1e-12, 1e-20, 1e-35):
        found = slope(COST.astype(dtype), np.array([tiny, 0.4 - tiny, 0.6], dtype))
        assert_allclose(found[-1], [0.1227, -0.1227], atol=2e-4)


def test_the_start_does_not_show_in_the_gradient_of_an_empty_state():
    @jax.jit
    @jax.grad
    def slope(a, shift):
        init = {0: jnp.full(3, shift), 1: jnp.full(2, -shift)}
        return jm.transport(a, HALVES, COST, epsilon=0.3, init=init).objective

    first, second = (slope(np.array([0, 0.4, 0.6]), shift) for shift in (0.0, 5.0))
    assert first[0] == second[0] == 0
    assert_allclose(first, second, atol=1e-5)


@pytest.mark.long
@pytest.mark.parametrize("seed", with_full([1, 4, 10, 12, 17], 10, 17))
def test_random_derivatives_agree(seed):
    assert all(derivatives.check(seed, case) == jm.Status.CONVERGED for case in range(12))
