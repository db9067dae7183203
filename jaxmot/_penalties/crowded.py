"""The multipliers of many bounded sums. Each Newton step settles which of the bounds bind."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from .._core.arrays import constant, select
from .._core.logdomain import finite_or, safe_log
from .._core.loop import while_loop
from .._numerics.interior import bounded_step
from .multipliers import (
    Found,
    PerSum,
    Point,
    Rows,
    Terms,
    combined,
    fitted_multipliers,
    gram,
    in_unit,
    mass_at_stake,
)

_MAX_STEPS = 40
# The logarithm of the factor by which a step may lift an entry above the row's largest.
_RISE = 4


def finite_bounds(terms: Terms, unit: Array, mass: Array) -> tuple[PerSum, PerSum, PerSum]:
    """The bounds and the give in each row's unit. A bound out of reach stands for `inf`."""
    parts = jnp.concatenate([finite_or(terms.lower), finite_or(terms.upper), terms.give], 1)
    lower, upper, give = jnp.split(in_unit(parts, unit), 3, 1)
    far = 4 * (mass[:, None] + jnp.abs(lower + upper))
    lower, upper = (
        jnp.where(terms.lower == -jnp.inf, -far, lower),
        jnp.where(terms.upper == jnp.inf, far, upper),
    )
    return lower, upper, give


class _Search(NamedTuple):
    point: Point
    direction: PerSum
    length: Array
    damping: Array  # over the error
    error: Array
    is_done: Bool[Array, ""]
    steps: Array


def _search_row(terms: Terms, logs: Rows, x: PerSum) -> _Search:
    """All arrays have one row."""
    eps, features = float(np.finfo(x.dtype).eps), terms.features
    flat = gram(features, (logs > -jnp.inf).astype(x.dtype))[0] / logs.size
    # On its way the mass may all but vanish. The unit stays at the size of the bounds.
    size = jnp.abs(finite_or(jnp.concatenate([terms.lower, terms.upper]))).max()
    least = jnp.minimum(safe_log(size), (logs + combined(features, x)).max())

    def point_at(x: PerSum) -> Point:
        point = Point.at(terms, logs, x)
        top = jnp.maximum(point.top, least)
        factor = jnp.exp(point.top - finite_or(top))[0]
        return Point(x, top, *(factor * y for y in point[2:]))

    def aimed(last: _Search) -> _Search:
        point, mass = last.point, jnp.maximum(last.point.mass, 1)
        lower, upper, give = (y[0] / mass for y in finite_bounds(terms, point.top, mass))
        x, sums = point.x[0], point.sums[0] / mass + give * point.x[0]
        error = jnp.minimum(jnp.abs(sums - jnp.clip(sums - x, lower, upper)).max(), 1)
        damped = point.gram[0] / mass[0] + jnp.diag(give) + (last.damping * error + eps) * flat
        direction = bounded_step(damped, sums, x, lower, upper)[None]
        below = point.top[:, None] - logs - combined(features, point.x)
        rises = jnp.where(logs > -jnp.inf, combined(features, direction), 0)
        length = 1 / jnp.maximum((rises / (finite_or(below) + _RISE)).max(), 1)
        is_done = ~(error > eps**0.6 + eps * jnp.abs(x).sum())
        # The last step is taken unseen, unless it would move more mass than it mends.
        is_short = jnp.abs(jnp.exp(rises - below) - jnp.exp(-below)).sum() <= eps**0.4 * mass
        direction = jnp.where(is_done & ~is_short[0], 0, direction)
        return _Search(point, direction, length, last.damping, error, is_done, last.steps)

    def step(last: _Search) -> _Search:
        old, move = last.point, last.length * last.direction
        new = point_at(old.x + move)
        lower, upper, give = finite_bounds(terms, old.top, jnp.maximum(old.mass, 1))
        before, after = (jnp.where(y > 0, lower, upper) for y in (old.x, new.x))
        own = give * move * (old.x + move / 2) - after * move - (after - before) * old.x
        change = new.mass * jnp.exp(new.top - old.top) - old.mass + own.sum()
        noise = 8 * eps * (old.mass * (1 + jnp.abs(old.x).sum()) + jnp.abs(own).sum())
        is_kept = (change <= noise)[0] | (last.steps == 0)
        factor = jnp.where(is_kept, jnp.where(last.length < 1, 2, 1 / 8), 8).astype(x.dtype)
        damping, point = last.damping * factor, select(is_kept, new, old)
        return aimed(last._replace(point=point, damping=damping, steps=last.steps + 1))

    one, no = jnp.ones((), x.dtype), constant(False, bool)
    start = _Search(
        Point.blank(x), jnp.zeros_like(x), one, one / 512, one, no, constant(0, np.int32)
    )
    return while_loop(lambda s: ~s.is_done & (s.steps < _MAX_STEPS), step, start)


@jax.jit
def search(terms: Terms, logs: Rows, start: Rows) -> Found:
    rows = jax.tree.map(lambda x: x[:, None], (terms, logs, fitted_multipliers(terms, logs, start)))
    last = jax.vmap(_search_row)(*rows)
    point, direction = jax.tree.map(lambda x: x[:, 0], (last.point, last.direction))
    is_alive = point.mass > 0
    direction = jnp.where(jnp.isfinite(direction), direction, 0)
    value = point.x + jnp.where((last.is_done & is_alive)[:, None], direction, 0)
    unmet = last.error * mass_at_stake(terms, point)
    return Found(value, direction, jnp.where(last.is_done, 0, unmet).sum())
