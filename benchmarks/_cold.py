"""One measurement in a new process: `python -m benchmarks._cold CASE [LIBRARY]`.

A case sets up its data and returns the call, which is timed until its results are in hand.
`LIBRARY` is a folder with another version of jaxmot.
"""

import itertools
import statistics
import sys
import time
import warnings
from collections.abc import Callable, Sequence
from functools import partial

import jax
import numpy as np

if __name__ == "__main__":
    sys.path[:0] = sys.argv[2:]

import jaxmot as jm

from .clouds import graph, long_chain
from .data import clusters, photographs

RNG = np.random.default_rng(0)


def uniform(count: int) -> np.ndarray:
    return np.full(count, 1 / count, np.float32)


def two_clouds(n: int = 50, m: int = 53) -> tuple[np.ndarray, ...]:
    x, y = RNG.random((n, 2), np.float32), RNG.random((m, 2), np.float32)
    return uniform(n), uniform(m), ((x[:, None] - y[None]) ** 2).sum(2)


def transport(a, b, cost):
    solution = jm.transport(a, b, cost, epsilon=0.01)
    return solution.marginal(0, 1), solution.transport_cost


def ott_transport(wrap: Callable) -> Callable:
    from ott.geometry.geometry import Geometry
    from ott.solvers.linear import solve

    def run(a, b, cost):
        found = solve(Geometry(cost, epsilon=0.01), a, b, threshold=1e-4)
        return found.matrix, found.primal_cost

    return partial(wrap(run), *two_clouds())


def nearby_sizes() -> Callable:
    problems = [two_clouds(50 + 2 * k, 53 + 2 * k) for k in range(10)]
    return lambda: [transport(*problem) for problem in problems]


def clouds(family: str, is_ragged: bool) -> Callable:
    sizes = RNG.permutation(np.arange(60, 140, 2)) if is_ragged else np.full(40, 100)
    points = [RNG.random((size, 2), np.float32) for size in sizes]
    edges = [(t - 1 if family == "chain" else (t - 1) // 2, t) for t in range(1, 40)]

    def run():
        costs = {(i, j): jm.PointCloud(points[i], points[j]) for i, j in edges}
        masses = {node: jm.Fixed(uniform(size)) for node, size in enumerate(sizes)}
        solution = jm.solve(jm.Problem(costs, masses, 0.05), throw=True)
        return [solution.marginal(*edge) for edge in edges], solution.transport_cost

    return run


def table() -> Callable:
    counts = RNG.gamma(0.5, size=(2, 3, 4, 5, 6, 7))
    margins = {
        pair: counts.sum(tuple(k for k in range(6) if k not in pair)).astype(np.float32)
        for pair in itertools.combinations(range(6), 2)
    }

    def run():
        problem = jm.Problem({}, {pair: jm.Fixed(x) for pair, x in margins.items()}, 1.0)
        return jm.solve(problem, throw=True).marginal(*range(6))

    return run


def game() -> Callable:
    from examples import species_game

    jax.config.update("jax_enable_x64", True)
    return lambda: species_game.game(throw=True).density


def register() -> Callable:
    u, v = RNG.random((2, 500))
    target = np.stack([u, v, 0.3 * np.sin(4 * u) * np.cos(3 * v) + u * v], 1).astype(np.float32)
    cos, sin = np.cos(0.3), np.sin(0.3)
    source = (target @ np.array([[cos, -sin, 0], [sin, cos, 0], [0, 0, 1]]) + 0.1).astype(
        np.float32
    )
    return lambda: jm.register(source, target, throw=True).points


def fixed_chain() -> Callable:
    jax.config.update("jax_enable_x64", True)
    masses, costs, epsilon = long_chain(0)
    return partial(jm.chain, masses, costs, epsilon=epsilon)


def capacities() -> Callable:
    jax.config.update("jax_enable_x64", True)
    return partial(jm.solve, graph("capacities", 1e-2, 0))


CASES: dict[str, Callable[[], Callable]] = {
    "ott-jax eagerly": lambda: ott_transport(lambda run: run),
    "ott-jax under jit": lambda: ott_transport(jax.jit),
    "eagerly": lambda: partial(transport, *two_clouds()),
    "under jit": lambda: partial(jax.jit(transport), *two_clouds()),
    "nearby sizes": nearby_sizes,
    **{
        f"{kind} {family}": partial(clouds, family, kind == "ragged")
        for kind in ("even", "ragged")
        for family in ("chain", "tree")
    },
    "table": table,
    "game": game,
    "register": register,
    "fixed chain of 20 x 300": fixed_chain,
    "chain with capacities": capacities,
}


def dense_cycle() -> float:
    from .fast_summation import dense_cycle_sweep

    return dense_cycle_sweep().seconds


def warm(fn: Callable, arguments: Sequence, runs: int) -> float:
    """The median time of a compiled solve."""
    run, times = jax.jit(lambda *x: fn(*x).error).lower(*arguments).compile(), []
    for _ in range(runs):
        start = time.perf_counter()
        run(*arguments).block_until_ready()
        times.append(time.perf_counter() - start)
    return statistics.median(times)


def stored_cloud() -> float:
    def run(x, y, epsilon):
        return jm.transport(1 / len(x), 1 / len(y), jm.PointCloud(x, y), epsilon=epsilon)

    return warm(run, clusters(10_000), 3)


def two_photographs() -> float:
    jax.config.update("jax_enable_x64", True)
    grid = jm.Grid([np.arange(256.0)] * 2)
    return warm(lambda a, b: jm.transport(a, b, grid, epsilon=4.0), photographs(256), 1)


def tiny_batch() -> float:
    x, y = np.random.default_rng(0).random((2, 2048, 16, 2), np.float32)
    costs = ((x[:, :, None] - y[:, None]) ** 2).sum(3)
    run = jax.vmap(lambda cost: jm.transport(1 / 16, 1 / 16, cost, epsilon=1e-2 * cost.mean()))
    return warm(run, [costs], 5)


def graph_of_clouds(name: str, share: str, seed: str) -> float:
    """The median time of an eager solve that has been compiled. A long one is timed once."""
    jax.config.update("jax_enable_x64", True)
    problem, times = graph(name, float(share), int(seed)), []
    while len(times) < 2 or (len(times) < 10 and sum(times[1:]) < 1):
        start = time.perf_counter()
        with warnings.catch_warnings(action="ignore"):
            jax.block_until_ready(jm.solve(problem))
        times.append(time.perf_counter() - start)
    return statistics.median(times[1:])


# These leave compilation out.
WARM = {
    "dense cycle": dense_cycle,
    "stored cloud": stored_cloud,
    "photographs": two_photographs,
    "tiny batch": tiny_batch,
}


def main(case: str) -> float:
    if "," in case:
        return graph_of_clouds(*case.split(","))
    if case in WARM:
        return WARM[case]()
    jax.config.update("jax_enable_compilation_cache", False)
    run, _ = CASES[case](), jax.devices()
    start = time.perf_counter()
    jax.block_until_ready(run())
    return time.perf_counter() - start


if __name__ == "__main__":
    print(main(sys.argv[1]))
