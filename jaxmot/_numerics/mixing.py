"""The history of Anderson mixing, and its least-squares fit."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from .._core.arrays import constant, dot
from .._core.fused import reduced
from .._core.logdomain import summed
from .._core.loop import while_loop

Vector = Float[Array, "n"]

# With more entries than this, mixing is bound by memory traffic.
LONG = 2**16
# Up to this many terms, a sum of products is as fast as a matrix product, and compiles faster.
_SHORT = 2**11


def narrow_dtype(x: Vector) -> np.dtype:
    """Differences need few digits, so long ones are kept in float32."""
    return np.dtype(np.float32) if x.size > LONG else x.dtype


def squared_norm(x: Vector) -> Float[Array, ""]:
    return dot(x, x) if x.size > _SHORT else summed(x * x)


class History(NamedTuple):
    """An unused row is zero."""

    moves: Float[Array, "memory n"]  # differences of the steps' ends
    changes: Float[Array, "memory n"]  # differences of their weighted residuals
    gram: Float[Array, "memory memory+1"]  # the changes' products with each other and the residual

    @staticmethod
    def blank(memory: int, size: int, dtype: np.dtype) -> "History":
        rows = jnp.zeros((memory, size), dtype)
        return History(rows, rows, jnp.zeros((memory, memory + 1), dtype))

    def recorded(
        self, slot: Int[Array, ""], move: Vector, change: Vector, residual: Vector
    ) -> "History":
        """With new differences in one row. `residual` is the one to be fitted."""
        moves, changes = (
            lax.dynamic_update_index_in_dim(rows, row, slot, 0, allow_negative_indices=False)
            for rows, row in ((self.moves, move), (self.changes, change))
        )
        if changes.size > _SHORT:
            products, overlaps = dot(changes, change), dot(changes, residual)
        else:
            terms = [changes * x[None] for x in (change, residual)]
            products, overlaps = reduced(terms, is_rough=True)
        rows, columns = np.indices(self.gram.shape, np.int32)
        gram = jnp.where(rows == slot, jnp.pad(products, (0, 1))[None], self.gram)
        gram = jnp.where(columns == slot, products[:, None], gram)
        return History(moves, changes, jnp.where(columns == len(gram), overlaps[:, None], gram))

    def step(self, weights: Float[Array, "memory"]) -> Vector:
        moves = self.moves
        return dot(weights, moves) if moves.size > _SHORT else (weights[:, None] * moves).sum(0)


def fit(gram: Float[Array, "memory memory+1"]) -> Float[Array, "memory"]:
    """The regularised least-squares fit of the residual by the changes, from their products.

    Gauss-Jordan elimination is one small kernel, and under `vmap` far faster than LAPACK.
    """
    size, ridge = len(gram), 1e-10 if gram.dtype == np.float64 else 1e-5
    rows, columns = np.indices((size, size + 1), np.int32)
    # Elimination does not mind the rows' scales, so only the ridge has to follow them.
    gram = jnp.where(rows == columns, gram * (1 + ridge), gram)

    def eliminate(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        table, k = carry
        row = lax.dynamic_index_in_dim(table, k, 0, allow_negative_indices=False)
        column = lax.dynamic_index_in_dim(table, k, 1, allow_negative_indices=False)
        pivot = lax.dynamic_slice(table, (k, k), (1, 1), allow_negative_indices=False)
        # A change that rounding cannot tell from the earlier ones is left out.
        row = jnp.where(pivot > 0, row / pivot, 0)
        return jnp.where(rows == k, row, table - column * row), k + 1

    table, _ = while_loop(lambda carry: carry[1] < size, eliminate, (gram, constant(0, np.int32)))
    return table[:, -1]
