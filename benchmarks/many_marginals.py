"""Many marginals at a sharp epsilon. Each job has two random draws."""

from collections.abc import Iterator
from functools import partial

import numpy as np

import jaxmot as jm

from . import peers
from .clouds import GRAPHS, graph, long_chain
from .first_calls import medians, row
from .harness import Row, Timing, in_new_process, measure, once, workload

SEEDS = 0, 1
# The version that sweeps and Newton's method by conjugate gradients alone served.
BEFORE = "f8e2377"


@workload(28)
def fixed_chain() -> Iterator[Row]:
    for seed in SEEDS:
        masses, costs, epsilon = long_chain(seed)
        edges = [(masses[t], masses[t + 1], cost) for t, cost in enumerate(costs)]
        ours = measure(partial(jm.chain, masses, costs, epsilon=epsilon))
        apart = measure(lambda x=edges, e=epsilon: [jm.transport(*edge, epsilon=e) for edge in x])
        runs = [peers.pot_settings(*edge, epsilon, 1e-6)["POT"] for edge in edges]
        pot = measure(lambda runs=runs: [run() for run in runs], compiles=False)
        error = max(
            peers.marginal_error(ours.result.marginal(t, t + 1), *edge[:2])
            for t, edge in enumerate(edges)
        )
        label, note = f"Fixed chain of 20 x 300, draw {seed}", f"{ours.result.steps} steps"
        yield Row(label, ours, "edge by edge", apart.seconds, 2, True, error <= 1e-6, note)
        yield Row(label, ours, "POT, edge by edge", pot.seconds)


@workload(29)
def sharp_graphs() -> Iterator[Row]:
    for seed in SEEDS:
        total, others = 0.0, 0.0
        for name in GRAPHS:
            solves = [partial(jm.solve, graph(name, 10.0**-k, seed)) for k in range(2, 6)]
            blurred, sharp = (
                measure(x) if name != "cycle" or not k else _once(x)
                for k, x in enumerate(solves[:2])
            )
            rest = [_once(x) for x in solves[2:]]
            before = [in_new_process(f"{name},{share},{seed}", BEFORE) for share in (1e-2, 1e-3)]
            timings = blurred, sharp, *rest
            note = "; ".join(f"{x.result.steps} steps in {x.seconds:.2g} s" for x in timings)
            holds = all(x.result.converged for x in timings)
            label = f"{name.capitalize()}, draw {seed}, at 1e-2 to 1e-5"
            yield Row(label, blurred, f"{BEFORE} at 1e-2", before[0], 1, holds=holds, note=note)
            if name != "cycle":
                total, others = total + sharp.seconds, others + (before[1] or np.nan)
        yield Row(
            f"The six trees at 1e-3, draw {seed}", Timing(total, None, None), BEFORE, others, 5
        )


def _once(solve: partial) -> Timing:
    seconds, result = once(solve)
    return Timing(seconds, None, result)


@workload(30)
def stalls() -> Iterator[Row]:
    def converges(label: str, problem: jm.Problem) -> Row:
        ours = measure(partial(jm.solve, problem))
        return Row(
            label, ours, holds=bool(ours.result.converged), note=f"{ours.result.steps} steps"
        )

    for seed in SEEDS:
        x = np.random.default_rng(seed).random((6, 30, 2))
        bends = x[:-2, :, None, None] - 2 * x[1:-1, None, :, None] + x[2:, None, None]
        costs = {(t, t + 1, t + 2): (bend**2).sum(-1) for t, bend in enumerate(bends)}
        problem = jm.Problem(costs, dict.fromkeys(range(6), jm.Fixed(1 / 30)), 1e-3)
        yield converges(f"Smooth paths through 6 x 30 points, draw {seed}", problem)
    bins = np.arange(100.0)
    ends = np.exp(-((bins - [[30], [40]]) ** 2) / 200)
    penalties = {t: jm.Fixed(x / x.sum()) for t, x in enumerate(ends)}
    problem = jm.Problem({(0, 1): (bins[:, None] - bins) ** 2}, penalties, 0.1)
    yield converges("Two Gaussians on 100 bins, epsilon 0.1", problem)


@workload(32)
def first_calls() -> Iterator[Row]:
    for case in ("fixed chain of 20 x 300", "chain with capacities"):
        ours, before = medians(case, (case, BEFORE))
        yield row(f"First call, {case}", ours, BEFORE, before, 0.5)
