"""A cost on listed pairs, with all others forbidden."""

from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from .._core.arrays import is_traced
from .._core.logdomain import finite_or, log_kernel, map_blocks, safe_log, scale_cost
from .._core.paired import below, is_paired, joined, paired_kernel, raised
from .._core.status import Condition
from .._inputs.arrays import as_array
from .base import AbstractCost, Form, Scalar, Shape, sample_spread
from .kernel import AbstractKernel, AbstractLogKernel

Indices = Int[Array, "entries"]

# Entries of the largest temporary in a product with many vectors.
_BLOCK_ENTRIES = 2**20


class Sparse(AbstractCost):
    """The cost `values[k]` on each pair `(rows[k], cols[k])`. All other pairs are forbidden.

    A product takes one operation per listed pair.

    Args:
        rows: States of the first node, `(entries,)` integers.
        cols: States of the second node, `(entries,)` integers. No pair may be listed twice.
        values: The costs, `(entries,)` or one number for all. `+inf` forbids a listed pair.
        shape: The numbers of states `(n, m)`.

    ```python
    import jaxmot as jm

    cost = jm.Sparse([0, 1, 1], [0, 0, 1], [0.0, 1.0, 0.0], (2, 2))
    solution = jm.transport([0.3, 0.7], [0.6, 0.4], cost, epsilon=0.1)
    ```
    """

    rows: Indices
    cols: Indices
    values: Float[Array, "entries"]
    shape: tuple[int, int] = eqx.field(static=True)

    def __init__(self, rows: Any, cols: Any, values: Any, shape: Sequence[int]):
        sizes = np.asarray(shape)
        if sizes.shape != (2,) or sizes.dtype.kind not in "iu" or sizes.min() < 1:
            raise ValueError(f"Sparse needs a shape of two positive integers, not {shape!r}.")
        self.shape = (int(sizes[0]), int(sizes[1]))
        self.rows, self.cols = _as_indices(rows, "rows"), _as_indices(cols, "cols")
        values = as_array(values, "values of Sparse")
        if self.rows.shape != self.cols.shape or values.shape not in ((), self.rows.shape):
            raise ValueError(
                f"Sparse got rows, cols and values of shapes {self.rows.shape}, {self.cols.shape} "
                f"and {values.shape}. Pass three vectors of one length."
            )
        with jax.ensure_compile_time_eval():
            self.values = jnp.broadcast_to(values, self.rows.shape)

    @property
    def shapes(self) -> tuple[Shape, ...]:
        return self.shape[:1], self.shape[1:]

    def matrix(self, epsilon: Scalar) -> Array:
        forbidden = jnp.full(self.shape, jnp.inf, self.values.dtype)
        return forbidden.at[self.rows, self.cols].set(self.values, unique_indices=True)

    def log_apply(self, values: Array, epsilon: Scalar, transpose: bool) -> Array:
        if is_paired(values):
            return listed_product(self, paired_kernel(self.values, 0, epsilon), values, transpose)
        return listed_product(self, log_kernel(self.values, epsilon), values, transpose)

    def input_conditions(self) -> list[Condition]:
        rows, cols = self.rows, self.cols
        inside = (rows >= 0) & (rows < self.shape[0]) & (cols >= 0) & (cols < self.shape[1])
        order = (jnp if is_traced((rows, cols)) else np).lexsort((cols, rows))
        with jax.ensure_compile_time_eval():
            rows, cols = rows[order], cols[order]
        distinct = (rows[1:] != rows[:-1]) | (cols[1:] != cols[:-1])
        return [
            (inside.all(), f"an index is negative or beyond the shape {self.shape}. Correct it."),
            (distinct.all(), "a pair is listed twice. Keep one entry for each pair."),
            ((self.values > -np.inf).all(), "values contains NaN or -inf. Use finite costs."),
        ]

    @property
    def uses_guide(self) -> bool:
        return True

    def fast_kernel(self, epsilon: Scalar, guide: Array | None = None) -> AbstractLogKernel:
        return listed_kernel(self, log_kernel(self.values, epsilon), guide)

    @property
    def _form(self) -> Form:
        return super()._form._replace(takes_pairs=True)

    def cost_spread(self, epsilon: Scalar) -> Scalar:
        return sample_spread(self.values)

    def cost_ceiling(self, epsilon: Scalar) -> Scalar:
        return finite_or(jnp.max(finite_or(self.values, -jnp.inf)))

    def _scaled(self, factor: Scalar) -> "Sparse":
        return eqx.tree_at(lambda cost: cost.values, self, scale_cost(self.values, factor))


