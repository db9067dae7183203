"""Potentials in two parts give, in float32, what float64 gives."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxmot as jm
from tests.oracle import Tensor, masses

RNG = np.random.default_rng(0)
X, Y = RNG.random((2, 6, 2)).astype("f")
AXES = [np.array([0, 0.3, 1], "f"), np.array([0.1, 0.8], "f")]
MASSES = [masses(RNG, 6).astype("f") for _ in range(4)]
MASSES[1] = (MASSES[1] * (np.arange(6) > 0) / MASSES[1][1:].sum()).astype("f")
EPSILON = np.float32(1e-5)
EXTENDED = {"precision": "extended"}


def widened(tree):
    return jax.tree.map(lambda x: np.asarray(x, float) if x.dtype.kind == "f" else x, tree)


def every_cost(x, is_closed):
    rows, cols = np.divmod(np.arange(1, 36), 6)
    costs = {
        (0, 1): jm.PointCloud(x, Y + 2, block_size=4),
        (1, 2): jm.Grid(AXES),
        (2, 3): jm.Sparse(rows, cols, np.cos(np.arange(35, dtype="f")), (6, 6)),
        (3, 0 if is_closed else 4): jm.PointCloud(Y, x, metric="euclidean"),
    }
    targets = MASSES[0], MASSES[1].reshape(3, 2), MASSES[2].reshape(3, 2)
    penalties = {0: jm.Fixed(targets[0]), 1: jm.Fixed(targets[1]), 2: jm.L1(targets[2], 0.2)}
    return costs, penalties | {3: jm.KL(MASSES[3], 0.5)}


@pytest.mark.long
@pytest.mark.parametrize("is_closed", [False, True], ids=["tree", "cycle"])
def test_every_cost_gives_the_plan_and_gradient_of_the_dense_one_in_float64(is_closed):
    def ours(x):
        solution = jm.solve(jm.Problem(*every_cost(x, is_closed), EPSILON), **EXTENDED)
        return solution.objective, solution

    def dense(x):
        costs, penalties = widened(every_cost(X, is_closed))
        costs[0, 1] = jm.PointCloud(x, (Y + 2).astype(float))
        costs[3, 0 if is_closed else 4] = jm.PointCloud(Y.astype(float), x, metric="euclidean")
        costs[1, 2], costs[2, 3] = (costs[k].matrix(1.0) for k in ((1, 2), (2, 3)))
        penalties = {
            k: jax.tree.map(lambda x: x.ravel() if x.ndim else x, p) for k, p in penalties.items()
        }
        solution = jm.solve(jm.Problem(costs, penalties, float(EPSILON)))
        return solution.objective, solution

    (value, found), gradient = jax.jit(jax.value_and_grad(ours, has_aux=True))(X)
    (optimum, expected), slope = jax.jit(jax.value_and_grad(dense, has_aux=True))(X.astype(float))
    assert found.converged and expected.converged and gradient.dtype == np.float32
    assert_allclose(value, optimum, rtol=2e-4)
    assert_allclose(gradient, slope, atol=2e-3)
    assert_allclose(found.marginal(0, 1).reshape(6, 6), expected.marginal(0, 1), atol=3e-4)
    drawn = found.sample(jax.random.key(0), 200)
    assert (np.asarray(expected.marginal(0, 1))[drawn[0], drawn[1]] > 1e-6).all()


@pytest.mark.long
def test_it_cures_what_the_message_says_and_goes_on_from_either_precision():
    x, y = RNG.random((2, 60, 3)).astype("f")
    arguments, options = (1 / 60, 1 / 60, jm.PointCloud(x, y)), {"epsilon": EPSILON}
    with pytest.warns(RuntimeWarning, match='INACCURATE.*precision="extended"'):
        rough = jm.transport(*arguments, **options)
    solution = jm.transport(*arguments, **options, init=rough, **EXTENDED)
    plan = np.asarray(solution.marginal(0, 1), float)
    assert max(np.abs(plan.sum(k) - 1 / 60).sum() for k in (0, 1)) < 1.1e-4
    assert_allclose(
        solution.transport_cost, (plan * Tensor(solution.problem).cost).sum(), rtol=1e-5
    )
    assert_allclose(solution.apply(y, 0, 1), plan @ y / plan.sum(1)[:, None], atol=1e-4)
    assert jm.transport(*arguments, **options, init=solution, **EXTENDED).steps == 0
    assert jm.transport(*arguments, epsilon=np.float32(1e-2), init=solution).converged


@pytest.mark.long
@pytest.mark.parametrize("formulation", ["multimarginal", "pairwise", "debiased"])
def test_barycenters_and_their_gradients_in_a_batch(formulation):
    def spread(weights, epsilon, **options):
        measures, grid = np.stack(MASSES[:2]).astype(weights.dtype), jm.PointCloud(X, X)
        result = jm.barycenter(
            measures, grid, weights, epsilon=epsilon, formulation=formulation, **options
        )
        return result.objective + result.barycenter[0], (result.converged, result.coupling(1))

    def run(dtype, **options):
        fn = jax.grad(lambda *x: spread(*x, **options), has_aux=True)
        epsilons = np.array([0.03, 1e-3 if formulation == "debiased" else 2e-5], dtype)
        return jax.jit(jax.vmap(fn, (None, 0)))(np.array([0.3, 0.7], dtype), epsilons)

    (gradient, (converged, found)), (slope, (solved, expected)) = run("f", **EXTENDED), run("d")
    assert converged.all() and solved.all()
    assert_allclose(found, expected, atol=3e-4)
    assert_allclose(gradient[0], slope[0], atol=2e-3)


def test_what_it_does_not_support_is_named():
    low_rank = jm.LowRank(jnp.ones((2, 1)), jnp.ones((2, 1)))
    for cost, options, message in [
        (low_rank, EXTENDED, r"cost on \(0, 1\)"),
        (np.eye(2), {"precision": "double"}, "precision must be"),
        (np.eye(2), {"solver": jm.NormProduct(), **EXTENDED}, "default solver"),
    ]:
        with pytest.raises(ValueError, match=message):
            jm.transport(0.5, 0.5, cost, epsilon=1.0, **options)
