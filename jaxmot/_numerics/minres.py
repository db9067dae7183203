"""The minimal residual method, for symmetric systems that are not definite.

Debiased barycenters have those, on whole grids. This keeps a few vectors and never restarts, where
`gmres.py`, which serves systems that are not symmetric, keeps 64.
"""

from collections.abc import Callable

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

from .._core.arrays import dot
from .._core.loop import while_loop
from .cg import LinearSolution, Vector


def minimal_residuals(
    matvec: Callable[[Vector], Vector],
    rhs: Vector,
    precondition: Callable[[Vector], Vector],
    *,
    rtol: ArrayLike,
    max_steps: ArrayLike,
) -> LinearSolution:
    """Lanczos with Givens rotations. The preconditioner is positive semidefinite."""

    def normalised(vector: Vector) -> tuple[Vector, Vector, Array]:
        scaled = precondition(vector)
        norm = jnp.sqrt(dot(vector, scaled))
        factor = jnp.where(norm > 0, 1 / norm, 0)
        return vector * factor, scaled * factor, norm

    def iterate(state: tuple) -> tuple:
        x, residual, step, (older, basis, scaled, link), directions, rotations = state
        image = matvec(scaled)
        diagonal = dot(scaled, image)
        new_basis, new_scaled, new_link = normalised(image - diagonal * basis - link * older)

        (cos0, sin0), (cos1, sin1) = rotations
        near = cos1 * cos0 * link + sin1 * diagonal
        pivot = cos1 * diagonal - sin1 * cos0 * link
        length = jnp.hypot(pivot, new_link)
        cos, sin = pivot / length, new_link / length
        direction = (scaled - near * directions[1] - sin0 * link * directions[0]) / length
        return (
            x + cos * residual * direction,
            -sin * residual,
            step + 1,
            (basis, new_basis, new_scaled, new_link),
            (directions[1], direction),
            (rotations[1], (cos, sin)),
        )

    size = jnp.max(jnp.abs(rhs), initial=0)
    size = jnp.where(size == 0, 1, size)
    basis, scaled, first = normalised(rhs / size)
    zeros, zero = jnp.zeros_like(rhs), jnp.zeros_like(first)
    rotations = ((zero + 1, zero), (zero + 1, zero))
    start = (zeros, first, jnp.int32(0), (zeros, basis, scaled, zero), (zeros, zeros), rotations)
    x, _, steps, *_ = while_loop(
        lambda s: (jnp.abs(s[1]) > rtol * first) & (s[2] < max_steps), iterate, start
    )
    # The recurrence's own residual drifts from the true one, so it is measured.
    rest = rhs / size - matvec(x)
    residual = normalised(rest)[2] / jnp.where(first == 0, 1, first)
    return LinearSolution(x * size, residual, steps, rest * size)
