"""The multipliers of `Moments`, by a damped Newton method on each row.

They minimise `sum exp(logs + x @ features) - x . bound + give * x^2 / 2`, where a positive
multiplier meets the lower bound and a negative one the upper. Each row works in the unit of its
largest entry.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from .._core.arrays import constant, dot
from .._core.logdomain import finite_or, safe_log
from .._core.loop import while_loop
from .._numerics.implicit import implicit, partial_jvp

Rows = Float[Array, "rows columns"]
PerSum = Float[Array, "rows k"]
PerRow = Float[Array, "rows"]

_MAX_STEPS = 60
# The first and the longest step, in the change of a logarithm.
_FIRST_STEP, _LONGEST_STEP = 16, 256


class Terms(NamedTuple):
    features: Float[Array, "rows k columns"]  # within [-1, 1]
    lower: PerSum
    upper: PerSum
    give: PerSum  # how far a sum yields for a unit of its multiplier


class Found(NamedTuple):
    value: PerSum
    direction: PerSum  # in which the search would go on
    unmet: Float[Array, ""]


def combined(features: Array, x: PerSum) -> Rows:
    return x * features[:, 0] if x.shape[1] == 1 else dot(x[:, None], features)[:, 0]


def bound_for(terms: Terms, x: PerSum) -> PerSum:
    return jnp.where(x > 0, terms.lower, terms.upper)


def _sums(features: Array, weights: Rows) -> PerSum:
    return (features * weights[:, None]).sum(2)


def gram(features: Array, weights: Rows) -> Float[Array, "rows k k"]:
    if features.shape[1] == 1:
        return _sums(features * features, weights)[:, None]
    return dot(features * weights[:, None], features.swapaxes(1, 2))


def _solve(matrix: Array, rhs: PerSum, free: Bool[Array, "rows k"], ridge: Any) -> PerSum:
    """With a ridge relative to the diagonal, which makes dependent features harmless."""
    identity, eps = np.eye(rhs.shape[1], dtype=rhs.dtype)[None], float(np.finfo(rhs.dtype).eps)
    diagonal = lax.stop_gradient(jnp.diagonal(matrix, axis1=1, axis2=2)) + eps**2
    scale = jnp.where(free, lax.rsqrt(diagonal), 0)
    added = jnp.where(free, ridge + 4 * eps * rhs.shape[1] ** 0.5 + eps**2 / diagonal, 1)
    matrix = matrix * scale[:, None] * scale[:, :, None] + identity * added[:, None]
    if rhs.shape[1] == 1:
        return scale * (scale * rhs / matrix[:, 0])
    return scale * jnp.linalg.solve(matrix, (scale * rhs)[:, :, None])[:, :, 0]


def in_unit(values: Array, top: PerRow) -> Array:
    """A target that dwarfs the row's mass is cut off, which keeps its direction."""
    reach = 0.45 * float(np.log(np.finfo(top.dtype).max))
    size = finite_or(safe_log(lax.stop_gradient(jnp.abs(values)).max(1)), -reach)
    return values * jnp.exp(jnp.minimum(-top, jnp.minimum(reach - size, 2 * reach)))[:, None]


class Point(NamedTuple):
    x: PerSum
    top: PerRow
    mass: PerRow
    sums: PerSum
    gram: Float[Array, "rows k k"]

    @staticmethod
    def blank(x: PerSum) -> "Point":
        zeros = jnp.zeros_like(x[:, 0])
        return Point(x, zeros, zeros, jnp.zeros_like(x), jnp.zeros((*x.shape, x.shape[1]), x.dtype))

    @staticmethod
    def at(terms: Terms, logs: Rows, x: PerSum) -> "Point":
        logs = logs + combined(terms.features, x)
        top = lax.stop_gradient(logs).max(1)
        weights = jnp.exp(logs - finite_or(top)[:, None])
        features = terms.features
        return Point(x, top, weights.sum(1), _sums(features, weights), gram(features, weights))

    def sides(self, terms: Terms) -> PerSum:
        """The sign that each multiplier has or is about to take, and 0 if it stays at zero."""
        sums = (
            self.sums
            * jnp.exp(jnp.minimum(self.top, 0.9 * np.log(np.finfo(self.x.dtype).max).item()))[
                :, None
            ]
        )
        # In a row of tiny mass, only the sign of a sum is left to compare with a bound of zero.
        low = jnp.where(terms.lower == 0, self.sums < 0, sums < terms.lower)
        high = jnp.where(terms.upper == 0, self.sums > 0, sums > terms.upper)
        wanted = jnp.where(low | (terms.lower == terms.upper), 1, jnp.where(high, -1, 0))
        return jnp.where(self.x == 0, wanted.astype(self.x.dtype), jnp.sign(self.x))

    def equations(self, terms: Terms, sides: PerSum) -> tuple[PerSum, Array, PerSum]:
        """The gradient and the Hessian, and the multipliers' own part of the gradient."""
        pull = jnp.where(sides == 0, 0, finite_or(bound_for(terms, sides)) - terms.give * self.x)
        pull, give = jnp.split(in_unit(jnp.concatenate([pull, terms.give], 1), self.top), 2, 1)
        identity = np.eye(pull.shape[1], dtype=pull.dtype)[None]
        return (
            jnp.where(sides == 0, 0, self.sums - pull),
            self.gram + identity * give[:, None],
            pull,
        )


