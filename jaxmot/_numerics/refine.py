"""Makes a linear solve accurate in every entry, however the entries differ in scale.

A Krylov method stops by one norm, which a few entries can dominate. That happens where a loss
weighs an entry of tiny mass. So each further round solves for the residual of only those entries
that are still off.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike

from .._core.arrays import constant
from .._core.loop import while_loop
from .cg import LinearSolution, Vector

# One entry's residual may exceed the relative norm of them all by this factor.
SLACK = 30
# What a round counts besides its steps, so that rounds which gain nothing soon end.
_TOLL = 8


class _Round(NamedTuple):
    value: Vector
    rest: Vector
    excess: Vector  # each entry's residual over its scale
    worst: Array
    norm: Array  # the method's own measure of the residual
    left: Array  # steps


def refined(
    solve: Callable[..., LinearSolution],
    rhs: Vector,
    diagonal: ArrayLike,
    floor: ArrayLike,
    *,
    rtol: Array,
    max_steps: Array,
) -> LinearSolution:
    """Solve until each residual is small beside `abs(rhs) + diagonal * abs(x) + floor`.

    `solve(rhs, rtol=, max_steps=)` is the Krylov method. The floor must be positive, and should
    exceed what underflow leaves of a residual. A huge `x` makes this test weak, so the `residual`
    is the larger of the largest such ratio and the method's own.
    """
    goal, zeros, one = SLACK * rtol, jnp.zeros_like(rhs), constant(1, rhs.dtype)

    def advance(last: _Round) -> _Round:
        part = lax.select(last.excess <= goal / 4, zeros, last.rest)
        found = solve(part, rtol=rtol / lax.min(last.worst, one), max_steps=last.left)
        value, rest = last.value + found.value, (last.rest - part) + found.rest
        excess = jnp.abs(rest) / (jnp.abs(rhs) + diagonal * jnp.abs(value) + floor)
        # A part may lie outside a singular system's range, so only the whole's norm must fall.
        norm = lax.select(last.left == max_steps, found.residual, last.norm)
        left = last.left - found.steps - _TOLL
        return _Round(value, rest, excess, excess.max(), norm, left)

    def unfinished(last: _Round) -> Array:
        return (last.worst > goal) & (last.left > 0)

    start = _Round(zeros, rhs, jnp.ones_like(rhs), one, rtol, max_steps)
    last = while_loop(unfinished, advance, start)
    residual = jnp.maximum(last.worst, last.norm)
    return LinearSolution(last.value, residual, max_steps - last.left, last.rest)
