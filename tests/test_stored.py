"""What users stored in any format opens whole. The files in `stored` are never written again."""

import dataclasses
import pathlib
import pickle

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxmot as jm
from tests.oracle import Tensor
from tests.problems import PENALTIES, SWAP

STORED = pathlib.Path(__file__).parent / "stored"
A, B = np.array([0.25, 0.75]), np.array([0.6, 0.4])


def stored_problems():
    """What the files of format 1 hold: every kind of leaf, and a long graph in float32."""
    swap, half = np.array([[0.0, 1.0], [1.0, 0.0]]), np.array([0.25, 0.75])
    costs = {
        (0, 1): swap + 2,
        (1, 2): jm.PointCloud([0, 1], [0, 1, 2]),
        (2, 3): jm.Grid([[0, 1, 3]]),
    }
    penalties = {
        0: jm.Fixed(half),
        3: [jm.Fixed([0.2, 0, 0.8]), jm.Box(upper=0.9), jm.KL(0.3)],
        (2, 1): jm.Quadratic(0.1, 2.0),
        1: jm.Fixed(half[::-1]),
    }
    edges = {(t, t + 1): (swap / 4 + 1).astype(np.float32) for t in range(13)}
    ends = {0: jm.Fixed(half.astype(np.float32)), 13: jm.Fixed(jnp.float32(0.5))}
    return {"mixed": jm.Problem(costs, penalties, 0.5), "long": jm.Problem(edges, ends, 0.25)}


@pytest.mark.parametrize("name", ["mixed", "long"])
def test_solutions_of_format_1_open_whole(name):
    problem = stored_problems()[name]
    blank = jax.eval_shape(jm.solve, problem)
    stored = eqx.tree_deserialise_leaves(STORED / f"format_1_{name}.eqx", blank)
    tensor = Tensor(stored.problem)
    plan, value = tensor.optimise() if name == "mixed" else (tensor.scale(), None)
    assert stored.converged and np.array_equal(tensor.cost, Tensor(problem).cost)
    assert_allclose(stored.marginal(1, 2), tensor.marginal(plan, (1, 2)), atol=1e-4)
    assert_allclose(stored.objective, value or tensor.entropic_value(plan), rtol=1e-4)


def every_part():
    """Each cost and penalty, with no two parameters alike."""
    x, y = np.array([0.0, 1.0]), np.array([0.5, 2.0])
    costs = [
        jm.PointCloud(x, y, scale=2.0, cutoff=9.0),
        jm.Grid([y], scale=3.0),
        jm.FastGauss(x, y, min_epsilon=0.5, scale=4.0),
        jm.NFFT(x, y, modes=8, scale=5.0),
        jm.Sparse([0, 1], [1, 0], B, (2, 2)),
        jm.LowRank(A[:, None], B[:, None]),
        jm.step_cost(x, 0.5, drift=[[1.0]]),
    ]
    return jm.Problem({(0, 1): costs}, {0: [make(A) for make in PENALTIES.values()]}, 0.5)


def test_every_cost_and_penalty_of_format_1_opens_whole():
    problem = every_part()
    blank = jax.eval_shape(lambda: problem)
    stored = eqx.tree_deserialise_leaves(STORED / "format_1_parts.eqx", blank)
    assert eqx.tree_equal(stored, problem, rtol=1e-12)


# Results with a state of their own, and what is read from it. Each file holds both.
RESULTS = {
    "loop": (
        lambda: jm.cycle([A, B, None], SWAP, epsilon=1.0, solver=jm.NormProduct()),
        lambda result: result.marginal(1, 2),
    ),
    "debiased": (
        lambda: jm.barycenter([A, B], SWAP, [0.3, 0.7], epsilon=0.5, formulation="debiased"),
        lambda result: (result.barycenter, result.coupling(1), result.objective),
    ),
    "game": (
        lambda: jm.mean_field_game([A, B], [SWAP, 2 * SWAP], times=2, epsilon=0.5, terminal=A + A),
        lambda result: result.species_density,
    ),
    "variable_mass": (
        lambda: jm.variable_mass(SWAP, A, B, beta=5.0),
        lambda result: (result.plan, result.masses, result.energy, result.free_energy, result.beta),
    ),
}

SINGLE = {"epsilon": np.float32(1e-5), "precision": "extended"}
POINTS = np.array([0.1, 0.9], np.float32)
COST = np.array([[0.5, 2.0], [1.5, 0.25]])


def enclosure(result):
    return result.coupling(), result.objective, result.lower_bound, result.epsilon


