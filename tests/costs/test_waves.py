import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxmot._costs.nfft.waves import Waves


@pytest.mark.parametrize(
    ("modes", "batch", "dtype", "tol"),
    [(8, 1, np.float64, 1e-14), (46, 3, np.float32, 2e-5), (256, 1, np.float64, 2e-13)],
)
def test_the_factors_multiply_as_the_fourier_matrix(modes, batch, dtype, tol):
    rng = np.random.default_rng(0)
    angles = rng.uniform(-1.5, 1.5, (30, 1)).astype(dtype)
    vectors, weights = (rng.uniform(-1, 1, (batch, size)).astype(dtype) for size in (30, modes))
    phases = angles * np.arange(modes / 2)
    matrix = np.hstack([np.cos(phases), np.sin(phases)])
    waves = jax.jit(Waves, static_argnums=0)(modes, angles)
    assert_allclose(jax.jit(Waves.analyse)(waves, vectors), vectors @ matrix, rtol=0, atol=tol)
    assert_allclose(jax.jit(Waves.synthesise)(waves, weights), weights @ matrix.T, rtol=0, atol=tol)
