"""NormProduct beside Sinkhorn and brute force, on the graph families of Haasler et al."""

from collections.abc import Iterator

import numpy as np

import jaxmot as jm

from .harness import TOLERANCES, Row, measure, workload

TOL = TOLERANCES["float64"]
# By family, the numbers of nodes and of states. The full tensor fits only for the smaller ones.
CASES = {
    "line": [(4, 10), (4, 30), (6, 10), (50, 10), (50, 50)],
    "hidden Markov model": [(4, 10), (4, 30), (6, 10), (50, 10), (50, 50)],
    "star": [(4, 10), (4, 30), (6, 10), (50, 10), (50, 50)],
    "long star": [(9, 2), (9, 4), (49, 4), (49, 10), (49, 50)],
}
LARGEST_TENSOR = 10**6

Edges = list[tuple[int, int]]


def family(name: str, nodes: int) -> tuple[Edges, list[int]]:
    """The edges, and the nodes with fixed masses."""
    if name == "line":
        return [(t, t + 1) for t in range(nodes - 1)], [0, nodes - 1]
    if name == "hidden Markov model":
        times = nodes // 2
        edges = [(t, t + 1) for t in range(times - 1)] + [(t, times + t) for t in range(times)]
        return edges, list(range(times, nodes))
    arm = 1 if name == "star" else 4
    edges = [(0 if t % arm == 0 else t, t + 1) for t in range(nodes - 1)]
    return edges, list(range(arm, nodes, arm))


def brute_force(costs: dict, masses: dict, nodes: int, states: int) -> np.ndarray:
    """The marginal of node 1, by iterative scaling of the whole plan at epsilon 1."""

    def along(array: np.ndarray, axes: tuple[int, ...]) -> np.ndarray:
        return array.reshape([states if axis in axes else 1 for axis in range(nodes)])

    def marginal(node: int) -> np.ndarray:
        return plan.reshape(states**node, states, -1).sum((0, 2))

    plan, error = np.ones((states,) * nodes), np.inf
    for edge, cost in costs.items():
        plan *= along(np.exp(-cost), edge)
    while error > TOL:
        error = 0.0
        for node, target in masses.items():
            have = marginal(node)
            error = max(error, np.abs(have - target).sum())
            plan *= along(target / have, (node,))
    return marginal(1)


def compare(name: str, nodes: int, states: int) -> Row:
    rng, (edges, fixed) = np.random.default_rng(0), family(name, nodes)
    # Kernels with a dominant diagonal make neighbours strongly dependent.
    costs = {
        edge: -np.log(np.eye(states) + rng.uniform(0.1, 1, (states, states)) / states)
        for edge in edges
    }
    masses = {node: rng.dirichlet(np.full(states, 5.0)) for node in fixed}
    problem = jm.Problem(costs, {node: jm.Fixed(x) for node, x in masses.items()}, 1.0)
    ours = measure(lambda: jm.solve(problem, jm.NormProduct()))
    exact = measure(lambda: jm.solve(problem))
    references = [exact.result.marginal(1)]
    note = f"{int(ours.result.steps)} steps against {int(exact.result.steps)}"
    if states**nodes <= LARGEST_TENSOR:
        full = measure(lambda: brute_force(costs, masses, nodes, states), compiles=False)
        references.append(full.result)
        note += f"; the full tensor takes {full.seconds:.2g} s"
    distance = np.abs(np.array(references) - np.asarray(ours.result.marginal(1))).sum(1).max()
    holds = bool(ours.result.converged and exact.result.converged and distance < 10 * TOL)
    label = f"NormProduct, {name}, {nodes} nodes of {states} states"
    return Row(label, ours, "Sinkhorn", exact.seconds, holds=holds, note=note)


@workload(14)
def norm_product() -> Iterator[Row]:
    for name, sizes in CASES.items():
        for nodes, states in sizes:
            yield compare(name, nodes, states)
