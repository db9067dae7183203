"""Plain Python loops over problems of many sizes.

`python -m benchmarks.loops COUNT SMALLEST DTYPE` runs one loop of transports, and prints as JSON
the seconds, the peak memory and the number of memory maps after each.
"""

import json
import pathlib
import statistics
import subprocess
import sys
import time
from collections.abc import Iterator

import jax
import numpy as np
import ot
from scipy.sparse.csgraph import shortest_path

import jaxmot as jm

from .harness import ROOT, Row, Timing, once, peak_gigabytes, workload

LARGEST = 1200


def memory_maps() -> int | None:
    maps = pathlib.Path("/proc/self/maps")
    return len(maps.read_text().splitlines()) if maps.exists() else None


def transports(count: int, smallest: int, dtype: str) -> list[tuple[float, float, int | None]]:
    """Each side has a size of its own, and the usual results are read."""
    jax.config.update("jax_enable_compilation_cache", False)
    rng, course, seconds, _ = np.random.default_rng(0), [], 0.0, jax.devices()
    for sizes in rng.integers(smallest, LARGEST + 1, (count, 2)):
        x, y = (rng.random((size, 2), dtype) for size in sizes)
        start = time.perf_counter()
        s = jm.transport(1 / len(x), 1 / len(y), jm.PointCloud(x, y), epsilon=0.01, throw=True)
        jax.block_until_ready((s.marginal(0, 1), s.transport_cost, s.objective, s.apply(y, 0, 1)))
        seconds += time.perf_counter() - start
        course.append((seconds, peak_gigabytes(), memory_maps()))
    return course


@workload(41)
def sizes() -> Iterator[Row]:
    for dtype in ("float64", "float32"):
        command = [sys.executable, "-m", "benchmarks.loops", "100", "300", dtype]
        runs = [json.loads(subprocess.check_output(command, cwd=ROOT)) for _ in range(3)]
        first, whole = (statistics.median(run[k][0] for run in runs) for k in (0, -1))
        start, half, end = (statistics.median(run[k][1] for run in runs) for k in (0, 49, -1))
        yield Row(
            f"100 eager solves of 300 to 1,200 points from a new process, {dtype}",
            Timing(whole, None, None),
            "the first alone",
            first,
            15,
            at_most=True,
            holds=end < 1.15 * half,
            note=f"{start:.2f} GB after the first, {half:.2f} after 50 and {end:.2f} after 100",
        )


def molecule(rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """The hops in a branched chain that closes a few rings, and its atoms, mostly of one kind."""
    count = int(rng.integers(10, 29))
    bonds, later = np.zeros((count, count)), np.arange(1, count)
    bonds[later, np.maximum(later - rng.choice([1, 2, 3], count - 1, p=[0.7, 0.2, 0.1]), 0)] = 1
    ends = rng.choice(np.arange(5, count), count // 7, replace=False)
    bonds[ends, ends - 5] = 1
    return shortest_path(bonds, directed=False), rng.choice(3, count, p=[0.7, 0.2, 0.1])


@workload(42)
def graphs() -> Iterator[Row]:
    rng, pairs, compiled = np.random.default_rng(0), [], []
    for _ in range(300):
        (first, atoms), (second, others) = molecule(rng), molecule(rng)
        a, b = (np.full(len(x), 1 / len(x)) for x in (first, second))
        pairs.append((a, b, first, second, (atoms[:, None] != others).astype(float)))

    def ours(a, b, first, second, unlike):
        s = jm.gromov_wasserstein(a, b, first, second, cost=unlike / 2, weight=0.5, epsilon=0.05)
        return np.asarray(s.marginal(0, 1)), bool(s.converged)

    def pot(a, b, first, second, unlike):
        return ot.gromov.fused_gromov_wasserstein(unlike, first, second, a, b, symmetric=True)

    def value(plan, a, b, first, second, unlike):
        distortion = a @ first**2 @ a + b @ second**2 @ b - 2 * (first @ plan @ second * plan).sum()
        return (distortion + (unlike * plan).sum()) / 2

    def record(event: str, seconds: float, fun_name: str = "", **_) -> None:
        if event.endswith("backend_compile_duration"):
            compiled.append(fun_name)

    jax.monitoring.register_event_duration_secs_listener(record)
    runs = [
        [once(lambda fn=fn: [fn(*x) for x in pairs]) for fn in (ours, pot)] for _ in range(1 + 3)
    ]
    seconds, beside = (statistics.median(run[k][0] for run in runs[1:]) for k in range(2))
    (cold, found), (_, theirs) = runs[0]
    plans, converged = zip(*found, strict=True)
    totals = [
        sum(value(x, *pair) for x, pair in zip(xs, pairs, strict=True)) for xs in (plans, theirs)
    ]
    # The solver is two programs: one for its start and one for its rounds.
    solvers = sum(name in ("jit(_begun)", "jit(_descend)") for name in compiled)
    yield Row(
        "Fused Gromov-Wasserstein on 300 pairs of graphs of 10 to 28 nodes, eagerly",
        Timing(seconds, max(0.0, cold - seconds), None),
        "POT, exact",
        beside,
        10,
        at_most=True,
        holds=all(converged) and 0 < solvers <= 4,
        note=f"epsilon 0.05; {solvers} programs of the solver and {len(compiled) - solvers} small "
        f"ones; {sum(converged)} converged; our values sum to {totals[0] / totals[1]:.3f} of POT's",
    )


if __name__ == "__main__":
    print(json.dumps(transports(int(sys.argv[1]), int(sys.argv[2]), sys.argv[3])))
