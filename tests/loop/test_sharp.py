"""Many marginals at a sharp epsilon take tens of steps, and Newton's steps are exact."""

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import jaxmot as jm
from jaxmot._linearised.tree import Tree
from jaxmot._numerics import panels
from jaxmot._problem.packing import pack
from jaxmot._system.dual import Dual
from jaxmot._system.instance import build
from tests.fuzz.graphs import true_error
from tests.oracle import Tensor, masses
from tests.problems import with_full

COUNT, SIZE = 15, 16
CHAIN = [(t, t + 1) for t in range(COUNT - 1)]
# The edges, each node's penalty, and the most steps at 1e-3 and at 1e-5 of the mean cost.
GRAPHS = {
    "fixed chain": (CHAIN, "F" * COUNT, 120, 160),
    "every third": (CHAIN, "F--" * 4 + "F-F", 100, 150),
    "KL": (CHAIN, "K" * COUNT, 130, 170),
    "capacities": (CHAIN, "F" + "B" * 13 + "F", 190, 190),
    "L1 and Shortfall": (CHAIN, "F" + "LS" * 7, 165, 280),
    "star": ([(0, t) for t in range(1, COUNT)], "-" + "F" * 14, 140, 200),
    "binary tree": ([((t - 1) // 2, t) for t in range(1, COUNT)], "-" * 7 + "F" * 8, 105, 130),
    "cycle": ([(t, (t + 1) % 5) for t in range(5)], "F" * 5, 95, 130),
}
PENALTIES = {
    "F": jm.Fixed,
    "K": lambda mass: jm.KL(mass, 20.0),
    "B": lambda mass: jm.Box(upper=np.full(SIZE, 2 / SIZE)),
    "L": lambda mass: jm.L1(mass, 0.05),
    "S": lambda mass: jm.Shortfall(1.5 * mass, 0.1),
}
solve = jax.jit(jm.solve)


def clouds(name, share):
    (edges, kinds, *_), rng = GRAPHS[name], np.random.default_rng(0)
    x = rng.random((len(kinds), SIZE, 3))
    costs = {(i, j): ((x[i][:, None] - x[j]) ** 2).sum(2) for i, j in edges}
    penalties = {t: PENALTIES[k](masses(rng, SIZE)) for t, k in enumerate(kinds) if k != "-"}
    return jm.Problem(costs, penalties, share * np.mean(list(costs.values())))


@pytest.mark.parametrize(
    "name", [x if x == "capacities" else pytest.param(x, marks=pytest.mark.long) for x in GRAPHS]
)
def test_the_steps_do_not_creep_back(name):
    for share, most in zip((1e-3, 1e-5), GRAPHS[name][2:], strict=True):
        solution = solve(problem := clouds(name, share))
        assert solution.converged and solution.steps <= most
        potentials = jax.device_get(solution.potentials)
        assert true_error(problem, potentials, list(potentials)[::3]) <= 1.01e-6


@pytest.mark.long
def test_a_batch_hands_over_member_by_member():
    problems = [clouds("fixed chain", share) for share in (1.0, 1e-4, 1e-3)]
    batch = jax.tree.map(lambda *x: np.stack(x), *problems)
    batch.epsilon[2] = np.nan
    solution = jax.jit(jax.vmap(jm.solve))(batch)
    assert solution.status.tolist() == [0, 0, jm.Status.INVALID_INPUT]
    assert solution.steps[0] < 16 and solution.steps[1] < 400


@pytest.mark.long
def test_extended_precision_reaches_the_plan_of_float64():
    problem = jax.tree.map(lambda x: np.asarray(x, np.float32), clouds("capacities", 1e-4))
    narrow = jm.solve(problem, precision="extended")
    wide = solve(jax.tree.map(lambda x: np.asarray(x, float), problem), tol=1e-6)
    assert narrow.converged and narrow.steps < 500
    assert np.abs(np.asarray(narrow.marginal(7, 8)) - np.asarray(wide.marginal(7, 8))).sum() < 5e-3


@pytest.mark.long
def test_two_narrow_gaussians_do_not_stall():
    x = np.arange(100.0)
    a, b = (np.exp(-((x - mean) ** 2) / 200) for mean in (30, 40))
    a, b, cost = a / a.sum(), b / b.sum(), (x[:, None] - x) ** 2
    solution = jm.transport(a, b, cost, epsilon=0.1)
    assert solution.converged and solution.steps < 2000
    assert true_error(solution.problem, jax.device_get(solution.potentials), [0, 1]) <= 1.01e-6


@pytest.mark.long
def test_costs_on_triples():
    x = np.random.default_rng(0).random((5, 8, 2))
    bends = x[:-2, :, None, None] - 2 * x[1:-1, None, :, None] + x[2:, None, None]
    costs = {(t, t + 1, t + 2): (bend**2).sum(-1) for t, bend in enumerate(bends)}
    solution = solve(problem := jm.Problem(costs, dict.fromkeys(range(5), jm.Fixed(1 / 8)), 1e-3))
    assert solution.converged and solution.steps < 300
    tensor = Tensor(problem)
    plan = tensor.plan(solution.potentials)
    assert_allclose([tensor.marginal(plan, t) for t in range(5)], 1 / 8, atol=1e-6)


@pytest.mark.long
def test_a_martingale_takes_few_newton_steps():
    x, y = np.linspace(-1, 1, 12), np.linspace(-2, 2, 25)
    a, moves = np.full(12, 1 / 12), y - x[:, None]
    penalties = {0: jm.Fixed(a), 1: jm.Fixed(1 / 25), (0, 1): jm.Moments(moves[None], 0.0, given=0)}
    problem = jm.Problem({(0, 1): np.abs(moves)}, penalties, 2e-3)
    solution = jm.solve(problem, jm.Newton())
    assert solution.converged and solution.steps < 150
    assert_allclose(solution.objective, Tensor(problem).optimise()[1], atol=1e-5)


def test_elimination_solves_the_linearised_equations():
    """On a forest with ragged nodes, several terms on a scope, and a block on the total."""
    rng = np.random.default_rng(0)
    costs = {(0, 1): rng.random((3, 4)), (2, 1): rng.random((2, 4)), (1, 2): rng.random((4, 2))}
    costs |= {(3, 4): np.where(np.eye(3), np.inf, 0.5), 1: rng.random(4)}
    penalties = {key: jm.KL(0.3) for key in (0, 2, 4, ())} | {1: [jm.KL(0.2), jm.L1(0.2)]}
    packed = pack(jm.Problem(costs, penalties, 0.3), 2**30, rounds_up=False, rigid=range(5))
    z, slope, r = np.pad(rng.random((3, 17)), [(0, 0), (0, 1)])
    slope[::3], slope[1::3] = 0, 1

    @jax.jit
    def compared(packed):
        system = Dual(build(packed))
        tree = Tree.at(system.field, z)
        dz = tree.solve(slope, r, 1e-3)
        cavities, moved = jax.jvp(system.cavities, (z,), (dz,))
        return tree.cavities, cavities, 1.001 * dz + slope * moved

    found, cavities, image = compared(packed)
    assert_allclose(found, cavities, atol=1e-12)
    assert_allclose(image, r, atol=1e-9)


@given(st.integers(0, 2**32 - 1))
def test_elimination_by_panels_pivots(seed):
    rng = np.random.default_rng(seed)
    matrix, rhs = rng.normal(size=(37, 37)) * (1 - np.eye(37)), rng.normal(size=(37, 3))
    matrix[:16, :16] = 0
    assert_allclose(matrix @ jax.jit(panels.solve)(matrix, rhs), rhs, atol=1e-8)


@pytest.mark.long
@pytest.mark.parametrize("name", with_full(["fixed chain", "capacities"], "capacities"))
def test_gradients_at_a_sharp_epsilon(name):
    problem = clouds(name, 1e-3)
    tilt = np.random.default_rng(1).random((SIZE, SIZE))

    @jax.jit
    @jax.value_and_grad
    def slope(t):
        costs = {edge: cost + t * tilt * (edge[0] % 2) for edge, cost in problem.costs.items()}
        solution = jm.solve(jm.Problem(costs, problem.penalties, problem.epsilon), tol=1e-11)
        return solution.transport_cost + (solution.marginal(7, 8) * tilt).sum()

    assert_allclose(slope(0.0)[1], (slope(1e-6)[0] - slope(-1e-6)[0]) / 2e-6, rtol=1e-3)
