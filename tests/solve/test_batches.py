"""Batches whose members are tiny, or share their cost."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.special import logsumexp

import jaxmot as jm
from jaxmot._core.logdomain import log_matmul, plan_sum

X = np.linspace(0, 1, 70)
COST = (X[:, None] - X) ** 2


def bumps(centres):
    masses = np.exp(-((X - np.array(centres)[:, None]) ** 2) / 0.01) + 1e-6
    return masses / masses.sum(1, keepdims=True)


def plan(a, b, cost, epsilon):
    g = np.zeros(len(b))
    for _ in range(5000):
        f = np.log(a) - logsumexp(g - cost / epsilon, 1)
        g, before = np.log(b) - logsumexp(f[:, None] - cost / epsilon, 0), g
        if b @ np.abs(g - before) < 1e-9:
            return np.exp(f[:, None] + g - cost / epsilon)
    raise AssertionError("the reference did not converge")


@jax.jit
def to_each(a, targets, cost, epsilon):
    def one(b):
        solution = jm.transport(a, b, cost, epsilon=epsilon)
        return solution.status, solution.marginal(0, 1)

    return jax.vmap(one)(targets)


@pytest.mark.long
@pytest.mark.parametrize("epsilon", [0.05, 2e-3])
def test_members_that_share_a_cost_get_their_own_plans(epsilon):
    """At the smaller epsilon, the common kernel underflows for the distant targets."""
    a, targets = bumps([0.1])[0], bumps([0.1, 0.2, 0.9, 0.5, 0.8])
    targets[3, 0] = np.nan
    status, plans = to_each(*map(np.float32, (a, targets, COST, epsilon)))
    assert status.tolist() == [0, 0, 0, jm.Status.INVALID_INPUT, 0]
    for k in (0, 1, 2, 4):
        assert np.abs(np.asarray(plans[k]) - plan(a, targets[k], COST, epsilon)).sum() < 1e-3


@pytest.mark.parametrize("epsilon", [0.05, 2e-4])
def test_results_for_one_large_cost_are_those_of_the_plans(epsilon):
    """Costs have both signs and a forbidden pair, and at the smaller epsilon sums underflow."""
    rng = np.random.default_rng(0)
    cost, logs = rng.normal(size=(130, 140)), rng.normal(size=(3, 140)) / epsilon
    cost[0, 0] = np.inf
    kernel, values = -cost / epsilon, np.where(cost < np.inf, cost, 0)
    sums = logsumexp(logs[:, None] + kernel, 2)
    plans = np.exp(logs[:, None] + kernel - sums[:, :, None])

    def read(rows, columns, values):
        return log_matmul(columns[None], kernel)[0], plan_sum(rows, columns, kernel, values)

    batched = jax.jit(jax.vmap(read, (0, 0, None)))
    text = batched.lower(-sums, logs, values).as_text()
    assert "(tensor<3x140xf64>, tensor<140x130xf64>)" in text
    found = batched(-sums, logs, values)
    assert_allclose(found[0], sums, rtol=1e-12)
    assert_allclose(found[1], (plans * values).sum((1, 2)), rtol=1e-9)
    gradient = jax.grad(lambda x: batched(-sums, logs, x)[1].sum())(values)
    assert_allclose(gradient, plans.sum(0), atol=1e-9)


@pytest.mark.long
def test_a_shared_cost_has_one_kernel_and_its_gradient():
    a, targets = bumps([0.3])[0], bumps([0.4, 0.6, 0.7])

    def total(cost):
        return jax.vmap(lambda b: jm.transport(a, b, cost, epsilon=0.05).objective)(targets).sum()

    text = jax.jit(total).lower(COST).as_text()
    assert "(tensor<3x70xf64>, tensor<70x70xf64>)" in text
    expected = sum(plan(a, b, COST, 0.05) for b in targets)
    assert_allclose(jax.jit(jax.grad(total))(COST), expected, atol=1e-6)
