import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxmot as jm
from tests.oracle import Tensor, masses, minimise, penalise

POINTS = np.linspace(0, 1, 9)
LINE = (POINTS[:, None] - POINTS[None]) ** 2
BUMPS = np.exp(-((POINTS[None] - np.array([[0.2], [0.8]])) ** 2) / 0.02)
BUMPS /= BUMPS.sum(1, keepdims=True)
SKEW = np.array([[0, 1, 4], [0.2, 0, 1], [3, 0.5, 0]])


def pairwise_optimum(penalties, costs, weights, epsilon):
    centre, value, constraints, plans = cp.Variable(len(costs[0])), 0, [], []
    for penalty, cost, weight in zip(penalties, costs, weights, strict=True):
        plans.append(plan := cp.Variable(cost.shape, nonneg=True))
        term, more = penalise(penalty, cp.sum(plan, 0), cost.shape[1:])
        entropic = cp.multiply(np.where(cost < np.inf, cost, 0), plan) - epsilon * (
            cp.entr(plan) + plan
        )
        value += weight * cp.sum(entropic) + term
        constraints += [*more, cp.sum(plan, 1) == centre, cp.multiply(cost == np.inf, plan) == 0]
    return minimise(value, constraints), centre.value, [plan.value for plan in plans]


def star_optimum(penalties, costs, weights, epsilon):
    scaled = {("c", j): w * cost for j, (w, cost) in enumerate(zip(weights, costs, strict=True))}
    tensor = Tensor(jm.Problem(scaled, dict(enumerate(penalties)), epsilon))
    plan, value = tensor.optimise()
    return value, tensor.marginal(plan, "c"), [tensor.marginal(plan, key) for key in scaled]


OPTIMA = {"pairwise": pairwise_optimum, "multimarginal": star_optimum}


def assert_optimal(result, expected, weights, costs):
    value, centre, plans = expected
    assert result.converged
    assert_allclose(result.objective, value, atol=1e-6)
    assert_allclose(result.barycenter, centre, atol=1e-5)
    paid = 0
    for weight, cost, plan, ours in zip(weights, costs, plans, result.couplings, strict=True):
        if weight:
            assert_allclose(ours, plan, atol=1e-5)
        paid += weight * (np.where(cost < np.inf, cost, 0) * plan).sum()
    assert_allclose(result.transport_cost, paid, atol=1e-5)


@pytest.mark.parametrize("formulation", OPTIMA)
@pytest.mark.parametrize("weights", [(0.2, 0.8), (0.0, 1.0), (2.0, 1.0)])
def test_unequal_and_zero_weights(formulation, weights):
    result = jm.barycenter(BUMPS, LINE, weights, epsilon=0.05, formulation=formulation, tol=1e-9)
    expected = OPTIMA[formulation]([*map(jm.Fixed, BUMPS)], [LINE] * 2, weights, 0.05)
    assert_optimal(result, expected, weights, [LINE] * 2)


@pytest.mark.parametrize("formulation", OPTIMA)
def test_an_asymmetric_cost(formulation):
    measures = masses(np.random.default_rng(0), 2, 3)
    measures /= measures.sum(1, keepdims=True)
    result = jm.barycenter(measures, SKEW, epsilon=0.3, formulation=formulation, tol=1e-9)
    _, centre, _ = OPTIMA[formulation]([*map(jm.Fixed, measures)], [SKEW] * 2, [0.5] * 2, 0.3)
    assert_allclose(result.barycenter, centre, atol=1e-5)
    assert_allclose(result.barycenter.sum(), 1)


@pytest.mark.long
@pytest.mark.parametrize("formulation", OPTIMA)
def test_penalties_as_measures_of_unequal_sizes(formulation):
    rng = np.random.default_rng(1)
    costs = [rng.random((3, size)) for size in (2, 4, 2)]
    costs[1][0, 0] = np.inf
    penalties = [jm.KL([1, 0.5], 2), jm.Shortfall([0.3, 0.2, 0.6, 0.1], 0.5), jm.KL([0.1, 1], 0.4)]
    for weights in ([0.5, 0.2, 0.3], [0.6, 0.4, 0.0], [0.6, 0.0, 0.4]):
        result = jm.barycenter(penalties, costs, weights, epsilon=0.2, formulation=formulation)
        if formulation == "multimarginal":
            expected = star_optimum(penalties, costs, [w or 1e-300 for w in weights], 0.2)
        else:
            expected = pairwise_optimum(penalties, costs, weights, 0.2)
        assert_optimal(result, expected, weights, costs)


@pytest.mark.long
def test_debiasing_removes_the_blur():
    """Between Gaussians of one width, it is the Gaussian of that width at the mean."""
    x = np.linspace(0, 1, 60)
    bumps = np.exp(-((x[None] - np.array([[0.3], [0.7], [0.6]])) ** 2) / (2 * 0.06**2))
    bumps /= bumps.sum(1, keepdims=True)
    result = jm.barycenter(
        bumps[:2], jm.Grid([x]), [0.25, 0.75], epsilon=4e-3, formulation="debiased"
    )
    assert result.converged
    assert_allclose(result.barycenter, bumps[2], atol=1e-4)

    def value(a, b):
        return jm.transport(a, b, jm.Grid([x]), epsilon=4e-3).objective

    p = result.barycenter / result.barycenter.sum()
    expected = 0.25 * value(p, bumps[0]) + 0.75 * value(p, bumps[1]) - value(p, p) / 2
    assert_allclose(result.objective, expected, atol=1e-7)


