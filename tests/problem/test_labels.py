"""pandas labels are aligned wherever they meet, and come back in `Solution.table`."""

import sys
import types

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxmot as jm
from tests.oracle import Tensor

ZONES, MODES = ["north", "south"], ["car", "bus"]
SEED = pd.DataFrame([[8.0, 2.0], [1.0, 9.0]], ZONES, MODES)
ROWS, COLUMNS = pd.Series({"south": 70, "north": 30}), pd.Series({"bus": 60, "car": 40})
FITTED = [[26.8, 3.2], [13.2, 56.8]]
STAY = pd.DataFrame([[0.9, 0.1], [0.3, 0.7]], ZONES, ZONES)


def flipped(table):
    """The same data, with every axis in the other order."""
    return table.iloc[::-1] if table.ndim == 1 else table.iloc[::-1, ::-1]


def test_totals_in_another_order_are_matched_by_name():
    solution = jm.transport(ROWS, COLUMNS, -np.log(SEED), epsilon=1.0)
    table = solution.table(0, 1)
    assert (list(table.index), list(table.columns)) == (ZONES, MODES)
    assert_allclose(table, FITTED, atol=0.05)
    assert solution.table(0).round(3).to_dict() == {"north": 30, "south": 70}
    assert_allclose(
        solution.apply(pd.Series({"bus": 0, "car": 1}), 0, 1), table.car / [30, 70], 1e-5
    )


def fitted(seed, rows=ROWS, epsilon=1.0):
    return jm.transport(rows, COLUMNS, -np.log(seed), epsilon=epsilon)


@pytest.mark.long
def test_labels_count_inside_jit_and_in_its_arguments():
    run = jax.jit(lambda rows: fitted(SEED, rows))
    for rows in (ROWS, flipped(ROWS)):
        assert_allclose(run(jm.Fixed(rows)).table(0, 1).loc[ZONES, MODES], FITTED, atol=0.05)


def test_no_cache_hands_back_the_labels_of_another_call():
    same, by_car = jax.jit(lambda s: s), pd.Series({"bus": 0, "car": 1})
    inner = jax.jit(lambda s: s.apply(by_car, 0, 1))
    outer = jax.jit(lambda s: inner(same(s)))
    for seed in (SEED, flipped(SEED), SEED):
        solution = fitted(seed)
        table = same(solution).table(0, 1)
        assert_allclose(table.loc[ZONES, MODES], FITTED, atol=0.05)
        for run in (inner, outer):
            assert_allclose(run(solution), table.car / table.sum(axis=1), 1e-5)
        like = jax.eval_shape(same, solution)
        opened = jax.tree.unflatten(jax.tree.structure(like), jax.tree.leaves(solution))
        pd.testing.assert_frame_equal(opened.table(0, 1), table)
    plain = jm.transport([30, 70], [40, 60], -np.log(SEED.to_numpy()), epsilon=1.0)
    assert list(same(plain).table(0).index) == [0, 1]


def test_the_same_labels_are_traced_once():
    traces = []
    run = jax.jit(lambda problem: traces.append(problem) or problem.epsilon)
    for epsilon in (1.0, 2.0):
        assert run(jm.Problem({(0, 1): SEED}, {0: jm.Fixed(ROWS)}, epsilon)) == epsilon
    assert len(traces) == 1


def stacked(*trees):
    return jax.tree.map(lambda *x: np.stack(x), *trees)


def test_labels_that_differ_are_lost_in_a_stack_and_equal_ones_stay():
    first, second = fitted(SEED), fitted(flipped(SEED))
    equal, mixed = (jax.tree.map(lambda x: x[1], stacked(first, x)) for x in (first, second))
    assert list(equal.table(0).index) == list(first.table(0).index) == ZONES
    assert mixed.table(0).round(3).to_dict() == {0: 70, 1: 30}
    with pytest.warns(UserWarning, match="stacked"):
        mixed.apply(COLUMNS, 0, 1)
    with pytest.warns(UserWarning, match="stacked"):
        jax.vmap(lambda rows: jm.Problem({(0, 1): SEED}, {0: rows}, 1.0))(
            stacked(jm.Fixed(ROWS), jm.Fixed(flipped(ROWS)))
        )


