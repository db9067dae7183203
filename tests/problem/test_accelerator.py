"""Large arrays on a device whose memory the host does not share. A CPU stands in for it."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxmot as jm
from jaxmot._core import arrays
from tests.oracle import Tensor

COST = np.random.default_rng(0).random((21, 23))


@pytest.fixture
def copies(monkeypatch):
    """The sizes of the JAX arrays that become NumPy arrays."""
    sizes, convert = [0], np.asarray

    def counted(x, *args, **keywords):
        if isinstance(x, jax.Array):
            sizes.append(x.size)
        return convert(x, *args, **keywords)

    monkeypatch.setattr(arrays, "_shares_memory", lambda _: False)
    monkeypatch.setattr(arrays, "_WORTH_COPYING", 200)
    monkeypatch.setattr(np, "asarray", counted)
    return sizes


def problem(cost):
    return jm.Problem({(0, 1): cost}, {0: jm.Fixed(1 / 21), 1: jm.Fixed(1 / 23)}, 0.5)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_a_cost_is_checked_where_it_is(copies, dtype):
    assert problem(jax.device_put(COST.astype(dtype))).shapes == {0: (21,), 1: (23,)}
    with pytest.raises(ValueError, match="NaN"):
        problem(jax.device_put(np.where(COST > 0.9, np.nan, COST).astype(dtype)))
    assert 0 < max(copies) <= 200


@pytest.mark.long
def test_a_cost_is_padded_and_solved_where_it_is(copies):
    solution = jm.solve(problem(jax.device_put(COST)))
    plan = solution.marginal(0, 1)
    assert "CONVERGED" in repr(solution) and max(copies) <= 200
    assert_allclose(plan, Tensor(problem(COST)).scale(), atol=1e-7)
