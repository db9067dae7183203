import pytest

import jaxmot as jm
from tests.fuzz import check


@pytest.mark.parametrize("seed", range(9))
def test_no_status_lies(seed):
    assert jm.Status.CONVERGED in [check(seed, case) for case in range(12)]


def test_a_free_entry_of_enormous_mass_leaves_the_objective_finite():
    free = jm.Power(1.0, [0, 1], p=3)
    solution = jm.solve(jm.Problem({0: [-500, 0]}, {0: free}, 1.0))
    assert solution.converged
    assert solution.objective == pytest.approx(-solution.marginal())
