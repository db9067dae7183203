import functools
import itertools

import cvxpy as cp
import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import jaxmot as jm
from jaxmot._norm_product.counting import Counts, default_counts
from tests.oracle import Tensor, masses, minimise, penalise

SOLVER = jm.NormProduct()
TRIANGLE = [(0, 1), (1, 2), (2, 0)]
# The edges and the fixed nodes of Haasler et al.'s four families.
FAMILIES = {
    "line": ([(0, 1), (1, 2), (2, 3), (3, 4)], [0, 4]),
    "hmm": ([(0, 1), (1, 2), (0, 3), (1, 4), (2, 5)], [3, 4, 5]),
    "star": ([(0, 1), (0, 2), (0, 3), (0, 4)], [1, 2, 3, 4]),
    "long star": ([(0, 1), (1, 2), (0, 3), (3, 4), (0, 5), (5, 6)], [2, 4, 6]),
}


def families(epsilon):
    """All four as the trees of one forest, which compiles once."""
    rng, costs, penalties = np.random.default_rng(0), {}, {}
    for name, (edges, fixed) in FAMILIES.items():
        costs.update({(f"{name} {i}", f"{name} {j}"): rng.random((3, 3)) for i, j in edges})
        penalties.update({f"{name} {j}": jm.Fixed(5 * masses(rng, 3)) for j in fixed})
    penalties["line 0"] = jm.Fixed([0.0, 2.0, 3.0])
    costs["line 0", "line 1"][1:, 0] = np.inf
    costs["star 0", "star 1"][0, 1] = np.inf
    return jm.Problem(costs, penalties, epsilon)


def triangle(seed=0, epsilon=0.3, forbidden=((0, 1),)):
    rng = np.random.default_rng(seed)
    costs = {edge: rng.random((3, 3)) for edge in TRIANGLE}
    for entry in forbidden:
        costs[2, 0][entry] = np.inf
    penalties = {0: jm.Fixed(np.array([0.0, 0.8, 1.2])), 2: jm.Box(upper=np.array([0.5, 0.9, 0.9]))}
    return jm.Problem(costs, penalties, epsilon)


def forest(epsilon=0.3):
    """Two trees of a free total, with penalties on a pair, twice on a node, and on the total."""
    rng = np.random.default_rng(1)
    costs = {(0, 2): jm.PointCloud(rng.random((2, 1)), rng.random((2, 1))), 1: rng.random(2)}
    penalties = {
        (2, 0): jm.KL(masses(rng, 2, 2), 0.5),
        1: [jm.KL(masses(rng, 2), 0.4), jm.KL(masses(rng, 2), 0.2)],
        (): jm.Box(upper=0.9),
    }
    return jm.Problem(costs, penalties, epsilon)


@functools.cache
def solved_forest():
    return jm.solve(forest(0.4), tol=1e-13)


@jax.jit
@functools.partial(jax.value_and_grad, has_aux=True)
def loss(problem, init, tol, max_steps):
    solution = jm.solve(problem, SOLVER, init=init, tol=tol, max_steps=max_steps)
    return solution.objective + (solution.marginal(2, 0)[1] ** 2).sum(), solution


def differentiated(problem, init=None, *, tol=1e-11, max_steps=1000):
    """The solution, a loss and its gradient. Many tests share the two compilations of this."""
    (value, solution), gradient = loss(jax.tree.map(np.asarray, problem), init, tol, max_steps)
    return solution, value, gradient


