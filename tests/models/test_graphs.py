import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxmot as jm
from tests.oracle import Tensor, masses

RNG = np.random.default_rng(0)
MEASURES = np.stack([masses(RNG, 3) for _ in range(3)])
COSTS = RNG.random((3, 3, 3))
EDGES = {
    jm.chain: [(0, 1), (1, 2)],
    jm.cycle: [(0, 1), (1, 2), (2, 0)],
    jm.star: [("hub", 0), ("hub", 1), ("hub", 2)],
}


@pytest.mark.parametrize("model", EDGES)
def test_stacked_arrays_give_the_problem_written_out(model):
    edges = EDGES[model]
    solution = model(MEASURES, COSTS[: len(edges)], epsilon=0.3, tol=1e-10)
    penalties = {k: jm.Fixed(measure) for k, measure in enumerate(MEASURES)}
    tensor = Tensor(jm.Problem(dict(zip(edges, COSTS, strict=False)), penalties, 0.3))
    assert_allclose(solution.marginal(2, 0), tensor.marginal(tensor.scale(), (2, 0)), atol=1e-9)
    assert_allclose(solution.problem.costs[edges[1]], COSTS[1])


def test_tracing_does_not_grow_with_the_nodes():
    def size(count):
        run = jax.make_jaxpr(lambda m, c: jm.chain(m, c, epsilon=0.3).objective)
        return str(run(np.ones((count, 3)), np.ones((count - 1, 3, 3)))).count("\n")

    assert size(400) < 1.05 * size(40)


def test_a_shared_cost_is_held_once_and_memory_is_linear():
    cost = RNG.random((40, 40))

    def memory(count):
        problem = jm.Problem(
            {(t, t + 1): cost for t in range(count)}, {0: jm.Fixed(np.ones(40))}, 1.0
        )
        assert sum(leaf.size for leaf in jax.tree.leaves(problem)) == cost.size + 41
        used = jax.jit(lambda p: jm.solve(p).error).lower(problem).compile().memory_analysis()
        return used.temp_size_in_bytes

    assert memory(160) - memory(80) < 80 * cost.nbytes / 4


@pytest.mark.parametrize("forbidden", [False, True])
@pytest.mark.long
def test_rounded_couplings_are_exactly_feasible(forbidden):
    costs = COSTS.copy()
    costs[0, 0, 1] = np.inf if forbidden else 1
    rough = jm.star(MEASURES, costs, epsilon=0.1, hub=jm.Box(upper=0.36), tol=0, max_steps=4)
    assert rough.error > 1e-4
    couplings = jm.round_couplings(rough)
    hub = couplings["hub", 0].sum(1)
    assert hub.max() <= 0.36 + 1e-15
    for (_, leaf), coupling in couplings.items():
        assert coupling.min() >= 0 and not coupling[costs[leaf] == np.inf].any()
        assert_allclose(coupling.sum(0), MEASURES[leaf], atol=1e-14, rtol=0)
        assert_allclose(coupling.sum(1), hub, atol=1e-14, rtol=0)
        assert forbidden or np.abs(coupling - rough.marginal("hub", leaf)).sum() < 4 * rough.error


@pytest.mark.long
@pytest.mark.parametrize("formulation", ["pairwise", "debiased"])
def test_rounding_keeps_a_barycenter_with_weights_and_a_cutoff(formulation):
    x, measures = np.linspace(0, 1, 4), np.array([[0.5, 0.3, 0.1, 0.1], [0.1, 0.2, 0.3, 0.4]])
    cost, options = jm.PointCloud(x, x, cutoff=0.5), {"epsilon": 0.1, "formulation": formulation}
    result = jm.barycenter(measures, cost, [0.2, 0.8], tol=1e-4, **options)
    for rounded in (jm.round_couplings, jax.jit(jm.round_couplings)):
        couplings = list(rounded(result.solution).values())
        assert_allclose(couplings, result.couplings, atol=1e-4)
        assert_allclose(np.sum(couplings, 1), measures, atol=1e-14, rtol=0)
        assert_allclose(*np.sum(couplings, 2), atol=1e-14, rtol=0)
        assert not np.array(couplings)[:, [0, 3], [3, 0]].any()


@pytest.mark.long
@pytest.mark.parametrize("forbidden", [False, True])
@pytest.mark.parametrize("kind", ["extended", "functional"])
def test_rounding_keeps_a_plan_that_the_plain_solver_would_not_find(kind, forbidden):
    cost = np.array([[0, 1], [1, np.inf if forbidden else 0], [0.2, 0.7]], np.float32)
    a, b = np.float32([0.2, 0.3, 0.5]), np.float32([0.6, 0.4])
    if kind == "extended":
        solution = jm.transport(a, b, cost, epsilon=1e-6, precision="extended")
    else:
        solution = jm.transport(a, jm.Functional(lambda m: (m**2).sum()), cost, epsilon=0.1)
    coupling = jm.round_couplings(solution)[0, 1]
    assert_allclose(coupling, solution.marginal(0, 1), atol=2e-4)
    assert_allclose(coupling.sum(1), a, atol=2e-7, rtol=0)


def test_only_trees_are_rounded():
    with pytest.raises(ValueError, match="closes a loop"):
        jm.round_couplings(jm.cycle(MEASURES, COSTS, epsilon=0.3))
