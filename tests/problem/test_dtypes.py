"""A solution that is read in another dtype than that of its solve."""

import io
import pickle

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxmot as jm
from tests.oracle import Tensor
from tests.problems import with_full

COST = np.array([[0, 1], [1, 0], [0.2, 0.7]]) + 0.25
A, B = np.array([0.2, 0.3, 0.5]), np.array([0.6, 0.4])


def problem(dtype):
    a, b, cost = (x.astype(dtype) for x in (A, B, COST))
    return jm.Problem({(0, 1): cost}, {0: jm.Fixed(a), 1: jm.Fixed(b)}, 1.0)


def astype(tree, dtype):
    return jax.tree.map(lambda x: x.astype(dtype) if eqx.is_inexact_array(x) else x, tree)


def assert_optimal(plan):
    with jax.enable_x64(True):
        assert_allclose(np.asarray(plan), Tensor(problem(np.float64)).scale(), atol=1e-4)


def test_float64_opens_where_there_is_only_float32():
    solution, file = jm.solve(problem(np.float64)), io.BytesIO()
    eqx.tree_serialise_leaves(file, solution)
    pickles = [pickle.dumps(x) for x in (solution, jax.device_get(solution))]
    with jax.enable_x64(False):
        like = jax.eval_shape(jm.solve, problem(np.float32))
        stored = eqx.tree_deserialise_leaves(io.BytesIO(file.getvalue()), like)
        for opened in (stored, *map(pickle.loads, pickles)):
            assert_optimal(opened.marginal(0, 1))
        assert_optimal(jax.jit(lambda s: s.marginal(0, 1))(stored))


def test_half_precision_is_refused():
    with pytest.raises(ValueError, match="cast to bfloat16"):
        astype(jm.solve(problem(np.float64)), jnp.bfloat16).marginal(0)


@pytest.mark.long
def test_a_start_from_float64_leaves_no_trace():
    assert_optimal(jm.solve(problem(np.float32), init=jm.solve(problem(np.float64))).marginal(0, 1))


def solved(name, dtype):
    a, b, cost = (x.astype(dtype) for x in (A, B, COST))
    square = cost[:2]
    match name:
        case "two":
            return jm.solve(problem(dtype))
        case "long":
            return jm.chain([b, *[None] * 12, b[::-1]], square, epsilon=1.0)
        case "loop":
            return jm.cycle([b, b, b[::-1]], square, epsilon=1.0, solver=jm.NormProduct())
        case "smooth":
            penalties = {0: jm.Fixed(a), 1: jm.Functional(lambda m: (m**2).sum())}
            return jm.solve(jm.Problem({(0, 1): cost}, penalties, 1.0))
    return jm.barycenter([b, b[::-1]], square, epsilon=1.0, formulation=name)


@pytest.mark.long
@pytest.mark.parametrize("dtypes", [(np.float64, np.float32), (np.float32, np.float64)])
@pytest.mark.parametrize(
    "name", with_full(["two", "long", "loop", "smooth", "debiased"], "two", "loop")
)
def test_a_cast_changes_no_result(name, dtypes):
    def read(result):
        solution = getattr(result, "solution", result)
        return solution.marginal(1), result.objective, result.transport_cost

    result = solved(name, dtypes[0])
    changed = astype(result, dtypes[1])
    if name == "loop" and dtypes[1] == np.float32:
        # As from a file, whose reader knows only the dtype that it asks for.
        like = jax.eval_shape(lambda: solved(name, np.float32))
        changed = jax.tree.unflatten(jax.tree.structure(like), jax.tree.leaves(changed))
    for found, expected in zip(read(changed), read(result), strict=True):
        assert found.dtype == dtypes[1]
        assert_allclose(found, expected, rtol=1e-4, atol=1e-5)
