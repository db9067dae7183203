"""Clouds that are solved through sketches give what their matrices give."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.optimize import linear_sum_assignment

import jaxmot as jm
from jaxmot._costs.sketch import nearby_order, sketch
from jaxmot._messages.products import Tier
from jaxmot._solve.solve import checked_request
from jaxmot._solve.solvers import job_for
from tests.costs.agreement import log_sums, log_values, squared_distances
from tests.oracle import masses

RNG = np.random.default_rng(0)
CENTRES = 2 * RNG.normal(size=(5, 10))
CLOUDS = [CENTRES[RNG.integers(5, size=n)] + RNG.normal(size=(n, 10)) for n in (520, 531, 540)]
CLOUDS[2] += 6
MASSES = [masses(RNG, len(x)) * (x[:, 0] < x[:, 0].max() - 1) for x in CLOUDS]
MASSES = [x / x.sum() for x in MASSES]


@jax.jit
def sketched_sums(cloud, first, second, epsilon):
    made = sketch(cloud, (nearby_order(cloud.x), nearby_order(cloud.y)), (first, second), epsilon)
    return made.log_apply(second[None], epsilon, False), made.log_apply(first[None], epsilon, True)


@given(st.integers(0, 2**16), st.floats(0.5, 50))
@pytest.mark.long
def test_a_sketch_has_the_true_marginals_where_it_was_made(seed, epsilon):
    x, y = CLOUDS[:2]
    first, second = (log_values(len(z), 1, seed=seed + k)[0] for k, z in enumerate((x, y)))
    found = sketched_sums(jm.PointCloud(x, y, block_size=5), first, second, jnp.array(epsilon))
    kernel = -squared_distances(x, y) / epsilon
    assert_allclose(found[0], log_sums(second[None], kernel), atol=1e-9)
    held = second > -np.inf
    assert_allclose(found[1][:, held], log_sums(first[None], kernel.T)[:, held], atol=1e-9)


def tree(x, block_size, epsilon):
    clouds = [x, *(z.astype(x.dtype) for z in CLOUDS[1:])]
    a, b, c = (z.astype(x.dtype) for z in MASSES)
    costs = [jm.PointCloud(*clouds[t : t + 2], block_size=block_size) for t in range(2)]
    solution = jm.chain([a, jm.KL(b, 50.0), c], costs, epsilon=epsilon)
    return solution.transport_cost, (solution.converged, solution.steps, solution.marginal(0, 1))


def barycenter(x, block_size, epsilon):
    costs = [jm.PointCloud(x, y, block_size=block_size) for y in CLOUDS[1:]]
    result = jm.barycenter(MASSES[1:], costs, epsilon=epsilon, formulation="pairwise")
    return result.objective, (result.converged, result.steps, result.coupling(0))


def cycle(x, block_size, epsilon):
    costs = [jm.PointCloud(x, CLOUDS[1], block_size=block_size)]
    costs += [jm.PointCloud(CLOUDS[1], CENTRES), jm.PointCloud(CENTRES, x)]
    solution = jm.cycle([*MASSES[:2], None], costs, epsilon=epsilon)
    return solution.objective, (solution.converged, solution.steps, solution.marginal(0, 1))


@pytest.mark.long
@pytest.mark.parametrize("model", [tree, barycenter, cycle])
def test_plans_and_gradients_are_those_of_stored_costs(model):
    ours, theirs = (jax.jit(jax.grad(model, has_aux=True), static_argnums=1) for _ in range(2))
    for epsilon in (20.0, 2.0) if model is tree else (20.0,):
        gradient, (converged, steps, plan) = ours(CLOUDS[0], 64, epsilon)
        slope, (_, sweeps, expected) = theirs(CLOUDS[0], None, epsilon)
        assert converged and np.abs(plan - expected).sum() < 2e-5
        assert np.abs(gradient - slope).sum() < 1e-4 * np.abs(slope).sum()
        assert epsilon < 20 or model is cycle or steps < sweeps


@pytest.mark.long
def test_a_batch_in_float32_keeps_its_members_apart():
    def run(x, y, epsilon, block_size):
        cost = jm.PointCloud(x, y, block_size=block_size, cutoff=400.0)
        solution = jm.transport(*(z.astype(x.dtype) for z in MASSES[:2]), cost, epsilon=epsilon)
        return solution.status, solution.marginal(0, 1)

    x, y = (z.astype("f") for z in CLOUDS[:2])
    status, plans = jax.vmap(lambda e: run(x, y, e, 64))(np.array([10, 1, -1], "f"))
    assert status.tolist() == [0, 0, jm.Status.INVALID_INPUT]
    for epsilon, plan in zip((10.0, 1.0), np.asarray(plans), strict=False):
        assert np.abs(plan - np.asarray(run(*CLOUDS[:2], epsilon, None)[1])).sum() < 1e-3


@pytest.mark.long
def test_clouds_without_a_matrix_reach_the_optimum_without_entropy():
    x, y = CLOUDS[0], CLOUDS[1][:520]
    cost = squared_distances(x, y)
    solution = jm.transport(
        "uniform", "uniform", jm.PointCloud(x, y, block_size=128), epsilon=0, gap=0.02
    )
    best = cost[linear_sum_assignment(cost)].mean()
    assert solution.converged and solution.lower_bound <= best
    assert_allclose(solution.objective, best, rtol=0.02)


@pytest.mark.long
def test_the_derivative_is_told_when_the_kernel_of_a_grid_beside_a_cloud_underflowed():
    rng, axis = np.random.default_rng(0), np.linspace(0, 1, 23, dtype="f")
    corner = np.outer(axis < 0.1, axis < 0.1).astype("f")
    costs = {
        (0, 1): jm.PointCloud(*rng.random((2, 529, 2), "f"), block_size=64),
        (1, 2): jm.Grid([axis, axis], scale=np.float32(40)),
    }
    penalties = {
        0: jm.Fixed(np.float32(1 / 529)),
        1: jm.Box(np.float32(0), corner[::-1, ::-1]),
        2: jm.Fixed(corner / corner.sum()),
    }
    problem = jm.Problem(costs, penalties, np.float32(0.5))
    solver, request = checked_request(problem)
    job = job_for(solver, problem, request)
    state = job.run(job.start)
    assert job.recipe.sketched and state.status == jm.Status.CONVERGED
    assert state.tier == Tier.EXACT
