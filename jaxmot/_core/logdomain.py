"""Sums and products of logarithms. `-inf` is an exact zero and never gives a NaN derivative."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array, ArrayLike, Float

from .arrays import any_member, dot
from .fused import Axes, largest, reduced
from .loop import cond
from .paired import below, is_paired, joined, paired, whole_part
from .shared import sharing

# Entries of the largest temporary in a sum that runs block by block.
_BLOCK_ENTRIES = 2**18
# Up to this many terms, a sum in the log domain is as fast as a matrix product.
FEW_TERMS = 2**14


@jax.custom_jvp
def _log(x: Array) -> Array:
    return jnp.log(x)


@_log.defjvp
def _log_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    # Differentiating `t / x` once more would square x, which underflows for tiny sums.
    y = _log(primals[0])
    return y, tangents[0] * jnp.exp(-y)


def safe_log(x: Array) -> Array:
    """`log x`, with `-inf` and a zero derivative at zero."""
    zero = x == 0
    return jnp.where(zero, -jnp.inf, _log(jnp.where(zero, 1, x)))


def finite_or(x: Array, fill: ArrayLike = 0) -> Array:
    """Replace infinities. NaN stays, so that it is never hidden."""
    if is_paired(x):
        return paired(finite_or(x.real, fill), x.imag)
    return jnp.where(jnp.isinf(x), fill, x)


def peak(x: Array, axis: Axes = None) -> Array:
    """A constant shift that makes `exp(x - shift)` at most 1. Reduced axes are kept."""
    top = finite_or(largest(lax.stop_gradient(x), axis))
    return jnp.expand_dims(top, tuple(range(x.ndim)) if axis is None else axis)


@functools.partial(jax.custom_jvp, nondiff_argnums=(1,))
def summed(x: Array, axis: Axes = None) -> Array:
    """`x.sum(axis)` in fewer kernels."""
    return reduced([x], axis=axis)[0]


@summed.defjvp
def _summed_jvp(axis: Axes, primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    return summed(primals[0], axis), tangents[0].sum(axis)


def logsumexp(x: Array, axis: Axes = None) -> Array:
    if is_paired(x):
        top = whole_part(peak(joined(x), axis))
        return paired(safe_log(summed(jnp.exp(below(x, top)), axis)), jnp.squeeze(top, axis))
    if axis in (0, (0,)) and 1 < len(x) <= 8 and x.size >= 2**14:
        # Written out, a sum over a few long rows is one fused pass.
        shift = finite_or(functools.reduce(jnp.maximum, lax.stop_gradient(x)))
        return safe_log(functools.reduce(jnp.add, [jnp.exp(row - shift) for row in x])) + shift
    shift = peak(x, axis)
    return safe_log(summed(jnp.exp(x - shift), axis)) + jnp.squeeze(shift, axis)


def scale_cost(cost: Array, factor: ArrayLike) -> Array:
    """`factor * cost`, where a forbidden entry stays forbidden whatever the factor."""
    forbidden = cost == jnp.inf
    return jnp.where(forbidden, jnp.inf, jnp.where(forbidden, 0, cost) * factor)


def log_kernel(cost: Array, epsilon: Array) -> Array:
    return -scale_cost(cost, 1 / epsilon)


def map_blocks(fn: Callable[[Array], Array], rows: Array, block: int) -> Array:
    """`fn(rows)`, `block` rows at a time. Derivatives recompute a block and do not store it."""
    count = rows.shape[0]
    if count <= block:
        return jax.checkpoint(fn)(rows)
    blocks = -(-count // block)
    padding = [(0, blocks * block - count)] + [(0, 0)] * (rows.ndim - 1)
    padded = jnp.pad(rows, padding, mode="edge").reshape(blocks, block, *rows.shape[1:])
    result = lax.map(jax.checkpoint(fn), padded)
    return result.reshape(blocks * block, *result.shape[2:])[:count]


def log_matmul(
    values: Float[Array, "batch m"], kernel: Float[Array, "n m"]
) -> Float[Array, "batch n"]:
    """`log(exp(values) @ exp(kernel).T)`, with every entry accurate to rounding.

    A shifted matrix product serves unless one of its sums comes close to underflow.
    """
    batch = values.shape[0]
    if batch == 1:
        may_share = kernel.size > FEW_TERMS and not is_paired(values)
        return (_one_or_batch if may_share else _one)(values, kernel)
    if batch * kernel.size <= FEW_TERMS:
        return _term_by_term(values, kernel)

    def accurately() -> Array:
        rows = max(1, _BLOCK_ENTRIES // kernel.size)
        return map_blocks(lambda x: _term_by_term(x, kernel), values, rows)

    if is_paired(values):
        return accurately()

    columns = peak(kernel, 0)
    rows = peak(kernel - columns, 1)
    shift = peak(values + columns, 1)
    sums = dot(jnp.exp(values + columns - shift), jnp.exp(kernel - columns - rows).T)
    small = _is_small(sums, values.shape[1])

    def lost_terms() -> Array:
        support = [(x > -jnp.inf).astype(jnp.float32) for x in (values, kernel)]
        return any_member(small & (support[0] @ support[1].T > 0))

    return cond(
        cond(any_member(small), lost_terms, lambda: jnp.array(False)),
        accurately,
        lambda: safe_log(sums) + shift + rows.T,
    )


def _one(values: Array, kernel: Array) -> Array:
    return logsumexp(values + kernel, 1)[None]


_one_or_batch = sharing(_one, lambda values, kernel: log_matmul(values[:, 0], kernel)[:, None])


@jax.custom_jvp
def _term_by_term(values: Array, kernel: Array) -> Array:
    return logsumexp(values[:, None, :] + kernel[None], 2)


@functools.partial(_term_by_term.defjvp, symbolic_zeros=True)
def _term_by_term_jvp(primals: tuple[Array, Array], tangents: tuple) -> tuple[Array, Array]:
    # As contractions, the derivatives in many directions at once are matrix products.
    terms = primals[0][:, None, :] + primals[1][None]
    weights = jnp.exp(below(terms, whole_part(peak(joined(terms), 2))))
    sums = weights.sum(2, keepdims=True)
    weights /= jnp.where(sums > 0, sums, 1)
    parts = [
        jnp.einsum(f"bnm,{axes}->bn", weights, x.real, precision="highest")
        for axes, x in zip(("bm", "nm"), tangents, strict=True)
        if not isinstance(x, SymbolicZero)
    ]
    moved = functools.reduce(jnp.add, parts)
    return _term_by_term(*primals), paired(moved) if is_paired(terms) else moved


def plan_sum(
    rows: Float[Array, "n"], columns: Float[Array, "m"], kernel: Array, values: Array
) -> Float[Array, ""]:
    """`sum(exp(rows[:, None] + columns + kernel) * values)`."""

    def alone(own: tuple[Array, Array], common: tuple[Array, Array]) -> Array:
        return summed(jnp.exp(own[0][:, None] + own[1][None] + common[0]) * common[1])

    def together(own: tuple[Array, Array], common: tuple[Array, Array]) -> Array:
        (rows, columns), (kernel, values) = own, common

        def part(values: Array) -> Array:
            logs = log_matmul(columns, kernel + safe_log(jnp.maximum(values, 0)))
            return jnp.exp(rows + logs).sum(1)

        blank = jnp.zeros_like(rows[:, 0])
        return part(values) - cond(any_member(values < 0), lambda: part(-values), lambda: blank)

    fn = sharing(alone, together) if kernel.size > FEW_TERMS else alone
    return fn((rows, columns), (kernel, values))


def _is_small(sums: Array, terms: int) -> Array:
    """Whether underflow may have changed a sum of numbers in [0, 1] by more than rounding."""
    info = jnp.finfo(sums.dtype)
    return sums < terms * float(info.tiny / info.eps)


def bounded(sums: Array, floor: ArrayLike, side: ArrayLike) -> Array:
    """Sums whose absolute error is at most `floor`, as a bound or an estimate.

    `side` is +1 for an upper bound, -1 for a lower bound and 0 for a positive estimate.
    """
    moved, is_upper = sums + side * floor, jnp.greater(side, 0)
    # An upper bound below zero shows that `floor` is understated, and not that nothing is reached.
    return jnp.maximum(moved, jnp.where(side == 0, floor, jnp.where(is_upper, -moved, 0)))


def underflow_floor(terms: int, dtype: jnp.dtype) -> float:
    """What a sum of products of numbers in [0, 1] can lose to underflow."""
    return 4 * terms * float(jnp.finfo(dtype).tiny)