def listed_product(pairs: Sparse, logs: Array, values: Array, transpose: bool) -> Array:
    """`log_apply`, for these logarithms of the kernel on the pairs."""
    targets, sources = (pairs.cols, pairs.rows) if transpose else (pairs.rows, pairs.cols)
    size = pairs.shape[transpose]

    def block(vectors: Array) -> Array:
        terms = vectors.T[sources] + logs[:, None]
        shift = jnp.round(_peaks(joined(terms), targets, size))
        sums = jax.ops.segment_sum(jnp.exp(below(terms, shift[targets])), targets, size)
        return raised(safe_log(sums), shift, terms).T

    return map_blocks(block, values, max(1, _BLOCK_ENTRIES // logs.size))


def listed_kernel(pairs: Sparse, logs: Array, guide: Array | None) -> AbstractLogKernel:
    rough, (rows, cols) = joined(logs), (pairs.rows, pairs.cols)
    level = jnp.ceil if is_paired(logs) else lambda x: x
    row_peaks = level(_peaks(rough if guide is None else rough + guide[cols], rows, pairs.shape[0]))
    col_peaks = level(_peaks(rough - row_peaks[rows], cols, pairs.shape[1]))
    entries = jnp.exp(below(logs, row_peaks[rows] + col_peaks[cols]))
    return _Listed(entries, (rows, cols), (row_peaks, col_peaks))


class _Listed(AbstractKernel):
    """Entries in [0, 1], and the logarithms of a factor on each row and column."""

    entries: Float[Array, "entries"]
    indices: tuple[Indices, Indices]
    peaks: tuple[Float[Array, "n"], Float[Array, "m"]]

    def product(self, vectors: Array, transpose: bool) -> Array:
        targets, sources = self.indices[transpose], self.indices[not transpose]

        def sums(terms: Array) -> Array:
            size = len(self.peaks[transpose])
            return jax.ops.segment_sum(terms, targets, size, mode="promise_in_bounds")

        def block(vectors: Array) -> Array:
            gathered = vectors.T.at[sources].get(mode="promise_in_bounds")
            return sums(gathered * self.entries[:, None]).T

        if len(vectors) == 1:
            return sums(vectors[0].at[sources].get(mode="promise_in_bounds") * self.entries)[None]
        return map_blocks(block, vectors, max(1, _BLOCK_ENTRIES // self.entries.size))

    def log_factors(self, axis: int) -> Array:
        return self.peaks[axis][None]


def _peaks(terms: Array, segments: Indices, count: int) -> Array:
    return finite_or(jax.ops.segment_max(jax.lax.stop_gradient(terms), segments, count))


def _as_indices(value: Any, name: str) -> Indices:
    array = jnp.asarray(value) if is_traced(value) else np.asarray(value)
    if array.ndim != 1 or not array.size or array.dtype.kind not in "iu":
        raise ValueError(
            f"{name} of Sparse has shape {array.shape} and dtype {array.dtype}. "
            "Pass a non-empty vector of integers."
        )
    if array.dtype.itemsize > 4:  # An index that would wrap around stays out of range.
        array = array.astype(np.int64).clip(-1, 2**31 - 1)
    with jax.ensure_compile_time_eval():
        return jnp.asarray(array.astype(np.int32))
