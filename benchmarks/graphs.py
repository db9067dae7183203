"""How compiling and a step of the default solver grow with the number of nodes."""

from collections.abc import Iterator
from functools import partial

import jax
import numpy as np

import jaxmot as jm

from .harness import Row, Timing, measure, once, workload

STATES = 32


def problem(family: str, count: int) -> jm.Problem:
    """One random cost on all edges. Leaves and, on chains and cycles, all nodes are fixed."""
    rng, half = np.random.default_rng(0), count // 2
    edges = {
        "chain": [(t, t + 1) for t in range(count - 1)],
        "star": [(0, t) for t in range(1, count)],
        "hidden Markov model": [(t, t + 1) for t in range(half - 1)]
        + [(t, half + t) for t in range(half)],
        "cycle": [(t, (t + 1) % count) for t in range(count)],
        "random tree": [(int(rng.integers(t)), t) for t in range(1, count)],
    }[family]
    leaves = np.bincount(np.ravel(edges)) == 1
    fixed = range(count) if family in ("chain", "cycle") else np.flatnonzero(leaves)
    masses = rng.dirichlet(np.full(STATES, 5.0), count)
    costs = dict.fromkeys(edges, rng.random((STATES, STATES)))
    return jm.Problem(costs, {node: jm.Fixed(masses[node]) for node in fixed}, 0.5)


def first_call(family: str, count: int) -> tuple[float, jm.Solution]:
    """Building, planning, compiling and solving."""
    jax.clear_caches()
    return once(lambda: jm.solve(problem(family, count)))


def step_seconds(built: jm.Problem) -> float:
    few, many = (measure(partial(jm.solve, built, tol=0, max_steps=n)).seconds for n in (2, 22))
    return (many - few) / 20


@workload(4)
def growth() -> Iterator[Row]:
    first_call("chain", 3)  # starts the compiler
    for family in ("chain", "star", "hidden Markov model", "cycle", "random tree"):
        (small, _), (large, solution) = first_call(family, 10), first_call(family, 1000)
        per_node = [
            step_seconds(p) / len(p.shapes) for p in (problem(family, 100), solution.problem)
        ]
        again = once(partial(jm.solve, solution.problem))[0]
        yield Row(
            f"{family.capitalize().replace('markov', 'Markov')}, first call at 1,000 nodes",
            Timing(large, large - again, solution),
            "10 nodes",
            small,
            4,
            at_most=True,
            holds=bool(solution.converged) and per_node[1] < 2 * per_node[0],
            note=f"{solution.steps} steps; {per_node[0] * 1e6:.0f} and {per_node[1] * 1e6:.0f} "
            "µs per node and step at 100 and 1,000 nodes",
        )
