"""The keywords of `solve`, and its behaviour under JAX's transformations."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxmot as jm
from tests.oracle import Tensor, masses
from tests.problems import HALVES, SWAP, compilations, penalised

RNG = np.random.default_rng(0)
A, B, COST = masses(RNG, 3), masses(RNG, 3), RNG.random((3, 3))


def test_the_plain_iteration_is_the_classical_one():
    kernel, v = np.exp(-COST / 0.1), np.ones(3)
    for _ in range(3):
        u = A / (kernel @ v)
        v = B / (u @ kernel)
    plain = jm.Sinkhorn(acceleration=None)
    solution = jm.transport(A, B, COST, epsilon=0.1, solver=plain, tol=0, max_steps=3)
    assert_allclose(solution.marginal(0, 1), u[:, None] * kernel * v)


@pytest.mark.parametrize("axis", [0, 1])
def test_the_greedy_iteration_updates_the_worst_marginal(axis):
    kernel = np.exp(-COST / 0.1)
    targets = [kernel.sum(1), kernel.sum(0)]
    targets[axis] = A * kernel.sum()
    greedy = jm.Sinkhorn(schedule="greedy")
    solution = jm.transport(*targets, COST, epsilon=0.1, solver=greedy, tol=0, max_steps=1)
    factors = np.expand_dims(targets[axis] / kernel.sum(1 - axis), 1 - axis)
    assert_allclose(solution.marginal(0, 1), kernel * factors)


@pytest.mark.parametrize("graph", ["tree", "cycle"])
def test_newton_finds_the_optimum_in_few_steps(graph):
    problem = penalised("Box", graph)
    solution = jm.solve(problem, jm.Newton(), tol=1e-12)
    assert solution.converged and solution.steps < 20
    assert_allclose(solution.objective, Tensor(problem).optimise()[1], atol=1e-7)


def test_a_warm_start_from_the_optimum_or_from_another_epsilon():
    first = jm.transport(A, B, COST, epsilon=0.05)
    assert jm.transport(A, B, COST, epsilon=0.05, init=first).steps == 0
    empty = jm.transport([0, 0.5, 0.5], B, COST, epsilon=2.0)
    later = jm.transport(A, B, COST, epsilon=0.05, init=empty)
    assert_allclose(later.marginal(0, 1), first.marginal(0, 1), atol=1e-5)
    reordered = jm.Problem({(0, 1): COST}, {1: jm.Fixed(B), 0: jm.Fixed(A)}, 0.05)
    assert jm.solve(reordered, init=first).steps == 0
    with pytest.raises(ValueError, match="same penalised scopes"):
        jm.transport(HALVES, HALVES, SWAP, epsilon=1.0, init=first)


def test_new_numbers_need_no_new_trace():
    traces = []

    class Counted(jm.AbstractCost):
        values: jax.Array

        @property
        def shapes(self):
            return (2,), (2,)

        def matrix(self, epsilon):
            traces.append(None)
            return self.values

    counts = []
    for epsilon, weight in ((0.1, 1), (np.float64(0.2), 2.5), (jnp.array(3), 0.5)):
        assert jm.transport(HALVES, jm.KL(HALVES, weight), Counted(SWAP), epsilon=epsilon).converged
        counts.append(len(traces))
    assert counts == [1, 1, 1]


def test_problems_and_solutions_pass_through_jit_and_vmap():
    def problem(epsilon):
        return jm.Problem({("x", "y"): COST}, {"x": jm.Fixed(A), ("y",): jm.Fixed(B)}, epsilon)

    batch = jax.jit(jax.vmap(jm.solve))(jax.vmap(problem)(jnp.array([0.05, 1.0])))
    potentials = jax.jit(lambda solution: solution.potentials)(batch)
    for k, epsilon in enumerate([0.05, 1.0]):
        tensor = Tensor(problem(epsilon))
        plan = tensor.plan({key: f[k] for key, f in potentials.items()})
        assert_allclose(plan, tensor.scale(), atol=1e-6)
    with pytest.raises(ValueError, match=r"jax\.vmap"):
        jm.solve(batch.problem)


def test_throw_raises_under_jit_and_the_default_has_no_callback():
    def run(epsilon, **options):
        return jm.transport(A, B, COST, epsilon=epsilon, **options).marginal(0)

    assert "callback" not in str(jax.make_jaxpr(run)(0.1))
    with pytest.raises(Exception, match="INVALID_INPUT"):
        jax.jit(lambda epsilon: run(epsilon, throw=True))(-1.0).block_until_ready()


def test_progress_is_reported_under_jit(capsys):
    seen = []
    run = jax.jit(lambda e: jm.transport(A, B, COST, epsilon=e, progress=lambda *x: seen.append(x)))
    steps = int(run(0.1).steps)
    jax.effects_barrier()
    assert [step for step, _ in seen] == list(range(1, steps + 1)) and seen[-1][1] < 1e-6
    jm.transport(A, B, COST, epsilon=0.1, progress=True)
    jax.effects_barrier()
    assert f"{steps} steps" in capsys.readouterr().err


def test_what_does_not_fit_is_refused_and_the_limit_can_be_raised():
    cost = np.zeros((100, 100))
    pairs = {(i, j): cost for i in range(8) for j in range(i)}
    with pytest.raises(ValueError, match=r"too wide.*clique \(.*NormProduct.*memory_limit"):
        jm.solve(jm.Problem(pairs, {}, 1.0))
    with pytest.raises(ValueError, match="needs no matrix"):
        step = jm.step_cost([0.0, 1.0, 2.0], 0.5, drift=[[1.0]])
        jm.transport(A, B, step, epsilon=1.0, memory_limit=64)
    solution = jm.transport(A, B, COST, epsilon=1.0, memory_limit=64)
    with pytest.raises(ValueError, match=r"This marginal.*clique \(0, 1\).*apply"):
        solution.marginal(0, 1)
    with pytest.raises(ValueError, match="memory_limit"):
        jm.round_couplings(solution)
    assert jm.transport(A, B, COST, epsilon=1.0, memory_limit=200).marginal(0, 1).shape == (3, 3)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"tol": -1}, "tol must be"),
        ({"max_steps": "many"}, "max_steps must be"),
        ({"solver": jm.Newton}, "an instance"),
        ({"init": A}, "earlier Solution"),
        ({"derivative": "unrolled"}, "needs max_steps"),
        ({"progress": "yes"}, "progress must be"),
        ({"memory_limit": 0}, "bytes"),
    ],
)
def test_bad_keywords_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        jm.transport(A, B, COST, epsilon=1.0, **options)


def test_the_default_turns_to_newton_on_many_strongly_coupled_marginals():
    x = np.linspace(0, 1, 16)
    measures = np.stack([masses(np.random.default_rng(k), 16) for k in range(60)])
    arguments = measures, (x[:, None] - x) ** 2
    solution = jm.star(*arguments, epsilon=0.02, max_steps=250)
    assert_allclose([solution.marginal(k) for k in range(60)], measures, atol=1e-6)
    assert jm.star(*arguments, epsilon=0.02, tol=0, max_steps=47).steps == 47


def test_mixing_long_vectors_reaches_the_accuracy_of_float64():
    """Their history is kept in float32."""
    rng, x = np.random.default_rng(0), np.linspace(0, 1, 260)
    a, b = masses(rng, 260, 260), masses(rng, 260, 260)
    solution = jm.transport(a, b, jm.Grid([x, x]), epsilon=0.02, tol=1e-13, max_steps=60)
    u, v = (np.exp(np.asarray(f) / 0.02) for f in solution.potentials.values())
    kernel = np.exp(-((x[:, None] - x) ** 2) / 0.02)
    assert np.abs(u * (kernel @ v @ kernel) - a).sum() < 2e-13


def test_a_result_prints_how_it_ended_and_what_it_has():
    def run(epsilon):
        return jm.transport(HALVES, HALVES, SWAP, epsilon=epsilon)

    lines = repr(run(1.0)).splitlines()
    assert lines[0].startswith("Solution: CONVERGED after") and "0 (2,), 1 (2,)" in lines[1]
    assert "marginal" in "".join(lines[2:]) and len(lines) < 6
    assert "1 CONVERGED, 1 INVALID_INPUT" in repr(jax.vmap(run)(jnp.array([1.0, -1.0])))
    assert repr(jax.eval_shape(run, 1.0)).startswith("Solution(")


def test_a_star_with_many_leaves_compiles_its_solver_once():
    leaves = np.random.default_rng(1).dirichlet(np.full(3, 5.0), 300)
    costs = {(0, 1 + k): COST for k in range(300)}
    problem = jm.Problem(costs, {1 + k: jm.Fixed(x) for k, x in enumerate(leaves)}, 0.2)
    with compilations() as compiled:
        solution = jm.solve(problem, throw=True)
    assert solution.steps < 40 and sum("drive" in name for name in compiled) == 1
    scalings = np.exp(np.stack([solution.potentials[1 + k] for k in range(300)]) / 0.2)
    kernel = np.exp(-COST / 0.2)
    inward = scalings @ kernel.T
    centre = np.exp(np.log(inward).sum(0))
    assert_allclose(scalings * ((centre / inward) @ kernel), leaves, atol=1e-6)
