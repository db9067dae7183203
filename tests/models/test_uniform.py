"""The word "uniform" builds what the number `1 / n` does."""

import jax
import numpy as np
import pandas as pd
import pytest

import jaxmot as jm

RNG = np.random.default_rng(0)
X, Y = RNG.random((4, 2)), RNG.random((4, 2))
CLOUD, MARKOV = jm.PointCloud(X, Y), RNG.dirichlet(np.ones(4), 4)


def assert_same(first, second):
    for x, y in zip(*map(jax.tree.leaves, (first, second)), strict=True):
        assert x.dtype == y.dtype
        np.testing.assert_allclose(x, y, 1e-6)


@pytest.mark.parametrize(
    "penalty",
    [
        jm.Fixed,
        jm.KL,
        jm.L1,
        jm.Quadratic,
        lambda x: jm.Power(x, p=3),
        lambda x: jm.Shortfall(x, 2),
        lambda x: jm.Box(upper=x),
    ],
)
def test_one_penalty_fits_each_of_its_scopes(penalty):
    costs = {(0, 1): jm.Grid([X[0], Y[:3, 0]]), 2: np.zeros(5)}
    found = jm.Problem(costs, dict.fromkeys([0, 2, (1, 2)], penalty("uniform")), 1)
    given = {0: penalty(1 / 6), 2: penalty(1 / 5), (1, 2): penalty(1 / 30)}
    assert_same(found, jm.Problem(costs, given, 1))


def test_labels_on_a_weight_are_still_matched():
    cost = pd.DataFrame(np.eye(2), ["a", "b"], ["c", "d"])
    problem = jm.Problem({(0, 1): cost}, {0: jm.KL("uniform", pd.Series({"b": 1, "a": 2}))}, 1)
    assert_same(problem.penalties[0], jm.KL(0.5, [2, 1]))


def test_a_first_solve_needs_only_the_points():
    solution = jm.transport("uniform", "uniform", jm.PointCloud(X, Y[:3]))
    np.testing.assert_allclose(solution.marginal(0), 1 / 4, 1e-3)
    np.testing.assert_allclose(solution.marginal(1), 1 / 3, 1e-3)


QUARTERS = np.full(4, 0.25)
MODELS = {
    "chain": lambda m: (
        jm.chain([m, None, [m if isinstance(m, str) else jm.Fixed(m), jm.Box()]], CLOUD).problem
    ),
    "star": lambda m: jm.star([m, QUARTERS], CLOUD, hub=m).problem,
    "barycenter": lambda m: jm.barycenter([m, QUARTERS], CLOUD).solution.problem,
    "divergence": lambda m: [x.problem for x in jm.divergence(m, jm.KL(m), CLOUD).solutions],
    "partial": lambda m: jm.gromov_wasserstein(m, m, MARKOV, MARKOV, mass=0.5).problem,
    "supervised": lambda m: jm.supervised(m, m, CLOUD, epsilon=1, gamma=1).problem,
    "cells": lambda m: jm.trajectories([X, Y], masses=[m, QUARTERS]).masses,
    "free": lambda m: jm.free_support_barycenter([X, Y], 2, masses=[m, m]).points,
    "variable": lambda m: jm.variable_mass(pd.DataFrame(MARKOV), m, m).plan,
}


@pytest.mark.long
@pytest.mark.parametrize("name", MODELS)
def test_models_take_it_as_a_measure(name):
    assert_same(jax.jit(lambda: MODELS[name]("uniform"))(), jax.jit(lambda: MODELS[name](0.25))())


@pytest.mark.long
def test_populations_start_from_it():
    def starts(m):
        game = jm.mean_field_game(m, CLOUD, times=2, epsilon=1, terminal=m)
        hidden = jm.aggregate_filter(m, MARKOV, MARKOV, [m, m])
        return game.solution.problem.penalties[0].target, hidden.solution.problem.costs[0]

    assert_same(jax.jit(lambda: starts("uniform"))(), jax.jit(lambda: starts(QUARTERS))())


@pytest.mark.parametrize(
    "call, message",
    [
        (lambda: jm.transport("even", "uniform", CLOUD), "unknown word 'even'. Pass \"uniform\""),
        (lambda: jm.chain(["uniform", "Uniform"], CLOUD), "unknown word 'Uniform'"),
        (lambda: jm.trajectories([X, Y], masses="equal"), "unknown word 'equal'"),
        (lambda: jm.register(X, Y, masses=("uniform", "flat")), "unknown word 'flat'"),
        (lambda: jm.chain("uniform", CLOUD), "how many there are"),
        (lambda: jm.KL(1, "uniform"), "has no meaning here"),
        (lambda: jm.Problem({}, {0: jm.Fixed("uniform")}, 1), "Nothing gives the size"),
    ],
)
def test_other_words_and_places_are_refused(call, message):
    with pytest.raises(ValueError, match=message):
        call()
