"""Workloads 8 to 10: fast summation on trees and cycles."""

import dataclasses
from collections.abc import Callable, Iterator

import jax
import jax.numpy as jnp
import numpy as np

import jaxmot as jm

from .harness import (
    FIRST_RELEASE,
    Row,
    Timing,
    in_new_process,
    measure,
    once,
    peak_gigabytes,
    workload,
)


def uniform_problem(clouds: np.ndarray, edges: list, cost: Callable, epsilon: float) -> jm.Problem:
    mass = jm.Fixed(np.full(clouds.shape[1], 1 / clouds.shape[1]))
    costs = {(a, b): cost(clouds[a], clouds[b]) for a, b in edges}
    return jm.Problem(costs, dict.fromkeys(range(len(clouds)), mass), epsilon)


def fast_costs(epsilon: float) -> dict[str, Callable]:
    modes = jm.NFFT.modes_for([0.0, 1.0], [0.0, 1.0], epsilon=epsilon)
    return {
        "FastGauss": lambda x, y: jm.FastGauss(x, y, min_epsilon=epsilon),
        f"NFFT with {modes} modes": lambda x, y: jm.NFFT(x, y, modes=modes),
    }


def per_sweep(problem: jm.Problem, sweeps: int) -> Timing:
    """What further sweeps add to a solve, which leaves out its preparation and last check."""
    short = measure(lambda: jm.solve(problem, tol=0, max_steps=1))
    long = measure(lambda: jm.solve(problem, tol=0, max_steps=1 + sweeps), compiles=False)
    return dataclasses.replace(short, seconds=(long.seconds - short.seconds) / sweeps)


@jax.jit
def direct_sums(x: jax.Array, y: jax.Array, vector: jax.Array, epsilon: float) -> jax.Array:
    """The kernel times a vector, without storing it and without the cost of logarithms."""

    def block(rows: jax.Array) -> jax.Array:
        squares = sum((rows[:, k, None] - y[None, :, k]) ** 2 for k in range(y.shape[1]))
        return jnp.exp(squares * (-1 / epsilon)) @ vector

    return jax.lax.map(block, x.reshape(-1, 20, x.shape[1])).ravel()


@workload(8)
def tree() -> Iterator[Row]:
    nodes, count, epsilon = 10, 25_200, 0.1
    clouds = np.random.default_rng(0).random((nodes, count, 1)) - 0.5
    edges = [((node - 1) // 2, node) for node in range(1, nodes)]
    # The kernels would take 46 GB, so direct summation computes them in each of its products.
    direct = measure(lambda: direct_sums(clouds[0], clouds[1], np.ones(count), epsilon))
    products = 2 * len(edges)
    for name, cost in fast_costs(epsilon).items():
        problem = uniform_problem(clouds, edges, cost, epsilon)
        timing, solution = per_sweep(problem, 16), jm.solve(problem)
        yield Row(
            f"Tree of 10 x 25,200 points in 1-D, one sweep, {name}",
            timing,
            f"{products} direct sums",
            products * direct.seconds,
            target=500,
            holds=bool(solution.converged),
            note=f"converges in {solution.steps} steps",
        )


def sampled_error(solution: jm.Solution, clouds: np.ndarray, epsilon: float) -> tuple[float, float]:
    """The middle marginal's L1 error from direct sums at 200 points, and two standard errors."""
    scalings = [jnp.exp(solution.potentials[node] / epsilon) for node in range(3)]
    left, right = (direct_sums(clouds[1, :200], clouds[k], scalings[k], epsilon) for k in (0, 2))
    errors = np.abs(clouds.shape[1] * left * scalings[1][:200] * right - 1)
    return errors.mean(), 2 * errors.std() / 200**0.5


@workload(9)
def million() -> Iterator[Row]:
    epsilon, smaller = 5e-3, None
    for count in (10**5, 10**6):
        # Densities that differ, so that mass has to move.
        clouds = (
            np.random.default_rng(0).random((3, count, 2)) ** np.array([1, 1.5, 0.7])[:, None, None]
        )
        problem = uniform_problem(
            clouds, [(0, 1), (1, 2)], lambda x, y: jm.FastGauss(x, y, min_epsilon=epsilon), epsilon
        )
        # One run is long enough to time, so compiling is kept apart from it.
        compile_seconds, solve = once(jax.jit(jm.solve).lower(problem).compile)
        seconds, solution = once(lambda solve=solve, problem=problem: solve(problem))
        (error, margin), peak = sampled_error(solution, clouds, epsilon), peak_gigabytes()
        yield Row(
            f"Chain of 3 x {count:,} points in 2-D, FastGauss",
            Timing(seconds, compile_seconds, solution),
            "100,000 points" if smaller else "",
            smaller,
            target=13 if smaller else None,
            at_most=True,
            holds=bool(solution.converged) and error - margin <= 1e-6 and peak < 6,
            note=f"one run; {solution.steps} steps, sampled error {error:.0e}, peak {peak:.1f} GB",
        )
        smaller = seconds


def cycle_problem(cost: Callable) -> jm.Problem:
    clouds = np.random.default_rng(0).random((3, 2000, 1)) - 0.5
    return uniform_problem(clouds, [(0, 1), (1, 2), (2, 0)], cost, 0.1)


def dense_cycle_sweep() -> Timing:
    return per_sweep(cycle_problem(lambda x, y: (x - y.T) ** 2), 3)


@workload(10)
def cycle() -> Iterator[Row]:
    before = in_new_process("dense cycle", FIRST_RELEASE)
    peer = "the first release's dense cost"
    yield Row(
        "Cycle of 3 x 2,000 points in 1-D, one sweep, dense", dense_cycle_sweep(), peer, before
    )
    for name, cost in fast_costs(0.1).items():
        problem = cycle_problem(cost)
        timing, solution = per_sweep(problem, 8), jm.solve(problem)
        yield Row(
            f"Cycle of 3 x 2,000 points in 1-D, one sweep, {name}",
            timing,
            peer,
            before,
            target=6,
            holds=bool(solution.converged),
            note=f"converges in {solution.steps} steps",
        )
