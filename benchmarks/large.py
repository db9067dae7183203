"""Clouds without a matrix, fine grids, and float32 at a tiny epsilon."""

import statistics
from collections.abc import Iterator
from functools import partial

import jax
import numpy as np

import jaxmot as jm

from .data import clusters, photographs
from .first_calls import RELEASE
from .harness import (
    FIRST_RELEASE,
    TOLERANCES,
    Row,
    Timing,
    in_new_process,
    measure,
    once,
    peak_gigabytes,
    workload,
)
from .peers import marginal_error
from .transport import two_clouds

TOL = TOLERANCES["float32"]


def unstored(x, y, epsilon):
    return jm.transport(
        1 / len(x), 1 / len(y), jm.PointCloud(x, y, block_size=256), epsilon=epsilon
    )


def sampled_error(solution: jm.Solution, x: np.ndarray, y: np.ndarray, epsilon: float) -> float:
    """The mean relative error of 200 rows and of 200 columns, from the potentials in float64."""
    potentials, errors = [np.asarray(f, float) for f in solution.potentials.values()], []
    for (near, far), (own, other) in (((x, y), potentials), ((y, x), potentials[::-1])):
        far = far.astype(float)
        for k in range(200):
            costs = ((far - near[k]) ** 2).sum(1)
            errors.append(abs(np.exp((own[k] + other - costs) / epsilon).sum() * len(near) - 1))
    return max(statistics.mean(errors[:200]), statistics.mean(errors[200:]))


@workload(21)
def cells() -> Iterator[Row]:
    arguments = clusters(10_000)
    timing = measure(partial(jax.jit(unstored), *jax.device_put(arguments)))
    error = sampled_error(timing.result, *arguments)
    yield Row(
        "10,000 points in 30 dimensions without a matrix, float32",
        timing,
        f"{RELEASE} with the matrix stored",
        in_new_process("stored cloud", FIRST_RELEASE),
        1.5,
        at_most=True,
        holds=bool(timing.result.converged) and error < 1.2 * TOL,
        note=f"{timing.result.steps} passes; sampled error {error:.0e}",
    )


@workload(22)
def many_cells() -> Iterator[Row]:
    def value(*arguments):
        solution = unstored(*arguments)
        return solution.objective, solution

    arguments = clusters(100_000)
    compiling, run = once(
        lambda: jax.jit(jax.grad(value, has_aux=True)).lower(*arguments).compile()
    )
    seconds, (gradient, solution) = once(partial(run, *arguments))
    gigabytes, error = peak_gigabytes(), sampled_error(solution, *arguments)
    yield Row(
        "100,000 points in 30 dimensions, with the gradient, float32",
        Timing(seconds, compiling, None),
        holds=bool(solution.converged) and np.isfinite(gradient).all() and gigabytes < 2,
        note=f"one run; {solution.steps} passes; sampled error {error:.0e}; {gigabytes:.2f} GB",
    )


def on_grid(a, b, **options):
    axis = np.arange(len(a), dtype=a.dtype)
    solution = jm.transport(a, b, jm.Grid([axis, axis]), epsilon=4.0, **options)
    errors = [abs(solution.marginal(k) - mass).sum() for k, mass in enumerate((a, b))]
    return solution.converged, solution.steps, jax.numpy.maximum(*errors)


@workload(23)
def fine_grids() -> Iterator[Row]:
    small, large = (measure(partial(jax.jit(on_grid), *photographs(side))) for side in (256, 512))
    for label, timing, beside in (
        ("256 x 256", small, (RELEASE, in_new_process("photographs", FIRST_RELEASE), 10)),
        ("512 x 512", large, ("256 x 256", small.seconds, 8, True)),
    ):
        converged, steps, _ = timing.result
        label = f"Two photographs of {label} cells at a blur of two cells"
        yield Row(label, timing, *beside, holds=bool(converged), note=f"{steps} steps")


@workload(24)
def extended() -> Iterator[Row]:
    @jax.jit
    def run(mass, cost, epsilon):
        solution = jm.transport(mass, mass, cost, epsilon=epsilon, precision="extended")
        return solution.converged, solution.steps, solution.marginal(0, 1)

    def row(label: str, timing: Timing, error: float) -> Row:
        converged, steps, _ = timing.result
        note = f"{steps} steps; error {error:.1e}"
        return Row(f"{label}, extended float32", timing, holds=bool(converged), note=note)

    mass, cost = two_clouds(1000, "float32")
    for share in (1e-4, 1e-5):
        timing = measure(
            partial(run, *jax.device_put((mass, cost, np.float32(share * cost.mean()))))
        )
        yield row(
            f"Two marginals, epsilon {share:g}",
            timing,
            marginal_error(timing.result[2], mass, mass),
        )
    images = [x.astype(np.float32) for x in photographs(256)]
    timing = measure(partial(jax.jit(partial(on_grid, precision="extended")), *images))
    yield row("Two photographs of 256 x 256 cells", timing, float(timing.result[2]))
