"""The manual's table of what works with what is true."""

import pathlib
import re

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxmot as jm
from jaxmot._loop import driver
from jaxmot._solve import job
from tests.problems import PENALTIES

X, A, B = np.array([0.0, 0.4, 1.0]), np.array([0.2, 0.35, 0.45]), np.array([0.5, 0.4, 0.1])
COST = (X[:, None] - X) ** 2
COSTS = {
    "array": COST,
    "PointCloud": jm.PointCloud(X, X),
    "Grid": jm.Grid([X]),
    "Sparse": jm.Sparse(*np.indices((3, 3)).reshape(2, 9), COST.ravel(), (3, 3)),
    "FastGauss": jm.FastGauss(X, X, min_epsilon=0.5),
    "NFFT": jm.NFFT(X, X, modes=64),
    "LowRank": jm.LowRank(np.exp(-COST), np.eye(3)),
}
CHOICES = {
    **{name: {"cost": cost} for name, cost in COSTS.items()},
    **{name: {"penalty": make(B)} for name, make in PENALTIES.items()},
    "Moments": {"penalty": jm.Moments(X[None], 0.4)},
    "Functional": {"penalty": jm.Functional(lambda m: m @ m)},
    "Gromov": {"pair": {(0, 1): jm.Gromov(COST, COST, 0.1)}},
    "Newton()": {"solver": jm.Newton()},
    "NormProduct()": {"solver": jm.NormProduct()},
    'precision="extended"': {"precision": "extended"},
    "epsilon=0": {"epsilon": 0},
    'derivative="unrolled"': {"derivative": "unrolled", "max_steps": 400},
    "pairwise barycenter": {"is_pairwise": True},
}


def cells():
    page = (pathlib.Path(__file__).parents[1] / "docs" / "concepts.md").read_text()
    section = page.split("## What works with what")[1].split("##")[0]
    lines = re.findall(r"^\|(.*)\|$", section.replace("`", ""), re.MULTILINE)
    head, _, *rows = ([x.strip() for x in line.split("|")] for line in lines)
    for names, *answers in rows:
        for column, answer in zip(head[1:], answers, strict=True):
            yield from ((name, column, answer == "yes") for name in names.split(", ") if answer)


def solve(a, cost=COST, penalty=B, pair=None, epsilon=0.5, is_pairwise=False, **options):
    if is_pairwise:
        return jm.barycenter([a, penalty], cost, epsilon=epsilon, formulation="pairwise", **options)
    penalties = {0: jm.Fixed(a), 1: jm.Fixed(B) if penalty is B else penalty} | (pair or {})
    return jm.solve(jm.Problem({(0, 1): cost}, penalties, epsilon), **options)


class Accepted(Exception):
    pass


def test_exactly_the_combinations_that_the_table_refuses_are_refused(monkeypatch):
    """Every refusal comes before the iteration, which is therefore not compiled."""

    def accept(*arguments):
        raise Accepted

    def is_accepted(row, column):
        try:
            solve(A, **CHOICES[row], **CHOICES[column])
        except (Accepted, ValueError) as error:
            return isinstance(error, Accepted)
        return True

    monkeypatch.setattr(driver, "run", accept)
    monkeypatch.setattr(job, "unroll", accept)
    assert {row for row, *_ in cells()} | {column for _, column, _ in cells()} == set(CHOICES)
    assert [x for x in cells() if is_accepted(*x[:2]) != x[2]] == []


@pytest.mark.full
@pytest.mark.parametrize(("row", "column"), [x[:2] for x in cells() if x[2]])
def test_an_accepted_combination_converges_with_the_gradient_of_differences(row, column):
    def value(shift):
        result = solve(A + shift * (B - A), **CHOICES[row], **CHOICES[column])
        return result.objective, result.converged

    run = jax.jit(jax.value_and_grad(value, has_aux=True))
    ((_, converged), slope), above, below = (run(x) for x in (0.0, 0.02, -0.02))
    assert converged
    assert_allclose(slope, (above[0][0] - below[0][0]) / 0.04, atol=5e-3, rtol=5e-3)
