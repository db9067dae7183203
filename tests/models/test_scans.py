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


def hall(place):
    """What a scanner with 16 beams sees of a long hall, with a centimetre of noise."""
    up, around = np.meshgrid(np.radians(np.linspace(-15, 15, 16)), np.linspace(0.001, 6.27, 375))
    rays = np.stack([np.cos(up) * np.cos(around), np.cos(up) * np.sin(around), np.sin(up)], -1)
    rays = rays.reshape(-1, 3)
    ranges = ((np.where(rays > 0, [80, 14, 9], 0) - np.array(place)) / rays).min(1)
    noise = np.random.default_rng(int(10 * place[0])).normal(0, 0.01, len(rays))
    return (rays * (ranges + noise)[:, None]).astype("f")


def corner(seed, shares):
    """Points on three faces of a box."""
    rng = np.random.default_rng(seed)
    points = rng.random((6000, 3)) * [6, 4, 2.5]
    points[np.arange(6000), rng.choice(3, 6000, p=shares)] = 0
    return points.astype("f")


SHIFT = np.array([[0.2, 0.1, 0]], "f")


@pytest.mark.long
def test_the_rings_on_the_floor_of_a_long_hall_do_not_hold_the_pose():
    result = jm.register(hall([40.8, 7, 1.8]), hall([40, 7, 1.8]), overlap=0.7)
    assert result.converged and 0 < result.loss < 2 * 0.01**2
    assert_allclose(result.translation, [0.8, 0, 0], atol=0.01)


@pytest.mark.long
@pytest.mark.filterwarnings("error")
def test_a_wall_that_trimming_would_drop_still_fixes_its_direction():
    source, target = (corner(seed, [0.2, 0.3, 0.5]) for seed in (0, 1))
    result = jm.register(source + SHIFT, target, overlap=0.8)
    assert result.converged
    assert_allclose(result.points, source, atol=1e-3)


@pytest.mark.long
def test_stray_points_do_not_pull_the_pose():
    source, target = (corner(seed, [0.2, 0.3, 0.5]) for seed in (0, 1))
    source[:600] = np.random.default_rng(2).random((600, 3)) * [6, 4, 2.5]
    result = jm.register(source + SHIFT, target, overlap=0.7)
    assert result.converged
    assert_allclose(result.points, source, atol=5e-3)


@pytest.mark.long
def test_a_direction_that_nothing_fixes_is_reported():
    source, target = (corner(seed, [0, 0.5, 0.5]) for seed in (0, 1))
    with pytest.warns(UserWarning, match=r"not fix 1 .* a shift along \[1.0, 0.0, 0.0\]"):
        result = jm.register(source + SHIFT, target, overlap=0.8)
    assert_allclose(result.points[:, 1:], source[:, 1:], atol=1e-3)


@pytest.mark.long
def test_the_derivative_in_both_scans_is_that_of_differences():
    rng = np.random.default_rng(0)
    source, target = (scan(start, 400).astype(float) for start in (0, 0.2))
    moves = rng.normal(size=(2, 400, 3))

    def pose(t):
        result = jm.register(
            source + t * moves[0], target + t * moves[1], overlap=0.7, positions=1, tol=1e-12
        )
        return result.points[0]

    run = jax.jit(lambda t: jax.jvp(pose, (t,), (1.0,)))
    assert_allclose(run(0.0)[1], (run(1e-6)[0] - run(-1e-6)[0]) / 2e-6, rtol=1e-3)


def test_bad_input_is_named():
    with pytest.raises(ValueError, match="share above 0"):
        jm.register(SOURCE, TARGET, overlap=60)
    with pytest.raises(ValueError, match="its own loss"):
        jm.register(SOURCE, TARGET, overlap=0.5, loss="balanced")
