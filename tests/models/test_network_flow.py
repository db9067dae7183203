import cvxpy as cp
import jax
import numpy as np
import pytest

import jaxmot as jm
from tests.oracle import minimise

LINKS = np.array([[0, 1], [1, 2], [0, 2], [0, 2], [1, 1], [2, 0]])
DURATION = np.array([1, 1, 1, 2, 1, 1])
ORIGINS, DESTINATIONS, AMOUNTS, HORIZON = [0, 1], [2, 2], np.array([2.0, 1.0]), 3
COST = np.random.default_rng(0).uniform(0.5, 1.5, (2, 6))
CAPACITY = np.array([[2, 0.6, 0.3, 2, 2, 2], [2, 0.6, 0, 2, 2, 2], [2, 0.6, 0.3, 2, 2, 2]])


def solve(cost=COST, **options):
    settings = {"capacity": CAPACITY, "duration": DURATION, "waiting_cost": 0.2, "tol": 1e-12}
    return jm.network_flow(
        LINKS, ORIGINS, DESTINATIONS, AMOUNTS, horizon=HORIZON, epsilon=0.3, cost=cost,
        **settings | options,
    )  # fmt: skip


def routes(junction, destination, time):
    """Every way on from a junction, as the (step, link) of each entry."""
    if junction == destination:
        yield []
    for link, (tail, head) in enumerate(LINKS):
        if tail == junction and time + DURATION[link] <= HORIZON:
            for rest in routes(head, destination, time + DURATION[link]):
                yield [(time, link), *rest]


def by_routes(congestion):
    """The optimum over a list of all timed routes: its value, flows and amounts that wait."""
    found = [
        (k, start, route)
        for k in range(2)
        for start in range(HORIZON)
        for route in routes(ORIGINS[k], DESTINATIONS[k], start)
    ]
    uses, waits = np.zeros((HORIZON, 2, 6, len(found))), np.zeros((HORIZON, 2, len(found)))
    for r, (k, start, route) in enumerate(found):
        waits[:start, k, r] = 1
        for time, link in route:
            uses[time, k, link, r] = 1
    x = cp.Variable(len(found), nonneg=True)
    price = np.einsum("tklr,kl->r", uses, COST) + 0.2 * waits.sum((0, 1))
    value = price @ x - 0.3 * cp.sum(cp.entr(x) + x)
    load, capacity = uses.sum(1).reshape(-1, len(found)) @ x, CAPACITY.ravel()
    if congestion:
        room = cp.inv_pos((capacity - load)[capacity > 0])
        value += congestion * cp.sum(cp.multiply(capacity[capacity > 0], room) - 1)
    owner = np.array([[k == j for k, _, _ in found] for j in range(2)], float)
    return (
        minimise(value, [owner @ x == AMOUNTS, load <= capacity]),
        uses @ x.value,
        waits @ x.value,
    )


@pytest.mark.long
@pytest.mark.parametrize("congestion", [None, 0.1])
def test_flows_agree_with_cvxpy_over_all_routes(congestion):
    value, flow, waiting = by_routes(congestion)
    result = solve(congestion=congestion)
    assert result.converged
    np.testing.assert_allclose(result.objective, value, atol=1e-6)
    np.testing.assert_allclose(result.commodity_flow, flow, atol=1e-5)
    np.testing.assert_allclose(result.flow, flow.sum(1), atol=1e-5)
    np.testing.assert_allclose(result.waiting, waiting, atol=1e-5)
    np.testing.assert_allclose(result.arrived[-1], AMOUNTS, atol=1e-9)


@pytest.mark.long
def test_the_gradient_agrees_with_finite_differences():
    def detour(cost):
        return solve(cost).solution.marginal(1)[3]

    direction = np.random.default_rng(1).normal(size=COST.shape)
    gradient = jax.jit(jax.grad(detour))(COST)
    difference = (detour(COST + 1e-5 * direction) - detour(COST - 1e-5 * direction)) / 2e-5
    np.testing.assert_allclose((gradient * direction).sum(), difference, rtol=1e-5)


def test_sampled_paths_lead_from_origin_to_destination():
    entered, commodities = map(np.asarray, solve().paths(jax.random.key(0), 50))
    for steps, k in zip(entered, commodities, strict=True):
        tails, heads = LINKS[steps[steps >= 0]].T
        assert [*tails, DESTINATIONS[k]] == [ORIGINS[k], *heads]


def test_goods_that_start_at_their_destination_have_arrived():
    result = jm.network_flow([[0, 1]], [0], [0], 2.0, horizon=1, epsilon=1.0)
    assert result.waiting == 0 and abs(result.arrived - 2) < 1e-9


@pytest.mark.long
def test_too_little_capacity_is_infeasible():
    with pytest.warns(RuntimeWarning, match="INFEASIBLE"):
        assert not solve(capacity=CAPACITY / 10).converged


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"links": LINKS * 1.0}, "links must hold integers"),
        ({"destinations": [2, 7]}, "no route.*from 1 to 7"),
        ({"duration": 4}, "within 3 steps"),
        ({"duration": 0}, "duration must be at least 1"),
        ({"amounts": -1}, "amounts is negative"),
        ({"capacity": np.ones(5)}, "capacity has shape"),
    ],
)
def test_bad_input_is_named(change, message):
    good = {"links": LINKS, "origins": ORIGINS, "destinations": DESTINATIONS, "amounts": 1}
    with pytest.raises(ValueError, match=message):
        jm.network_flow(**good | change, horizon=HORIZON, epsilon=1)
