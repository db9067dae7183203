"""Functions given as a metric or a penalty."""

import copy
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from flax import nnx
from numpy.testing import assert_allclose

import jaxmot as jm
from tests.oracle import Tensor, masses
from tests.problems import compilations

RNG = np.random.default_rng(0)
X, Y, A, B = RNG.random((3, 2)), RNG.random((3, 2)), masses(RNG, 3), masses(RNG, 3)
SQUARES = ((X[:, None] - Y) ** 2).sum(2)


def problem(cost):
    return jm.Problem({(0, 1): cost}, {0: jm.Fixed(A), 1: jm.Fixed(B)}, 0.3)


def weighted(weight):
    return jm.PointCloud(X, Y, metric=lambda x, y: weight * jnp.sum(jax.nn.relu((x - y) ** 2)))


@pytest.mark.long
def test_a_metric_sees_the_weights_of_a_layer_as_they_are_now():
    layer = nnx.Linear(2, 2, use_bias=False, param_dtype=np.float64, rngs=nnx.Rngs(0))

    def metric(x, y):
        return jnp.sum((layer(x) - layer(y)) ** 2)

    def expected():
        weights = np.asarray(layer.kernel[...])
        return Tensor(problem((((X[:, None] - Y) @ weights) ** 2).sum(2))).scale()

    old, jitted = problem(jm.PointCloud(X, Y, metric=metric)), jax.jit(jm.solve)
    first, before = jitted(old), expected()
    layer.kernel[...] *= 3
    for solution in (jm.solve(old), jitted(problem(jm.PointCloud(X, Y, metric=metric)))):
        assert_allclose(solution.marginal(0, 1), expected(), atol=1e-6)
    assert_allclose(first.marginal(0, 1), before, atol=1e-6)
    assert len(jax.tree.leaves(first)) == len(
        jax.tree.leaves(jm.solve(problem(jm.PointCloud(X, Y))))
    )


def test_new_functions_and_captured_values_compile_nothing():
    price = np.array([1.0, 2.0, 3.0])

    def solve(weight):
        penalty = jm.Convex(lambda m: price * m**2)
        solution = jm.transport(A, penalty, weighted(weight), epsilon=0.3, progress=lambda *_: None)
        return solution.marginal(0, 1)

    solve(1.0)
    price[:] = [3, 1, 0]
    with compilations() as compiled:
        found = solve(2.5)
    plain = jm.Problem({(0, 1): 2.5 * SQUARES}, {0: jm.Fixed(A), 1: jm.Quadratic(0, price)}, 0.3)
    assert not compiled
    assert_allclose(found, Tensor(plain).optimise()[0], atol=1e-5)


@pytest.mark.long
def test_a_captured_tracer_does_not_leak_and_passes_through_a_scan():
    def steps(weights):
        def again(solution, weight):
            solution = jm.solve(problem(weighted(weight)), init=solution)
            return solution, solution.steps

        solution, counts = jax.lax.scan(again, jm.solve(problem(weighted(weights[0]))), weights)
        return solution.objective, counts

    with jax.checking_leaks():
        gradient, counts = jax.jit(jax.grad(steps, has_aux=True))(jnp.array([1.0, 2.0, 2.0]))
    assert counts[0] == counts[2] == 0 < counts[1]
    expected = (Tensor(problem(2 * SQUARES)).scale() * SQUARES).sum()
    assert_allclose(gradient, [0, 0, expected], atol=1e-6)


def test_convex_refuses_a_function_that_couples_entries():
    x = np.linspace(0, 1, 3)

    def solve(mean):
        moment = jm.Convex(lambda m: 5 * (x @ m - mean) ** 2 * jnp.ones(3) / 3)
        return jm.transport(A, moment, SQUARES, epsilon=0.05)

    with pytest.raises(ValueError, match=r"entry by entry.*Moments or Functional"):
        solve(0.6)
    assert jax.jit(solve)(0.6).status == jm.Status.INVALID_INPUT


