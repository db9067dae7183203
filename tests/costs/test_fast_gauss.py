import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import jaxmot as jm
from jaxmot._costs.fast_gauss import cost as fast_gauss
from tests.costs import agreement


@st.composite
def clouds(draw, dimension, n=150, m=130):
    """Two clouds of extent 1: even, clustered or coincident, and near or far apart."""
    rng = np.random.default_rng(draw(st.integers(0, 1000)))
    x = rng.random((n, dimension)) ** draw(st.sampled_from([1, 8, 0]))
    return x, rng.random((m, dimension)) + draw(st.sampled_from([0, 5]))


@pytest.mark.long
@pytest.mark.parametrize(("dimension", "epsilon"), [(1, 1e-4), (2, 1e-3), (3, 1e-2)])
@given(data=st.data())
def test_tiles_give_every_sum_to_the_tolerance(dimension, epsilon, data):
    x, y = data.draw(clouds(dimension))
    values = agreement.log_values(len(y), 4, data.draw(st.sampled_from([1.0, 3000.0])))
    values[1] = np.where(np.arange(len(y)) == 0, 0, -np.inf)
    values[2] = y.sum(1) / epsilon
    with agreement.summing_by("tiles"):
        cost = jm.FastGauss(x, y, min_epsilon=epsilon, extent=1)
        sums = agreement.product(cost, values, epsilon)
    expected = agreement.log_sums(values, -agreement.squared_distances(x, y) / epsilon)
    assert_allclose(sums, expected, rtol=0, atol=1e-8)


@given(clouds(2, 60, 50), st.sampled_from([1.0, 3000.0]), st.sampled_from([1e-3, 0.1, 1e4]))
def test_the_grid_gives_every_sum_to_the_tolerance_even_where_it_underflows(xy, spread, epsilon):
    values = agreement.log_values(60, spread=spread)
    with agreement.summing_by("grid"):
        cost = jm.FastGauss(*xy, min_epsilon=1e-3, extent=1)
        agreement.assert_products(
            cost, agreement.squared_distances(*xy), epsilon, values, True, tol=1e-8
        )


def test_many_points_are_summed_in_chunks_and_in_linear_memory():
    x, y = np.random.default_rng(0).random((2, 100_003, 2))
    cost, values = jm.FastGauss(x, y, min_epsilon=0.02), 50 * y[None, :, 0]
    product = jax.jit(lambda cost: cost.fast_kernel(jnp.array(0.02)).log_apply(values, False, 0.0))
    compiled = product.lower(cost).compile()
    assert compiled.memory_analysis().temp_size_in_bytes < 2000 * len(x)
    expected = agreement.log_sums(values, -agreement.squared_distances(x[-3:], y) / 0.02)
    assert_allclose(compiled(cost)[:, -3:], expected, rtol=0, atol=1e-8)


@pytest.mark.long
@pytest.mark.parametrize(("method", "scale"), [("grid", 0.0), ("tiles", 0.9)])
def test_products_have_second_derivatives(method, scale):
    x, y = np.random.default_rng(0).random((2, 70, 1))
    with agreement.summing_by(method):
        agreement.assert_derivatives(
            lambda x, y, scale: jm.FastGauss(
                x, y, min_epsilon=1e-3, extent=1, scale=scale, tol=1e-10
            ),
            lambda x, y, scale, _: scale * agreement.squared_distances(x, y),
            (x, y, scale),
            agreement.log_values(70)[:1],
            2e-3,
            1e-6,
        )


def test_the_method_follows_the_sizes():
    def fastest(count, dimension, epsilon):
        corners = np.array([[0.0], [1.0]]).repeat(dimension, 1)
        rule = jm.FastGauss(corners, corners, min_epsilon=epsilon)._rule(np.float64)
        times = fast_gauss._times(rule, count, count, 1)
        return min(times, key=times.get)

    assert fastest(10**6, 2, 5e-3) == "grid"
    assert fastest(10**6, 2, 1e-5) == fastest(10**6, 3, 1e-3) == "tiles"
    assert fastest(1000, 3, 1e-3) == "direct"


@pytest.mark.parametrize(
    ("dimension", "options", "message"),
    [
        (4, {}, "1 to 3 dimensions"),
        (2, {"min_epsilon": 0}, "min_epsilon must be"),
        (2, {"tol": 1}, "below 1"),
        (2, {"extent": 0.5}, "exceeds extent"),
        (2, {"extent": [1, 1, 1]}, "one per axis"),
    ],
)
def test_a_wrong_setting_is_named(dimension, options, message):
    x = np.eye(dimension)
    with pytest.raises(ValueError, match=message):
        jm.FastGauss(x, x, **{"min_epsilon": 0.1, **options})


def test_traced_points_need_an_extent():
    with pytest.raises(ValueError, match="Pass extent="):
        jax.eval_shape(lambda x: jm.FastGauss(x, x, min_epsilon=0.1), np.zeros(3))


def test_the_cost_within_each_cloud_has_a_grid_of_that_clouds_width():
    x = np.linspace(0, 1, 9)
    costs = jm.FastGauss(x, 5 * x, min_epsilon=0.01).self_costs()
    for cost, points in zip(costs, (x, 5 * x), strict=True):
        expected = jm.FastGauss(points, points, min_epsilon=0.01)
        assert jax.tree.structure(cost) == jax.tree.structure(expected)
        assert_allclose(cost.x, expected.x)
        assert_allclose(cost.y, expected.y)
