"""The optimum without entropy, beside the network simplex and HiGHS."""

from collections.abc import Iterator
from functools import partial

import numpy as np
import ot
import scipy.optimize
import scipy.sparse as sp

import jaxmot as jm

from . import options
from .clouds import squared_distances
from .harness import Row, Timing, colours, measure, once, workload


def within(ours: Timing, best: float, gap: float) -> dict:
    """Whether the result is as close as it claims."""
    solution = ours.result
    missed = abs(float(solution.objective) / best - 1)
    holds = bool(solution.converged) and missed <= gap and solution.lower_bound <= best + 1e-9
    return {"holds": holds, "note": f"{solution.steps} steps; within {missed:.0e} of the optimum"}


def simplex(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    return ot.emd([], [], ot.dist(x, y), numItermax=10**8)


def clouds(label: str, x: np.ndarray, y: np.ndarray, target: float, at_most: bool) -> Row:
    ours = measure(lambda: jm.transport("uniform", "uniform", jm.PointCloud(x, y), epsilon=0))
    peer = measure(partial(simplex, x, y), compiles=False)
    best = (peer.result * ot.dist(x, y)).sum()
    return Row(label, ours, "ot.emd", peer.seconds, target, at_most, **within(ours, best, 1e-4))


@workload(31)
def option_chain() -> Iterator[Row]:
    for seed in (0, 1):
        quotes = options.quotes(seed)
        solve = partial(jm.solve, options.problem(*quotes), gap=1e-3)
        first = None if seed else once(solve)[0]
        (seconds, solution), (beside, best) = once(solve), once(partial(options.by_highs, *quotes))
        ours = Timing(seconds, first and first - seconds, solution)
        label = f"Martingale on 200 prices with 260 bids and asks, draw {seed}, one run"
        yield Row(label, ours, "HiGHS", beside, 2, True, **within(ours, best, 1e-3))


@workload(33)
def embeddings() -> Iterator[Row]:
    points = np.random.default_rng(0).normal(size=(2, 4000, 30))
    yield clouds("No entropy, 4,000 points in 30 dimensions", *points, 2, False)


@workload(34)
def pairs() -> Iterator[Row]:
    pixels = colours("astronaut", 2000), colours("coffee", 2000)
    yield clouds("No entropy, 2,000 colours", *pixels, 2, True)
    x, y = np.random.default_rng(0).normal(size=(2, 256, 784)).astype(np.float32)
    solve = partial(jm.transport, "uniform", "uniform", epsilon=0)
    ours = measure(lambda: solve(jm.PointCloud(x, y)).assignment())
    peer = measure(partial(simplex, x, y), compiles=False)
    holds = np.array_equal(ours.result, peer.result.argmax(1))
    label = "Assignment of 256 points in 784 dimensions, float32"
    yield Row(label, ours, "ot.emd", peer.seconds, 2, True, holds)


@workload(35)
def star() -> Iterator[Row]:
    rng, count, size = np.random.default_rng(0), 20, 150
    points, masses = rng.random((count + 1, size, 3)), rng.uniform(0.2, 1, (count, size))
    masses /= masses.sum(1, keepdims=True)
    costs = np.stack([squared_distances(points[0], x) for x in points[1:]])
    ours = measure(partial(jm.star, masses, costs, epsilon=0, gap=1e-3))

    same, ones, each = sp.eye_array(size), np.ones((1, size)), sp.eye_array(count)
    hub = sp.kron(each, sp.kron(same, ones)), -sp.vstack([same] * count)
    matrix = sp.block_array([hub, (sp.kron(each, sp.kron(ones, same)), None)])
    sums, prices = np.r_[0 * masses, masses].ravel(), np.r_[costs.ravel(), np.zeros(size)]
    solve = partial(scipy.optimize.linprog, prices, A_eq=matrix, b_eq=sums)
    seconds, found = once(solve)
    label = "No entropy, a star of 20 clouds of 150 points"
    yield Row(label, ours, "HiGHS, one run", seconds, 5, **within(ours, found.fun, 1e-3))
