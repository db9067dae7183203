"""Large tables, shared costs, batches of tiny problems, and one small eager call."""

from collections.abc import Iterator
from functools import partial

import jax
import numpy as np
import ot

import jaxmot as jm

from .clouds import squared_distances
from .harness import Row, Timing, in_new_process, measure, workload
from .many_marginals import BEFORE
from .peers import marginal_error, pot_settings, pot_threshold

SIDES = 18, 12, 10, 16, 7, 7
MARGINS = (0, 1), (1, 2), (2, 3), (3, 4), (4, 5), (0, 5)


def census() -> tuple[np.ndarray, dict[tuple[int, int], np.ndarray]]:
    """A seed table of 1.7 million cells, and the margins of another."""
    seed, truth = np.random.default_rng(0).gamma(1, size=(2, *SIDES))
    return seed, {pair: np.einsum(truth, range(6), pair) for pair in MARGINS}


def raked(seed: np.ndarray, margins: dict[tuple[int, int], np.ndarray]) -> np.ndarray:
    table, error = seed.copy(), np.inf
    while error > 1e-6:
        error = 0
        for pair, target in margins.items():
            others = tuple(k for k in range(6) if k not in pair)
            have = table.sum(others)
            error = max(error, np.abs(have - target).sum() / target.sum())
            table *= np.expand_dims(target / have, others)
    return table


def fitted(seed: np.ndarray, margins: dict[tuple[int, int], np.ndarray]) -> jax.Array:
    penalties = {pair: jm.Fixed(target) for pair, target in margins.items()}
    problem = jm.Problem({tuple(range(6)): -np.log(seed)}, penalties, 1.0)
    return jm.solve(problem).marginal(*range(6))


@workload(36)
def table() -> Iterator[Row]:
    inputs = census()
    ours, loop = measure(partial(fitted, *inputs)), measure(partial(raked, *inputs), compiles=False)
    holds = np.abs(ours.result - loop.result).sum() < 1e-5 * loop.result.sum()
    label = "Six two-way margins on a table of 1.7 million cells"
    yield Row(label, ours, "a NumPy loop", loop.seconds, 1.5, at_most=True, holds=bool(holds))


def histograms(count: int, bins: int) -> tuple[np.ndarray, np.ndarray]:
    """Mixtures of two bumps on a line, and the squared distances between the bins."""
    rng, x = np.random.default_rng(0), np.linspace(0, 1, bins)
    centres, widths = rng.uniform(0.15, 0.85, (2, count, 1)), rng.uniform(0.03, 0.1, (2, count, 1))
    masses = np.exp(-(((x - centres) / widths) ** 2) / 2).sum(0) + 1e-4
    return masses / masses.sum(1, keepdims=True), (x[:, None] - x) ** 2


@workload(37)
def many_histograms() -> Iterator[Row]:
    masses, cost = histograms(100, 200)
    run = partial(jm.barycenter, masses, cost, epsilon=1e-2 * cost.mean(), formulation="pairwise")
    ours, best = measure(lambda: run().barycenter), np.asarray(run(tol=1e-11).barycenter)

    def pot(threshold: float) -> np.ndarray:
        return ot.barycenter(masses.T, cost, 1e-2 * cost.mean(), stopThr=threshold)

    def accurate(found: np.ndarray) -> bool:
        return np.abs(found - best).sum() <= max(1e-6, np.abs(ours.result - best).sum())

    peer = measure(partial(pot, pot_threshold(pot, accurate, 1e-4, factor=3)), compiles=False)
    yield Row("Pairwise barycenter of 100 histograms on 200 bins", ours, "POT", peer.seconds, 1.5)


def targets() -> tuple[np.ndarray, ...]:
    rng = np.random.default_rng(0)
    cost, masses = squared_distances(*rng.random((2, 400, 2))), rng.uniform(0.2, 1, (257, 400))
    masses /= masses.sum(1, keepdims=True)
    return tuple(np.float32(x) for x in (masses[0], masses[1:], cost, 1e-2 * cost.mean()))


@jax.jit
def costs_to_each(a, targets, cost, epsilon):
    def one(b):
        solution = jm.transport(a, b, cost, epsilon=epsilon)
        return solution.transport_cost, solution.converged

    return jax.vmap(one)(targets)


@workload(38)
def shared_cost() -> Iterator[Row]:
    a, b, cost, epsilon = inputs = targets()
    ours = measure(partial(costs_to_each, *jax.device_put(inputs)))
    kernel, columns = np.exp(-cost / epsilon), np.ascontiguousarray(b.T)

    def pot(threshold: float) -> np.ndarray:
        log = ot.sinkhorn2(a, columns, cost, epsilon, stopThr=threshold, log=True)[1]
        return np.abs(log["v"] * (kernel.T @ log["u"]) - columns).sum(0)

    threshold = pot_threshold(pot, lambda errors: errors.max() <= 1e-4, 4e-4)
    peer = partial(ot.sinkhorn2, a, columns, cost, epsilon, stopThr=threshold)
    label = "vmap over 256 targets with one cost of 400 x 400, float32"
    seconds = measure(peer, compiles=False).seconds
    yield Row(label, ours, "POT", seconds, 8, holds=bool(ours.result[1].all()))


@workload(39)
def tiny() -> Iterator[Row]:
    ours, before = (in_new_process("tiny batch", commit) for commit in (None, BEFORE))
    assert ours is not None
    label = "vmap over 2,048 problems of 16 points, float32"
    yield Row(label, Timing(ours, None, None), BEFORE, before, 4)


@workload(40)
def eager() -> Iterator[Row]:
    cost, mass = (
        squared_distances(*np.random.default_rng(0).random((2, 100, 2))),
        np.full(100, 0.01),
    )
    epsilon = 1e-2 * float(cost.mean())
    ours = measure(lambda: jm.transport(mass, mass, cost, epsilon=epsilon).marginal(0, 1))
    peer = measure(pot_settings(mass, mass, cost, epsilon, 1e-6)["POT"], compiles=False)
    holds = marginal_error(ours.result, mass, mass) <= 1e-6
    label = "One eager solve of 100 points, with its plan"
    yield Row(label, ours, "POT", peer.seconds, 1, at_most=True, holds=holds)