def test_branches_and_loops_may_merge_different_labels():
    first, second = fitted(SEED), fitted(flipped(SEED))

    def step(carry, _):
        return second, None

    def looped(start):
        return jax.lax.scan(step, start, length=2)[0]

    for result in (
        jax.lax.fori_loop(0, 2, lambda *_: second, first),
        jax.lax.while_loop(
            lambda s: s.problem.penalties[0].target[0] < 50, lambda _: second, first
        ),
        looped(first),
        jax.jit(looped)(first),
        jax.jit(lambda: looped(looped(first)))(),
        jax.jit(lambda: looped(first))(),
    ):
        assert result.table(0).round(3).to_dict() in ({0: 70, 1: 30}, ROWS.to_dict())
    assert_allclose(jax.lax.cond(False, lambda: first, lambda: second).marginal(0), [70, 30], 1e-5)


@pytest.mark.long
def test_problems_with_different_labels_are_solved_as_a_batch():
    problems = stacked(*(fitted(x).problem for x in (SEED, flipped(SEED))))
    plans = jax.vmap(jm.solve)(problems).marginal(0, 1)
    assert_allclose(plans, [FITTED, np.flip(FITTED)], atol=0.05)


def test_labels_change_neither_structure_nor_leaves():
    def parts(read):
        measures, cost = read(STAY), read(1 - STAY)
        return (
            jm.PointCloud(measures, cost),
            jm.chain(measures, cost, epsilon=1.0),
            jm.barycenter(measures, cost, [0.2, 0.8], epsilon=1.0),
            jm.barycenter(measures, jm.PointCloud(cost, cost), [0.2, 0.8], epsilon=1.0),
        )

    labelled, plain = (
        jax.eval_shape(lambda read=read: parts(read)) for read in (lambda x: x, np.array)
    )
    assert jax.tree.flatten(labelled) == jax.tree.flatten(plain)


@pytest.mark.parametrize(
    ("cost", "masses", "message"),
    [
        (np.eye(2), {0: jm.Fixed(ROWS), 1: jm.Fixed(flipped(ROWS))}, "different orders"),
        (SEED, {0: jm.Box(upper=ROWS[:1])}, "every state"),
        (SEED.set_axis([10, 20]), {0: jm.Fixed(ROWS.set_axis([20, 30]))}, "by position"),
        (SEED.set_axis([10, 20]), {0: jm.Fixed(ROWS.set_axis([10, 40]))}, "by position"),
    ],
)
def test_other_doubtful_labels_are_named(cost, masses, message):
    with pytest.warns(UserWarning, match=message):
        jm.Problem({(0, 1): cost}, masses, 1.0)


def test_a_category_that_value_counts_leaves_out_has_no_mass():
    rows = pd.Series(["south"] * 100).value_counts()
    table = jm.transport(rows, COLUMNS, -np.log(SEED), epsilon=1.0).table(0, 1)
    assert_allclose(table, [[0, 0], [40, 60]], atol=1e-3)


@pytest.mark.parametrize(
    ("index", "rows", "message"),
    [([0, 1], [1, 0], "sort_index"), (ZONES, MODES, "cannot be matched")],
)
def test_what_cannot_be_matched_by_name_stays_in_place_with_a_warning(index, rows, message):
    cost = -np.log(SEED).set_axis(index)
    with pytest.warns(UserWarning, match=message):
        solution = jm.transport(pd.Series([30, 70], rows), [40, 60], cost, epsilon=1.0)
    assert_allclose(solution.marginal(0, 1), FITTED, atol=0.05)


@pytest.mark.parametrize(
    "make",
    [
        lambda x: jm.KL(ROWS, x / 30),
        lambda x: jm.Box(upper=x + 1),
        lambda x: jm.Quadratic(x, 0.1),
        lambda x: jm.Congestion(2 * x),
    ],
)
def test_every_parameter_of_a_penalty_is_matched(make):
    first, second = (
        jm.Problem({(0, 1): SEED}, {0: make(x)}, 1.0).penalties[0] for x in (ROWS, flipped(ROWS))
    )
    assert all(map(np.array_equal, jax.tree.leaves(first), jax.tree.leaves(second)))
    assert any(x.shape == (2,) and x[0] < x[1] for x in jax.tree.leaves(first))


