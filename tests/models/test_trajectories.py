"""Snapshots as one Markov process, against POT's couplings of each pair."""

import jax
import jax.numpy as jnp
import numpy as np
import ot
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxmot as jm
from tests.costs.agreement import squared_distances
from tests.differences import assert_two_derivatives, summary
from tests.problems import compilations

RNG = np.random.default_rng(0)
CLOUDS = [RNG.normal(t / 3, 0.5, (size, 2)) for t, size in enumerate((3, 11, 6, 20))]
TIMES, EPSILON, KEY = [0, 0.5, 2, 3], 0.3, jax.random.key(0)
GROWTH = [np.exp(x[:, 0]) for x in CLOUDS[:-1]]


def pot_coupling(t, grows):
    gap, (x, y) = TIMES[t + 1] - TIMES[t], CLOUDS[t : t + 2]
    a = (GROWTH[t] ** gap if grows else np.ones(len(x))) / len(x)
    arguments = a, np.full(len(y), a.sum() / len(y)), squared_distances(x, y) / gap, EPSILON
    limits = {"numItermax": 100_000, "stopThr": 1e-13}
    if not grows:
        return ot.sinkhorn(*arguments, **limits)
    weights = 20 * EPSILON, 1000 * EPSILON
    return ot.sinkhorn_unbalanced(*arguments, weights, c=np.ones((len(x), len(y))), **limits)


@pytest.fixture(scope="module", params=[False, True], ids=["fixed", "growing"])
def process(request):
    growth = GROWTH if request.param else None
    result = jm.trajectories(CLOUDS, epsilon=EPSILON, times=TIMES, growth=growth, tol=1e-10)
    return result, [pot_coupling(t, request.param) for t in range(3)]


def rows(table):
    return table / table.sum(1, keepdims=True)


def test_couplings_fates_and_ancestors_are_those_of_pot(process):
    result, couplings = process
    forward = np.linalg.multi_dot([rows(x) for x in couplings])
    backward = rows(couplings[2].T) @ rows(couplings[1].T)
    labels = np.where(CLOUDS[3][:, 1] > 1, "up", "down")
    assert result.converged
    for t, coupling in enumerate(couplings):
        assert_allclose(result.coupling(t), coupling, atol=1e-8)
    assert_allclose(result.fates(labels, 0)["up"], forward @ (labels == "up"), atol=1e-7)
    assert_allclose(result.apply(CLOUDS[1], 3, 1), backward @ CLOUDS[1], atol=1e-7)
    assert_allclose(result.descendants([0, 2, 2], 0, 3), forward[1:].mean(0), atol=1e-7)
    assert_allclose(
        result.ancestors(labels == "up", 3, 1), backward[labels == "up"].mean(0), atol=1e-7
    )


@pytest.mark.parametrize(
    "labels",
    [
        ["b", None, "a"],
        ["b", np.nan, "a"],
        pd.Series(["b", None, "a"], dtype="string"),
        pd.Series(["b", None, "a"], dtype="category"),
        np.array([2, np.nan, 1]),
    ],
)
def test_cells_without_a_label_are_one_fate(process, labels):
    result, couplings = process
    fates = result.fates(labels, 1, 0)
    assert list(fates) == [labels[2], labels[0], None]
    assert_allclose(list(fates.values()), rows(couplings[0].T).T[[2, 0, 1]], atol=1e-7)


def test_lineages_and_the_population_in_between_follow_the_couplings(process):
    result, couplings = process
    drawn = result.sample(KEY, 20_000)
    joint = np.histogram2d(drawn[0], drawn[2], (np.arange(4), np.arange(7)))[0] / 20_000
    assert_allclose(joint, couplings[0] @ rows(couplings[1]) / couplings[0].sum(), atol=0.01)
    # A third of the way, a cell has grown by the cube root of its factor.
    shares = couplings[1].sum(1) ** (1 / 3)
    ends = 2 * CLOUDS[1] / 3 + rows(couplings[1]) @ CLOUDS[2] / 3
    assert_allclose(
        result.interpolate(1.0, KEY, 20_000).mean(0), shares @ ends / shares.sum(), atol=0.015
    )


