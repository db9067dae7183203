"""Runs both calls of every row of the porting guide. `make test-docs` names this file."""

import functools
import pathlib
import re
import warnings

import jax
import numpy as np
import ot
import pytest
from numpy.testing import assert_allclose

import jaxmot as jm

with warnings.catch_warnings(action="ignore", category=DeprecationWarning):
    from ott.experimental.mmsinkhorn import MMSinkhorn
    from ott.geometry.costs import Cosine
    from ott.geometry.geometry import Geometry
    from ott.geometry.pointcloud import PointCloud
    from ott.problems.linear.barycenter_problem import FixedBarycenterProblem
    from ott.problems.quadratic.quadratic_problem import QuadraticProblem
    from ott.solvers.linear import solve
    from ott.solvers.linear.discrete_barycenter import FixedBarycenter
    from ott.solvers.linear.sinkhorn import Sinkhorn
    from ott.solvers.quadratic.gromov_wasserstein import GromovWasserstein
    from ott.tools.sinkhorn_divergence import sinkhorn_divergence

GUIDE = (pathlib.Path(__file__).parents[1] / "docs" / "migrating.md").read_text(encoding="utf-8")
# By default ott-jax stops at an error of 1e-3 or more.
FINE = {"threshold": 1e-8}
NAMES = {
    "jax": jax,
    "jm": jm,
    "np": np,
    "ot": ot,
    "Cosine": Cosine,
    "Geometry": Geometry,
    "PointCloud": PointCloud,
    "FixedBarycenterProblem": FixedBarycenterProblem,
    "QuadraticProblem": QuadraticProblem,
    "sinkhorn_divergence": functools.partial(sinkhorn_divergence, solve_kwargs=FINE),
} | {
    x.__name__: functools.partial(x, **FINE)
    for x in (solve, Sinkhorn, MMSinkhorn, FixedBarycenter, GromovWasserstein)
}


@pytest.fixture(autouse=True)
def in_float64():
    before = jax.config.jax_enable_x64
    jax.config.update("jax_enable_x64", True)
    yield
    jax.config.update("jax_enable_x64", before)


@pytest.fixture
def given():
    """Unequal masses, weights and sizes, and no symmetric matrix."""
    rng = np.random.default_rng(0)
    shapes = {"x": (5, 2), "y": (4, 2), "z": (5, 2), "C": (5, 4), "A": (5, 5), "B": (4, 4)}
    masses = {"a": (1, 5), "b": (1, 4), "Q": (2, 5), "images": (2, 4, 4)}
    values = {name: rng.random(shape) for name, shape in shapes.items()}
    for name, shape in masses.items():
        rows = 0.2 + rng.random(shape)
        values[name] = np.stack([row / row.sum() for row in rows]).squeeze()
    return values | {"w": np.array([0.3, 0.7]), "e": 0.15, "r": 0.8, "m": 0.6, "t": 0.3, "n": 4}


@pytest.mark.parametrize("peer", ["POT", "ott-jax"])
def test_both_calls_of_each_row_give_the_same_numbers(peer, given):
    section = GUIDE.split(f"\n## {peer}\n")[1].split("\n## ")[0]
    rows = re.findall(r"^\| (.+?) \| `(.+?)` \| `(.+?)` \|$", section, re.M)
    assert len(rows) == section.count("\n| ") - 1 > 0
    scope, wrong = NAMES | given, {}
    for job, theirs, ours in rows:
        expected, found = np.asarray(eval(theirs, scope)), np.asarray(eval(ours, scope))
        # `gap` bounds the cost of an exact plan, and its entries only through that.
        atol = 1e-3 if job == "exact plan" else 1e-5
        if found.shape != expected.shape or not np.allclose(found, expected, 1e-4, atol):
            wrong[theirs] = expected, found
    assert not wrong


def test_pot_with_the_plain_entropy_needs_no_other_cost(given):
    a, b, cost, e, r = (given[name] for name in "abCer")
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        expected = ot.sinkhorn_unbalanced(a, b, cost, e, r, reg_type="entropy")
    found = jm.transport(jm.KL(a, r), jm.KL(b, r), cost, epsilon=e)
    assert_allclose(found.coupling(), expected, atol=1e-5)


def test_the_barycenters_that_the_guide_warns_of_do_differ(given):
    measures, cost, w, e, r = (given[name] for name in "QAwer")
    default, in_logs = (
        ot.barycenter(measures.T, cost, e, w, method=x) for x in ("sinkhorn", "sinkhorn_log")
    )
    assert np.abs(default - in_logs).max() > 1e-3
    measures, cost = np.array([[1, 0.1], [0.1, 1]]), np.array([[0, 1], [0.8, 0]])
    relaxed = [jm.KL(q, share * r) for q, share in zip(measures, w, strict=True)]
    ours = jm.barycenter(relaxed, cost.T, w, epsilon=e, formulation="pairwise").barycenter
    assert np.abs(ours - ot.barycenter_unbalanced(measures.T, cost, e, r, weights=w)).max() > 1e-3
