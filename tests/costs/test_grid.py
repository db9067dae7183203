import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import jaxmot as jm
from tests.costs import agreement
from tests.costs.agreement import log_sums, product


@pytest.mark.parametrize("shape", [(5,), (2, 7), (7, 2), (4, 3, 5)])
def test_products_are_those_of_the_matrix(shape):
    rng = np.random.default_rng(0)
    axes = [rng.random(side) for side in shape]
    points = np.stack(np.meshgrid(*axes, indexing="ij"), -1).reshape(-1, len(shape))
    matrix, values = agreement.squared_distances(points, points), agreement.log_values(len(points))
    agreement.assert_products(jm.Grid(axes), matrix, 0.1, values)


@pytest.mark.parametrize(
    ("dtype", "side", "tol"), [(np.float64, 150, 1e-11), (np.float32, 150, 2e-3)]
)
@given(
    st.integers(0, 2**16), st.sampled_from([0.0, 6.0, 300.0]), st.sampled_from([0.3, 4.0, 500.0])
)
def test_steep_values_empty_regions_and_any_axis_keep_every_sum(
    dtype, side, tol, seed, slope, epsilon
):
    rng = np.random.default_rng(seed)
    x = [np.arange(side), -np.cumsum(rng.random(side)), rng.permutation(side)][seed % 3].astype(
        dtype
    )
    values = slope * rng.normal() * x + slope * np.cumsum(rng.normal(size=(20, side)), 1)
    values[3], values[5, 10:120] = -np.inf, -np.inf
    found = product(jm.Grid([x], scale=dtype(1)), values.astype(dtype), epsilon)
    expected = log_sums(values.astype(dtype).astype(float), -((x[:, None] - x) ** 2.0) / epsilon)
    assert_allclose(found, expected, rtol=8 * np.finfo(dtype).eps, atol=tol * (1 + slope / 50))


def test_windows_have_the_derivatives_of_the_sums():
    x = np.arange(100.0)
    values = 2 * x + np.random.default_rng(0).random((8, 100))
    agreement.assert_derivatives(
        lambda x: jm.Grid([x]), lambda x, _: (x[:, None] - x[None]) ** 2, (x,), values, 4.0, 1e-9
    )


def test_the_wide_kernel_of_float32_brackets_the_sums_and_has_twice_the_range():
    x = np.arange(64, dtype="f")
    values, grid = (
        np.where(x[:, None] + x[None] == 0, 0, -np.inf).astype("f"),
        jm.Grid([x, x], scale=np.float32(1)),
    )
    kernel = grid.fast_kernel(np.float32(4))._widened()
    lower, upper = (
        np.asarray(kernel.log_apply(values.reshape(1, -1), False, np.float32(k))) for k in (-1, 1)
    )
    expected = -(x[:, None] ** 2 + x[None] ** 2) / 4
    assert (lower <= expected.ravel() + 1e-4).all() and (expected.ravel() <= upper + 1e-4).all()
    assert_allclose(lower.reshape(64, 64)[:24, :24], expected[:24, :24], atol=1e-4)


def shapes(dtype):
    """A ring, and two blobs far from it, with nothing in between."""
    x = np.arange(64.0)

    def radius(u, v):
        return np.hypot(x[:, None] - u, x[None] - v)

    found = abs(radius(16, 18) - 9) < 3, (radius(50, 52) < 7) + 0.4 * (radius(54, 20) < 5)
    return [(mass / mass.sum()).astype(dtype) for mass in found], jm.Grid([x.astype(dtype)] * 2)


@pytest.mark.long
@pytest.mark.parametrize(
    ("dtype", "options"), [("d", {}), ("f", {}), ("f", {"precision": "extended"})]
)
def test_far_supports_at_a_blur_of_two_cells_give_the_dense_plan(dtype, options):
    (a, b), grid = shapes(dtype)
    points = np.stack(np.indices(a.shape), -1).astype(float)
    solution = jm.transport(a, b, grid, epsilon=4.0, **options)
    x, y, (a, b) = points[a > 0], points[b > 0], shapes("d")[0]
    expected = jm.transport(a[a > 0], b[b > 0], agreement.squared_distances(x, y), epsilon=4.0)
    tol = 1e-5 if dtype == "d" else 1e-3
    assert solution.converged
    assert_allclose(
        np.asarray(solution.apply(points, 0, 1))[a > 0], expected.apply(y, 0, 1), atol=100 * tol
    )
    assert_allclose(solution.objective, expected.objective, rtol=tol / 10)


@pytest.mark.long
@pytest.mark.parametrize("model", ["chain", "cycle", "barycenter"])
def test_windows_give_the_plan_and_gradient_of_the_dense_cost(model):
    x, y = np.arange(40.0), np.arange(8.0)
    held = np.stack([(abs(x - centre) < 5)[:, None] * (1 + y[None]) for centre in (4, 34, 15)])
    held /= held.sum((1, 2), keepdims=True)

    def run(scale, is_dense):
        grid = jm.Grid([x, y], scale=scale)
        cost, masses = (grid.matrix(1.0), held.reshape(3, -1)) if is_dense else (grid, held)
        if model == "barycenter":
            result = jm.barycenter(masses, cost, epsilon=2.0, formulation="pairwise")
            return result.objective, result.coupling(0).ravel()
        solution = getattr(jm, model)(masses, cost, epsilon=2.0)
        return solution.objective, solution.marginal(0, 1).ravel()

    found, expected = (
        jax.jit(jax.grad(run, has_aux=True), static_argnums=1)(1.0, k) for k in (False, True)
    )
    assert_allclose(found[0], expected[0], rtol=1e-5)
    assert np.abs(found[1] - expected[1]).sum() < 1e-4
