"""Linear systems of a dense bipartite graph with non-negative weights.

The unknowns are one value per row and one per column, joined in one vector `(u, v)`. The system
asks that the row and column sums of `weights * (u[:, None] + v)` equal the right-hand side.
Eliminating the longer side leaves a graph Laplacian on the shorter one.
"""

from collections.abc import Callable

import jax.numpy as jnp
from jax import lax
from jax.scipy.linalg import cho_solve
from jaxtyping import Array, ArrayLike, Float

from .._core.arrays import dot
from .._core.loop import while_loop
from .._numerics.cg import LinearSolution, conjugate_gradients

Matrix = Float[Array, "n m"]
Vector = Float[Array, "n+m"]


def sums(matrix: Matrix) -> Vector:
    """The row sums, followed by the column sums."""
    rows, columns = (jnp.ones(size, matrix.dtype) for size in matrix.shape)
    return jnp.concatenate([dot(matrix, columns), dot(rows, matrix)])


def outer_sum(values: Vector, rows: int) -> Matrix:
    return values[:rows, None] + values[None, rows:]


def _inverse(x: Array) -> Array:
    return jnp.where(x > 0, 1 / jnp.where(x > 0, x, 1), 0)


class _Elimination:
    """The block LDU factorisation that removes the longer side."""

    def __init__(self, weights: Matrix):
        self.weights, self.rows = weights, weights.shape[0]
        self.tall = weights.shape[0] >= weights.shape[1]
        long, self.degrees = self.split(sums(weights))
        self.inverse = _inverse(long)

    def split(self, values: Vector) -> tuple[Array, Array]:
        u, v = values[: self.rows], values[self.rows :]
        return (u, v) if self.tall else (v, u)

    def to_long(self, short: Array) -> Array:
        return dot(self.weights, short) if self.tall else dot(short, self.weights)

    def to_short(self, long: Array) -> Array:
        return dot(long, self.weights) if self.tall else dot(self.weights, long)

    def reduce(self, rhs: Vector) -> Array:
        long, short = self.split(rhs)
        return short - self.to_short(self.inverse * long)

    def expand(self, rhs: Vector, short: Array) -> Vector:
        long = self.inverse * (self.split(rhs)[0] - self.to_long(short))
        return jnp.concatenate([long, short] if self.tall else [short, long])

    def links(self) -> Array:
        """The weights between the nodes of the shorter side that the elimination leaves."""
        tall = self.weights if self.tall else self.weights.T
        half = tall * jnp.sqrt(self.inverse)[:, None]
        return jnp.where(jnp.eye(half.shape[1], dtype=bool), 0, dot(half.T, half))


def factorise(weights: Matrix, damping: float) -> Callable[[Vector], Vector]:
    """A direct solver. `damping`, relative to the degrees, holds back the weakest directions."""
    system = _Elimination(weights)
    links = system.links()
    # The diagonal as a sum of links has none of the cancellation of a Schur complement.
    diagonal = links.sum(1) + damping * system.degrees
    scale = jnp.sqrt(_inverse(diagonal))
    scaled = links * scale[:, None] * scale[None]
    identity = jnp.eye(len(scale), dtype=weights.dtype)

    def attempt(state: tuple[Array, Array]) -> tuple[Array, Array]:
        shift = state[1]
        factor = lax.linalg.cholesky((1 + shift) * identity - scaled, symmetrize_input=False)
        return factor, 8 * shift

    def failed(state: tuple[Array, Array]) -> Array:
        return ~(state[0][-1, -1] > 0) & (state[1] < 1e-2)

    shift = jnp.asarray(2 * jnp.finfo(weights.dtype).eps, weights.dtype)
    factor, _ = while_loop(failed, attempt, (jnp.zeros_like(scaled), shift))
    return lambda rhs: system.expand(
        rhs, scale * cho_solve((factor, True), scale * system.reduce(rhs))
    )


def accurate_solver(weights: Matrix) -> Callable[[Vector], Vector]:
    """A direct solver that conjugate gradients correct in the directions that rounding blurs."""
    rows, degrees = weights.shape[0], sums(weights)
    direct = factorise(weights, 0.0)
    # Adding this vector changes no `u + v`. It is kept out of the iteration.
    null = jnp.where(jnp.arange(len(degrees)) < rows, 1, -1).astype(weights.dtype)
    share = null * degrees * _inverse(degrees.sum())

    def precondition(residual: Vector) -> Vector:
        values = direct(residual - share * dot(null, residual))
        return values - null * dot(share, values)

    def matvec(values: Vector) -> Vector:
        return sums(weights * outer_sum(values, rows))

    return lambda rhs: (
        conjugate_gradients(matvec, rhs, precondition, rtol=1e-3, max_steps=200).value
    )


def solve_iteratively(
    weights: Matrix, rhs: Vector, *, rtol: ArrayLike, max_steps: ArrayLike
) -> LinearSolution:
    """Conjugate gradients, preconditioned by the LDU factorisation with diagonal blocks."""
    system = _Elimination(weights)
    inverse = _inverse(system.degrees)
    solution = conjugate_gradients(
        lambda v: system.degrees * v - system.to_short(system.inverse * system.to_long(v)),
        system.reduce(rhs),
        lambda r: inverse * r,
        rtol=rtol,
        max_steps=max_steps,
    )
    return solution._replace(value=system.expand(rhs, solution.value))
