"""Results share their names for a coupling, its table and an account of the solve."""

import jax
import numpy as np
import pandas as pd
import pytest
from scipy.spatial.distance import cdist

import jaxmot as jm

RNG = np.random.default_rng(0)
X, Y, Z = RNG.random((3, 6, 2))
NAMES = list("abcdef")
COST = pd.DataFrame(cdist(X, X, "sqeuclidean"), NAMES, NAMES)
A, B = RNG.dirichlet(np.ones(6), 2)


def assert_table(table, values, rows=NAMES, columns=NAMES):
    assert list(table.index) == list(rows) and list(table.columns) == list(columns)
    np.testing.assert_array_equal(table, values)


def test_a_coupling_is_the_marginal_on_a_pair():
    result = jm.divergence(A, B, COST)
    solution = result.solutions[0]
    np.testing.assert_allclose(result.coupling().sum(1), A, atol=1e-4)
    np.testing.assert_allclose(solution.coupling(1, 0), solution.marginal(0, 1).T, 1e-5)
    assert_table(result.table(), solution.coupling())
    with pytest.raises(ValueError, match="no Gromov penalty"):
        _ = solution.distortion


def test_transitions_add_up_the_paths_between_types():
    cells = pd.DataFrame(X, NAMES)
    result = jm.trajectories([cells, Y, Z], masses=[A, B, "uniform"])
    early, late = np.array(list("pqqpqq")), np.array([2, 1, 1, 2, 3, 3])
    first, second = (np.asarray(result.coupling(t)) for t in (0, 1))
    paths = first @ (second / second.sum(1, keepdims=True))
    expected = pd.DataFrame(paths).groupby(early).sum().T.groupby(late).sum().T
    table = result.transitions(pd.Series(early, NAMES)[::-1], late, 0)
    assert list(table.index) == ["p", "q"] and list(table.columns) == [1, 2, 3]
    np.testing.assert_allclose(table, expected.div(expected.sum(axis=1), axis=0), atol=2e-4)
    assert_table(result.table(0), first, columns=range(6))
    with pytest.raises(ValueError, match="Swap source and target"):
        result.transitions(late, early, 2, 0)
    with pytest.raises(ValueError, match="early_labels has shape"):
        result.transitions(early[:2], late, 0)
    with pytest.raises(ValueError, match="Use fates under jit"):
        jax.eval_shape(lambda r: r.transitions(early, late, 0), result)


@pytest.mark.long
def test_the_distortion_is_the_sum_over_all_pairs_of_pairs():
    inner = RNG.random((6, 6))

    def solve(inner):
        solution = jm.gromov_wasserstein(A, B, inner, jm.PointCloud(Y, Y), cost=COST, weight=0.3)
        return solution.distortion, solution.coupling(), solution.converged

    found, plan, converged = solve(inner)
    squares = (inner[:, None, :, None] - cdist(Y, Y, "sqeuclidean")[None, :, None, :]) ** 2
    np.testing.assert_allclose(found, np.einsum("ijkl,ij,kl", squares, plan, plan), 1e-5)
    assert converged


@pytest.mark.long
def test_barycenters_and_populations_have_labelled_tables():
    result = jm.barycenter([A, B], COST, formulation="pairwise")
    assert_table(result.table(1), result.coupling(1))
    assert_table(result.table().to_frame(), result.barycenter[:, None], columns=[0])
    game = jm.mean_field_game(A, COST, times=3, epsilon=0.1)
    assert_table(game.table(), game.density, rows=range(3))
    assert_table(game.table(1), game.coupling(1))
    np.testing.assert_allclose(game.coupling(0).sum(1), A, atol=1e-4)


@pytest.mark.long
def test_results_without_a_solution_have_them_too():
    result = jm.variable_mass(COST, pd.Series(A, NAMES)[::-1], "uniform")
    assert_table(result.table(), result.plan)
    assert result.explain().startswith("CONVERGED after")
    result = jm.variable_mass_divergence(COST, A, B, self_costs=(COST, COST))
    assert_table(result.table(), result.coupling())
    assert result.explain().startswith("CONVERGED after")
    moved = (np.eye(2), X[0], 1.0, X, 0.0, np.zeros((1, 1)))
    pose = jm.Registration(*moved, result, result.status, result.error, result.steps)
    assert_table(pose.table(), result.coupling(), range(6), range(6))
    with pytest.raises(ValueError, match="has no coupling"):
        jm.Registration(*moved, None, result.status, result.error, result.steps).coupling()
    stopped = jm.FreeSupport(X, *map(np.asarray, (0.0, jm.Status.MAX_STEPS, 0.1, 3)))
    assert "raise max_steps" in stopped.explain().lower()
