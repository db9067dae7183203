"""`epsilon=0` against HiGHS and cvxpy, and `lower_bound` at any epsilon."""

import cvxpy as cp
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import jaxmot as jm
from tests import roads
from tests.oracle import Tensor, masses
from tests.problems import HALVES, PENALTIES, SWAP, penalised, with_full
from tests.programmes import optimum


def pair(seed, epsilon=0):
    rng = np.random.default_rng(seed)
    cost = rng.integers(-2, 6, (4, 4)) * rng.choice([1.0, 1e-3, 1e4])
    return jm.Problem({(0, 1): cost}, {t: jm.Fixed(masses(rng, 4)) for t in range(2)}, epsilon)


def assert_proven(result, best, gap=1e-4, slack=1e-11):
    assert result.converged
    assert float(result.lower_bound) <= best + slack * max(abs(best), 1)
    assert_allclose(result.objective, best, rtol=gap)
    assert_allclose(result.lower_bound, result.objective, rtol=gap)


@given(st.integers(0, 10**6))
def test_two_marginals_with_ties_and_negative_costs_reach_the_optimum(seed):
    solution = jm.solve(problem := pair(seed))
    assert_proven(solution, optimum(problem))
    plan = solution.marginal(0, 1)
    assert_allclose((plan * problem.costs[0, 1]).sum(), solution.objective, rtol=1e-8)
    assert_allclose(plan.sum(1), problem.penalties[0].target, atol=1e-6)
    assert solution.transport_cost == solution.objective and solution.epsilon > 0


@pytest.mark.parametrize("gap", [0.1, 1e-7])
def test_gap_sets_how_close_the_bounds_come(gap):
    assert_proven(jm.solve(pair(1), gap=gap), optimum(pair(1)), gap)


@pytest.mark.parametrize(
    "cost", [1 - np.eye(4), np.zeros((4, 4)), np.arange(-1.5, 2) + 1 - np.eye(4)]
)
def test_an_optimum_of_zero_converges(cost):
    solution = jm.transport(np.full(4, 0.25), np.full(4, 0.25), cost, epsilon=0)
    assert solution.converged and solution.lower_bound <= 0 and abs(solution.objective) < 1e-6


def test_mass_below_the_tolerance_counts_if_it_is_dear():
    a, b = np.full(4, 0.25), 0.25 + np.array([2e-7, 0, 0, -2e-7])
    cost = 1 + 1e4 * np.kron(SWAP, np.ones((2, 2)))
    assert_proven(jm.transport(a, b, cost, epsilon=0), 1.002)


@pytest.mark.parametrize(
    ("dtype", "huge"), [("float64", 1e18), pytest.param("float32", 1e9, marks=pytest.mark.long)]
)
def test_huge_costs_in_place_of_inf_do_not_pass_a_blur_for_zero(dtype, huge):
    cost, quarters = np.random.default_rng(0).random((4, 4)) / 10, np.full(4, 0.25, dtype)
    cost[[0, 1, 2, 3], [0, 2, 1, 1]] = huge
    best = cost[scipy.optimize.linear_sum_assignment(cost)].mean()
    assert_proven(jm.transport(quarters, quarters, cost.astype(dtype), epsilon=0), best, 1e-3, 1e-8)


def test_a_plan_without_mass_is_optimal():
    solution = jm.transport(np.zeros(4), np.zeros(4), 1 - np.eye(4), epsilon=0)
    assert solution.converged and solution.objective == solution.lower_bound == 0


@pytest.mark.long
@pytest.mark.parametrize("epsilon", [0, 0.1])
def test_a_batch_on_a_mesh_solves_each_member(epsilon):
    rng, mesh = np.random.default_rng(0), jax.make_mesh((2,), ("x",), (jax.sharding.AxisType.Auto,))
    cost, firsts = rng.random((70, 70)), np.stack([masses(rng, 70) for _ in range(4)])
    solve = jax.vmap(lambda a: jm.transport(a, 1 / 70, cost, epsilon=epsilon).marginal(0))
    spread = jax.shard_map(solve, mesh=mesh, in_specs=jax.P("x"), out_specs=jax.P("x"))
    assert_allclose(jax.jit(spread)(firsts), firsts, atol=1e-6)


