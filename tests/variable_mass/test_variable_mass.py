"""Nearly every problem here is 6 x 5, so that the tests share their compiled code."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import brentq

import jaxmot as jm

SHAPE = (6, 5)
TAU = (0.3, 0.7)
both_forms = pytest.mark.parametrize("balanced", [False, True])


def problem(seed=0, *, holes=False):
    """A cost, and masses that total 2 on each side and that a balanced plan can meet."""
    rng = np.random.default_rng(seed)
    cost, plan = rng.random(SHAPE), rng.random(SHAPE) + 0.1
    if holes:
        cost[rng.integers(6, size=5), np.arange(5)] = np.inf
        plan[cost == np.inf] = plan[rng.integers(6)] = plan[:, rng.integers(5)] = 0
    plan *= 2 / plan.sum()
    return cost, plan.sum(1), plan.sum(0)


def energy_of(plan, cost, rho1, rho2, tau, balanced):
    """The definition, for an array or a cvxpy variable."""
    value = np.where(cost < np.inf, cost, 0).ravel() @ plan.flatten(order="C")
    for weight, mass, rho in zip(tau, (plan.sum(1), plan.sum(0)), (rho1, rho2), strict=True):
        value += 0 if balanced else weight * (mass[rho > 0] ** 2 @ rho[rho > 0] ** -2.0)
    return value


def least_energy(cost, rho1, rho2, tau, balanced):
    plan = cp.Variable(cost.shape, nonneg=True)
    allowed = (cost < np.inf) & (np.outer(rho1, rho2) > 0)
    sums = [plan.sum(1) == rho1, plan.sum(0) == rho2] if balanced else [plan.sum() == 1]
    objective = cp.Minimize(energy_of(plan, cost, rho1, rho2, tau, balanced))
    programme = cp.Problem(objective, [*sums, plan <= 4 * allowed])
    return programme.solve("CLARABEL", tol_gap_abs=1e-10, tol_gap_rel=1e-10, tol_feas=1e-10)


@both_forms
def test_energy_and_free_energy_fall_with_beta_to_the_programmes_value(balanced):
    data = problem(holes=True)
    results = [
        jm.variable_mass(*data, tau=TAU, beta=beta, balanced=balanced, tol=1e-12)
        for beta in np.logspace(-2, 10, 25).tolist()
    ]
    energies, free = np.array([(result.energy, result.free_energy) for result in results]).T
    least = least_energy(*data, TAU, balanced)
    assert (np.diff(energies) < 0).all() and (np.diff(free) < 0).all()
    assert (free > energies).all()
    np.testing.assert_allclose([energies[-1], free[-1]], least, atol=1e-7)


@both_forms
@given(seed=st.integers(0, 10**6), tau=st.sampled_from([1e-3, 0.1, 10.0]), ties=st.booleans())
def test_annealing_reaches_the_programmes_value(balanced, seed, tau, ties):
    cost, rho1, rho2 = problem(seed, holes=True)
    data = (np.round(2 * cost) + 0.01 if ties else cost), rho1, rho2
    result = jm.variable_mass(*data, tau=tau, balanced=balanced)
    plan, least = np.asarray(result.plan), least_energy(*data, (tau, tau), balanced)
    assert result.converged
    np.testing.assert_allclose(result.energy, least, rtol=2e-6, atol=1e-8)
    np.testing.assert_allclose(energy_of(plan, *data, (tau, tau), balanced), least, rtol=1e-4)
    assert (plan[(cost == np.inf) | (np.outer(rho1, rho2) == 0)] == 0).all()
    np.testing.assert_allclose(result.masses[0], rho1 if balanced else plan.sum(1), atol=4e-6)
    np.testing.assert_allclose(result.masses[1], rho2 if balanced else plan.sum(0), atol=4e-6)


def test_the_result_solves_the_saddle_point_equations():
    (cost, rho1, rho2), beta = problem(), 20.0
    result = jm.variable_mass(cost, rho1, rho2, tau=TAU, beta=beta, tol=1e-12)
    plan = np.asarray(result.plan)
    lam, mu = 2 * TAU[0] * plan.sum(1) / rho1**2, 2 * TAU[1] * plan.sum(0) / rho2**2

    def phi(x):
        t = beta * (cost + lam[:, None] + mu + x)
        return 1 / t - 1 / np.expm1(t)

    x = brentq(lambda x: phi(x).sum() - 1, -20, 10, xtol=1e-14)
    t = beta * (cost + lam[:, None] + mu + x)
    penalty = np.sum((lam * rho1) ** 2) / TAU[0] + np.sum((mu * rho2) ** 2) / TAU[1]
    free = -x - penalty / 4 - np.log(-np.expm1(-t) / t).sum() / beta
    np.testing.assert_allclose(plan, phi(x), rtol=1e-8)
    np.testing.assert_allclose(result.free_energy, free, rtol=1e-9)
    np.testing.assert_allclose(result.energy, energy_of(plan, cost, rho1, rho2, TAU, False))


def test_the_accuracy_is_relative_to_the_energy_when_most_points_are_far_away():
    cost = np.full(SHAPE, 100.0)
    cost[0, 0] = cost[1, 1] = 0
    result = jm.variable_mass(cost, np.ones(6), np.ones(5), tau=1e-4)
    np.testing.assert_allclose(result.energy, 1e-4, rtol=2e-6)


@pytest.mark.parametrize("method", ["cg", "auto"])
def test_conjugate_gradients_agree_with_the_direct_solve(method, monkeypatch):
    if method == "auto":  # a new shape, on which it starts with them and changes over
        monkeypatch.setattr("jaxmot._variable_mass.annealing._DIRECT_SIZE", 0)
    data = np.random.default_rng(0).random((72, 80)), np.ones(72), np.ones(80)
    data = data if method == "auto" else problem(holes=True)
    result = jm.variable_mass(*data, linear_solver=method)
    np.testing.assert_allclose(result.energy, least_energy(*data, (1, 1), False), rtol=2e-6)


def test_a_warm_start_saves_steps_and_a_bad_one_does_no_harm():
    data = problem()
    cold = jm.variable_mass(*data, beta=1e6)
    starts = cold, jm.variable_mass(*data, beta=1e5), jm.variable_mass(*problem(1), beta=1e12)
    same, near, far = (jm.variable_mass(*data, beta=1e6, init=start) for start in starts)
    assert same.steps == 0 < near.steps < cold.steps
    for result in (same, near, far):
        np.testing.assert_allclose(result.plan, cold.plan, atol=1e-5)


@pytest.mark.long
@both_forms
def test_gradients_match_finite_differences_at_low_and_high_beta(balanced):
    cost, rho1, rho2 = problem(holes=True)
    rng = np.random.default_rng(1)
    change, probe = rng.normal(size=(2, *SHAPE))

    def outputs(t, beta):
        first, second = rho1 * (1 + t[1] * change[:, 0]), rho2 * (1 + t[2] * change[0])
        result = jm.variable_mass(
            cost + t[0] * change,
            first,
            second * first.sum() / second.sum(),
            tau=(0.3 + t[3], 0.7),
            beta=beta * (1 + t[4]),
            balanced=balanced,
            tol=1e-13,
        )
        return jnp.array([result.energy, result.free_energy, (result.plan * probe).sum()])

    jacobian = jax.jit(jax.jacrev(outputs))
    for beta in np.array([0.1, 10, 1e4, 1e10]):
        steps = 1e-6 * np.eye(5)
        differences = [(outputs(h, beta) - outputs(-h, beta)) / 2e-6 for h in steps]
        np.testing.assert_allclose(jacobian(np.zeros(5), beta).T, differences, rtol=1e-5, atol=1e-6)


def test_second_derivatives_match_finite_differences():
    cost, rho1, rho2 = problem(holes=True)
    change = np.random.default_rng(1).normal(size=SHAPE)

    def value(t):
        result = jm.variable_mass(cost + t * change, rho1, rho2, beta=30.0, tol=1e-13)
        return result.energy + result.free_energy

    second = (value(1e-3) - 2 * value(0.0) + value(-1e-3)) / 1e-6
    np.testing.assert_allclose(jax.jit(jax.hessian(value))(0.0), second, rtol=1e-4)


def test_float32_anneals_in_a_batch_whose_bad_members_spoil_no_other():
    cost, rho1, rho2 = problem()
    costs = np.stack([cost] * 6).astype(np.float32)
    costs[1, 0, 0], costs[2], costs[3] = np.nan, np.inf, 1e9 * cost
    costs[5, 0] = np.inf
    taus = np.float32([1, 1, 1, 1e-6, -1, 1])

    def run(cost, tau):
        return jm.variable_mass(cost, np.float32(rho1), np.float32(rho2), tau=tau)

    result = jax.jit(jax.vmap(run))(costs, taus)
    names = [jm.Status(int(status)).name for status in result.status]
    assert names[1:5] == ["INVALID_INPUT", "INFEASIBLE", "INACCURATE", "INVALID_INPUT"]
    assert result.plan.dtype == np.float32
    assert np.isnan(np.asarray(result.plan)[[1, 2, 4]]).all()
    for k in (0, 5):
        least = least_energy(costs[k].astype(float), rho1, rho2, (1, 1), False)
        assert names[k] == "CONVERGED"
        np.testing.assert_allclose(result.energy[k], least, rtol=1e-4)


def test_failures_warn_or_raise():
    cost, rho1, rho2 = problem()
    with pytest.warns(RuntimeWarning, match="MAX_STEPS"):
        assert not jm.variable_mass(cost, rho1, rho2, max_steps=2).converged
    with pytest.warns(RuntimeWarning, match="INACCURATE"):
        jm.variable_mass(cost, rho1, rho2, beta=1e60, balanced=True)
    assert jm.variable_mass(cost, rho1, rho2, tol=0, max_steps=7).steps == 7
    cost[:4, 1:] = np.inf  # four rows hold more than the one column that is left to them
    with pytest.raises(RuntimeError, match="INFEASIBLE"):
        jm.variable_mass(cost, rho1, rho2, balanced=True, throw=True)


def test_fixed_masses_may_force_an_allowed_pair_to_be_empty():
    cost = np.full(SHAPE, np.inf)
    cost[0, 0], cost[1, 0], cost[1, 1] = 2, 0, 1
    half = np.array([0.5, 0.5, 0, 0, 0, 0])
    result = jm.variable_mass(cost, half, half[:5], balanced=True)
    np.testing.assert_allclose(result.energy, 1.5, rtol=1e-5)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"cost": np.ones(5)}, "non-empty matrix"),
        ({"cost": np.full(SHAPE, np.nan)}, "NaN"),
        ({"rho1": np.ones(5)}, "rho1 has shape"),
        ({"rho2": -1.0}, "rho2 is negative"),
        ({"rho2": 0}, "all zero"),
        ({"tau": 0.0}, "tau is zero"),
        ({"tau": (1, 2, 3)}, "3 entries"),
        ({"beta": -1.0}, "beta is zero, negative"),
        ({"balanced": True}, "rho1 sums to 6 and rho2 to 5"),
        ({"linear_solver": "lu"}, "Unknown linear_solver"),
        ({"init": np.ones(SHAPE)}, "earlier result"),
    ],
)
def test_bad_input_is_named(change, message):
    with pytest.raises(ValueError, match=message):
        jm.variable_mass(**{"cost": np.ones(SHAPE), "rho1": 1.0, "rho2": 1.0, **change})


def test_the_divergences_subtract_half_of_each_sets_own_energy():
    rng = np.random.default_rng(0)
    (x, y), (a, b) = rng.random((2, 5, 2)), rng.random((2, 5)) + 0.5
    results = [
        jm.variable_mass(jm.PointCloud(p, q), u, v, beta=50.0)
        for p, q, u, v in ((x, y, a, b), (x, x, a, a), (y, y, b, b))
    ]
    expected = [1, -0.5, -0.5] @ np.array([(r.energy, r.free_energy) for r in results])
    own = jm.PointCloud(x, x), jm.PointCloud(y, y)
    for self_costs in (None, own):
        cost = jm.PointCloud(x, y)
        found = jm.variable_mass_divergence(cost, a, b, beta=50.0, self_costs=self_costs)
        assert found.converged
        np.testing.assert_allclose([found.energy, found.free_energy], expected)
    same = jm.variable_mass_divergence(own[0], a, a, beta=50.0)
    assert same.energy == same.free_energy == 0
    with pytest.raises(ValueError, match="self_costs"):
        jm.variable_mass_divergence(*problem())
