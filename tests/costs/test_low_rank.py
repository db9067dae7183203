import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import jaxmot as jm
from tests.costs import agreement


def factors(seed=0):
    rng = np.random.default_rng(seed)
    left, right = rng.random((7, 3)), rng.random((5, 3))
    left[0, 0] = right[1, 2] = 0
    return left, right


@pytest.mark.long
@given(st.integers(0, 1000), st.sampled_from([1.0, 600.0]), st.booleans())
def test_products_are_those_of_the_matrix_even_where_it_underflows(seed, depth, transpose):
    rng = np.random.default_rng(seed)
    logs = [
        np.where(rng.random((n, 3)) < 0.4, -np.inf, -depth * rng.random((n, 3))) for n in (7, 5)
    ]
    cost, matrix = jm.LowRank(*map(np.exp, logs)), -0.3 * agreement.log_sums(*logs)
    values = agreement.log_values(7 if transpose else 5, spread=depth, seed=seed)
    assert_allclose(cost.matrix(0.3), matrix, atol=1e-12)
    agreement.assert_products(cost, matrix, 0.3, values, transpose, tol=1e-10)


@pytest.mark.parametrize("power", [None, 0.4])
def test_products_have_second_derivatives_also_in_zeros_of_the_factors(power):
    agreement.assert_derivatives(
        lambda *both: jm.LowRank(*both)._scaled(power) if power else jm.LowRank(*both),
        lambda left, right, epsilon: -(power or 1) * epsilon * jnp.log(left @ right.T),
        factors(),
        np.array([[0.3, -np.inf, 1.0, 0.0, -2.0]]),
        0.5,
        1e-11,
    )


def test_factors_of_different_ranks_are_refused():
    with pytest.raises(ValueError, match=r"\(n, rank\) and \(m, rank\)"):
        jm.LowRank(np.ones((3, 2)), np.ones((3, 1)))