@pytest.mark.long
@pytest.mark.parametrize("formulation", ["multimarginal", "pairwise", "debiased"])
def test_transposed_images_give_the_transposed_barycenter(formulation):
    images = np.random.default_rng(2).uniform(0.5, 1, (2, 3, 5))
    images /= images.sum((1, 2), keepdims=True)
    axes = [np.linspace(0, 1, 3), np.linspace(0, 2, 5)]
    options = {"epsilon": 0.1, "formulation": formulation, "tol": 1e-9}
    wide = jm.barycenter(images, jm.Grid(axes), **options).barycenter
    tall = jm.barycenter(images.transpose(0, 2, 1), jm.Grid(axes[::-1]), **options).barycenter
    assert wide.shape == (3, 5)
    assert_allclose(wide, tall.T, atol=1e-7)


def test_fast_kernels_hand_over_to_exact_products_in_float32():
    x = np.linspace(0, 1, 48, dtype=np.float32)
    ends = np.stack([x < 0.1, x > 0.9]).astype(np.float32) / 5
    result = jm.barycenter(ends, jm.Grid([x]), epsilon=1e-3, formulation="pairwise")
    assert result.converged and result.barycenter.dtype == np.float32
    assert_allclose(result.barycenter @ x, 0.5, atol=1e-4)


@pytest.mark.long
def test_a_batch_of_weights_with_an_invalid_member_and_a_warm_start():
    def run(weights):
        options = {"epsilon": 0.05, "formulation": "pairwise"}
        first = jm.barycenter(BUMPS, LINE, weights, **options)
        return jm.barycenter(BUMPS, LINE, weights, init=first, solver=jm.Newton(), **options)

    batch = jax.jit(jax.vmap(run))(jnp.array([[0.2, 0.8], [-1.0, 2.0]]))
    assert batch.status.tolist() == [jm.Status.CONVERGED, jm.Status.INVALID_INPUT]
    assert batch.steps[0] == 0 and np.isnan(batch.barycenter[1]).all()
    value, centre, _ = pairwise_optimum([*map(jm.Fixed, BUMPS)], [LINE] * 2, (0.2, 0.8), 0.05)
    assert_allclose(batch.barycenter[0], centre, atol=1e-5)
    assert_allclose(batch.objective[0], value, atol=1e-6)


def test_barycenters_on_a_tree():
    rng = np.random.default_rng(3)
    measures = {leaf: masses(rng, 3) for leaf in "abc"}
    edges, weights = [("x", "a"), ("x", "b"), ("x", "y"), ("y", "c")], [0.25, 0.5, 1, 2]
    solution = jm.tree_barycenter(measures, edges, SKEW, weights, epsilon=0.5, tol=1e-10)
    costs = {edge: w * SKEW for edge, w in zip(edges, weights, strict=True)}
    tensor = Tensor(jm.Problem(costs, {k: jm.Fixed(m) for k, m in measures.items()}, 0.5))
    assert_allclose(solution.marginal("x", "y"), tensor.marginal(tensor.scale(), ("x", "y")))


@pytest.mark.parametrize(
    ("arguments", "options", "message"),
    [
        ((BUMPS, LINE, [1, -1]), {}, "a weight is negative"),
        ((BUMPS, LINE, [0, 0]), {}, "sum of the weights"),
        ((BUMPS, LINE, [1]), {}, "one per measure"),
        ((BUMPS[0], LINE), {}, "one row per measure"),
        ((BUMPS, [LINE] * 3), {}, "3 members for 2"),
        ((BUMPS, LINE), {"formulation": "sharp"}, "formulation must be"),
        ((BUMPS, LINE[:4]), {"formulation": "debiased"}, "Pass self_cost"),
        ((BUMPS * [[1], [2]], LINE), {"formulation": "pairwise"}, "Fixed totals differ"),
    ],
)
def test_bad_input_is_named(arguments, options, message):
    with pytest.raises(ValueError, match=message):
        jm.barycenter(*arguments, epsilon=0.1, **options)


@pytest.mark.long
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_the_debiased_barycenter_of_shifted_shapes_is_the_shape_halfway(dtype):
    line = jm.Grid([np.arange(5, dtype=dtype)])
    for shape in ([1], [0.3, 0.7], [0.5, 0.1, 0.4]):
        gap = (5 - len(shape)) // 2
        left, middle, right = (
            np.roll(np.pad(shape, (0, 5 - len(shape))), k * gap) for k in range(3)
        )
        for epsilon in (0.02, 0.05, 0.1):
            measures = np.array([left, right], dtype)
            found = jm.barycenter(measures, line, epsilon=epsilon, formulation="debiased")
            np.testing.assert_allclose(found.barycenter, middle, atol=2e-3)


def test_unbalanced_measures_with_their_weights_give_the_barycenter_of_pot():
    weights = np.array([0.999, 0.001])
    measures = [jm.KL(q, w) for q, w in zip(([1, 0], [0, 4]), weights, strict=True)]
    found = jm.barycenter(measures, 1 - np.eye(2), weights, epsilon=1e-3, formulation="pairwise")
    assert found.barycenter.sum() == pytest.approx(1.0, abs=0.01)
