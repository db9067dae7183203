"""A table of trips over a road network, against a linear programme on the time-expanded network."""

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxmot as jm
from tests.roads import cheapest

TOWNS = ["Ash", "Birch", "Cedar", "Dale"]
LINKS = np.array([[0, 1], [1, 0], [1, 2], [2, 1], [0, 2], [2, 3], [3, 0]])
DURATION, COST = np.array([1, 1, 1, 1, 3, 1, 2]), np.array([1.0, 1, 1, 1, 3.5, 1, 2])
CAPACITY = np.array([400, 900, 300, 900, 900, 900, 0.02])
DEMAND = np.array([[5.0, 300, 900, 100], [50, 0, 200, 0], [0, 100, 0, 40], [0.05, 0, 0, 0]])
NAMED = pd.DataFrame(np.array(TOWNS)[LINKS], columns=["from", "to"])
SETTINGS = {"horizon": 6, "duration": DURATION, "cost": COST, "waiting_cost": 0.5}


def flow(links=NAMED, demand=None, capacity=CAPACITY, **options):
    demand = pd.DataFrame(DEMAND, TOWNS, TOWNS) if demand is None else demand
    return jm.network_flow(
        links, demand=demand, capacity=capacity, epsilon=0.01, **SETTINGS | options
    )


@pytest.mark.long
def test_the_cost_is_the_programmes_and_every_link_keeps_its_capacity():
    result = flow()
    assert result.converged and (np.asarray(result.flow) <= 1.001 * CAPACITY).all()
    assert_allclose(result.transport_cost, cheapest(LINKS, DEMAND, CAPACITY, **SETTINGS), rtol=1e-3)
    assert_allclose(result.arrived[-1], DEMAND.sum(1), rtol=1e-3)
    assert_allclose(result.table()["Dale", "Ash"].sum(), 0.05, rtol=1e-3)


@pytest.mark.long
def test_a_table_in_any_form_and_order_gives_the_same_flows():
    table, expected = pd.DataFrame(DEMAND, TOWNS, TOWNS), flow().flow
    for links, demand in [
        (LINKS, DEMAND),
        (NAMED, table.iloc[::-1]),
        (NAMED, table.stack().to_dict()),
    ]:
        assert_allclose(flow(links, demand).flow, expected, atol=0.1)


@pytest.mark.long
def test_under_jit_a_trip_has_its_marginal_cost():
    value = jax.jit(jax.value_and_grad(lambda x: flow(LINKS, x * DEMAND, tol=1e-9).objective))
    (ahead, _), (behind, _), (_, slope) = (value(x) for x in (0.9301, 0.9299, 0.93))
    assert_allclose(slope, (ahead - behind) / 0.0002, rtol=1e-4)


def test_an_impossible_demand_names_the_link_or_the_horizon():
    with pytest.warns(
        RuntimeWarning, match=r"INFEASIBLE(.|\n)*link 5 \(Cedar to Dale\)(.|\n)*horizon"
    ):
        flow(capacity=np.where(np.arange(7) == 5, 5, CAPACITY))
    with pytest.raises(ValueError, match=r"from 'Ash' to 'Dale'\. It takes 3: raise horizon"):
        flow(horizon=2)
    with pytest.raises(ValueError, match="junction 0, which is on no link"):
        flow(demand=DEMAND)
    with pytest.raises(ValueError, match="either demand"):
        flow(amounts=1.0)


def test_a_pivoted_table_is_read_by_its_names_and_its_gaps_are_named():
    table = pd.DataFrame(DEMAND, *(pd.Index(TOWNS, name=x) for x in ("origin", "destination")))
    assert_allclose(flow(demand=table.T).flow, flow().flow)
    with pytest.raises(ValueError, match=r"NaN from 'Birch' to 'Birch'.*fillna"):
        flow(demand=table.where(table > 0))


