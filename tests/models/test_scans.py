"""Scans that overlap in part are laid on each other by their known motion."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.spatial.transform import Rotation

import jaxmot as jm

RNG = np.random.default_rng(0)


def scan(start, count):
    """A strip of hilly ground. No two scans share a point."""
    u, v = RNG.random((2, count)) + np.array([[start], [0]])
    height = 0.15 * np.sin(5 * u + 3 * v * v) + 0.1 * np.cos(7 * v - 4 * u * u) + 0.3 * u * v
    return np.stack([u, v, height], 1).astype("f") * 50 + 1000


SOURCE, TARGET = scan(0, 2500), scan(0.5, 1500)


@jax.jit
def register(source, overlap=0.5):
    return jm.register(source, TARGET, overlap=overlap, positions=3)


@pytest.mark.long
@pytest.mark.parametrize("degrees", [0, 30])
def test_at_half_overlap_the_motion_is_undone_and_aligned_scans_stay(degrees):
    turn, centre = (
        Rotation.from_rotvec(np.radians(degrees) * np.array([0.6, 0, 0.8])),
        SOURCE.mean(0),
    )
    result = register((turn.apply(SOURCE - centre) + centre + degrees / 6).astype("f"))
    assert result.converged and result.points.dtype == np.float32
    assert np.degrees((Rotation.from_matrix(np.asarray(result.rotation)) * turn).magnitude()) < 0.5
    assert np.abs(result.points - SOURCE).max() < 0.5


@pytest.mark.long
def test_an_outline_with_its_scale_in_a_batch_and_its_derivative():
    def outline(start, count):
        angles = np.linspace(start, start + 4.5, count)
        radius = 1 + 0.3 * np.sin(3 * angles) + 0.2 * np.cos(5 * angles + 1)
        return radius[:, None] * np.stack([np.cos(angles), np.sin(angles)], 1)

    source, target = outline(0, 150), outline(1.2, 170)

    def size(factor, overlap):
        result = jm.register(
            factor * source + 0.05, target, overlap=overlap, scale=True, positions=1
        )
        return result.scale, result.status

    run = jax.vmap(jax.value_and_grad(size, has_aux=True), (None, 0))
    (scale, status), slope = jax.jit(run)(1.05, np.array([0.7, 2.0]))
    assert status.tolist() == [0, jm.Status.INVALID_INPUT]
    assert_allclose([scale[0], slope[0]], [1 / 1.05, -scale[0] / 1.05], rtol=3e-3)


def test_bad_input_is_named():
    with pytest.raises(ValueError, match="share above 0"):
        jm.register(SOURCE, TARGET, overlap=60)
    with pytest.raises(ValueError, match="its own loss"):
        jm.register(SOURCE, TARGET, overlap=0.5, loss="balanced")
