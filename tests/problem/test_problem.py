import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxmot as jm
from tests.oracle import Tensor
from tests.problems import HALVES, SWAP

GRID = jm.Grid([[0, 1], [0, 1, 2]])
FIXED = jm.Fixed(HALVES)


@pytest.mark.parametrize(
    ("costs", "penalties", "epsilon", "message"),
    [
        ({(0, 1): SWAP}, {}, -1, "epsilon is zero, negative"),
        ({(0, 1): SWAP}, {}, [1, 2], "jax.vmap"),
        ({(0, 1): -SWAP - np.inf}, {}, 1, r"cost on \(0, 1\).*-inf"),
        ({(0, 1): SWAP * np.nan}, {}, 1, "NaN"),
        ({(0, 1): SWAP * 1j}, {}, 1, "complex"),
        ({(0, 1): [[0, 1], [1]]}, {}, 1, "rectangular"),
        ({(0, 1): HALVES}, {}, 1, "one node for each axis"),
        ({(0, 0): SWAP}, {}, 1, "twice"),
        ({(0, 1.5): SWAP}, {}, 1, "a str or an int"),
        ({(0, 1): SWAP, (1, 2): np.eye(3)}, {}, 1, r"node 1 the shape \(3,\).*\(0, 1\)"),
        ({(0, 1): np.zeros((0, 2))}, {}, 1, "no states"),
        ({(0, 1): jm.PointCloud([np.nan], [0])}, {}, 1, "x contains NaN"),
        ({(0, 1): SWAP}, {0: HALVES}, 1, r"Fixed\(masses\)"),
        ({(0, 1): SWAP}, {0: jm.Fixed([-1, 2])}, 1, "penalty on 0.*negative"),
        ({(0, 1): SWAP}, {0: jm.KL(HALVES, -1)}, 1, "weight is negative"),
        ({(0, 1): SWAP}, {0: jm.Box(2, 1)}, 1, "below the lower"),
        ({(0, 1): SWAP}, {0: jm.Power(HALVES, p=1)}, 1, "use L1"),
        ({(0, 1): SWAP}, {0: jm.Convex(jnp.sum)}, 1, "entry by entry"),
        ({(0, 1): SWAP}, {0: jm.Fixed(np.ones(3))}, 1, "does not broadcast"),
        ({(0, 1): GRID}, {0: jm.Fixed(np.ones(6))}, 1, r"shape \(2, 3\)"),
        ({(0, 1): SWAP}, {"typo": jm.Box(upper=1)}, 1, "size of node 'typo'"),
        ({}, {}, 1, "no nodes"),
        ([SWAP], {}, 1, "dict by scope"),
    ],
)
def test_bad_input_is_named(costs, penalties, epsilon, message):
    with pytest.raises(ValueError, match=message):
        jm.Problem(costs, penalties, epsilon)


def test_shapes_come_from_costs_and_then_from_penalties():
    costs = {(0, 1): GRID, (1, 2): np.zeros((6, 4)), 0: np.zeros((2, 3))}
    penalties = {("s", 0): jm.Box(upper=np.ones((5, 1, 1))), ("t", 2): jm.KL(np.ones((1, 4)))}
    shapes = jm.Problem(costs, penalties, 1).shapes
    assert shapes == {0: (2, 3), 1: (2, 3), 2: (4,), "s": (5,), "t": (1,)}


def test_a_list_of_costs_is_their_sum():
    cloud = jm.PointCloud([0, 1], [0, 2])
    costs = {(0, 1): [cloud, SWAP, [[1, 0], [0, 0]]], (1, 2): [SWAP, SWAP], 2: [0.5, 0]}
    plain = {(0, 1): [[1, 5], [2, 1]], (1, 2): 2 * SWAP, 2: np.array([0.5, 0])}
    solution = jm.solve(jm.Problem(costs, {0: FIXED}, 1))
    assert_allclose(solution.marginal(0, 1, 2), Tensor(jm.Problem(plain, {0: FIXED}, 1)).scale())


@pytest.mark.parametrize(
    ("a", "cost", "dtype"),
    [
        (pd.Series([1, 3]), pd.DataFrame(SWAP), np.float64),
        (np.float32([1, 3]), [[0, 1], [1, 0]], np.float32),
        (np.float32([1, 3]), SWAP, np.float64),
        (jnp.array([1, 3], jnp.bfloat16), SWAP.astype(np.uint8), np.float32),
    ],
)
def test_any_array_serves_and_the_dtype_follows_promotion(a, cost, dtype):
    marginal = jm.transport(a, [2, 2], cost, epsilon=1).marginal(0)
    assert marginal.dtype == dtype
    assert_allclose(marginal, [1, 3], rtol=1e-3)


def test_a_problem_can_be_edited_and_differentiated_as_a_pytree():
    problem = jm.Problem({(0, 1): SWAP}, {0: FIXED, 1: FIXED}, 1.0)
    problem = eqx.tree_at(lambda p: p.penalties[1].target, problem, jnp.array([0.2, 0.8]))
    solution, gradient = jm.solve(problem), jax.grad(lambda p: jm.solve(p).objective)(problem)
    assert_allclose(solution.marginal(1), [0.2, 0.8], atol=1e-6)
    assert_allclose(gradient.costs[0, 1], solution.marginal(0, 1))
    assert_allclose(gradient.penalties[1].target, solution.potentials[1], atol=1e-5)


def test_queries_name_what_is_wrong():
    solution = jm.transport(HALVES, HALVES, SWAP, epsilon=1.0)
    with pytest.raises(ValueError, match="Unknown node 'z'"):
        solution.marginal("z")
    with pytest.raises(ValueError, match="one value"):
        solution.apply(np.ones(3), 0, 1)
    with pytest.raises(ValueError, match="positive integer"):
        solution.sample(jax.random.key(0), 0)


def test_a_list_of_measures_may_give_one_mass_for_all_states():
    swap = np.array([[0.0, 1], [1, 0]])
    for half in (jm.Fixed(0.5), 0.5):
        solution = jm.chain([half, None, half], swap, epsilon=1.0)
        assert np.allclose(solution.marginal(0, 1), np.exp(-swap) / np.exp(-swap).sum())
    with pytest.raises(ValueError, match="one row per measure"):
        jm.chain([0.5, 0.5], swap, epsilon=1.0)
