"""Small problems that several tests share, and so compile once."""

import contextlib

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmot as jm
from tests.oracle import masses

SWAP = np.array([[0.0, 1.0], [1.0, 0.0]])
HALVES = np.array([0.5, 0.5])


def growth(m):
    return jnp.exp(3 * m)


class Toll(jm.AbstractPenalty):
    price: jax.Array

    def value(self, marginal):
        return self.price * marginal

    def log_prox(self, log_mass, epsilon):
        return log_mass - self.price / epsilon


# From a target of total 1. The numbers put some entries on a bound or a kink, and some off it.
PENALTIES = {
    "Fixed": jm.Fixed,
    "Box": lambda t: jm.Box(0.75 * t, 1.2 * t),
    "KL": lambda t: jm.KL(1.3 * t, 0.7),
    "Quadratic": lambda t: jm.Quadratic(0.8 * t, 4.0),
    "Power": lambda t: jm.Power(0.8 * t, 2.0, p=1.5),
    "L1": lambda t: jm.L1(t, 0.15),
    "Shortfall": lambda t: jm.Shortfall(1.3 * t, 0.6),
    "Congestion": lambda t: jm.Congestion(2 * t, 0.05),
    "Convex": lambda t: jm.Convex(growth),
}
EDGES = {"tree": [(0, 1), (1, 2), (1, 3)], "cycle": [(0, 1), (1, 2), (2, 3), (3, 0)]}


def penalised(name, graph):
    """A fixed node, and the named penalty on another node and on a pair."""
    rng = np.random.default_rng(3)
    costs = {edge: rng.random((3, 3)) for edge in EDGES[graph]}
    make = PENALTIES[name]
    penalties = {
        0: jm.Fixed(masses(rng, 3)),
        3: make(masses(rng, 3)),
        (2, 1): make(masses(rng, 3, 3)),
    }
    return jm.Problem(costs, penalties, 0.3)


@contextlib.contextmanager
def compilations():
    """The names of the functions that are compiled meanwhile."""
    names = []

    def record(event, seconds, **details):
        if event.endswith("backend_compile_duration"):
            names.append(details.get("fun_name"))

    jax.monitoring.register_event_duration_secs_listener(record)
    try:
        yield names
    finally:
        jax.monitoring.unregister_event_duration_listener(record)


def with_full(values, *usual):
    """Parameters of a test, of which all but the `usual` run only in `make test-full`."""
    return [x if x in usual else pytest.param(x, marks=pytest.mark.full) for x in values]