def test_a_solve_that_ran_out_of_steps_keeps_a_true_bound_and_goes_on():
    with pytest.warns(RuntimeWarning, match="MAX_STEPS.*a larger gap"):
        first = jm.solve(pair(2), max_steps=3)
    assert first.lower_bound <= optimum(pair(2))
    assert "optimum is at least" in first.explain()
    assert_proven(jm.solve(pair(2), init=first), optimum(pair(2)))
    assert_proven(jm.solve(pair(3), init=jm.solve(pair(2))), optimum(pair(3)))


@given(st.integers(0, 10**6), st.sampled_from([10.0, 0.3, 1e-3]), st.sampled_from([1, 10_000]))
@pytest.mark.filterwarnings("ignore:jaxmot")
def test_the_lower_bound_is_true_at_any_epsilon_and_error(seed, share, steps):
    scale, best = np.ptp(pair(seed).costs[0, 1]), optimum(pair(seed))
    solution = jm.solve(pair(seed, share * scale), max_steps=steps)
    assert solution.lower_bound <= best + 1e-12 * scale
    assert not solution.converged or solution.lower_bound >= best - share * scale


@pytest.mark.long
def test_the_lower_bound_holds_on_a_long_chain_in_float32():
    rng = np.random.default_rng(0)
    costs, laws = 5 + rng.random((14, 6, 6), "f"), rng.multinomial(64, [1 / 6] * 6, 15) / 64
    solution = jm.chain(laws.astype("f"), costs, epsilon=np.float32(0.01))
    best = optimum(solution.problem, solution.problem.costs)
    assert best - 0.1 < float(solution.lower_bound) <= best


def test_readers_work_on_the_last_plan():
    solution = jm.transport(
        np.full(4, 0.25), np.full(4, 0.25), np.roll(1 - np.eye(4), 1, 1), epsilon=0
    )
    assert solution.assignment().tolist() == [1, 2, 3, 0]
    assert_allclose(solution.apply(np.arange(4.0), 0, 1), [1, 2, 3, 0], atol=1e-6)
    f, g = solution.potentials.values()
    logs = (f[:, None] + g[None] - solution.problem.costs[0, 1]) / solution.epsilon
    assert_allclose(np.exp(logs), solution.marginal(0, 1), atol=1e-6)


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: jm.solve(pair(0, 0.5), gap=0.1), "gap applies only to epsilon=0"),
        (lambda: jm.solve(pair(0), gap=0), "gap is zero"),
        (lambda: pair(0, jnp.zeros(())), "pass the Python number 0"),
        (lambda: jm.solve(pair(0), jm.NormProduct()), "default solver or Newton"),
        (lambda: jm.solve(pair(0), jm.Sinkhorn(acceleration=None)), "Plain sweeps"),
        (lambda: jm.solve(pair(0), derivative="unrolled", max_steps=3), "implicit"),
        (lambda: jm.transport(0.5, 0.5, jm.LowRank(SWAP, SWAP), epsilon=0), "given by its kernel"),
        (
            lambda: jm.transport(
                0.5, 0.5, jm.FastGauss(HALVES, HALVES, min_epsilon=1.0), epsilon=0
            ),
            "Use an array, PointCloud",
        ),
        (lambda: jm.gromov_wasserstein(0.5, 0.5, SWAP, SWAP, epsilon=0), "not convex"),
        (lambda: jm.divergence(0.5, 0.5, SWAP, epsilon=0), "transport's objective"),
        (lambda: jm.trajectories([HALVES, HALVES], epsilon=0), "use chain"),
        (lambda: jm.free_support_barycenter([HALVES], 2, epsilon=0), "positive epsilon"),
        (lambda: jm.barycenter([HALVES], SWAP, epsilon=0, formulation="debiased"), "no blur"),
    ],
)
def test_what_cannot_do_without_entropy_is_refused_in_words(call, words):
    with pytest.raises(ValueError, match=words):
        call()


