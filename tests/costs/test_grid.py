import numpy as np
import pytest

import jaxmot as jm
from tests.costs import agreement


@pytest.mark.parametrize("shape", [(5,), (2, 7), (7, 2), (4, 3, 5)])
def test_products_are_those_of_the_matrix(shape):
    rng = np.random.default_rng(0)
    axes = [rng.random(side) for side in shape]
    points = np.stack(np.meshgrid(*axes, indexing="ij"), -1).reshape(-1, len(shape))
    matrix, values = agreement.squared_distances(points, points), agreement.log_values(len(points))
    agreement.assert_products(jm.Grid(axes), matrix, 0.1, values)
