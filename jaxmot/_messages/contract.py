"""The arithmetic of one instruction."""

import math
from collections.abc import Callable, Sequence

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from .._core.arrays import total
from .._core.logdomain import logsumexp, map_blocks, peak
from .._core.paired import below, joined
from .._costs.base import AbstractCost, Scalar, log_slices, log_table
from .._graph.instructions import Axes, Contract, Draw

# A cost's log-product with a batch of vectors, transposed or not.
Multiply = Callable[[Array, bool], Array]


def spread(table: Array, axes: Axes, sizes: Sequence[int]) -> Array:
    """Give a table all axes, in order, with length 1 where it is constant."""
    table = table.reshape([sizes[axis] for axis in axes]).transpose(np.argsort(axes).tolist())
    return table.reshape([size if axis in axes else 1 for axis, size in enumerate(sizes)])


def vectors(kind: Contract, operands: Sequence[Array], dtype: np.dtype) -> tuple[Array, Axes]:
    """What an operator multiplies, and the shape of the axes that form its batch."""
    # The axes are: the cost's leading node if any, the batch, the summed node, the other one.
    sizes, lead = kind.sizes, len(kind.cost_axes) - 2
    pairs = zip(operands, kind.tables, strict=True)
    tables = [spread(x, axes, sizes) for x, axes in pairs if kind.summed in axes]
    values = total(tables or [jnp.zeros([1] * len(sizes), dtype)])[..., 0]
    batch = (*sizes[:lead], *values.shape[lead:-1])
    values = jnp.broadcast_to(values, (*batch, sizes[-2]))
    return values.reshape(*sizes[:lead], -1, sizes[-2]), batch


def contract(
    kind: Contract,
    operands: Sequence[Array],
    epsilon: Scalar,
    cost: AbstractCost | None,
    multiply: Multiply,
    dtype: np.dtype,
) -> Float[Array, "size"]:
    sizes = list(kind.sizes)
    tables = [(spread(x, axes, sizes), axes) for x, axes in zip(operands, kind.tables, strict=True)]
    blank = jnp.zeros([1] * len(sizes), dtype)
    if cost is not None and kind.summed is None:
        kernel = log_table(cost, epsilon)
        tables.append((spread(kernel, kind.cost_axes, sizes), kind.cost_axes))
    elif cost is not None:
        values, batch = vectors(kind, operands, dtype)
        product = multiply(values, kind.is_transposed)
        tables = [(x, axes) for x, axes in tables if kind.summed not in axes]
        tables.append((product.reshape(*batch, 1, sizes[-1]), ()))
        sizes[-2] = 1

    table = total([x for x, _ in tables] or [blank])
    dropped = [axis for axis in range(len(sizes)) if axis not in kind.keep]
    varying = tuple(axis for axis in dropped if table.shape[axis] > 1)
    if varying:
        table = jnp.expand_dims(logsumexp(table, varying), varying)
    if (repeats := math.prod(sizes[axis] for axis in dropped if axis not in varying)) > 1:
        table += math.log(repeats)
    table = table.transpose([*kind.keep, *dropped])
    return jnp.broadcast_to(table, [sizes[axis] for axis in kind.keep] + [1] * len(dropped)).ravel()


def draw(
    kind: Draw,
    operands: Sequence[Array],
    epsilon: Scalar,
    cost: AbstractCost | None,
    dtype: np.dtype,
) -> Int[Array, "samples"]:
    """Invert the conditional distribution of axis 0 at 30-bit random integers."""
    tables, samples = operands[: len(kind.tables)], operands[len(kind.tables) :]
    size = kind.sizes[0]

    def block(samples: Array) -> Array:
        logits = jnp.zeros((len(samples), size), dtype)
        for table, axes in zip(tables, kind.tables, strict=True):
            table = jnp.moveaxis(table.reshape([kind.sizes[a] for a in axes]), axes.index(0), -1)
            logits += table[tuple(samples[:, axis] for axis in axes if axis)].reshape(-1, size)
        if cost is not None:
            states = tuple(samples[:, axis] for axis in kind.cost_axes if axis)
            logits += log_slices(cost, states, kind.cost_axes.index(0), epsilon)
        weights = jnp.exp(below(logits, jnp.round(peak(joined(logits), 1))))
        cumulative = jnp.cumsum(weights, 1)
        level = (samples[:, :1].astype(epsilon.dtype) + 0.5) * 2.0**-30 * cumulative[:, -1:]
        # The last state with mass that starts below the level, so that rounding picks no empty one.
        chosen = (weights > 0) & (cumulative - weights <= level)
        return jnp.where(chosen, jnp.arange(size, dtype=jnp.int32)[None], 0).max(1)

    return map_blocks(block, jnp.stack(samples, 1), max(1, 2**22 // size))
