"""Arrays as other libraries hold them."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from jax.experimental.sparse import BCOO
from numpy.testing import assert_allclose
from PIL import Image

import jaxmot as jm
from tests.oracle import Tensor
from tests.problems import HALVES, SWAP

A, B = np.array([0.2, 0.8]), np.array([0.6, 0.4])
PROBLEM = jm.Problem({(0, 1): SWAP}, {0: jm.Fixed(A), 1: jm.Fixed(B)}, 0.5)


@pytest.mark.parametrize("dtype", [jnp.bfloat16, jnp.float16])
@pytest.mark.parametrize("wrap", [lambda fn: fn, jax.jit])
def test_half_precision_is_solved_in_float32(dtype, wrap):
    arrays = (jnp.asarray(x, dtype) for x in (A, B, SWAP))
    solution = wrap(lambda *x: jm.transport(*x, epsilon=0.5))(*arrays)
    tensor = Tensor(PROBLEM)
    assert solution.converged and solution.objective.dtype == np.float32
    assert_allclose(solution.marginal(0, 1), tensor.scale(), atol=2e-3)
    assert_allclose(solution.objective, tensor.entropic_value(tensor.scale()), atol=3e-3)


@pytest.mark.parametrize(
    ("a", "cost"),
    [
        (A.astype(">f8"), SWAP.astype(">i4")),
        (scipy.sparse.coo_array(A), [np.ma.array(row) for row in SWAP]),
        (BCOO.fromdense(A), SWAP.astype(np.longdouble)),
    ],
)
def test_other_containers_are_read(a, cost):
    plan = jm.transport(a, B, cost, epsilon=0.5).marginal(0, 1)
    assert_allclose(plan, Tensor(PROBLEM).scale(), atol=1e-6)


@pytest.mark.parametrize(
    ("cost", "message"),
    [
        (scipy.sparse.csr_array(SWAP), r"zero or a forbidden pair.*jaxmot\.Sparse"),
        (BCOO.fromdense(SWAP), r"jaxmot\.Sparse"),
        ([np.ma.masked_equal(row, 1) for row in SWAP], "masked"),
    ],
)
def test_what_is_ambiguous_is_refused(cost, message):
    for model in (
        lambda: jm.transport(A, B, cost, epsilon=1),
        lambda: jm.chain([A, B], cost, epsilon=1),
    ):
        with pytest.raises(ValueError, match=message):
            model()


def test_digits_that_float32_loses_are_named():
    times = 1_700_000_000 + np.array([0, 20, 40])
    with jax.enable_x64(False):
        for make in (
            lambda: jm.PointCloud(times, times + 10),
            lambda: jm.Grid([times * 1.0]),
            lambda: jm.Problem({0: times}, {}, 50.0),
        ):
            with pytest.warns(UserWarning, match="Subtract the common offset"):
                make()
        cost = jm.PointCloud(times - times[0], times - times[0] + 10)
        found = jm.transport(1 / 3, 1 / 3, cost, epsilon=50).transport_cost
    assert found == pytest.approx(100.18, abs=0.02)
    with pytest.warns(UserWarning, match="Subtract the common offset"):
        jm.Problem({(0, 1): jm.PointCloud(times, times + 10)}, {0: jm.Fixed(np.float32(1))}, 50)


def test_an_image_gives_one_result_in_every_form():
    dark = np.random.default_rng(0).integers(0, 120, (4, 4, 3), np.uint8)

    def transfer(form):
        return jm.colour_transfer(form(dark), form(dark + 120), epsilon=0.01, colours=4).image

    expected = transfer(lambda x: x / 255)
    assert expected.mean() == pytest.approx((dark.mean() + 120) / 255, abs=0.02)
    for form in (Image.fromarray, lambda x: Image.fromarray(x).convert("RGBA"), np.ndarray.tolist):
        assert_allclose(transfer(form), expected, atol=1e-5)
    with pytest.warns(UserWarning, match=r"\[0, 1\]"):
        transfer(lambda x: x * 1.0)


def test_a_matrix_between_other_points_is_no_cost_within_them():
    x, y = np.array([0.0, 1.0]), np.array([2.0, 4.0])
    between, *within = ((p[:, None] - q) ** 2 for p, q in ((x, y), (x, x), (y, y)))
    with pytest.warns(UserWarning, match="self_costs"):
        jm.divergence(HALVES, HALVES, between, epsilon=0.05)
    with pytest.warns(UserWarning, match="self_cost"):
        jm.barycenter([A, B], between, epsilon=0.5, formulation="debiased")
    found = jm.divergence(HALVES, HALVES, between, epsilon=0.05, self_costs=within)
    assert found.value == pytest.approx(6.5, abs=1e-3)


class AnnData:
    obsm = var_names = None
    shape = (2, 2)

    def __getitem__(self, index):
        return self

    def __len__(self):
        return 2


class TorchTensor:
    shape, ndim = (2,), 1

    def __init__(self, requires_grad):
        self.requires_grad = requires_grad

    def __array__(self, dtype=None, copy=None):
        if self.requires_grad:
            raise RuntimeError("no conversion while gradients are recorded")
        return A


@pytest.mark.parametrize(
    ("value", "remedy"),
    [(AnnData(), "obsm"), (TorchTensor(True), "detach"), ([TorchTensor(True)] * 2, "detach")],
)
def test_an_object_that_is_no_array_is_told_what_to_pass(value, remedy):
    for call in (
        lambda: jm.PointCloud(value, B),
        lambda: jm.transport(value, B, SWAP, epsilon=1),
        lambda: jm.transport(A, B, value, epsilon=1),
    ):
        with pytest.raises(ValueError, match=remedy):
            call()
    assert_allclose(jm.Fixed(TorchTensor(False)).target, A)