@pytest.mark.long
def test_a_derivative_rule_of_ones_own_is_not_taken_for_an_earlier_one():
    def solve(price):
        fn = jax.custom_jvp(lambda m: price * m**2)
        fn.defjvp(lambda x, t: (fn(x[0]), 2 * price * x[0] * t[0]))
        return jm.transport(A, jm.Convex(fn), SQUARES, epsilon=0.3).marginal(1)

    price = np.array([10.0, 1, 1])
    solve(np.ones(3))
    plain = jm.transport(A, jm.Quadratic(0, price), SQUARES, epsilon=0.3)
    assert_allclose(solve(price), plain.marginal(1), atol=1e-6)


def doubled(x, y):
    return 2.0 * jnp.sum((x - y) ** 2)


def test_a_cost_with_a_function_can_be_pickled_and_copied():
    cost = jm.PointCloud(X, Y, metric=doubled)
    for other in (pickle.loads(pickle.dumps(cost)), copy.deepcopy(cost)):
        assert_allclose(other.matrix(1.0), 2 * SQUARES)


def priced_by_defjvps(price):
    fn = jax.custom_jvp(lambda m: price * m**2)
    fn.defjvps(lambda t, _, m: 2 * price * m * t)
    return fn


@pytest.mark.long
def test_a_rule_that_jax_wraps_is_not_taken_for_an_earlier_one():
    def solve(price):
        return jm.transport(A, jm.Convex(priced_by_defjvps(price)), SQUARES, epsilon=0.3)

    price = np.array([10.0, 1, 1])
    solve(np.ones(3))
    plain = jm.Problem({(0, 1): SQUARES}, {0: jm.Fixed(A), 1: jm.Quadratic(0, price)}, 0.3)
    assert_allclose(solve(price).marginal(0, 1), Tensor(plain).optimise()[0], atol=1e-5)


def priced_by_gradient(price):
    return jax.custom_gradient(lambda m: (m**2, lambda g: 2 * price * m * g))


@pytest.mark.parametrize("priced", [priced_by_defjvps, priced_by_gradient])
def test_the_rule_of_a_metric_is_not_taken_for_an_earlier_one(priced):
    gradient = jax.jit(jax.grad(lambda cost: cost.matrix(1.0).sum()))
    for price in (1.0, 5.0):
        fn = priced(price)
        cost = jm.PointCloud(X, Y, metric=lambda x, y, fn=fn: fn(x - y).sum())
        assert_allclose(gradient(cost).x, 2 * price * (X[:, None] - Y).sum(1))


class Stretch(nnx.Module):
    def __init__(self):
        self.weight = nnx.Param(jnp.ones(2))

    def __call__(self, x, y):
        return (self.weight[...] * (x - y) ** 2).sum()


def stretched(weight, x, y):
    return (weight * (x - y) ** 2).sum()


def test_a_callable_pytree_is_read_by_each_solve_and_kept_by_its_solution():
    module, weight = Stretch(), np.ones(2)
    metrics = module, jax.tree_util.Partial(stretched, weight)
    problems = [problem(jm.PointCloud(X, Y, metric=metric)) for metric in metrics]
    early = [jm.solve(x) for x in problems]
    module.weight[...] *= 3
    weight *= 3
    for old, solution in zip(problems, early, strict=True):
        assert_allclose(solution.marginal(0, 1), Tensor(problem(SQUARES)).scale(), atol=1e-6)
        late = jm.solve(old).marginal(0, 1)
        assert_allclose(late, Tensor(problem(3 * SQUARES)).scale(), atol=1e-6)
    trained = jax.tree.map(lambda x: 2 * x if x.shape == (2,) else x, problems[0])
    assert_allclose(jm.solve(trained).marginal(0, 1), Tensor(problem(2 * SQUARES)).scale(), 1e-4)


@pytest.mark.long
def test_a_model_that_stacks_a_cost_reads_its_callable_first():
    module = Stretch()
    cost = jm.PointCloud(X, Y, metric=module)
    module.weight[...] *= 3
    found, plain = (
        jm.barycenter([A, B], x, [0.2, 0.8], epsilon=0.3).barycenter for x in (cost, 3 * SQUARES)
    )
    assert_allclose(found, plain, atol=1e-5)
