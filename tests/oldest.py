"""A short test that needs nothing but the dependencies, for `make test-oldest`.

Run as a module, it prints the oldest versions that `pyproject.toml` allows.
"""

import pathlib
import re
import tomllib

if __name__ == "__main__":
    project = tomllib.loads((pathlib.Path(__file__).parents[1] / "pyproject.toml").read_text())
    print(*(re.sub(r">=([\d.]+).*", r"==\1", x) for x in project["project"]["dependencies"]))
    raise SystemExit

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxmot as jm

X = np.array([0.0, 1.0])


@pytest.mark.parametrize(
    "cost",
    [
        lambda scale: jm.PointCloud(X, X, metric=lambda x, y: scale * ((x - y) ** 2).sum()),
        lambda scale: jm.NFFT(X, X, modes=64, scale=scale),
    ],
)
def test_a_batch_of_gradients_has_the_closed_form(cost):
    def moved(scale):
        return jm.transport(0.5, 0.5, cost(scale), epsilon=1.0, throw=True).marginal(0, 1)[0, 1]

    scales = np.array([0.5, 1.0])
    share = 1 / (1 + np.exp(scales))
    assert_allclose(jax.jit(jax.vmap(jax.grad(moved)))(scales), share * (share - 1) / 2, atol=1e-6)


def test_many_free_points_find_the_quantiles():
    cloud = np.arange(13.0)
    found = jm.free_support_barycenter([cloud, cloud + 2], cloud + 0.8, epsilon=0.1)
    assert_allclose(found.points[:, 0], cloud + 1, atol=1e-3)