def relaxation(problem, counts):
    """The beliefs and the value of the convex programme on pairwise factors, by cvxpy."""
    mass, epsilon = cp.Variable(), float(problem.epsilon)
    nodes = {j: cp.Variable(shape) for j, shape in problem.shapes.items()}
    beliefs = {edge: cp.Variable(cost.shape) for edge, cost in problem.costs.items()}
    value, constraints = -epsilon * (cp.entr(mass) + mass), []
    for j, own in enumerate(counts.nodes):
        value += epsilon * own * cp.sum(cp.rel_entr(nodes[j], mass))
    for (edge, b), own, links in zip(beliefs.items(), counts.factors, counts.links, strict=True):
        cost, (n, m) = np.asarray(problem.costs[edge]), b.shape
        rows, columns = cp.outer(nodes[edge[0]], np.ones(m)), cp.outer(np.ones(n), nodes[edge[1]])
        value += cp.sum(cp.multiply(np.where(cost < np.inf, cost, 0), b))
        for count, given_part in zip((own, *links), (mass, rows, columns), strict=True):
            value += epsilon * count * cp.sum(cp.rel_entr(b, given_part))
        constraints += [cp.sum(b, 1) == nodes[edge[0]], cp.sum(b, 0) == nodes[edge[1]]]
        constraints += [cp.sum(b) == mass, cp.multiply(np.isinf(cost), b) == 0]
    for j, penalty in problem.penalties.items():
        term, more = penalise(penalty, nodes[j], nodes[j].shape)
        value, constraints = value + term, constraints + more
    # At a belief of 0, rounding would make the value itself infinite.
    optimum = minimise(bound := cp.Variable(), [value <= bound, *constraints])
    return {edge: b.value for edge, b in beliefs.items()}, optimum


@pytest.mark.parametrize("epsilon", [0.05, 0.3, 2.5])
@pytest.mark.long
def test_it_agrees_with_sinkhorn_on_the_papers_families(epsilon):
    problem = families(epsilon)
    ours, exact = jm.solve(problem, SOLVER, tol=1e-9), jm.solve(problem, tol=1e-9)
    assert ours.converged and not ours.approximate
    # The potentials determine the plan, and are -inf where a target is 0.
    assert_allclose(*(list(x.potentials.values()) for x in (ours, exact)), atol=1e-6)


@pytest.mark.long
def test_it_is_exact_with_penalties_on_any_scope_and_starts_from_sinkhorns_result():
    cold, warm = forest(0.4), forest(0.2)
    earlier = solved_forest()
    assert differentiated(cold, earlier)[0].steps == 0
    assert differentiated(cold, earlier, tol=0.0, max_steps=1)[0].error < 1e-10

    solution, tensor = differentiated(warm, earlier)[0], Tensor(warm)
    assert solution.converged and not solution.approximate
    assert_allclose(tensor.plan(solution.potentials), tensor.optimise()[0], atol=1e-6)


@pytest.mark.long
@settings(max_examples=5)
@given(st.integers(0, 99), st.sampled_from([0.1, 0.4, 3.0]))
def test_on_a_loop_it_solves_its_convex_programme(seed, epsilon):
    problem = triangle(seed, epsilon)
    solution = differentiated(problem)[0]
    beliefs, optimum = relaxation(problem, default_counts(3, TRIANGLE))
    assert solution.converged and solution.approximate
    for edge, belief in beliefs.items():
        assert_allclose(solution.marginal(*edge), belief, atol=2e-5)
    assert_allclose(solution.objective, optimum, atol=1e-6)
    assert solution.objective <= Tensor(problem).optimise()[1] + 1e-7


@pytest.mark.long
def test_beliefs_answer_within_a_factor_and_nothing_else():
    problem = triangle()
    solution = differentiated(problem)[0]
    pair, values = np.asarray(solution.marginal(2, 0)), np.array([1.0, -2.0, 5.0])
    assert_allclose(solution.apply(values, 2, 0), pair @ values / pair.sum(1))
    paid = [np.nan_to_num(c, posinf=0) * solution.marginal(*e) for e, c in problem.costs.items()]
    assert_allclose(solution.transport_cost, np.sum(paid))
    assert solution.duality_gap < 1e-7
    price = np.asarray(solution.potentials[2])
    assert solution.potentials[0][0] == -np.inf and price.max() == 0 and price.min() < 0
    assert_allclose(price * (pair.sum(1) - [0.5, 0.9, 0.9]), 0, atol=1e-7)
    with pytest.raises(ValueError, match=r"no factor holds \(0, 1, 2\)"):
        solution.marginal(0, 1, 2)
    with pytest.raises(ValueError, match="no samples"):
        solution.sample(jax.random.key(0), 5)


