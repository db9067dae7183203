"""A stored cost, cut down to the pairs on which a sharp plan has its mass."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from .._core.logdomain import finite_or, log_kernel, peak
from .._core.loop import fori_loop
from .._core.paired import joined, paired_kernel, scaled_parts
from .._core.status import Condition
from .base import AbstractCost, Scalar, Shape
from .kernel import AbstractLogKernel
from .sparse import Sparse, listed_kernel, listed_product

# The entries that the search first takes as one.
_BLOCK = 16


class Pruned(AbstractCost):
    """Unused places of the list cost `inf`."""

    listed: Sparse
    low: Float[Array, "entries"] | None  # what its values round off, in extended precision

    @property
    def shapes(self) -> tuple[Shape, ...]:
        return self.listed.shapes

    def matrix(self, epsilon: Scalar) -> Array:
        x = self.listed
        return jnp.full(x.shape, jnp.inf, x.values.dtype).at[x.rows, x.cols].min(x.values)

    def _logs(self, epsilon: Scalar) -> Array:
        values = self.listed.values
        if self.low is None:
            return log_kernel(values, epsilon)
        return paired_kernel(values, self.low, epsilon)

    def log_apply(self, values: Array, epsilon: Scalar, transpose: bool) -> Array:
        logs = self._logs(epsilon)
        logs = logs if values.dtype == logs.dtype else joined(logs)
        return listed_product(self.listed, logs, values, transpose)

    @property
    def uses_guide(self) -> bool:
        return True

    def fast_kernel(self, epsilon: Scalar, guide: Array | None = None) -> AbstractLogKernel:
        return listed_kernel(self.listed, self._logs(epsilon), guide)

    def input_conditions(self) -> list[Condition]:
        return []

    def cost_ceiling(self, epsilon: Scalar) -> Scalar:
        return self.listed.cost_ceiling(epsilon)

    def _scaled(self, factor: Scalar) -> "Pruned":
        if self.low is None:
            return Pruned(self.listed._scaled(factor), None)
        high, low = scaled_parts(self.listed.values, self.low, factor)
        return Pruned(eqx.tree_at(lambda x: x.values, self.listed, high), low)


def _largest(scores: Float[Array, "n"], count: int) -> tuple[Int[Array, "count"], Array, Scalar]:
    """Up to `count` scores of at most 0, which are real ones, and how far down all are included."""

    def halve(_: Array, ends: Array) -> Array:
        middle = jnp.sqrt(ends[0] * ends[1])
        return ends.at[((scores > -middle).sum() > count).astype(np.int32)].set(middle)

    depth = fori_loop(0, 14, halve, jnp.array([1e-3, 1e12], scores.dtype))[0]
    (chosen,) = jnp.nonzero(scores > -depth, size=count, fill_value=-1)
    return jnp.maximum(chosen, 0).astype(np.int32), chosen >= 0, depth


def pruned(
    cost: AbstractCost, inputs: tuple[Array, Array], epsilon: Scalar, kept: int, in_parts: bool
) -> tuple[Pruned, Scalar]:
    """From the log-messages on its nodes. Also how far below the largest the dropped pairs lie."""
    high, low = cost._parts(epsilon) if in_parts else (cost.matrix(epsilon), None)
    logs = inputs[0][:, None] + inputs[1][None] + log_kernel(high, epsilon)
    scores = (logs - jnp.minimum(peak(logs, 1), peak(logs, 0))).astype(np.float32).ravel()
    blocks = jnp.pad(scores, (0, -scores.size % _BLOCK), constant_values=-jnp.inf).reshape(
        -1, _BLOCK
    )
    count = kept * sum(high.shape)
    chosen, is_real, _ = _largest(blocks.max(1), count)
    within, is_real, depth = _largest(
        jnp.where(is_real[:, None], blocks[chosen], -jnp.inf).ravel(), count
    )
    rows, cols = jnp.divmod(chosen[within // _BLOCK] * _BLOCK + within % _BLOCK, high.shape[1])
    values = jnp.where(is_real, high[rows, cols], jnp.inf)
    listed = Sparse(rows, cols, values, high.shape)
    return Pruned(listed, None if low is None else finite_or(low[rows, cols])), depth