class _Search(NamedTuple):
    point: Point
    trial: PerSum
    length: PerRow  # of the step to the trial, over Newton's
    reach: PerRow
    direction: PerSum
    error: PerRow
    is_done: Bool[Array, "rows"]
    steps: Array


def _by_row(flag: Array, first: Any, second: Any) -> Any:
    return jax.tree.map(
        lambda a, b: jnp.where(flag.reshape(-1, *[1] * (a.ndim - 1)), a, b), first, second
    )


def _judged(terms: Terms, old: Point, new: Point, length: PerRow) -> tuple[Array, Array]:
    """Whether the value fell, and whether it still falls as an exponential does."""
    eps, step = float(np.finfo(old.x.dtype).eps), new.x - old.x
    sides = jnp.sign(old.x + new.x)
    gradient, hessian, pull = old.equations(terms, sides)
    ratio = jnp.exp(jnp.where(old.top == new.top, 0, new.top - old.top))
    give = jnp.diagonal(hessian - old.gram, axis1=1, axis2=2)
    own = (step * (give * step / 2 - pull)).sum(1)
    noise = 8 * eps * (old.mass * (1 + jnp.abs(old.x).sum(1)) + jnp.abs(step * pull).sum(1))
    before = (gradient * step).sum(1)
    after = (step * (ratio[:, None] * new.sums - pull + give * step)).sum(1)
    return new.mass * ratio - old.mass + own <= noise, after <= 0.7 * jnp.exp(-length) * before


def _step(terms: Terms, logs: Rows, last: _Search) -> _Search:
    eps, is_first = float(np.finfo(logs.dtype).eps), last.steps == 0
    new = Point.at(terms, logs, last.trial)
    falls, is_steep = _judged(terms, last.point, new, last.length)
    is_kept, moved = falls | is_first, jnp.abs(new.x - last.point.x).sum(1)
    point = _by_row(is_kept, new, last.point)
    reach = jnp.where(is_kept, jnp.clip(4 * moved, last.reach, _LONGEST_STEP), moved / 4)

    sides, is_equality = point.sides(terms), terms.lower == terms.upper
    gradient, hessian, _ = point.equations(terms, sides)
    mass = jnp.maximum(point.mass, 1)
    spread = jnp.sqrt(mass[:, None] * (jnp.diagonal(hessian, axis1=1, axis2=2) + eps**2))
    error = jnp.minimum(jnp.abs(gradient / spread).max(1), 1)
    direction = -_solve(hessian, gradient, sides != 0, 1e-3 * error[:, None] ** 1.5)
    direction = jnp.where(jnp.isfinite(direction), direction, -jnp.sign(gradient))

    length = jnp.where(is_kept & is_steep & ~is_first & (last.length >= 1), 2 * last.length, 1)
    length = jnp.minimum(length, reach / jnp.abs(direction).sum(1))
    # A multiplier stops at zero. After a failure, the step ends where the first one does.
    crossing = jnp.where(~is_equality & (point.x * direction < 0), -point.x / direction, jnp.inf)
    length = jnp.where(is_kept, length, jnp.minimum(length, 1.001 * crossing.min(1)))
    trial = point.x + length[:, None] * direction
    is_cut = ~is_equality & (trial * sides < 0)
    trial = jnp.where(is_cut, 0, trial)

    # A step this short leaves only rounding, so it is taken unseen.
    rounding = eps * (4 + jnp.abs(point.x).sum(1))
    change = jnp.sqrt(jnp.abs((gradient * direction).sum(1)) / mass)
    is_close = (change <= eps**0.5 + rounding) & (length >= 1) & ~is_cut.any(1)
    trial = jnp.where(is_close[:, None], point.x + direction, trial)
    log_gradient = safe_log(jnp.abs(gradient).sum(1)) + point.top
    is_void = (log_gradient < point.top.max() + 2 * np.log(eps).item()) & (
        jnp.abs(gradient).sum(1) <= 2 * mass
    )
    is_stuck = (error < eps**0.5) & (error > 0.9 * last.error) & is_kept
    is_settled = ~(error > rounding) | is_void | is_stuck
    trial = jnp.where((is_settled & ~is_close)[:, None], point.x, trial)
    error = jnp.where(is_close, 0, error)
    search = _Search(point, trial, length, reach, direction, error, is_close | is_settled, None)  # pyright: ignore[reportArgumentType]
    return _by_row(last.is_done, last._replace(steps=None), search)._replace(steps=last.steps + 1)