@pytest.mark.parametrize(
    ("forbidden", "steps", "status"),
    [
        ([], 2, jm.Status.MAX_STEPS),
        ([(0, 2), (1, 2), (2, 2)], 1000, jm.Status.INFEASIBLE),
        ([(0, 2), (1, 2)], 1000, jm.Status.INFEASIBLE),
    ],
)
def test_a_failure_on_a_loop_has_its_status(forbidden, steps, status):
    solution = differentiated(triangle(forbidden=forbidden), max_steps=steps)[0]
    assert solution.status == status
    assert np.isnan(solution.marginal(0, 1)).all() == (status == jm.Status.INFEASIBLE)


@pytest.mark.long
def test_a_batch_on_a_wide_graph_in_float32_with_given_numbers():
    rng, edges = np.random.default_rng(2), list(itertools.combinations(range(6), 2))
    costs = {edge: rng.random((3, 3)).astype(np.float32) for edge in edges}
    penalties = {j: jm.KL((2 * masses(rng, 3)).astype(np.float32), 3.0) for j in range(6)}
    counting = {**dict.fromkeys(edges, 0.2), **{(edge[0], edge): 0.1 for edge in edges}}
    solver, limit, reports = jm.NormProduct(counting=counting), 700, []

    def solve(epsilon):
        problem = jm.Problem(costs, penalties, epsilon)
        report = lambda step, error: reports.append(step)  # noqa: E731
        return jm.solve(problem, solver, memory_limit=limit, progress=report)

    problem = jm.Problem(costs, penalties, 0.5)
    with pytest.raises(ValueError, match="too wide"):
        jm.solve(problem, memory_limit=limit)
    batch = jax.jit(jax.vmap(solve))(np.array([0.5, -1], np.float32))
    assert batch.status.tolist() == [jm.Status.CONVERGED, jm.Status.INVALID_INPUT]
    assert max(reports) == batch.steps[0]
    beliefs, _ = relaxation(problem, Counts([0.2] * 15, [0.0] * 6, [[0.1, 0.0]] * 15))
    pair = np.asarray(batch.marginal(1, 4))
    assert pair.dtype == np.float32 and np.isnan(pair[1]).all()
    assert_allclose(pair[0], beliefs[1, 4], atol=2e-4)


@pytest.mark.parametrize("make", [triangle, forest])
@pytest.mark.long
def test_gradients_agree_with_finite_differences(make):
    problem, rng = jax.tree.map(np.asarray, make()), np.random.default_rng(3)
    init = solved_forest() if make is forest else None

    def direction(x):
        return np.where(np.isfinite(x) & (x != 0), rng.normal(size=x.shape), 0)

    def value(step):
        return differentiated(jax.tree.map(lambda x, d: x + step * d, problem, change), init)[1]

    change = jax.tree.map(direction, problem)
    slope = sum(jax.tree.leaves(jax.tree.map(np.vdot, differentiated(problem, init)[2], change)))
    assert_allclose(slope, (value(1e-5) - value(-1e-5)) / 2e-5, rtol=1e-5)


def test_the_compiled_code_does_not_grow_with_the_graph():
    def lines(nodes):
        costs = dict.fromkeys(itertools.combinations(range(nodes), 2), np.eye(2))
        problem = jm.Problem(costs, {0: jm.Fixed([0.5, 0.5])}, 1.0)
        return str(jax.make_jaxpr(lambda p: jm.solve(p, SOLVER))(problem)).count(" = ")

    assert lines(24) <= lines(12)


def test_what_cannot_be_done_is_refused_at_once():
    with pytest.raises(ValueError, match="acceleration must be"):
        jm.NormProduct(acceleration="momentum")
    with pytest.raises(ValueError, match="names no node"):
        jm.solve(triangle(), jm.NormProduct(counting={(0, 5): 1}))
    grid = jm.Grid([np.arange(300.0)] * 2)
    with pytest.raises(ValueError, match=r"NormProduct needs a table.*memory_limit"):
        jm.solve(jm.Problem({(0, 1): grid}, {(): jm.Fixed(1.0)}, 1.0), SOLVER)
