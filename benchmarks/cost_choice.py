"""The tables of docs/costs.md: `python -m benchmarks.cost_choice [crossovers] [errors]`."""

import functools
import sys

import jax
import jax.numpy as jnp
import numpy as np

import jaxmot as jm
from jaxmot._costs.dense import Dense

from .harness import measure

SETTINGS = [(1, 0.1), (1, 1e-4), (2, 0.1), (2, 5e-3), (2, 1e-4), (3, 0.1), (3, 5e-3)]
SIZES = [250 * 2**k for k in range(10)]
LARGEST_DENSE, MANY = 8000, 100_000


def show(*cells: object) -> None:
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def product_seconds(cost: jm.AbstractCost, epsilon: float) -> float:
    """One product as the iteration makes it, with what is prepared once per solve left out."""
    kernel = jax.jit(lambda cost: cost.fast_kernel(jnp.asarray(epsilon, float)))(cost)
    values = jnp.asarray(np.random.default_rng(1).normal(size=(1, *cost.shapes[1])))
    product = jax.jit(lambda kernel, values: kernel.log_apply(values, False, jnp.zeros(())))
    return measure(lambda: product(kernel, values)).seconds


@functools.cache
def dense_seconds(count: int) -> float:
    if count > LARGEST_DENSE:
        return dense_seconds(LARGEST_DENSE) * (count / LARGEST_DENSE) ** 2
    return product_seconds(Dense(jnp.zeros((count, count))), 1.0)


def against_dense(build, dimension: int, epsilon: float) -> list[str]:
    """The size from which a cost is 1.5 times as fast as an array, and its time for many points."""

    def seconds(count: int) -> float:
        x, y = np.random.default_rng(0).random((2, count, dimension))
        return product_seconds(build(x, y), epsilon)

    many = seconds(MANY)
    # No size can win where even the time per point at many points would lose.
    sizes = [count for count in SIZES if 1.5 * many * count / MANY < dense_seconds(count)]
    first = next((count for count in sizes if 1.5 * seconds(count) < dense_seconds(count)), None)
    return [f"{first:,}" if first else f"over {SIZES[-1]:,}", f"{1000 * many:,.0f} ms"]


def crossovers(settings: list[tuple[int, float]] = SETTINGS) -> None:
    show("Dimension", "epsilon", "FastGauss from", "at 100,000", "modes", "NFFT from", "at 100,000")
    for dimension, epsilon in settings:
        corners = np.array([[0.0], [1.0]]).repeat(dimension, 1)
        modes = jm.NFFT.modes_for(corners, corners, epsilon=epsilon, tol=1e-10)
        gauss = functools.partial(jm.FastGauss, min_epsilon=epsilon)
        fourier = functools.partial(jm.NFFT, modes=modes)
        cells = [against_dense(build, dimension, epsilon) for build in (gauss, fourier)]
        show(dimension, f"{epsilon:g}", *cells[0], modes, *cells[1])
    show("An array", "", "", f"{1000 * dense_seconds(MANY):,.0f} ms", "", "", "")


def errors() -> None:
    """The largest error in 16 columns of NFFT's kernel, for 1,000 points in the unit square."""
    x = np.random.default_rng(0).random((1000, 2))
    columns = np.where(np.eye(16, 1000) > 0, 0, -np.inf)
    squares = ((x[:16, None] - x[None]) ** 2).sum(2)
    kernel = jax.jit(lambda cost, epsilon: jnp.exp(cost.log_apply(columns, epsilon, False)))
    epsilons = np.array([1, 0.1, 0.02, 5e-3, 1e-3])
    show("modes", *(f"{epsilon:g}" for epsilon in epsilons))
    for modes in (16, 32, 48, 64, 96, 128, 192, 256):
        cost = jm.NFFT(x, x, modes=modes)
        gaps = (np.abs(kernel(cost, e) - np.exp(-squares / e)).max() for e in epsilons)
        show(modes, *(f"{gap:.0e}" for gap in gaps))


if __name__ == "__main__":
    for name in sys.argv[1:] or ["crossovers", "errors"]:
        {"crossovers": crossovers, "errors": errors}[name]()
