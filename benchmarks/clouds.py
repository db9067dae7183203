"""Graphs of point clouds. This imports nothing else, so any version of jaxmot can build them."""

import numpy as np

import jaxmot as jm

GRAPHS = ["fixed chain", "every third", "KL chain", "capacities", "star", "binary tree", "cycle"]


def squared_distances(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    return ((x[:, None] - y) ** 2).sum(2)


def graph(name: str, share: float, seed: int) -> jm.Problem:
    """31 clouds of 64 points in the unit cube, or 8 on the cycle, with random masses."""
    rng, count = np.random.default_rng(seed), 8 if name == "cycle" else 31
    points, masses = rng.random((count, 64, 3)), rng.uniform(0.2, 1, (count, 64))
    masses /= masses.sum(1, keepdims=True)
    edges = {
        "star": [(0, t) for t in range(1, count)],
        "binary tree": [((t - 1) // 2, t) for t in range(1, count)],
        "cycle": [(t, (t + 1) % count) for t in range(count)],
    }.get(name, [(t, t + 1) for t in range(count - 1)])
    fixed = {
        "every third": range(0, count, 3),
        "KL chain": [],
        "capacities": [0, count - 1],
        "star": range(1, count),
        "binary tree": range(count // 2, count),
    }.get(name, range(count))
    others = {
        "KL chain": {t: jm.KL(masses[t], 20.0) for t in range(count)},
        "capacities": {t: jm.Box(upper=2 / 64) for t in range(1, count - 1)},
    }.get(name, {})
    costs = {(i, j): squared_distances(points[i], points[j]) for i, j in edges}
    penalties = {t: jm.Fixed(masses[t]) for t in fixed} | others
    return jm.Problem(costs, penalties, share * np.mean(list(costs.values())))


def long_chain(seed: int) -> tuple[np.ndarray, np.ndarray, float]:
    """The masses, costs and epsilon of 20 clouds of 300 points in five dimensions."""
    points = np.random.default_rng(seed).normal(size=(20, 300, 5))
    costs = np.stack(list(map(squared_distances, points, points[1:])))
    return np.full((20, 300), 1 / 300), costs, 0.02 * costs.mean()