def test_the_gradient_of_the_objective_is_the_plan_and_the_prices():
    rng = np.random.default_rng(0)
    a, b, cost = masses(rng, 4), masses(rng, 4), rng.random((4, 4))

    def best(a, cost):
        return optimum(jm.Problem({(0, 1): cost}, {0: jm.Fixed(a), 1: jm.Fixed(b)}, 0))

    slopes = jax.grad(lambda a, c: jm.transport(a, b, c, epsilon=0).objective, (0, 1))(a, cost)
    moves = np.array([1.0, -2, 0.5, 0.5]), rng.normal(size=(4, 4))
    assert_allclose(
        slopes[0] @ moves[0], (best(a + 1e-6 * moves[0], cost) - best(a, cost)) / 1e-6, atol=2e-3
    )
    assert_allclose(
        (slopes[1] * moves[1]).sum(),
        (best(a, cost + 1e-6 * moves[1]) - best(a, cost)) / 1e-6,
        atol=2e-3,
    )


@pytest.mark.long
def test_other_derivatives_are_refused():
    def solved(cost):
        return jm.transport(HALVES, [0.2, 0.8], cost, epsilon=0)

    for wrong in (
        jax.grad(lambda c: solved(c).marginal(0, 1)[0, 0]),
        jax.hessian(lambda c: solved(c).objective),
    ):
        with pytest.raises(ValueError, match="only objective has a derivative"):
            jax.eval_shape(wrong, SWAP)

    def paired(cost):
        solution = solved(cost)
        plan = jax.lax.stop_gradient(solution).marginal(0, 1)
        return (plan * cost).sum() + solution.transport_cost, solution.assignment()

    assert_allclose(jax.grad(paired, has_aux=True)(SWAP)[0], [[0.4, 0.6], [0, 1]], atol=1e-3)


@pytest.mark.long
@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_a_bad_member_of_a_batch_spoils_no_other(dtype):
    problems = [jax.tree.map(lambda x: np.asarray(x, dtype), pair(seed)) for seed in range(4)]
    batch = jax.tree.map(lambda *x: np.stack(x), *problems)
    batch.costs[0, 1][1, 0, 0], batch.costs[0, 1][2, 0] = np.nan, np.inf
    found = jax.jit(jax.vmap(jm.solve))(batch)
    assert found.status.tolist() == [0, jm.Status.INVALID_INPUT, jm.Status.INFEASIBLE, 0]
    assert found.objective.dtype == dtype and np.isnan(found.lower_bound[1:3]).all()
    assert_allclose(found.objective[::3], [optimum(pair(0)), optimum(pair(3))], rtol=1e-3)
    assert_allclose(found.marginal(0)[3], pair(3).penalties[0].target, atol=1e-4)


def test_a_traced_zero_is_invalid():
    blurred = eqx.tree_at(lambda p: p.epsilon, pair(0, 1.0), jnp.zeros(()))
    with pytest.warns(RuntimeWarning, match="INVALID_INPUT"):
        jm.solve(blurred)


@pytest.mark.long
@pytest.mark.parametrize("name", with_full(PENALTIES, "KL", "Congestion"))
def test_every_penalty_reaches_the_optimum_on_a_cycle(name):
    blurred = penalised(name, "cycle")
    problem = jm.Problem(blurred.costs, blurred.penalties, 0)
    _, best = Tensor(problem).optimise(lambda m: cp.exp(3 * m).sum())
    assert_proven(jm.solve(problem), best, slack=1e-7)


