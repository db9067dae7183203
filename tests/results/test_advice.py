"""A failure says where it lies, and its advice works when it is followed."""

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxmot as jm
from tests.problems import HALVES, SWAP

HALF_A_UNIT = r"Box\(np\.maximum\(masses - 0\.5, 0\), masses \+ 0\.5\)"


def rounded(masses):
    masses = np.asarray(masses)
    return jm.Box(np.maximum(masses - 0.5, 0), masses + 0.5)


def test_rounded_margins():
    a, b, cost = [45, 55], [48, 33, 20], np.zeros((2, 3))
    with pytest.raises(ValueError, match=HALF_A_UNIT):
        jm.transport(a, b, cost, epsilon=1.0)
    table = jm.transport(rounded(a), rounded(b), cost, epsilon=1.0, throw=True).marginal(0, 1)
    assert_allclose(np.r_[table.sum(1), table.sum(0)], a + b, atol=0.501)


def test_rounded_tables_that_overlap():
    first = pd.DataFrame([[10, 20], [30, 40]], ["young", "old"], ["north", "south"])
    second = pd.DataFrame([[16, 15], [34, 35]], ["young", "old"], ["car", "bus"])

    def solve(make):
        penalties = {("age", "zone"): make(first), ("age", "mode"): make(second)}
        return jm.solve(jm.Problem({}, penalties, 1.0), throw=True)

    place = r"state '(young|old)' of 'age', the penalty on \('age', '\w+'\) asks for at least"
    with pytest.raises(RuntimeError, match=f"(?s)INFEASIBLE.*{place}.*{HALF_A_UNIT}"):
        solve(jm.Fixed)
    assert_allclose(solve(rounded).marginal("age", "mode"), second, atol=0.501)


def test_totals_that_grow():
    with pytest.raises(ValueError, match=r"one total.*trajectories") as caught:
        jm.chain([HALVES * 2**t for t in range(4)], SWAP, epsilon=1.0)
    assert "KL" not in str(caught.value)


def test_an_empty_row_of_the_seed_table_is_named():
    cost = pd.DataFrame([[0, 1], [np.inf, np.inf]], ["north", "south"])
    with pytest.warns(RuntimeWarning, match="On 0, no mass can reach state 'south'"):
        solution = jm.transport([3, 7], [5, 5], cost, epsilon=1.0)
    assert solution.explain().startswith("INFEASIBLE") and "'south'" in solution.explain()
    assert jm.supervised([3, 7], [5, 5], cost, epsilon=1.0).marginal() == pytest.approx(3)


@pytest.mark.long
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_a_link_that_is_too_narrow_is_named(dtype):
    links, capacity = [[0, 1], [1, 2], [2, 3]], np.array([9, 1, 9], dtype)
    with pytest.warns(RuntimeWarning, match=r"link 1 \(1 to 2\)"):
        found = jm.network_flow(links, [0], [3], 3.5, horizon=4, epsilon=0.1, capacity=capacity)
    assert not found.converged


def test_the_step_limit_names_the_worst_states_and_a_restart_ends_it():
    a, b = [0.3, 0.7], jm.KL([0.9, 0.3], 5.0)
    with pytest.warns(
        RuntimeWarning, match=r"(?s)init=.*On 0 the error is .*state \d has .* for 0\.[37]"
    ):
        early = jm.transport(a, b, SWAP, epsilon=0.1, max_steps=1)
    late = jm.transport(a, b, SWAP, epsilon=0.1, init=early)
    assert late.converged and late.explain().startswith("CONVERGED")


def test_inaccurate_is_cured_by_float64():
    arrays = [np.array(x) for x in ([0.3, 0.7], [0.6, 0.4], SWAP)]
    with pytest.warns(RuntimeWarning, match="INACCURATE.*float64"):
        jm.transport(*(x.astype(np.float32) for x in arrays), epsilon=1e-6)
    assert jm.transport(*arrays, epsilon=1e-6).transport_cost == pytest.approx(0.3, abs=1e-5)


def sharp(dtype, epsilon, penalty=None, **options):
    a, b, cost = (np.array(x, dtype) for x in ([0.3, 0.7], [0.6, 0.4], SWAP))
    return jm.transport(a, b if penalty is None else penalty, cost, epsilon=epsilon, **options)


def slow(*case):
    return pytest.param(*case, marks=pytest.mark.long)


CORNER = np.array([[0.0, 0.0], [1.0, 0.0], [1.0, 2.0]])
REMEDIES = {"float64", "extended", "epsilon", "beta", "cost more accurate", "max_steps"}


@pytest.mark.parametrize(
    ("call", "expected"),
    [
        (lambda: sharp("f", 1e-6), {"extended", "float64", "epsilon"}),
        (lambda: sharp("d", 1e-14), {"extended", "epsilon"}),
        (lambda: sharp("d", 0.1, max_steps=1), {"max_steps", "epsilon"}),
        slow(lambda: sharp("f", 1e-9, precision="extended"), {"float64", "epsilon"}),
        slow(lambda: sharp("f", 1e-6, jm.Moments([[0, 1]], 0.4)), {"float64", "epsilon"}),
        slow(lambda: jm.variable_mass(SWAP, [1, 2], [2, 1], max_steps=1), {"max_steps", "beta"}),
        slow(lambda: jm.variable_mass(SWAP, [1, 2], [2, 1], beta=1e60, balanced=True), {"beta"}),
        slow(lambda: jm.register(CORNER + 0.3, CORNER, positions=1, max_steps=1), {"max_steps"}),
    ],
)
def test_a_warning_lists_only_the_remedies_that_the_call_has(call, expected):
    with pytest.warns(RuntimeWarning) as caught:
        result = call()
    texts = [str(caught[0].message), *([result.explain()] if hasattr(result, "explain") else [])]
    for text in texts:
        assert {word for word in REMEDIES if word in text} == expected


@pytest.mark.long
def test_an_error_under_jit_lists_only_those_too():
    with pytest.raises(
        RuntimeError,
        match=r'INACCURATE.*Pass precision="extended", or use a larger',
    ):
        jax.jit(lambda epsilon: sharp("d", epsilon, throw=True).objective)(
            1e-14
        ).block_until_ready()


@pytest.mark.parametrize("solver", [jm.Sinkhorn(), jm.NormProduct()])
def test_entry_tol_finds_a_small_zone_beside_a_large_one(solver):
    a, b, cost = (np.array(x, np.float32) for x in ([1e6, 60], [1e6 + 30, 30], 100 * SWAP))
    solution = jm.transport(a, b, cost, epsilon=5, entry_tol=1e-3, solver=solver)
    assert solution.converged and solution.marginal(0, 1)[1, 0] == pytest.approx(30, abs=0.1)


@pytest.mark.parametrize("make", [lambda x: jm.Box(upper=x), lambda x: jm.KL(x, 0.5)])
def test_a_warm_start_does_not_stop_where_two_penalties_hold_the_mass_down(make):
    cost = np.array([[0, np.inf], [np.inf, 0]])

    def solve(mass, **options):
        return jm.transport(make([1, mass]), make([1, mass]), cost, epsilon=1.0, **options)

    potentials = {0: [0.0, -60.0], 1: [0.0, -60.0]}
    for init in (solve(1e-100), potentials):
        assert_allclose(solve(1.0, init=init).marginal(0, 1), np.eye(2), atol=1e-5)