def fitted_multipliers(terms: Terms, logs: Rows, table: Rows, free: Any = True) -> PerSum:
    """Multipliers of any signs that give a log-scaling as nearly as rounding allows."""
    alive = (logs > -jnp.inf) & jnp.isfinite(table)
    matrix, x = gram(terms.features, alive.astype(logs.dtype)), jnp.zeros_like(terms.lower)
    for _ in range(2):
        left = jnp.where(alive, table - combined(terms.features, x), 0)
        x += _solve(matrix, _sums(terms.features, left), jnp.broadcast_to(free, x.shape), 0)
    return x


def nearest_multipliers(
    terms: Terms, logs: Rows, table: Rows, prior: PerSum | None = None, free: Any = True
) -> PerSum:
    """The multipliers of a log-scaling, with the signs that their bounds allow.

    Of several, these are nearest to the `prior`, from which only the `free` ones may differ.
    """
    table = table if prior is None else table - combined(terms.features, prior)
    alive = ((logs > -jnp.inf) & jnp.isfinite(table)).astype(logs.dtype)
    overlaps = _sums(terms.features, jnp.where(alive > 0, table, 0))
    free &= jnp.isfinite(terms.lower) | jnp.isfinite(terms.upper)
    x = _solve(gram(terms.features, alive), overlaps, free, 0)
    x = x if prior is None else x + prior
    is_noise = jnp.abs(x) < float(np.finfo(x.dtype).eps) ** 0.5 * jnp.abs(x).max(1, keepdims=True)
    is_allowed = jnp.isfinite(bound_for(terms, x)) & jnp.isfinite(x)
    return jnp.where(is_allowed & ~(is_noise & (terms.lower < terms.upper)), x, 0)


def mass_at_stake(terms: Terms, point: Point) -> PerRow:
    """What a row has, or what its hard bounds ask for if that is more."""
    wanted = jnp.where(terms.give == 0, jnp.maximum(terms.lower, -terms.upper), 0).clip(0).max(1)
    return jnp.maximum(point.mass * jnp.exp(point.top), wanted)


@jax.jit
def search(terms: Terms, logs: Rows, start: Rows) -> Found:
    x = nearest_multipliers(terms, logs, start)
    zeros = jnp.zeros_like(x[:, 0])
    first = _Search(
        Point.blank(x),
        x,
        zeros,
        zeros + _FIRST_STEP,
        x,
        zeros + 1,
        zeros > 0,
        constant(0, np.int32),
    )
    last = while_loop(
        lambda s: ~s.is_done.all() & (s.steps < _MAX_STEPS), lambda s: _step(terms, logs, s), first
    )
    point = last.point
    unmet = last.error * mass_at_stake(terms, point)
    value = jnp.where(last.is_done[:, None], last.trial, point.x)
    return Found(value, last.direction, jnp.where(last.error > 0, unmet, 0).sum())


def _tangent(parameters: tuple[Terms, Rows], tangents: Any, x: PerSum, _: None) -> PerSum:
    terms = parameters[0]
    sides = lax.stop_gradient(jnp.where(terms.lower == terms.upper, 1, jnp.sign(x)))

    def equations(parameters: tuple[Terms, Rows]) -> tuple[PerSum, Array, PerSum]:
        return Point.at(*parameters, x).equations(parameters[0], sides)

    moved = partial_jvp(lambda parameters: equations(parameters)[0], parameters, tangents)
    return -_solve(equations(parameters)[1], moved, sides != 0, 0)


def multipliers(terms: Terms, logs: Rows, start: Rows, find: Callable[..., Found]) -> Found:
    """`start` is a guess at `combined(features, multipliers)`, and `find` a search."""
    found = find(*lax.stop_gradient((terms, logs, start)))
    return found._replace(value=implicit((terms, logs), found.value, None, tangent=_tangent))
