"""Assignments, against scipy's."""

import jax
import numpy as np
import pytest
from scipy.optimize import linear_sum_assignment
from scipy.spatial.distance import cdist

import jaxmot as jm

N = 24
RNG = np.random.default_rng(0)
X, Y = RNG.random((2, N, 2))
C, EVEN = cdist(X, Y, "sqeuclidean"), np.full(N, 1 / N)
COSTS = {
    "points": C,
    "negative": -C,
    "ties": RNG.integers(0, 3, (N, N)).astype(float),
    "constant": np.ones((N, N)),
    "duplicates": C[np.arange(N) // 3][:, np.arange(N) // 4],
    "forbidden": np.where((RNG.random((N, N)) < 0.6) & ~np.eye(N, dtype=bool), np.inf, C),
}
ROUGH = {"tol": 0, "max_steps": 2}


def assert_cheapest(found, cost):
    assert sorted(found.tolist()) == list(range(len(cost)))
    least = cost[linear_sum_assignment(cost)].sum()
    np.testing.assert_allclose(cost[np.arange(len(cost)), found].sum(), least, 1e-6)


@pytest.mark.parametrize("name", COSTS)
def test_equal_masses_get_the_cheapest_assignment_at_any_epsilon(name):
    cost = COSTS[name]
    # At the last, nearly all of the coupling underflows and the masses are far off.
    for options in ({"epsilon": 3.0}, {}, {"epsilon": 1e-5, **ROUGH}):
        solution = jm.transport(EVEN, EVEN, cost, **options)
        assert_cheapest(solution.assignment(), cost)
    assert_cheapest(solution.assignment(1, 0), cost.T)


def test_unequal_masses_go_where_most_of_them_does():
    solution = jm.transport(EVEN, RNG.dirichlet(np.ones(N)), C)
    np.testing.assert_array_equal(solution.assignment(), solution.marginal(0, 1).argmax(1))


def test_states_without_mass_take_no_part():
    a, b = (np.where(np.arange(N) % 3 == k, 0.0, 1.0) for k in (0, 2))
    found = np.asarray(jm.transport(a, b, C).assignment())
    assert (found[a == 0] == -1).all()
    assert_cheapest(np.searchsorted(np.flatnonzero(b), found[a > 0]), C[a > 0][:, b > 0])


@pytest.mark.long
def test_each_member_of_a_batch_is_decided_by_itself():
    costs = np.stack([C, COSTS["ties"], C, C * np.nan])
    masses = np.stack([EVEN, EVEN, RNG.dirichlet(np.ones(N)), EVEN])
    batch = jax.jit(jax.vmap(lambda b, cost: jm.transport("uniform", b, cost)))(masses, costs)
    found, couplings = jax.jit(lambda s: (s.assignment(), s.marginal(0, 1)))(batch)
    assert_cheapest(found[0], C)
    assert_cheapest(found[1], COSTS["ties"])
    np.testing.assert_array_equal(found[2], couplings[2].argmax(1))
    assert found.dtype == np.int32 and (found[3] == -1).all()


@pytest.mark.long
def test_masses_that_come_out_equal_count_too():
    assert_cheapest(jm.transport(EVEN, jm.Box(upper=EVEN), C, epsilon=0.1).assignment(), C)


@pytest.mark.long
def test_distant_nodes_are_matched_by_their_coupling():
    solution = jm.chain(["uniform", None, "uniform"], C)
    assert_cheapest(solution.assignment(0, 2), -np.log(np.asarray(solution.marginal(0, 2), float)))
    assert solution.assignment((0, 1), 2).shape == (N, N)
    with pytest.raises(ValueError, match="names a node twice"):
        solution.assignment(0, 0)


@pytest.mark.long
def test_a_gradient_passes_through_the_points_that_it_pairs():
    def loss(x):
        pairs = jm.transport("uniform", "uniform", jm.PointCloud(x, Y)).assignment()
        return ((x - jax.numpy.asarray(Y)[pairs]) ** 2).sum() / 2

    expected = X - Y[linear_sum_assignment(C)[1]]
    np.testing.assert_allclose(jax.jit(jax.grad(loss))(X), expected, atol=1e-6)


@pytest.mark.long
@pytest.mark.parametrize("options", [{"precision": "extended"}, {"solver": jm.NormProduct()}])
def test_other_ways_to_solve_give_the_same(options):
    assert_cheapest(jm.transport(EVEN, EVEN, C, **options).assignment(), C)
