import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import jaxmot as jm
from tests.costs import agreement

SHAPE = (7, 5)


def listed(seed, entries=20):
    rng = np.random.default_rng(seed)
    rows, cols = np.unravel_index(rng.permutation(35)[:entries], SHAPE)
    return rows, cols, rng.random(entries)


def written_out(rows, cols, values):
    matrix = np.full(SHAPE, np.inf)
    matrix[rows, cols] = values
    return matrix


@given(st.integers(0, 1000), st.sampled_from([1e-4, 0.1, 10.0]), st.booleans())
def test_products_are_those_of_the_matrix(seed, epsilon, transpose):
    rows, cols, values = listed(seed, 9)
    values[0] = np.inf
    cost, matrix = jm.Sparse(rows, cols, values, SHAPE), written_out(rows, cols, values)
    vectors = agreement.log_values(SHAPE[not transpose], spread=500.0, seed=seed)
    assert_allclose(cost.matrix(epsilon), matrix)
    agreement.assert_products(cost, matrix, epsilon, vectors, transpose, tol=1e-10)


def test_products_have_second_derivatives():
    rows, cols, values = listed(0, 30)
    agreement.assert_derivatives(
        lambda values: jm.Sparse(rows, cols, values, SHAPE),
        lambda values, _: jnp.full(SHAPE, 1e4).at[rows, cols].set(values),
        (values,),
        np.array([[0.3, -np.inf, 1.0, 0.0, -2.0]]),
        0.5,
        1e-12,
    )


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (([0.0], [0], [1.0], (2, 2)), "vector of integers"),
        (([], [], [], (2, 2)), "non-empty"),
        (([0, 1], [0], [1.0], (2, 2)), "one length"),
        (([0], [0], [1.0], (2, 0)), "two positive integers"),
    ],
)
def test_a_wrong_structure_is_named(arguments, message):
    with pytest.raises(ValueError, match=message):
        jm.Sparse(*arguments)