@pytest.mark.long
def test_a_cell_whose_mass_underflows_keeps_its_descendants_and_its_place():
    clouds = [np.array(x) for x in ([0, 0.1, 6], [0, 0.2], [0, 0.3])]
    options = {"epsilon": 0.1, "marginal_weights": (0.1, 0.1)}
    exact = jm.trajectories(clouds, **options)
    result = jm.trajectories([x.astype("f") for x in clouds], **options)
    assert result.coupling(0)[2].sum() == 0
    forward = rows(exact.coupling(0)) @ rows(exact.coupling(1))
    assert_allclose(forward[2], [0.394, 0.606], atol=1e-3)
    assert_allclose(result.descendants([0, 0, 1], 0, 2), forward[2], atol=1e-3)
    traced = jax.jit(lambda x: x.descendants([0, 0, 1], 0, 2))
    assert_allclose(traced(result), forward[2], atol=1e-3)
    shares = exact.coupling(0).sum(1) ** 0.005
    far = result.interpolate(0.005, KEY, 20_000) > 5
    assert_allclose(np.mean(np.asarray(far)), shares[2] / shares.sum(), atol=0.01)


def test_cells_without_mass_lead_nowhere():
    result = jm.trajectories(CLOUDS, epsilon=EPSILON, masses=[[0, 1, 1], 1, 1, 1])
    assert_allclose(result.descendants([1, 1, 0], 0, 1), 2 * result.coupling(0)[1], atol=1e-5)
    with pytest.raises(ValueError, match="no mass"):
        result.descendants([1, 0, 0], 0, 1)


def test_snapshots_of_all_sizes_share_one_solver():
    clouds = [RNG.normal(size=(size, 1)) for size in (2, 30, 9, 17, 5)]
    with compilations() as names:
        assert jm.trajectories(clouds, epsilon=1.0).converged
    assert sum("drive" in name for name in names) == 1


@pytest.mark.long
def test_two_derivatives_in_the_points_and_the_growth_without_matrices():
    def fn(clouds, growth):
        result = jm.trajectories(clouds, epsilon=EPSILON, growth=growth, block_size=4, tol=1e-12)
        return summary(result.apply(clouds[2], 0, 2), result.objective)

    assert_two_derivatives(fn, CLOUDS[:3], GROWTH[:2])


@pytest.mark.long
def test_a_batch_in_float32_keeps_its_members_apart():
    def run(epsilon):
        return jm.trajectories([x.astype("f") for x in CLOUDS], epsilon=epsilon, times=TIMES)

    batch = jax.vmap(run)(jnp.array([EPSILON, -1], "f"))
    assert batch.status.tolist() == [0, jm.Status.INVALID_INPUT]
    assert_allclose(batch.coupling(1)[0], pot_coupling(1, False), atol=1e-4)


def test_named_genes_and_cells_are_aligned():
    frames = [pd.DataFrame(x, [f"c{k}" for k in range(len(x))], ["u", "v"]) for x in CLOUDS]
    frames[2] = frames[2][["v", "u"]]
    growth = [pd.Series(g, x.index)[::-1] for g, x in zip(GROWTH, frames, strict=False)]
    result = jm.trajectories(frames, epsilon=EPSILON, times=TIMES, growth=growth, tol=1e-10)
    assert_allclose(result.solutions[1].table(0, 1), pot_coupling(1, True), atol=1e-8)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"snapshots": CLOUDS[:1]}, "at least two"),
        ({"times": [0, 1, 1, 2]}, "increasing"),
        ({"growth": [1.0, 1.0]}, "2 members"),
        ({"growth": [1.0, -1.0, 1.0]}, r"growth\[1\] is negative"),
        ({"masses": [1.0, np.ones(3), 1.0, 1.0]}, r"masses\[1\] has shape"),
    ],
)
def test_bad_input_is_named(change, message):
    with pytest.raises(ValueError, match=message):
        jm.trajectories(**{"snapshots": CLOUDS, "epsilon": 1.0} | change)
