"""Makes a linear solve accurate in every entry, however the entries differ in scale.

A Krylov method stops by one norm, which a few entries can dominate. That happens where a loss
weighs an entry of tiny mass. So each further round solves for the residual of only those entries
that are still off.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike

from .arrays import constant
from .cg import LinearSolution, Vector
from .loop import while_loop

# One entry's residual may exceed the relative norm of them all by this factor.
_SLACK = 30
# A round settles ten orders of mass or more, so a solve that needs more than these has failed.
_ROUNDS = 12


class _Round(NamedTuple):
    value: Vector
    rest: Vector
    excess: Vector  # each entry's residual over its scale
    worst: Array
    steps: Array
    rounds: Array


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

    `solve(rhs, rtol=, max_steps=)` is the Krylov method. The largest such ratio is the `residual`.
    The floor must be positive, and should exceed what underflow leaves of a residual.
    """
    goal = _SLACK * rtol

    zeros = jnp.zeros_like(rhs)

    def advance(last: _Round) -> _Round:
        part = lax.select(last.excess <= goal / 4, zeros, last.rest)
        wanted = jnp.maximum(rtol, rtol / last.worst)
        found = solve(part, rtol=wanted, max_steps=max_steps - last.steps)
        value, rest = last.value + found.value, (last.rest - part) + found.rest
        excess = jnp.abs(rest) / (jnp.abs(rhs) + diagonal * jnp.abs(value) + floor)
        return _Round(value, rest, excess, excess.max(), last.steps + found.steps, last.rounds + 1)

    def unfinished(last: _Round) -> Array:
        return (last.worst > goal) & (last.steps < max_steps) & (last.rounds < _ROUNDS)

    zero, one = constant(0, np.int32), constant(1, rhs.dtype)
    start = _Round(zeros, rhs, jnp.ones_like(rhs), one, zero, zero)
    last = while_loop(unfinished, advance, start)
    return LinearSolution(last.value, last.worst, last.steps, last.rest)