@pytest.mark.parametrize(
    "cost",
    [
        jm.PointCloud,
        jm.LowRank,
        lambda x, y: jm.FastGauss(x, y, min_epsilon=1.0),
        lambda x, y: jm.NFFT(x, y, modes=8),
    ],
)
def test_the_rows_and_columns_of_points_are_matched(cost):
    def tensor(x, y, rows):
        return Tensor(jm.Problem({(0, 1): cost(x, y)}, {0: jm.Fixed(rows)}, 1.0))

    found = tensor(SEED, SEED[MODES[::-1]] / 2, ROWS)
    assert_allclose(found.cost, tensor(SEED.to_numpy(), SEED.to_numpy() / 2, [30, 70]).cost)
    assert_allclose(found.penalties[0][1].target, [30, 70])


def test_margins_from_groupby_are_tables():
    rng = np.random.default_rng(0)
    people = pd.DataFrame(
        {
            "zone": rng.choice(ZONES, 60),
            "mode": rng.choice(MODES, 60),
            "age": rng.choice([7, 5], 60),
        }
    ).query("not (zone == 'north' and age == 5)")
    penalties = {
        ("zone", "mode"): jm.Fixed(people[["zone", "mode"]].value_counts()),
        ("zone", "age"): jm.Fixed(people.groupby(["age", "zone"]).size()),
    }
    table = jm.solve(jm.Problem({}, penalties, 1.0)).table("zone", "mode", "age")
    for (zone, mode, age), found in table.items():
        here = people[people.zone == zone]
        expected = (here["mode"] == mode).sum() * (here.age == age).mean()
        assert found == pytest.approx(expected, abs=1e-4)


MODELS = {
    "chain": lambda f: jm.chain([f(ROWS), None, ROWS], -np.log(STAY), epsilon=1.0).table(1),
    "barycenter": lambda f: (
        jm.barycenter(STAY, 1 - STAY, f(pd.Series([0.2, 0.8], ZONES)), epsilon=0.5).barycenter
    ),
    "barycenter's measures": lambda f: (
        jm.barycenter(f(STAY), 1 - STAY, epsilon=0.5, formulation="pairwise").barycenter
    ),
    "debiased": lambda f: (
        jm.barycenter(
            STAY, (1 - np.eye(2) + 0 * STAY)[f(ROWS).index], epsilon=0.5, formulation="debiased"
        ).barycenter
    ),
    "velocity": lambda f: jm.mean_field_game(
        f(ROWS), jm.PointCloud(STAY, f(STAY)), times=2, epsilon=1.0
    ).velocity(),
    "supervised": lambda f: jm.supervised(f(ROWS), COLUMNS, SEED, epsilon=1.0, gamma=3).blocked,
    "game": lambda f: (
        jm.mean_field_game(
            f(ROWS), STAY[f(ROWS).index], times=3, epsilon=1.0, state_cost=f(ROWS) / 50
        ).density
    ),
    "filter": lambda f: (
        jm.aggregate_filter(
            f(ROWS) / 100, STAY[f(ROWS).index], f(SEED) / 10, [COLUMNS, f(COLUMNS)]
        ).density
    ),
    "variable mass": lambda f: jm.variable_mass(SEED, f(ROWS), COLUMNS, beta=5.0).plan,
    "flow": lambda f: (
        jm.network_flow(
            pd.DataFrame([[0, 1], [0, 1]], ZONES),
            [0],
            [1],
            1.0,
            horizon=1,
            epsilon=9.0,
            cost=f(ROWS),
        ).flow
    ),
}


@pytest.mark.long
@pytest.mark.parametrize("name", MODELS)
def test_no_model_depends_on_the_order_of_a_labelled_input(name):
    assert_allclose(MODELS[name](flipped), MODELS[name](lambda x: x), atol=1e-4)


def test_a_crosstab_is_turned_by_the_names_of_its_axes():
    zones = [pd.Index(ZONES, name=name) for name in ("home", "work")]
    trips = pd.DataFrame([[10.0, 20.0], [40.0, 30.0]], *zones)
    totals = {"home": jm.Fixed(trips.sum(axis=1)), "work": jm.Fixed(trips.sum(axis=0))}
    for costs, penalties in (
        ({}, {("home", "work"): jm.Fixed(trips.T)}),
        ({("home", "work"): -np.log(trips.T)}, totals),
    ):
        table = jm.solve(jm.Problem(costs, penalties, epsilon=1)).table("home", "work")
        pd.testing.assert_frame_equal(table, trips, rtol=1e-5)