@pytest.mark.long
def test_float32_keeps_its_digits_though_each_origin_has_a_free_shift():
    links, rng = np.array([[0, 1], [1, 2], [0, 2]]), np.random.default_rng(0)
    roads = {"horizon": 3, "cost": np.float32(1), "capacity": np.array([90, 90, 20], np.float32)}
    for _ in range(12):
        demand = (np.array([[0, 30, 100], [0, 0, 40]]) * rng.uniform(0.6, 1.1, (2, 3))).astype("f")
        result = jm.network_flow(links, demand=demand, waiting_cost=0.6, epsilon=0.05, **roads)
        assert result.converged and result.flow.dtype == np.float32
        assert_allclose(result.arrived[-1], demand.sum(1), rtol=1e-3)


def test_whole_floats_count_steps():
    found = flow(duration=np.ceil(DURATION - 0.5), horizon=np.ceil(5.5))
    assert_allclose(found.flow, flow().flow)
    for duration in (1.5, np.inf, np.nan):
        with pytest.raises(ValueError, match=r"whole number.*np\.ceil"):
            flow(duration=duration)
    with pytest.raises(ValueError, match="horizon must be an integer"):
        flow(horizon=5.5)


@pytest.mark.long
def test_a_zone_needs_a_link_only_if_it_has_trips():
    table = pd.DataFrame(np.pad(DEMAND, (0, 1)), *[[*TOWNS, "Elm"]] * 2)
    result = flow(demand=table)
    assert_allclose(result.arrived[-1], table.sum(axis=1), rtol=1e-3)
    assert_allclose(result.transport_cost, cheapest(LINKS, DEMAND, CAPACITY, **SETTINGS), rtol=1e-3)
    table.loc["Ash", "Elm"] = 1
    with pytest.raises(ValueError, match="'Elm', which is on no link"):
        flow(demand=table)
    with pytest.raises(UserWarning, match="If they start from 1"):
        flow(LINKS + 1, np.pad(DEMAND[1:, 1:], (1, 0)))


@pytest.mark.parametrize(("links", "zones"), [(NAMED, TOWNS), (LINKS, range(4))])
def test_a_long_table_is_told_how_to_become_a_demand(links, zones):
    long = pd.DataFrame(DEMAND, zones, zones).stack().rename_axis(["o", "d"]).reset_index(name="n")
    for table in (long, long.groupby(["o", "d"]).sum()):
        with pytest.raises(ValueError, match=r"row for each trip, pass demand\.groupby"):
            flow(links, table)
    assert_allclose(flow(links, long.groupby(["o", "d"])["n"].sum()).flow, flow().flow, atol=0.1)


def test_zones_as_text_are_told_from_zones_as_numbers():
    table = pd.DataFrame(DEMAND, columns=list("0123"))
    with pytest.raises(ValueError, match=r"junction '0'.*call it 0\..*columns=int"):
        flow(LINKS, table)
    with pytest.raises(ValueError, match=r"junction 0.*call it '0'\..*columns=str"):
        flow(LINKS.astype(str), DEMAND)
    with pytest.raises(ValueError, match=r"junction '1'.*call it 1\."):
        jm.network_flow(LINKS, ["1"], [2], 1.0, horizon=2, epsilon=1)
    assert_allclose(flow(LINKS, table.rename(index=int, columns=int)).flow, flow().flow, atol=0.1)


@pytest.mark.parametrize(
    ("name", "value", "cause"), [("capacity", 0, "capacity is 0"), ("cost", np.inf, "cost is inf")]
)
def test_a_trip_behind_a_closed_link_is_named_with_it(name, value, cause):
    given = {"capacity": CAPACITY, "cost": COST}[name]
    message = (
        rf"INFEASIBLE(.|\n)*from 'Ash' to 'Dale'.*need link 5 \(Cedar to Dale\), whose {cause}\."
    )
    with pytest.warns(RuntimeWarning, match=message):
        flow(**{name: np.where(np.arange(7) == 5, value, given)})
