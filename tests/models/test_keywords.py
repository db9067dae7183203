"""Every keyword of `solve` with every model: it keeps the result, or it is refused in words."""

import functools
import inspect

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxmot as jm
from tests.problems import with_full
from tests.programmes import optimum

pytestmark = pytest.mark.long

A, B, C = np.array([[0.2, 0.3, 0.5], [0.5, 0.4, 0.1], [0.3, 0.3, 0.4]])
X, Y = np.array([[0.0], [0.4], [1.0]]), np.array([[0.1], [0.7], [0.9]])
COST, CLOUD, NEAR = (X - X.T) ** 2, jm.PointCloud(X, Y), jm.PointCloud(X, Y, cutoff=0.2)
MOVES, LINKS = np.array([A, B, C]), [[0, 1], [1, 2], [0, 2]]
SHAPE = np.array([[0.0, 0.0], [1.0, 0.0], [0.0, 2.0], [1.5, 1.0]])


def model(function, *arguments, read=lambda result: result.objective, **settings):
    return functools.partial(function, *arguments, **settings), read


def blurred(function, *arguments, **settings):
    return model(function, *arguments, epsilon=0.5, **settings)


MODELS = {
    "transport": blurred(jm.transport, A, B, COST),
    "chain": blurred(jm.chain, [A, None, B], COST),
    "cycle": blurred(jm.cycle, [A, B, C], COST),
    "star": blurred(jm.star, [A, B], COST),
    "tree_barycenter": blurred(jm.tree_barycenter, {0: A, 1: B}, [("hub", 0), ("hub", 1)], COST),
    "barycenter": blurred(jm.barycenter, [A, B], COST),
    "pairwise": blurred(jm.barycenter, [A, B], COST, formulation="pairwise"),
    "debiased": blurred(jm.barycenter, [A, B], COST, formulation="debiased"),
    "divergence": blurred(jm.divergence, A, B, COST),
    "trajectories": blurred(jm.trajectories, [X, Y]),
    "supervised": blurred(jm.supervised, A, 2 * B, NEAR),
    "colour_transfer": blurred(
        jm.colour_transfer,
        X[None],
        Y[None, [0, 0, 2, 2]],
        cutoff=0.2,
        colours=3,
        read=lambda x: x.image,
    ),
    "mean_field_game": blurred(jm.mean_field_game, A, COST, times=3, running=jm.Box(upper=0.35)),
    "network_flow": blurred(jm.network_flow, LINKS, [0], [2], 3.0, horizon=2, capacity=[9, 9, 1]),
    "aggregate_filter": model(jm.aggregate_filter, None, MOVES, None, [A, B]),
    "euler_flow": blurred(jm.euler_flow, X, X[::-1], times=3),
    "gromov_wasserstein": blurred(jm.gromov_wasserstein, A, B, COST, COST, weight=0.2),
    "free_support_barycenter": blurred(jm.free_support_barycenter, [X, Y], 2),
    "variable_mass": model(jm.variable_mass, CLOUD, A, B, beta=5.0),
    "variable_mass_divergence": model(jm.variable_mass_divergence, CLOUD, A, B, beta=5.0),
    "register": model(jm.register, SHAPE, SHAPE + 0.1, read=lambda x: x.apply(SHAPE)),
}

# Keywords that compile together. Where one of them is refused, the others run without it.
GROUPS = {
    "limits": {"tol": 1e-7, "max_steps": 5000, "throw": True, "memory_limit": 2**30, "init": ...},
    "plain": {"solver": jm.Sinkhorn(acceleration=None), "entry_tol": 1e-5, "progress": ...},
    "newton": {"solver": jm.Newton(), "precision": "extended"},
    "norm-product": {"solver": jm.NormProduct()},
    "unrolled": {"derivative": "unrolled", "max_steps": 300},
}

OWN_SOLVER = {"solver", "entry_tol", "derivative", "memory_limit", "precision"}
REFUSED = {
    "pairwise": {"NormProduct"},
    "debiased": {"NormProduct"},
    "gromov_wasserstein": {"derivative"},
    "free_support_barycenter": {"derivative"},
    "variable_mass": OWN_SOLVER,
    "variable_mass_divergence": OWN_SOLVER,
    "register": OWN_SOLVER,
}
# On a graph with loops, `NormProduct` bounds the objective from below.
LOOPS = {"cycle", "euler_flow", "network_flow"}


@functools.cache
def default(name):
    return MODELS[name][0]()


def test_no_keyword_and_no_model_is_left_out():
    tested = {"problem", "gap"}.union(*GROUPS.values())
    assert tested == set(inspect.signature(jm.solve).parameters)
    functions = {x for x in jm.__all__ if inspect.isfunction(getattr(jm, x))}
    assert functions - set(MODELS) == {"solve", "round_couplings", "step_cost"}


@pytest.mark.parametrize("group", GROUPS)
@pytest.mark.parametrize("name", with_full(MODELS, "transport", "supervised", "variable_mass"))
def test_a_keyword_keeps_the_result_or_is_refused(name, group):
    (run, read), reports = MODELS[name], []
    fillers = {"init": default(name), "progress": lambda *x: reports.append(x)}
    keywords = {key: fillers.get(key, value) for key, value in GROUPS[group].items()}
    for key, value in list(keywords.items()):
        if {key, type(value).__name__} & REFUSED.get(name, set()):
            with pytest.raises(ValueError, match=rf"\b{key}\b.*\. (Leave|Use) |Drop {key}"):
                run(**{key: keywords.pop(key)}, max_steps=keywords.get("max_steps"))
    result = run(**keywords)
    jax.effects_barrier()
    assert result.converged and bool(reports) == ("progress" in keywords)
    if group == "norm-product" and name in LOOPS:
        assert getattr(result, "solution", result).approximate
        assert read(result) <= read(default(name)) + 1e-5
    else:
        assert_allclose(read(result), read(default(name)), rtol=1e-5, atol=1e-5)


@pytest.mark.parametrize("name", MODELS)
def test_a_gap_without_epsilon_zero_is_refused(name):
    with pytest.raises(ValueError, match="gap"):
        MODELS[name][0](gap=0.01)


UNBLURRED = "transport chain cycle star tree_barycenter barycenter pairwise mean_field_game"


@pytest.mark.parametrize("name", with_full([*UNBLURRED.split(), "euler_flow"], "mean_field_game"))
def test_a_gap_is_kept_without_entropy(name):
    result = MODELS[name][0](epsilon=0, gap=1e-6, throw=True)
    best = optimum(getattr(result, "solution", result).problem)
    assert result.lower_bound <= best + 1e-12
    assert_allclose(result.objective, best, rtol=1e-6)


def test_extended_precision_gives_a_game_and_a_road_the_digits_of_float64():
    def densities(dtype, **options):
        options["epsilon"], cost = dtype(1e-5), jm.PointCloud(X.astype(dtype), X.astype(dtype))
        start, end = np.array([[A, B], [B, C]], dtype) / 2
        game = jm.mean_field_game(start, cost, times=3, species_terminal=end, **options)
        links = {"capacity": np.array([9, 9, 1], dtype), "cost": np.array([1, 1.1, 0.7], dtype)}
        road = jm.network_flow(LINKS, [0], [2], dtype(3), horizon=2, **links, **options)
        assert game.converged and road.converged and road.flow.dtype == dtype
        return game.species_density, road.flow

    game, road = densities(np.float32, precision="extended")
    assert_allclose(game, densities(np.float64)[0], atol=5e-4)
    assert_allclose(road, [[1, 0, 1], [0, 1, 1]], atol=1e-3)
