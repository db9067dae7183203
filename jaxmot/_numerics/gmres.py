"""Restarted GMRES for systems that are not symmetric, and may be singular."""

from collections.abc import Callable

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

from .._core.arrays import dot, select
from .._core.loop import while_loop
from .cg import LinearSolution, Vector


def gmres(
    matvec: Callable[[Vector], Vector], rhs: Vector, *, rtol: ArrayLike, max_steps: ArrayLike
) -> LinearSolution:
    """Solve until the residual is within `rtol` or stops falling, and return the best iterate."""
    depth = min(rhs.size, 64 if rhs.size <= 2**18 else 16)
    eps = float(jnp.finfo(rhs.dtype).eps)
    size = jnp.max(jnp.abs(rhs), initial=0)
    size = jnp.where(size == 0, 1, size)
    rhs = rhs / size
    first = jnp.linalg.norm(rhs)

    def cycle(state: tuple) -> tuple:
        trial, best, least, steps, _ = state

        # Step 0 takes the trial's residual, so that `matvec` is compiled once.
        def extend(inner: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            basis, columns, k = inner
            image = matvec(jnp.where(k == 0, trial, basis[k - 1]))
            image, column = jnp.where(k == 0, rhs - image, image), jnp.zeros_like(columns[0])
            for _ in range(2):  # The second pass removes what rounding left of the first.
                overlap = dot(basis, image)
                image, column = image - dot(overlap, basis), column + overlap
            norm = jnp.linalg.norm(image)
            basis = basis.at[k].set(jnp.where(norm > 10 * eps, image / norm, 0))
            return basis, columns.at[k].set(column.at[k].set(norm)), k + 1

        def pays(norm: Array) -> Array:
            return (norm > rtol * first) & (norm < 0.999 * least) & (steps < max_steps)

        zeros = [jnp.zeros((depth + 1, n), rhs.dtype) for n in (rhs.size, depth + 1)]
        basis, columns, count = while_loop(
            lambda s: (s[2] == 0) | (pays(s[1][0, 0]) & (s[2] <= depth)),
            extend,
            (zeros[0], zeros[1], jnp.int32(0)),
        )
        norm = columns[0, 0]
        # Dropping tiny singular values keeps the step out of the null space.
        step = dot(norm * jnp.linalg.pinv(columns[1:], rtol=eps**0.7)[0], basis[:-1])
        best = select(norm < least, (trial, norm * basis[0]), best)
        return trial + step, best, jnp.fmin(norm, least), steps + count, pays(norm)

    zeros, infinity = jnp.zeros_like(rhs), jnp.full_like(first, jnp.inf)
    start = zeros, (zeros, rhs), infinity, jnp.int32(0), jnp.array(True)
    _, (best, rest), least, steps, _ = while_loop(lambda state: state[-1], cycle, start)
    return LinearSolution(best * size, least / jnp.where(first == 0, 1, first), steps, rest * size)
