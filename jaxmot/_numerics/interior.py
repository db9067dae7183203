"""A Newton step on multipliers whose sums have bounds, by an interior-point method.

Where many sums nearly depend on each other, a search that frees or binds one at a time takes
hundreds of steps. This takes a few dozen, however many change sides.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from .._core.arrays import constant, dot, select
from .._core.loop import while_loop

Vector = Float[Array, "k"]
Sides = Float[Array, "2 k"]  # for the lower and the upper bound

_MAX_STEPS = 60
# The share of the way to a bound that a step may go, and the least share of the barrier it keeps.
_WAY, _KEPT = 0.95, 0.01


class _Point(NamedTuple):
    step: Vector
    slacks: Sides
    pushes: Sides  # the multiplier is the first less the second
    length: Float[Array, ""]  # of the last move
    moves: Array


def bounded_step(
    hessian: Float[Array, "k k"], sums: Vector, x: Vector, lower: Vector, upper: Vector
) -> Vector:
    """The step `d` after which `sums + hessian @ d` lies within the finite bounds.

    `x + d` is then positive only on the lower bound, negative only on the upper, and else zero.
    Sums are meant in units of the total mass.
    """
    eps = float(np.finfo(x.dtype).eps)
    scale = lax.rsqrt(jnp.abs(jnp.diagonal(hessian)) + eps**2)
    hessian, x = hessian * scale[:, None] * scale[None], x / scale
    is_open, signs = (lower < upper)[None], np.array([[1], [-1]], x.dtype)
    room = jnp.stack([sums - lower, upper - sums]) * scale[None]
    push = jnp.abs(x).mean() + jnp.maximum(-room, 0).max() + eps**0.5

    def is_unsettled(p: _Point) -> Array:
        left = jnp.where(is_open, jnp.minimum(p.slacks, p.pushes), 0).max()
        return ((left > eps**0.75) | (p.length < 0.5)) & (p.moves < _MAX_STEPS)

    def move(p: _Point) -> _Point:
        barrier = jnp.where(is_open, p.slacks * p.pushes, 0).sum() / (
            2 * is_open.sum(dtype=x.dtype) + eps
        )
        barrier *= jnp.maximum((1 - p.length) ** 2, _KEPT) / (1 + (p.moves == 0).astype(x.dtype))
        missed = room + signs * dot(hessian, p.step)[None] - p.slacks
        pulls = (signs * (barrier - p.pushes * missed) / p.slacks).sum(0) - (x + p.step)
        ease = jnp.where(is_open[0], 1 / (p.pushes / p.slacks).sum(0), 0)
        rhs = jnp.where(is_open[0], ease * pulls, -missed[0] - p.slacks[0])
        unit = lax.rsqrt(1 + ease)
        matrix = (hessian + jnp.diag(ease + eps**0.75)) * unit[:, None] * unit[None]
        step = unit * jnp.linalg.solve(matrix, unit * rhs)
        # On a bound, the solve's rounding would be divided by a tiny slack. This way it only leaves
        # the sum a little off, which the next move mends.
        change = jnp.where(ease < 1, ease * (pulls - step), dot(hessian, step))
        slacks = jnp.where(is_open, signs * change[None] + missed, 0)
        pushes = jnp.where(is_open, (barrier - p.pushes * slacks) / p.slacks - p.pushes, 0)
        steepest = jnp.maximum(-slacks / p.slacks, -pushes / p.pushes).max()
        length = _WAY / jnp.maximum(steepest, _WAY)
        moved = p.step + length * step, p.slacks + length * slacks, p.pushes + length * pushes
        ended = p._replace(moves=constant(_MAX_STEPS, np.int32))
        return select(jnp.isfinite(length + step.sum()), _Point(*moved, length, p.moves + 1), ended)

    slacks = jnp.abs(room) + jnp.abs(room.sum(0, keepdims=True)) / 4 + eps
    first = _Point(
        jnp.zeros_like(x),
        slacks,
        jnp.maximum(signs * x[None], 0) + push,
        jnp.zeros_like(push),
        constant(0, np.int32),
    )
    last = while_loop(is_unsettled, move, first)
    is_free = is_open[0] & (last.pushes <= jnp.minimum(last.slacks, eps**0.5)).all(0)
    return scale * jnp.where(is_free, -x, last.step)
