"""Logarithms in two parts, for `precision="extended"`.

A *paired* number is a whole part, whose sums are exact, and a small fine part. It is held as a
complex number, fine + i whole, so that it is added, indexed and stacked like any array. Nothing
multiplies it. `-inf` lies in the fine part, and the whole part has no derivative.

Functions that read a logarithm here also take an ordinary one.
"""

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike


def is_paired(x: Array) -> bool:
    return x.dtype.kind == "c"


def paired(fine: Array, whole: ArrayLike = 0) -> Array:
    return lax.complex(fine, jnp.broadcast_to(jnp.asarray(whole, fine.dtype), fine.shape))


def joined(x: Array) -> Array:
    """As one number, which loses digits unless it is small."""
    return x.real + x.imag if is_paired(x) else x


def below(x: Array, whole: Array) -> Array:
    """`x - whole` as one number."""
    return x.real + (x.imag - whole) if is_paired(x) else x - whole


def raised(fine: Array, whole: Array, like: Array) -> Array:
    """`fine + whole`, which is paired if `like` is."""
    return paired(fine, whole) if is_paired(like) else fine + whole


def whole_part(x: Array) -> Array:
    """The nearest whole number, and 0 for an infinity."""
    x = lax.stop_gradient(joined(x))
    return jnp.where(jnp.isfinite(x), jnp.round(x), 0)


def halves(x: Array) -> tuple[Array, Array]:
    """Two terms with half the digits each, so that their products are exact."""
    high = _truncated(x, np.finfo(x.dtype).nmant // 2 + 1)
    return high, x - high


def power_below(x: Array) -> Array:
    """The largest power of two up to `x > 0`. Unlike `ldexp`, it is exact on any device."""
    return _truncated(x, np.finfo(x.dtype).nmant)


def _truncated(x: Array, count: int) -> Array:
    """With its last `count` bits cleared, and without derivatives."""
    bits = np.dtype(f"uint{8 * x.dtype.itemsize}")
    kept = lax.bitcast_convert_type(lax.stop_gradient(x), bits) & ~bits.type(2**count - 1)
    return lax.bitcast_convert_type(kept, x.dtype)


def scaled_parts(high: Array, low: Array, factor: Array) -> tuple[Array, Array]:
    """The cost `high + low` times a factor. A forbidden entry stays forbidden."""
    forbidden = high == jnp.inf
    (first, second), (lead, rest) = halves(jnp.where(forbidden, 0, high)), halves(factor)
    return jnp.where(forbidden, jnp.inf, first * lead), first * rest + (second + low) * factor


def paired_kernel(high: Array, low: ArrayLike, epsilon: Array) -> Array:
    """`-(high + low) / epsilon`."""
    forbidden = high == jnp.inf
    rest = jnp.where(forbidden, 0, -high)
    whole = whole_part(rest / epsilon)
    for first in halves(whole):
        for second in halves(epsilon):
            rest -= first * second
    # Far beyond the whole numbers that the dtype holds, the rest would not be small.
    is_vast = jnp.abs(whole) > 16 / float(np.finfo(whole.dtype).eps)
    return paired(
        jnp.where(forbidden, -jnp.inf, jnp.where(is_vast, 0, rest - low) / epsilon), whole
    )


def weighted_sum(weights: Array, rows: Array) -> Array:
    """`weights @ rows` for finite paired rows whose whole parts nearly cancel."""
    terms = [x[:, None] * y for x in halves(weights) for y in halves(rows.imag)]
    wholes = [whole_part(x) for x in terms]
    fine = sum((x - y for x, y in zip(terms, wholes, strict=True)), weights[:, None] * rows.real)
    return sum(wholes[1:], wholes[0]).sum(0) + fine.sum(0)
