import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import jaxmot as jm
from tests.oracle import Tensor


def maximum_flow(a, b, allowed):
    n, m = allowed.shape
    sums = np.vstack([np.kron(np.eye(n), np.ones(m)), np.kron(np.ones(n), np.eye(m))])
    bounds = [(0, None if x else 0) for x in allowed.ravel()]
    return -scipy.optimize.linprog(-np.ones(n * m), sums, np.r_[a, b], bounds=bounds).fun


def draw(seed, scale=1.0):
    rng = np.random.default_rng(seed)
    cost = np.where(rng.random((7, 6)) < 0.3, rng.random((7, 6)), np.inf)
    return scale * rng.random(7), scale * 2 * rng.random(6), cost


@given(st.integers(0, 1000), st.sampled_from([1e-6, 1.0, 1e6]))
def test_all_the_mass_that_can_move_does(seed, scale):
    a, b, cost = draw(seed, scale)
    result = jm.supervised(a, b, cost, epsilon=0.05)
    plan = np.asarray(result.marginal(0, 1))
    assert result.converged and not plan[cost == np.inf].any()
    assert_allclose(
        plan.sum(), scale * maximum_flow(a / scale, b / scale, cost < np.inf), rtol=1e-5
    )
    assert_allclose(result.blocked[0], a - plan.sum(1), atol=1e-5 * scale)
    assert_allclose(result.blocked[1], b - plan.sum(0), atol=1e-5 * scale)


def test_gamma_rises_until_a_long_detour_pays():
    """Moving the last unit shifts all others from a free pair onto a dear one."""
    cost = np.full((7, 6), np.inf)
    cost[np.arange(6), np.arange(6)], cost[np.arange(1, 6), np.arange(5)] = 1, 0
    result = jm.supervised(np.ones(7), np.ones(6), cost, epsilon=0.01)
    assert result.converged and result.gamma > 3
    assert_allclose(result.marginal(), 6, rtol=1e-5)


def test_a_given_gamma_leaves_dear_mass_behind():
    a, b, cost = draw(1)
    result = jm.supervised(a, b, cost, epsilon=0.05, gamma=0.2, tol=1e-9)
    plan, _ = Tensor(result.problem).optimise()
    assert_allclose(result.marginal(0, 1), plan, atol=1e-5)
    assert plan.sum() < 0.9 * maximum_flow(a, b, cost < np.inf)


@pytest.mark.long
def test_no_member_of_a_batch_leaps_beyond_the_digits_of_float32():
    solve = jax.jit(jax.vmap(lambda *x: jm.supervised(*x, epsilon=0.05, gamma=1.94).converged))
    for first in range(0, 200, 2):
        members = zip(draw(first), draw(first + 1), strict=True)
        assert solve(*(np.stack(x).astype(np.float32) for x in members)).all()


@pytest.mark.long
def test_the_choice_of_gamma_under_jit_vmap_and_grad_in_float32():
    a, b, cost = (np.stack(x).astype(np.float32) for x in zip(draw(2), draw(3), strict=True))

    def moved(a, b, cost):
        result = jm.supervised(a, b, cost, epsilon=0.05)
        return result.marginal(), result.converged

    (total, converged), slopes = jax.jit(jax.vmap(jax.value_and_grad(moved, has_aux=True)))(
        a, b, cost
    )
    assert converged.all()
    for k in range(2):
        flows = [maximum_flow(a[k] + 1e-3 * x, b[k], cost[k] < np.inf) for x in np.eye(8, 7)]
        assert_allclose(total[k], flows[-1], rtol=1e-3)
        assert_allclose(slopes[k], (np.array(flows[:-1]) - flows[-1]) / 1e-3, atol=1e-2)


@pytest.mark.long
@pytest.mark.parametrize("transform", [lambda f: f, jax.jit], ids=["eager", "jit"])
def test_extended_precision_moves_all_that_a_cutoff_allows(transform):
    x, y, a, b = np.random.default_rng(0).random((4, 64), np.float32)

    def run(a):
        cost = jm.PointCloud(x, y + 0.3, cutoff=0.01)
        return jm.supervised(a, b, cost, epsilon=1e-4, precision="extended")

    result = transform(run)(a)
    assert result.converged
    allowed = (x[:, None] - y - 0.3) ** 2 <= 0.01
    assert_allclose(result.marginal(), maximum_flow(a, b, allowed), rtol=1e-3)


@pytest.mark.long
def test_supervised_barycenters_reverse_the_weights():
    """Theorem 4.4 of Cang et al.: the barycenter takes the shape of the measure of weight 0."""
    cells = np.arange(50)
    shapes = np.array([np.arange(1, 11), np.arange(10, 0, -1)]) / 55
    measures = np.zeros((2, 50))
    measures[0, 5:15], measures[1, 35:45] = shapes
    cost = jm.PointCloud(cells / 50, cells / 50, cutoff=0.301**2)
    penalties = [jm.Shortfall(measure, 0.5) for measure in measures]
    for weights, shape in (([0.999, 0.001], shapes[1]), ([0.001, 0.999], shapes[0])):
        result = jm.barycenter(penalties, cost, weights, epsilon=1e-3, formulation="pairwise")
        assert result.converged
        assert np.abs(result.barycenter[20:30] - shape).sum() < 0.03


def test_a_cutoff_keeps_colours_that_have_no_close_match():
    source = np.array([[[0.1, 0.1, 0.1]] * 2, [[0.9, 0.9, 0.9]] * 2])
    target = np.array([[[51, 51, 51]], [[255, 0, 0]]], np.uint8)
    result = jm.colour_transfer(source, target, epsilon=0.01, cutoff=0.1, colours=4)
    assert result.converged
    assert_allclose(result.image[0], 0.2, atol=1e-4)
    assert_allclose(result.image[1], 0.9)
    free = jm.colour_transfer(source, target, epsilon=0.01, cutoff=9.0, colours=4)
    assert_allclose(free.image[1], jnp.array([[1.0, 0, 0]] * 2), atol=1e-4)


def test_rows_of_an_image_are_not_taken_for_pixels_in_silence():
    grey = np.linspace(0, 1, 30).reshape(5, 6)
    # The suite raises warnings, so nothing is solved.
    for image in (grey, np.stack([grey] * 3)):
        with pytest.raises(UserWarning, match=r"6 channels.*grey image as image\[\.\.\., None\]"):
            jm.colour_transfer(image, image / 2, epsilon=0.01)
    with pytest.raises(ValueError, match="grey image"):
        jm.colour_transfer(grey, grey.T, epsilon=0.01)


def test_smoothing_blends_the_shifts_of_a_colour_that_moves_and_one_that_stays():
    source, target = np.array([[[0.2], [0.4]]]), np.array([[[0.1], [0.9]]])
    options = {"epsilon": 1e-3, "cutoff": 0.15**2, "colours": 2}
    sharp, smooth = (
        jm.colour_transfer(source, target, **options, smoothing=x) for x in (None, 0.2)
    )
    share = 1 / (1 + np.exp(-0.5))
    np.testing.assert_allclose(sharp.image.ravel(), [0.1, 0.4], atol=1e-5)
    np.testing.assert_allclose(
        smooth.image.ravel(), [0.2 - share / 10, 0.3 + share / 10], atol=1e-5
    )
