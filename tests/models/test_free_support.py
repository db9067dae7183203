import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxmot as jm


@pytest.mark.long
def test_on_a_line_the_points_average_the_quantiles_and_follow_the_weights():
    clouds = [np.array([0.0, 1.0, 2.0]), np.array([3.0, 3.0, 5.0, 5.0, 9.0, 9.0])]

    def points(share):
        weights = jnp.stack([1 - share, share])
        result = jm.free_support_barycenter(clouds, [0.0, 0.5, 4.0], weights, epsilon=0.1)
        return result.points[:, 0], result.converged

    found, slope, converged = jax.jit(lambda s: jax.jvp(points, (s,), (1.0,), has_aux=True))(0.25)
    assert converged
    assert_allclose(found, 0.75 * clouds[0] + 0.25 * clouds[1][::2], atol=1e-4)
    assert_allclose(slope, clouds[1][::2] - clouds[0], atol=1e-3)


def test_clouds_of_unequal_mass_are_refused():
    with pytest.raises(ValueError, match="Fixed totals differ"):
        jm.free_support_barycenter([[0.0], [1.0]], 1, epsilon=0.1, masses=[[1], [2]])


@pytest.mark.long
@pytest.mark.parametrize("support", [2, [0.5, 0.5]])
def test_points_that_start_together_part(support):
    result = jm.free_support_barycenter([[0.0, 1, 0, 1]], support, epsilon=0.05)
    np.testing.assert_allclose(np.sort(result.points.ravel()), [0, 1], atol=1e-4)
