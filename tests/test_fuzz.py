import pytest

import jaxmot as jm
from tests.fuzz import check


@pytest.mark.parametrize("seed", range(9))
def test_no_status_lies(seed):
    assert jm.Status.CONVERGED in [check(seed, case) for case in range(12)]