@pytest.mark.long
def test_a_convex_function_of_a_whole_marginal_reaches_the_optimum():
    cost, pull = pair(0).costs[0, 1], np.array([0.1, 0.2, 0.3, 0.4])
    cost = cost / np.ptp(cost)
    _, best = Tensor(
        jm.Problem({(0, 1): cost}, {0: jm.Fixed(0.25), 1: jm.Quadratic(pull, 2.0)}, 0)
    ).optimise()
    smooth = jm.Functional(lambda m: 2 * ((m - pull) ** 2).sum())
    assert_proven(jm.transport(0.25, smooth, cost, epsilon=0), best, slack=1e-8)


@pytest.mark.long
def test_a_barycenter_is_exact_and_its_bound_is_tight_before():
    rng = np.random.default_rng(0)
    points, weights = rng.random((7, 30, 2)), masses(rng, 6)
    costs = ((points[0, :, None] - points[1:, None]) ** 2).sum(3)
    shares = np.stack([masses(rng, 30) for _ in weights])
    result = jm.barycenter(shares, costs, weights, epsilon=0, formulation="pairwise")
    problem = result.solution.problem
    assert_proven(result, best := optimum(problem, problem.costs))
    blurred = jm.barycenter(shares, costs, weights, epsilon=2e-4)
    assert 0 < best - blurred.lower_bound < 2 * (blurred.transport_cost - best)


@pytest.mark.long
def test_a_martingale_of_three_dates_has_true_bounds():
    prices = np.linspace(55, 145, 15)
    moves, laws = (
        prices - prices[:, None],
        np.exp(-(((prices - 100) / [[12], [15], [19]]) ** 2) / 2),
    )
    penalties = {t: jm.Fixed(law / law.sum()) for t, law in enumerate(laws)}
    penalties |= {(t, t + 1): jm.Moments(moves[None], 0.0, given=t) for t in range(2)}
    for sign in (1, -1):
        problem = jm.Problem({(t, t + 1): sign * abs(moves) for t in range(2)}, penalties, 0)
        assert_proven(jm.solve(problem), optimum(problem, problem.costs), slack=1e-7)


@pytest.mark.long
def test_supervised_transport_moves_all_that_can_move_at_least_cost():
    a, b, cost = np.array([3.0, 1, 2]), np.array([2.0, 4]), np.array([[1, np.inf], [1, 3], [2, 5]])
    result = jm.supervised(a, b, cost, epsilon=0)
    assert_proven(result, optimum(result.problem))
    assert_allclose(result.marginal(0, 1), [[2, 0], [0, 1], [0, 2]], atol=1e-3)


@pytest.mark.long
def test_roads_carry_the_cheapest_flow_or_are_refuted():
    links, demand = (
        np.array([[0, 1], [1, 2], [0, 2], [2, 0]]),
        np.array([[0, 1, 5.0], [0, 0, 1], [2, 0, 0]]),
    )
    settings = {
        "horizon": 3,
        "duration": np.ones(4, int),
        "cost": np.array([1, 1, 1.5, 1.0]),
        "waiting_cost": 0.3,
    }
    capacity = np.array([2.0, 2, 1, 1])
    result = jm.network_flow(links, demand=demand, capacity=capacity, epsilon=0, **settings)
    assert_proven(result, roads.cheapest(links, demand, capacity, **settings))
    with pytest.warns(RuntimeWarning, match="INFEASIBLE"):
        jm.network_flow(links, demand=3 * demand, capacity=capacity, epsilon=0, **settings)


@pytest.mark.long
@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_large_clouds_are_solved_on_the_pairs_that_matter(dtype):
    x, y = np.random.default_rng(0).normal(size=(2, 1024, 5)).astype(dtype)
    cost = ((x[:, None] - y[None]).astype(float) ** 2).sum(2)
    solve = lambda x: jm.transport("uniform", "uniform", jm.PointCloud(x, y), epsilon=0)  # noqa: E731
    solution = solve(x) if dtype == "float64" else jax.jit(solve)(x)
    rows, columns = scipy.optimize.linear_sum_assignment(cost)
    assert_proven(solution, cost[rows, columns].mean(), 1e-4 if dtype == "float64" else 1e-3)
    assert_allclose(solution.marginal(1), 1 / 1024, rtol=0.1)
