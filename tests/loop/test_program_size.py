"""The first call pays for every equation of the traced program, so their number must not creep."""

import itertools

import jax
import numpy as np
import pytest

import jaxmot as jm


def size(fn, *arguments):
    """The operations that reach the compiler."""
    return jax.jit(fn).lower(*arguments).as_text().count("stablehlo.")


def small(cost, init=None):
    solution = jm.transport(np.float32(1 / 50), np.float32(1 / 53), cost, epsilon=0.01, init=init)
    return solution.marginal(0, 1), solution.transport_cost, solution.objective


def chain(points):
    costs = [jm.PointCloud(x, y) for x, y in itertools.pairwise(points)]
    measures = [np.full(len(x), 1 / len(x), np.float32) for x in points]
    return jm.chain(measures, costs, epsilon=0.1).objective


COST = np.zeros((50, 53), np.float32)


@pytest.mark.parametrize(
    ("fn", "most"),
    [
        (lambda cost: small(cost)[:2], 2150),
        (lambda cost: small(cost, {0: cost[:, 0]})[:2], 2200),
        (jax.grad(lambda cost: small(cost)[2]), 2250),
        (jax.grad(lambda cost: small(cost)[1]), 3300),
    ],
    ids=["solve", "warm start", "gradient of the objective", "gradient of the cost"],
)
def test_a_small_problem(fn, most):
    assert size(fn, COST) <= most


def test_a_ragged_chain_is_rolled_like_an_even_one():
    ragged, even = (
        [np.zeros((n, 2), np.float32) for n in x] for x in (range(60, 140, 2), [100] * 40)
    )
    assert size(chain, ragged) <= min(5000, 1.1 * size(chain, even))
