"""Gauss-Jordan elimination with row pivoting, a few columns at a time, for many small systems.

On a CPU, LAPACK spreads even a 32 x 32 solve over threads that spin while they wait. Beside any
other work that is a hundred times slower. Here it sees only thin panels, which it keeps on one.
"""

import functools
import math

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from .._core.arrays import dot
from .._core.loop import scan

_WIDTH = 24


def solve(matrix: Float[Array, "n n"], rhs: Float[Array, "n k"]) -> Float[Array, "n k"]:
    size = len(matrix)
    width = math.ceil(size / math.ceil(size / _WIDTH))
    extra, identity = -size % width, np.eye(width, dtype=matrix.dtype)
    added = np.diag(np.arange(size + extra) >= size).astype(matrix.dtype)
    parts = jnp.pad(matrix, (0, extra)) + added, jnp.pad(rhs, [(0, extra), (0, 0)])

    def eliminate(carry: tuple[Array, Array], start: Array) -> tuple[tuple[Array, Array], Array]:
        table, is_used = carry
        panel = lax.dynamic_slice_in_dim(table, start, width, 1, allow_negative_indices=False)
        factors, _, order = lax.linalg.lu(jnp.where(is_used[:, None], 0, panel))
        pivots = order[:width]
        substitute = functools.partial(lax.linalg.triangular_solve, factors[:width], left_side=True)
        inverse = substitute(substitute(identity, lower=True, unit_diagonal=True))
        chosen = pivots[None] == np.arange(len(table), dtype=np.int32)[:, None]
        is_pivot = chosen.any(1)
        # Every row loses its part in the panel, and the pivots' rows become the solved ones.
        weights = jnp.where(is_pivot[:, None], -chosen.astype(table.dtype), panel)
        table = jnp.where(is_pivot[:, None], 0, table) - dot(weights, dot(inverse, table[pivots]))
        return (table, is_used | is_pivot), pivots

    first = jnp.concatenate(parts, 1), jnp.zeros(size + extra, bool)
    (table, _), pivots = scan(eliminate, first, np.arange(0, size + extra, width, dtype=np.int32))
    return table[pivots.ravel()[:size], size + extra :]
