"""The least-squares fit behind Anderson mixing."""

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from .._core.arrays import constant
from .._core.loop import while_loop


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

    return while_loop(lambda carry: carry[1] < size, eliminate, (gram, constant(0, np.int32)))[0][
        :, -1
    ]
