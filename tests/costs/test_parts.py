"""Squared distances in two parts, for extended precision."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxmot._costs.points import squares_in_parts

POINTS = np.random.default_rng(0).random((2, 5, 2))


@pytest.mark.parametrize("scale", [0, 1e-6, 1, 3e4])
def test_the_lattice_needs_no_power_and_keeps_more_digits_than_float32(scale):
    x, y = (scale * POINTS).astype(np.float32)
    traced = jax.jit(squares_in_parts).trace(x, y)
    assert not {"pow", "exp2", "exp"} & set(str(traced.jaxpr).split())
    high, low = (np.asarray(part, float) for part in jax.jit(squares_in_parts)(x, y))
    exact = ((x.astype(float)[:, None] - y) ** 2).sum(2)
    assert_allclose(high + low, exact, rtol=0, atol=1e-9 * scale**2)
