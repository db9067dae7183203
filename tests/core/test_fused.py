"""The sums that decide a status keep their digits in float32."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxmot as jm
from jaxmot._core.fused import reduced


@pytest.mark.parametrize("size", [33, 64, 65, 500, 750, 1023, 1024, 2048, 2049])
def test_equal_terms_add_up(size):
    shares, ramp = np.full(size, 1 / size, np.float32), -np.arange(1, size + 1, dtype=np.float32)
    (alone,), (joint, top, flag) = jax.jit(lambda x, y: (reduced([x]), reduced([x], [y, y > 0])))(
        shares, ramp
    )
    assert_allclose([alone, joint], shares.sum(dtype=float), rtol=2e-6)
    assert top == -1 and not flag


def test_any_axes_are_summed():
    table = np.random.default_rng(0).random((9, 3, 11), np.float32)
    total, top = reduced([table], [table], (0, 2))
    assert_allclose(total, table.sum((0, 2), dtype=float), rtol=1e-6)
    assert np.array_equal(top, table.max((0, 2)))


def test_uniform_measures_of_hundreds_of_states_have_equal_totals():
    a, b, cost = np.float32(1 / 500), np.float32(1 / 750), np.zeros((500, 750), np.float32)
    assert jm.transport(a, b, cost, epsilon=1.0).converged
