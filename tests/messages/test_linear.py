"""Large tables and messages stay in the linear domain for as long as that hides no mass."""

import itertools

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.special import logsumexp

import jaxmot as jm
from jaxmot._graph.programs import programs
from jaxmot._messages.products import Tier
from jaxmot._problem.packing import pack
from jaxmot._solve import job
from tests.oracle import masses

X = np.linspace(0, 1, 128)


def cycle(count, scale=1.0, spike=0.0):
    """With empty states and forbidden pairs. A `spike` on one node drives the messages apart."""
    rng = np.random.default_rng(0)
    cost = scale * (X[:, None] - X) ** 2
    cost[rng.random(cost.shape) < 0.1 * (not spike)] = np.inf
    costs = {(t, (t + 1) % count): cost for t in range(count)}
    penalties = {t: masses(rng, 128) * (rng.random(128) > 0.1) for t in range(0, count, 2)}
    penalties = {t: jm.Fixed(x / x.sum()) for t, x in penalties.items()}
    if spike:
        penalties[0] = jm.Fixed(np.exp(x := -spike * X) / np.exp(x).sum())
    return jm.Problem(costs, penalties, 0.05)


def first_marginal(problem, potentials):
    """Of node 0, by products of logarithms."""
    kernel, count = -np.asarray(problem.costs[0, 1]) / 0.05, len(problem.shapes)
    table = kernel + np.asarray(potentials[0])[:, None] / 0.05
    for t in range(1, count):
        table = table + np.asarray(potentials.get(t, 0)) / 0.05
        table = logsumexp(table[:, :, None] + kernel, 1)
    return np.exp(np.diagonal(table))


def solve_with_tier(problem):
    """The solution, and the tier of products in which its iteration ended."""
    states, run = [], job.run

    def recorded(*arguments, **keywords):
        states.append(run(*arguments, **keywords))
        return states[-1]

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(job, "run", recorded)
        return jm.solve(problem), states[-1].tier


@pytest.mark.parametrize(
    ("count", "scale", "spike", "wrap", "stays_linear"),
    [
        (3, 1, 0, jax.jit, True),
        (3, 11, 600, jax.jit, True),
        (3, 11, 600, None, True),
        (3, 200, 0, None, False),
        (12, 1, 0, None, True),
    ],
)
def test_the_plan_is_that_of_the_log_domain(count, scale, spike, wrap, stays_linear):
    problem = cycle(count, scale, spike)
    sweep = programs(pack(problem, 2**32).graph).linear_sweep
    assert sweep is not None and sweep.is_rolled == (count > 3)
    solution, tier = (wrap(solve_with_tier) if wrap else solve_with_tier)(problem)
    assert solution.converged and (int(tier) == Tier.LINEAR) == stays_linear
    found = first_marginal(problem, solution.potentials)
    assert_allclose(found, problem.penalties[0].target, atol=1e-6)


@pytest.mark.parametrize(
    ("shape", "depth", "stays_linear"),
    [
        ((4, 16, 16, 16, 16), 1, True),
        pytest.param((130, 130, 20), 1, True, marks=pytest.mark.long),
        pytest.param((130, 130, 20), 2000, False, marks=pytest.mark.long),
    ],
)
def test_a_large_table_gets_the_margins_of_proportional_fitting(shape, depth, stays_linear):
    """The seed has empty cells, and factors that only logarithms can hold if they are deep."""
    rng, axes = np.random.default_rng(0), tuple(range(len(shape)))
    pairs = [*itertools.pairwise(axes), (0, axes[-1])]
    seed, truth = rng.gamma(1, size=(2, *shape)) * (rng.random(shape) > 0.1)
    margins = {pair: np.einsum(truth, axes, pair) for pair in pairs}
    with np.errstate(divide="ignore"):
        cost = depth * np.expand_dims(rng.random(shape[:2]), axes[2:]) - np.log(seed)
    problem = jm.Problem({axes: cost}, {k: jm.Fixed(x) for k, x in margins.items()}, 1.0)
    solution, tier = solve_with_tier(problem)
    for pair in 50 * pairs:
        others = tuple(set(axes) - set(pair))
        seed *= np.expand_dims(margins[pair] / seed.sum(others), others)
    assert solution.converged and (int(tier) == Tier.LINEAR) == stays_linear
    assert_allclose(solution.marginal(*axes), seed, rtol=1e-4)
