"""Outside a trace, a long solve returns to Python now and then, where Ctrl-C can stop it."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxmot as jm
from jaxmot._solve import job
from tests.oracle import masses

RNG = np.random.default_rng(0)
A, B, COST = masses(RNG, 30), masses(RNG, 30), RNG.random((30, 30))


def test_an_interrupt_leaves_no_loop_running(monkeypatch):
    steps = []

    def interrupted(*arguments):
        steps.append(int(drive(*arguments).steps))
        raise KeyboardInterrupt

    drive = job._run
    monkeypatch.setattr(job, "_SECONDS", 0.05)
    monkeypatch.setattr(job, "_run", interrupted)
    with pytest.raises(KeyboardInterrupt):
        jm.transport(
            A, B, COST, epsilon=1.0, solver=jm.Sinkhorn(acceleration=None), tol=0, max_steps=10**9
        )
    assert 0 < steps[0] < 10**6


@pytest.mark.parametrize("precision", [None, pytest.param("extended", marks=pytest.mark.long)])
def test_frequent_pauses_change_no_step(monkeypatch, precision):
    whole = jm.transport(A, B, COST, epsilon=2e-3, precision=precision)
    monkeypatch.setattr(job, "_SECONDS", 0)
    pieces = jm.transport(A, B, COST, epsilon=2e-3, precision=precision)
    assert pieces.converged and pieces.steps == whole.steps > 64
    assert_allclose(pieces.marginal(0, 1), whole.marginal(0, 1), atol=1e-9)
