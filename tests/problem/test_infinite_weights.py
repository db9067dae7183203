"""An infinite weight of `KL` fixes the marginal."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxmot as jm
from tests.oracle import Tensor

COST = np.array([[0, 1], [1, 0], [0.2, 0.7]])
A, B = np.array([0.2, 0.3, 0.5]), np.array([0.6, 0.4])


def solve(a, b, **options):
    return jm.transport(a, b, COST.astype(a.target.dtype), epsilon=0.3, **options)


def test_it_solves_as_a_fixed_marginal():
    found = solve(jm.Fixed(A), jm.KL(B, np.inf))
    plan = Tensor(jm.Problem({(0, 1): COST}, {0: jm.Fixed(A), 1: jm.Fixed(B)}, 0.3)).scale()
    assert found.converged
    assert_allclose(found.marginal(0, 1), plan, atol=1e-6)
    assert_allclose(found.objective, (plan * (COST + 0.3 * (np.log(plan) - 1))).sum(), atol=1e-6)


@pytest.mark.long
@pytest.mark.parametrize(("dtype", "atol"), [(np.float64, 1e-5), (np.float32, 2e-3)])
def test_traced_and_per_entry_it_is_the_limit_of_large_weights(dtype, atol):
    @jax.jit
    @jax.jacrev
    def slopes(parameters):
        a, b, weights = parameters
        solution = solve(jm.KL(a, weights), jm.KL(b, weights[0]))
        return solution.objective, solution.marginal(0, 1)

    def bounded(a, b, weight):
        # The first entry is held by a box, and the last is free.
        first = np.array([1.0, 0, 0])
        parts = [jm.KL(a, weight * np.array([0.0, 1, 0])), jm.Box(a * first, a + 9 * (1 - first))]
        solution = jm.transport(parts, b, COST, epsilon=0.3, tol=1e-11)
        return np.append(solution.objective, solution.marginal(0, 1))

    given = A, B, np.array([np.inf, 2, 0])
    value, plan = slopes(tuple(x.astype(dtype) for x in given))
    moves = np.array([0.3, -0.5, 0.2]), np.array([0.4, 0.7]), np.array([1.0, 2, 0])
    found = sum(
        np.vstack([x, y.reshape(6, -1)]) @ v for x, y, v in zip(value, plan, moves, strict=True)
    )
    up, down = (bounded(A + h * moves[0], B + h * moves[1], 2 + 2 * h) for h in (1e-4, -1e-4))
    assert_allclose(found, (up - down) / 2e-4, atol=atol)


@pytest.mark.long
@pytest.mark.parametrize("options", [{}, {"solver": jm.Newton()}, {"precision": "extended"}])
def test_two_such_marginals_have_the_gradients_of_fixed_ones(options):
    def loss(cost, make):
        solution = jm.transport(make(A), make(B), cost, epsilon=0.3, **options)
        return solution.objective + solution.marginal(0, 1)[0, 0]

    held, fixed = (jax.grad(loss)(COST, x) for x in (lambda m: jm.KL(m, np.inf), jm.Fixed))
    assert_allclose(held, fixed, atol=1e-5)
