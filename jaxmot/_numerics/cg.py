"""Preconditioned conjugate gradients for systems that may be singular."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int

from .._core.arrays import dot, select
from .._core.loop import while_loop

Vector = Float[Array, "n"]


class LinearSolution(NamedTuple):
    value: Vector
    residual: Float[Array, ""]  # relative to the right-hand side, in the preconditioner's norm
    steps: Int[Array, ""]
    rest: Vector  # what the value leaves of the right-hand side


def conjugate_gradients(
    matvec: Callable[[Vector], Vector],
    rhs: Vector,
    precondition: Callable[[Vector], Vector],
    *,
    rtol: ArrayLike,
    max_steps: ArrayLike,
    report: Callable[[Array], None] = lambda step: None,
    descends: bool = False,
) -> LinearSolution:
    """Solve a symmetric positive semidefinite system, and return the best iterate.

    Rounding leaves a little of the right-hand side in the null space. Once the rest is solved
    the iterates run away along it, so the iteration stops when the residual has grown far
    beyond its least value.

    A search that `descends` gets the last iterate instead. That has the least energy, though on a
    hard system its residual stays above the first for hundreds of steps.
    """
    # With a unit right-hand side, no inner product overflows or underflows.
    tiny = float(np.finfo(rhs.dtype).tiny)
    size = jnp.max(jnp.abs(rhs), initial=tiny)
    rhs = rhs / size
    direction = precondition(rhs)
    first = dot(rhs, direction)
    zeros = jnp.zeros_like(rhs)

    def unfinished(state: tuple) -> Array:
        *_, norm, _, least, step = state
        return (least > rtol * rtol * first) & (norm < 1e8 * least) & (step < max_steps)

    def iterate(state: tuple) -> tuple:
        x, residual, direction, norm, best, least, step = state
        report(step + 1)
        image = matvec(direction)
        curvature = dot(direction, image)
        is_curved = curvature > 0
        length = jnp.where(is_curved, norm / curvature, 0)
        x, residual = x + length * direction, residual - length * image
        scaled = precondition(residual)
        new = jnp.where(is_curved, dot(residual, scaled), jnp.inf)
        best, least = select(new < least, ((x, residual), new), (best, least))
        return x, residual, scaled + (new / norm) * direction, new, best, least, step + 1

    start = (zeros, rhs, direction, first, (zeros, rhs), first, jnp.int32(0))
    x, left, _, norm, (best, rest), least, steps = while_loop(unfinished, iterate, start)
    if descends:
        best, rest, least = select(norm < 1e8 * least, (x, left, norm), (best, rest, least))
    residual = jnp.sqrt(least / (first + tiny))
    return LinearSolution(best * size, residual, steps, rest * size)


def checked(solution: LinearSolution, accept: ArrayLike) -> Vector:
    """The solution, or NaN if its residual is too large to pass for a derivative."""
    return jnp.where(solution.residual <= accept, solution.value, jnp.nan)