def test_the_remedy_for_a_cost_with_missing_combinations_works():
    people = pd.DataFrame({"a": list("xxyy"), "b": list("uvuv"), "c": list("ppqp")})
    cost = -np.log(people.groupby(["a", "b", "c"]).size())
    with pytest.raises(ValueError, match=r"reindex.*np\.inf forbids"):
        jm.Problem({("a", "b", "c"): cost}, {}, epsilon=1)
    cost = cost.reindex(pd.MultiIndex.from_product(cost.index.levels), fill_value=np.inf)
    table = jm.solve(jm.Problem({("a", "b", "c"): cost}, {}, epsilon=1)).table("a", "b", "c")
    assert_allclose(table, np.exp(-cost))


def test_the_columns_of_new_points_are_matched():
    x = pd.DataFrame([[0.0, 1.0], [0.5, -1.0]], columns=["a", "b"])
    y = np.array([[0.2, 0.4], [1.0, 0.0]])
    solution = jm.transport([0.3, 0.7], [0.4, 0.6], jm.PointCloud(x, y), epsilon=1.0)
    plan = Tensor(solution.problem).scale()
    expected = plan @ y / plan.sum(1, keepdims=True)
    assert_allclose(solution.apply(y, 0, 1, at=x[["b", "a"]]), expected, atol=1e-5)
    with pytest.warns(UserWarning, match="cannot be matched"):
        solution.apply(y, 0, 1, at=x.set_axis(["u", "v"], axis=1))


class DataArray:
    """What is used of xarray's class."""

    def __init__(self, table, *dims):
        self.table, self.dims, self.shape, self.ndim = table, dims, table.shape, table.ndim
        self.indexes = {name: x.rename(name) for name, x in zip(dims, table.axes, strict=True)}

    def get_index(self, name):
        return self.indexes[name]

    def __array__(self, dtype=None, copy=None):
        return np.asarray(self.table, dtype)


def test_the_coordinates_of_xarray_are_labels(monkeypatch):
    monkeypatch.setitem(sys.modules, "xarray", types.SimpleNamespace(DataArray=DataArray))
    rows, columns = DataArray(ROWS, "zone"), DataArray(COLUMNS, "mode")
    solution = jm.transport(rows, columns, DataArray(-np.log(SEED), "zone", "mode"), epsilon=1.0)
    assert_allclose(solution.table(0, 1).loc[ZONES, MODES], FITTED, atol=0.05)


@pytest.mark.parametrize("missing", [np.nan, None])
def test_a_missing_value_is_one_state(missing):
    people = pd.DataFrame(
        {"a": ["x", missing, missing, "x"], "b": [1, missing, missing, 1], "c": list("ppqp")}
    )
    margins = {
        x: jm.Fixed(people[list(x)].value_counts(dropna=False)) for x in (("a", "b"), ("b", "c"))
    }
    table = jm.solve(jm.Problem({}, margins, 1.0)).table("a", "c")
    assert table.shape == (2, 2) and pd.isna(table.index[1])
    assert_allclose(table, [[2, 0], [1, 1]], atol=1e-4)


@pytest.mark.parametrize("zones", [ZONES, [7, 5]])
def test_an_index_of_one_level_is_a_plain_one(zones):
    rows = pd.DataFrame({"zone": np.repeat(zones, [30, 70])}).value_counts()
    assert isinstance(rows.index, pd.MultiIndex)
    seed = SEED.set_axis(pd.MultiIndex.from_arrays([zones]))
    assert_allclose(fitted(seed, rows).table(0, 1).loc[zones, MODES], FITTED, atol=0.05)
    assert_allclose(fitted(SEED.set_axis(zones), rows).table(0)[zones], [30, 70], 1e-5)


@pytest.mark.parametrize("form", [lambda x: x, pd.DataFrame.stack])
def test_a_class_that_the_seed_lacks_is_named_unless_it_is_empty(form):
    def rows(east):
        return pd.Series({"east": east, "south": 70 - east, "north": 30})

    assert_allclose(fitted(form(SEED), rows(0)).table(0, 1).loc[ZONES, MODES], FITTED, atol=0.05)
    with pytest.raises(ValueError, match=r"\['east'\], which are not among"):
        fitted(form(SEED), rows(5))
