"""The four-species game of Ringh et al., beside dense products and beside plain sweeps."""

import warnings
from collections.abc import Iterator
from functools import partial

import numpy as np

import jaxmot as jm
from examples.species_game import centres, distance, game

from .harness import Row, Timing, measure, once, peak_gigabytes, workload

SIDE, TIMES, SPECIES = 100, 40, 4
PLAIN = jm.Sinkhorn(acceleration=None)


def walls(side: int, times: int, t: int) -> np.ndarray:
    """A wall from north to south with two gates, and a disc that crosses from north to south."""
    x, y = centres(side)[:, None], centres(side)[None]
    wall = (abs(x - 1.5) < 0.15) & (abs(abs(y - 1.5) - 0.9) > 0.2)
    return wall | (distance(side, 2.2, 2.7 - 2.4 * t / (times - 1)) < 0.3)


def problem_of(mass: float, **layout) -> tuple[jm.Problem, float]:
    """The game's problem, and the time of a first call that compiles and takes no step."""
    seconds, result = once(lambda: game(mass, SIDE, TIMES, tol=0, max_steps=0, **layout))
    return result.solution.problem, seconds


def per_sweep(problem: jm.Problem, solver: jm.Sinkhorn) -> Timing:
    """The difference of two step limits leaves out what a solve does only once."""
    short, long = (
        measure(lambda steps=steps: jm.solve(problem, solver, tol=0, max_steps=steps))
        for steps in (3, 19)
    )
    sweeps = int(long.result.steps - short.result.steps)
    return Timing((long.seconds - short.seconds) / sweeps, short.compile_seconds, long.result)


def dense_products() -> float:
    """One sweep of Algorithm 4.1 multiplies all species with the stored kernel twice per step."""
    x = centres(SIDE)
    factor = np.exp(-((x[:, None] - x[None]) ** 2) / 1e-2)
    # Subnormal numbers are slow, and would be unfair to the dense products.
    factor[factor < 1e-100] = 0
    kernel = np.kron(factor, factor)
    vectors = np.random.default_rng(0).uniform(size=(SPECIES, SIDE**2))
    return 2 * (TIMES - 1) * measure(lambda: vectors @ kernel, compiles=False).seconds


@workload(11)
def sweep() -> Iterator[Row]:
    timings = {}
    for name, layout in (("a moving disc", {}), ("a wall with gates", {"obstacle": walls})):
        problem, compiling = problem_of(1.0, **layout)
        timings[name] = measure(partial(jm.solve, problem)), compiling
    gigabytes = peak_gigabytes()  # before the dense kernel exists
    dense = dense_products()
    for name, (timing, compiling) in timings.items():
        steps = int(timing.result.steps)
        yield Row(
            f"Game of 4 species, 100 x 100 cells, 40 times, {name}, per step",
            Timing(timing.seconds / steps, compiling + timing.compile_seconds, None),
            "78 dense products",
            dense,
            target=40,
            holds=bool(timing.result.converged) and gigabytes < 2,
            note=(
                f"the whole solve takes {steps} steps and {timing.seconds:.3g} s; "
                f"{gigabytes:.2f} GB for the process"
            ),
        )


@workload(12)
def stiff() -> Iterator[Row]:
    target = 5
    problem, compiling = problem_of(1000.0)
    seconds, solution = once(lambda: jm.solve(problem))
    # Plain sweeps may need hours, so they stop somewhat beyond the time that meets the target.
    pace = per_sweep(problem, PLAIN).seconds
    while True:
        limit = int(1.1 * target * seconds / pace) + 1
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", RuntimeWarning)
            plain_seconds, plain = once(lambda n=limit: jm.solve(problem, PLAIN, max_steps=n))
        if plain.status != int(jm.Status.MAX_STEPS) or plain_seconds >= target * seconds:
            break
        pace = plain_seconds / limit
    outcome = "converge" if plain.converged else "are stopped, so the ratio is a lower bound"
    yield Row(
        "The same game with 1,000 times the mass",
        Timing(seconds, compiling, solution),
        "plain sweeps",
        plain_seconds,
        target=target,
        holds=bool(solution.converged),
        note=(
            f"one run; {solution.steps} steps to an error of {solution.error:.0e}; after "
            f"{plain.steps} plain sweeps, at {plain.error:.0e}, those {outcome}"
        ),
    )
