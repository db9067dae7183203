import pytest

import jaxmot as jm
from tests.fuzz import models, problems, wholes


@pytest.mark.long
@pytest.mark.parametrize(
    "seed", [*range(9), *range(problems.FIRST_LARGE, problems.FIRST_LARGE + 3)]
)
def test_no_status_lies(seed):
    assert jm.Status.CONVERGED in [problems.check(seed, case) for case in range(12)]


@pytest.mark.long
@pytest.mark.parametrize(
    "index", range(len(models.MODELS)), ids=[x.__name__ for x in models.MODELS]
)
def test_every_model_finds_the_optimum(index):
    seed = index + len(models.MODELS) * (index % 2)
    assert jm.Status.CONVERGED in [models.check(seed, case) for case in range(4)]


@pytest.mark.long
@pytest.mark.parametrize("seed", [0, 2, 5, 7])
def test_penalties_on_whole_marginals_find_the_optimum(seed):
    assert jm.Status.CONVERGED in [wholes.check(seed, case) for case in range(10)]


def test_a_free_entry_of_enormous_mass_leaves_the_objective_finite():
    free = jm.Power(1.0, [0, 1], p=3)
    solution = jm.solve(jm.Problem({0: [-500, 0]}, {0: free}, 1.0))
    assert solution.converged
    assert solution.objective == pytest.approx(-solution.marginal())
