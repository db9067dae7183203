import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import jaxmot as jm
from tests.costs import agreement


@jax.jit
def relative_error(cost, epsilon):
    return cost.kernel_error(jnp.asarray(epsilon, float))


def skewed(x, y):
    """Smooth, and neither radial nor symmetric."""
    return jnp.sqrt(1 + jnp.sum((x - y) ** 2)) + 0.3 * jnp.sin(x[0] - y[0])


@pytest.mark.parametrize(("dimension", "batch"), [(1, 20), (2, 3)])
@given(
    seed=st.integers(0, 1000),
    epsilon=st.sampled_from([1e-5, 3e-3, 0.03, 0.3, 30.0]),
    unit=st.sampled_from([1e-4, 1.0, 1e4]),
    gap=st.sampled_from([0.0, 0.3, 5.0]),
    spread=st.sampled_from([1.0, 30.0]),
)
def test_the_bounds_hold_or_the_cost_declines(dimension, batch, seed, epsilon, unit, gap, spread):
    rng = np.random.default_rng(seed)
    x, y = unit * rng.random((40, dimension)), unit * (rng.random((30, dimension)) + gap)
    values, epsilon = agreement.log_values(40, batch, spread, seed), epsilon * unit**2
    cost = jm.NFFT(x, y, modes=48)
    lower, upper = np.asarray(agreement.bounds(cost, values, epsilon, True))
    expected = agreement.log_sums(values, -agreement.squared_distances(y, x) / epsilon)
    enclosed = np.all(lower <= expected + 1e-8) and np.all(expected <= upper + 1e-8)
    assert enclosed or relative_error(cost, epsilon) == np.inf


@pytest.mark.parametrize(("dtype", "tol"), [(np.float64, 1e-12), (np.float32, 5e-5)])
def test_points_on_the_edges_of_cells_stay_in_place(dtype, tol):
    """Against a single point, a cloud's ends lie on half cells, and this lattice on whole ones."""
    values, rng = np.zeros((1, 367), dtype), np.random.default_rng(0)
    for x, width in rng.random((20, 2, 1, 1)).astype(dtype):
        y = width * np.linspace(0, 1, 367, dtype=dtype)[:, None]
        values[:] = rng.normal(0, 3, 367)
        expected = agreement.log_sums(values, -agreement.squared_distances(x, y) / 0.2)
        cost = jm.NFFT(x, y, modes=128)
        assert_allclose(agreement.product(cost, values, 0.2), expected, rtol=0, atol=tol)


def test_any_smooth_function_of_the_difference_is_summed():
    x, y = np.random.default_rng(0).random((2, 5000, 2)) * [1, 0.5]
    values = agreement.log_values(5000, 2)
    cost = jm.NFFT(x, y, modes=(80, 64), metric=skewed, scale=2.0)
    differences = x[:, None] - y[None, -4:]
    matrix = np.sqrt(1 + (differences**2).sum(2)) + 0.3 * np.sin(differences[..., 0])
    expected = agreement.log_sums(values, -2 * matrix.T / 0.5)
    assert_allclose(agreement.product(cost, values, 0.5, True)[:, -4:], expected, atol=1e-9)


@pytest.mark.long
def test_products_have_second_derivatives_also_across_a_flat_cloud():
    x, y = np.random.default_rng(0).random((2, 30, 2)) * [1, 0]
    agreement.assert_derivatives(
        lambda x, y, scale: jm.NFFT(x, y, modes=80, scale=scale),
        lambda x, y, scale, _: scale * agreement.squared_distances(x, y),
        (x, y + np.array([0.5, 0]), 0.9),
        agreement.log_values(30, spread=1.0)[:1],
        0.2,
        1e-7,
    )


def test_modes_for_reaches_its_accuracy_inside_jit_too():
    x = np.linspace(0, 1, 40)[:, None]
    found = []
    jax.eval_shape(lambda: found.append(jm.NFFT.modes_for(x, x, epsilon=0.05, tol=1e-6)))
    assert found == [40]
    columns = np.where(np.eye(40) > 0, 0, -np.inf)
    kernel = np.exp(agreement.product(jm.NFFT(x, x, modes=40), columns, 0.05))
    assert_allclose(kernel, np.exp(-agreement.squared_distances(x, x) / 0.05), atol=1e-6)


def test_a_smoother_blend_is_more_accurate():
    x = np.linspace(0, 1, 5)
    rough, smooth = (
        relative_error(jm.NFFT(x, x, modes=64, boundary=0.3, smoothness=p), 1.0) for p in (2, 12)
    )
    assert smooth < 1e-8 and 1e-5 < rough < 1e-2


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"modes": 4}, "at least 8"),
        ({"modes": 16.5}, "whole numbers"),
        ({"metric": "cosine"}, "cannot sum"),
        ({"boundary": 1}, "below 1"),
        ({"smoothness": 2.5}, "whole number"),
    ],
)
def test_a_wrong_setting_is_named(options, message):
    with pytest.raises(ValueError, match=message):
        jm.NFFT([0.0, 1.0], [0.0, 1.0], **{"modes": 16, **options})
