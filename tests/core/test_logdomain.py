import jax
import numpy as np
import scipy.special
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from jaxmot._core.logdomain import log_matmul, logsumexp
from jaxmot._numerics.roots import log_omega


def test_a_sum_over_a_few_long_rows_keeps_exact_zeros():
    x = np.random.default_rng(0).normal(0, 500, (4, 5000))
    x[:, 0], x[1, 1] = -np.inf, -np.inf
    assert_allclose(logsumexp(x, 0), scipy.special.logsumexp(x, 0), rtol=1e-14)


@given(st.integers(0, 1000), st.sampled_from([1.0, 1e2, 1e4]))
def test_products_are_accurate_in_every_entry_however_small(seed, spread):
    rng = np.random.default_rng(seed)
    values, kernel = (
        np.where(rng.random(shape) < 0.5, -np.inf, rng.normal(0, spread, shape))
        for shape in ((40, 12), (50, 12))
    )
    expected = np.logaddexp.reduce(values[:, None] + kernel[None], 2)
    assert_allclose(jax.jit(log_matmul)(values, kernel), expected, rtol=1e-13, atol=1e-13)


def test_the_root_behind_the_quadratic_penalty():
    y = np.r_[-np.geomspace(1e-9, 1e12, 300), np.geomspace(1e-9, 600, 300)]
    assert_allclose(log_omega(y + np.exp(y)), y, rtol=1e-13, atol=1e-13)
