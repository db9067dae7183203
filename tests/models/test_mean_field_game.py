import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxmot as jm
from tests.oracle import Tensor, masses, matrix

GRID = jm.Grid([[0.0, 1.0], [0.0, 0.5, 1.5]])
POINTS = np.array([[x, y] for x in (0.0, 1.0) for y in (0.0, 0.5, 1.5)])
RNG = np.random.default_rng(0)
INITIAL, TARGET = masses(RNG, 2, 2, 3), masses(RNG, 2, 3)
TOLL = RNG.uniform(size=(2, 2, 3))
WALLS = np.full((3, 2, 3), 0.22)
WALLS[1, 0, 1] = WALLS[2, 1, 2] = 0
PULL = np.array([0.0, 2.0])[:, None, None]


def game(initial=INITIAL, toll=TOLL, **options):
    return jm.mean_field_game(
        initial,
        GRID,
        times=3,
        epsilon=0.4,
        running=lambda t: jm.Box(upper=WALLS[t]),
        terminal=jm.Quadratic(TARGET, 3.0),
        species_running={1: jm.Quadratic(0.05, PULL)},
        state_cost=toll,
        **options,
    )


@pytest.fixture(scope="module")
def solved():
    """The game, and the optimal plan of the same game written by hand, on (species, 0, 1, 2)."""
    costs = {("s", 1): TOLL, (0, 1): GRID, (1, 2): GRID, ("s", 2): TOLL}
    penalties = {
        ("s", 0): jm.Fixed(INITIAL),
        ("s", 1): jm.Quadratic(0.05, PULL),
        1: jm.Box(upper=WALLS[1]),
        2: [jm.Box(upper=WALLS[2]), jm.Quadratic(TARGET, 3.0)],
    }
    plan, value = Tensor(jm.Problem(costs, penalties, 0.4)).optimise()
    return game(tol=1e-10), plan.transpose(0, 2, 1, 3), value


@pytest.mark.long
def test_two_species_agree_with_cvxpy(solved):
    result, plan, value = solved
    assert result.converged
    np.testing.assert_allclose(result.objective, value, atol=1e-6)
    densities = np.stack([np.einsum(plan, range(4), [0, t]) for t in (1, 2, 3)]).reshape(3, 2, 2, 3)
    np.testing.assert_allclose(result.species_density, densities, atol=1e-5)
    np.testing.assert_allclose(result.density, densities.sum(1), atol=1e-5)
    assert result.density[1, 0, 1] == 0
    flow = result.flow(1, by_species=True)
    np.testing.assert_allclose(flow.reshape(2, 6, 6), plan.sum(1), atol=1e-5)


def test_velocity_is_the_mean_displacement(solved):
    result, plan, _ = solved
    flows = np.stack([plan.sum((0, 3)), plan.sum((0, 1))])
    momentum = np.einsum("tij,ijd->tid", flows, POINTS[None] - POINTS[:, None])
    velocity = np.asarray(result.velocity(dt=0.5)).reshape(2, 6, 2)
    np.testing.assert_allclose(velocity * flows.sum(2)[..., None], momentum / 0.5, atol=1e-4)
    assert (velocity[1, 1] == 0).all()


def test_paths_follow_the_plan(solved):
    result, plan, _ = solved
    states, species = result.paths(jax.random.key(0), 20_000)
    frequency = np.zeros(plan.shape)
    np.add.at(frequency, (species, *states.T), 1 / 20_000)
    assert (abs(frequency - plan) <= 5 * np.sqrt(abs(plan) / 20_000) + 1e-4).all()


@given(st.integers(0, 1000))
def test_each_species_keeps_its_mass_within_the_capacities(seed):
    initial = masses(np.random.default_rng(seed), 2, 2, 3)
    density = np.asarray(game(initial, tol=1e-10).species_density)
    np.testing.assert_allclose(density.sum((2, 3)), [initial.sum((1, 2))] * 3, atol=1e-8)
    assert (density.sum(1)[1:] <= WALLS[1:] + 1e-8).all()


@pytest.mark.long
def test_the_gradient_agrees_with_finite_differences():
    def crowd(toll):
        return (game(toll=toll, tol=1e-12).solution.marginal(2) * TARGET).sum()

    direction = np.random.default_rng(1).normal(size=TOLL.shape)
    gradient = jax.jit(jax.grad(crowd))(TOLL)
    difference = (crowd(TOLL + 1e-5 * direction) - crowd(TOLL - 1e-5 * direction)) / 2e-5
    np.testing.assert_allclose((gradient * direction).sum(), difference, rtol=1e-5)


@pytest.mark.long
@pytest.mark.parametrize("second", [jm.Grid(GRID.axes, scale=3.0), RNG.uniform(size=(6, 6))])
def test_species_may_have_different_dynamics(second):
    steps = np.stack([matrix(GRID, 1), matrix(second, 1)])
    costs = {("s", 0, 1): steps, ("s", 1, 2): steps}
    penalties = {("s", 0): jm.Fixed(INITIAL.reshape(2, 6)), 2: jm.Fixed(TARGET.ravel())}
    plan = Tensor(jm.Problem(costs, penalties, 0.4)).scale()
    result = jm.mean_field_game(
        INITIAL, [GRID, second], times=3, epsilon=0.4, terminal=TARGET, tol=1e-10
    )
    np.testing.assert_allclose(result.species_density[1].reshape(2, 6), plan.sum((1, 3)), atol=1e-8)
    states, species = result.paths(jax.random.key(0), 20_000)
    frequency = np.zeros((2, 6, 6))
    np.add.at(frequency, (species, states[:, 0], states[:, 2]), 1 / 20_000)
    np.testing.assert_allclose(frequency, plan.sum(2), atol=0.01)


def test_a_batch_in_float32_spoils_only_its_bad_member():
    steps = RNG.uniform(size=(2, 3, 3)).astype(np.float32)

    def one(initial):
        return jm.mean_field_game(initial, lambda t: steps[t], times=3, epsilon=0.5)

    initial = jnp.array([[0.2, 0.3, 0.5], [0.2, -0.3, 0.5]], jnp.float32)
    batch = jax.jit(jax.vmap(one))(initial)
    assert batch.status.tolist() == [jm.Status.CONVERGED, jm.Status.INVALID_INPUT]
    first, second = np.exp(-steps / 0.5)
    paths = first[:, :, None] * second[None]
    expected = np.einsum("i,ijk->k", np.asarray(initial[0]) / paths.sum((1, 2)), paths)
    assert batch.density.dtype == jnp.float32
    np.testing.assert_allclose(batch.density[0, 2], expected, atol=1e-5)
    assert np.isnan(batch.density[1]).all()


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"times": 1}, "times must be an integer of at least 2"),
        ({"initial": np.ones(6)}, "initial has shape"),
        ({"cost": [GRID] * 3}, "3 members"),
        ({"cost": np.ones((6, 5))}, "must be square"),
        ({"running": {3: jm.Box()}}, "names the times"),
        ({"running": np.ones((2, 3))}, "Pass penalties"),
        ({"state_cost": np.ones((3, 2, 3))}, "state_cost has shape"),
    ],
)
def test_bad_input_is_named(change, message):
    with pytest.raises(ValueError, match=message):
        jm.mean_field_game(**{"initial": INITIAL, "cost": GRID, "times": 3, "epsilon": 1} | change)
