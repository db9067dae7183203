"""Variable-mass transport beside an interior-point solver of its quadratic programme."""

import statistics
from collections.abc import Iterator

import cvxpy as cp
import numpy as np

import jaxmot as jm

from .harness import Row, Timing, measure, once, peak_gigabytes, workload

ACCURACY = 1e-4


def surface(count: int, seed: int) -> np.ndarray:
    """Points on a lumpy closed surface, ordered along its long axis."""
    points = np.random.default_rng(seed).normal(size=(count, 3))
    points /= np.linalg.norm(points, axis=1, keepdims=True)
    points *= (1 + 0.3 * np.sin(3 * points).prod(1, keepdims=True)) * [1.0, 0.6, 0.4]
    return points[np.argsort(points[:, 0])]


def distances(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    return np.linalg.norm(x[:, None] - y[None], axis=2)


def energy(cost: np.ndarray, plan: np.ndarray) -> float:
    plan = np.asarray(plan, float)
    plan = plan / plan.sum()
    return (cost * plan).sum() + (plan.sum(0) ** 2).sum() + (plan.sum(1) ** 2).sum()


def clarabel(cost: np.ndarray) -> tuple[float, float]:
    """The programme's value, and the solver's time at the loosest tolerance that comes near it."""
    plan = cp.Variable(cost.shape, nonneg=True)
    masses = cp.Variable(cost.shape[0]), cp.Variable(cost.shape[1])
    objective = cp.sum(cp.multiply(cost, plan)) + sum(cp.sum_squares(m) for m in masses)
    sums = [plan.sum(1) == masses[0], plan.sum(0) == masses[1], masses[1].sum() == 1]
    programme = cp.Problem(cp.Minimize(objective), sums)

    def solve(tol: float) -> tuple[float, float]:
        programme.solve("CLARABEL", tol_gap_abs=tol, tol_gap_rel=tol, tol_feas=tol)
        return energy(cost, plan.value), programme.solver_stats.solve_time

    value, _ = solve(1e-9)
    for tol in (1e-4, 1e-5, 1e-6, 1e-7, 1e-8):
        reached, seconds = solve(tol)
        if abs(reached / value - 1) <= ACCURACY:
            break
    return value, statistics.median([seconds, solve(tol)[1], solve(tol)[1]])


@workload(13)
def variable_mass() -> Iterator[Row]:
    whole = surface(498, 0)
    cost = distances(whole, surface(498, 1)[:184] + 0.05)
    value, seconds = clarabel(cost)
    for dtype in ("float64", "float32"):
        matrix = cost.astype(dtype)
        ours = measure(lambda matrix=matrix: jm.variable_mass(matrix, 1.0, 1.0))
        miss = abs(energy(cost, ours.result.plan) / value - 1)
        yield Row(
            f"Variable mass, 498 x 184, {dtype}",
            ours,
            "Clarabel",
            seconds,
            target=2,
            holds=bool(ours.result.converged) and miss <= ACCURACY,
            note=f"{ours.result.steps} steps; the plan's energy is off by {miss:.0e} of the value",
        )

    cloud = jm.PointCloud(surface(2000, 2), surface(2000, 3) + 0.05, metric="euclidean")
    compiling, _ = once(lambda: jm.variable_mass(cloud, 1.0, 1.0, tol=0, max_steps=0))
    seconds, result = once(lambda: jm.variable_mass(cloud, 1.0, 1.0))
    yield Row(
        "Variable mass, 2,000 x 2,000, float64",
        Timing(seconds, compiling, result),
        holds=bool(result.converged) and peak_gigabytes() < 2,
        note=f"one run; {result.steps} steps; {peak_gigabytes():.2f} GB for the process (limit 2)",
    )