# Format 2 adds extended precision, penalties on whole marginals, and trajectories. Format 3 adds
# `epsilon=0`, relative epsilons and "uniform".
FORMATS = {
    1: RESULTS,
    2: {
        "extended": (
            lambda: jm.transport(
                A.astype("f"), B.astype("f"), jm.PointCloud(POINTS, POINTS**2), **SINGLE
            ),
            lambda result: (result.marginal(0, 1), result.objective),
        ),
        "extended_barycenter": (
            lambda: jm.barycenter(
                np.array([A, B], "f"), jm.Grid([POINTS]), formulation="pairwise", **SINGLE
            ),
            lambda result: (result.coupling(1), result.objective),
        ),
        "whole": (
            lambda: jm.gromov_wasserstein(
                A,
                [jm.Moments([[1.0, 3.0]], upper=1.8), jm.Functional(lambda m: m @ m)],
                SWAP,
                2 * SWAP,
                epsilon=2.0,
                cost=SWAP,
                weight=0.3,
            ),
            lambda result: (result.marginal(0, 1), result.objective),
        ),
        "trajectories": (
            lambda: jm.trajectories([A, B[:1], B], epsilon=0.5, growth=[B + 1, 0.5]),
            lambda result: (result.coupling(0), result.apply(B, 0, 2), result.masses),
        ),
    },
    3: {
        "exact": (
            lambda: jm.transport(A, jm.KL(B), COST, epsilon=0),
            lambda result: (*enclosure(result), result.transport_cost),
        ),
        "exact_extended": (
            lambda: jm.transport(A.astype("f"), B.astype("f"), COST.astype("f"), epsilon=0),
            enclosure,
        ),
        "exact_functional": (
            lambda: jm.transport(A, jm.Functional(lambda m: 4 * m @ m), COST, epsilon=0),
            lambda result: (*enclosure(result), result.transport_cost),
        ),
        "exact_supervised": (
            lambda: jm.supervised(A, 2 * B, COST, epsilon=0),
            lambda result: (*enclosure(result), result.gamma, result.blocked),
        ),
        "relative": (
            lambda: jm.transport("uniform", jm.KL("uniform"), COST, epsilon=jm.Relative(0.5)),
            lambda result: (result.coupling(), result.objective, result.epsilon),
        ),
        "relative_barycenter": (
            lambda: jm.barycenter([A, "uniform"], COST, [0.3, 0.7], formulation="pairwise"),
            lambda result: (result.barycenter, result.objective, result.epsilon),
        ),
        "relative_free_support": (
            lambda: jm.free_support_barycenter([A, B + 1], 2, epsilon=jm.Relative(0.5)),
            lambda result: (result.points, result.objective, result.epsilon),
        ),
    },
}


QUICK_OF_FORMAT_3 = "exact", "relative"


@pytest.mark.parametrize(
    ("version", "name"),
    [
        pytest.param(k, name, marks=[pytest.mark.long] * (k == 3 and name not in QUICK_OF_FORMAT_3))
        for k in FORMATS
        for name in FORMATS[k]
    ],
)
def test_results_read_as_they_did(version, name):
    solve, read = FORMATS[version][name]
    blank = jax.eval_shape(lambda: (result := solve(), read(result)))
    stored, expected = eqx.tree_deserialise_leaves(STORED / f"format_{version}_{name}.eqx", blank)
    assert stored.converged
    assert eqx.tree_equal(read(stored), expected, rtol=2e-5 if "extended" in name else 1e-9)


def test_a_pickle_from_the_time_of_format_2_opens_whole():
    """It holds a solution with NumPy leaves, and its coupling. Their classes have since moved."""
    solution, expected = pickle.loads((STORED / "format_2.pickle").read_bytes())
    assert solution.converged
    assert_allclose(solution.marginal(1, 2), expected, rtol=1e-9)


@pytest.mark.parametrize(
    ("result", "order"),
    [
        (jm.ColourTransfer, "image solution"),
        (jm.Divergence, "solutions"),
        (jm.NetworkFlow, "solution _names"),
        (jm.FreeSupport, "points objective status error steps"),
        (jm.VariableMassDivergence, "energy free_energy terms status error steps"),
        (
            jm.Registration,
            "rotation translation scale points loss losses transport status error steps _columns",
        ),
    ],
)
def test_the_other_results_keep_the_order_of_their_arrays(result, order):
    stored = [x.name for x in dataclasses.fields(result) if not x.metadata.get("static")]
    assert stored == order.split()
