"""Chooses the next slopes: mixed steps that are kept only if the objective falls.

The objective's change is the integral of `gradient - slopes` along the marginals' move. That needs
no value of the solver's, and does not drown in rounding near the solution.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Int

from ..._core.arrays import any_member, constant, dot, select
from ..._core.loop import changed_if
from ..._core.options import Options, default_tol
from ..._core.progress import notify
from ..._core.status import RUNNING, Status, first_status, has_status, holds
from ..._costs.base import Scalar
from ..._loop.control import BETTER, NEAR_FLOOR
from ..._loop.state import State
from ..._messages.field import Flat
from ..._numerics.mixing import History, fit, narrow_dtype
from ..._penalties.functional import Earlier, Family
from . import steps
from .steps import Measures
from .tangents import Smooth

Count = Int[Array, ""]
Flag = Bool[Array, ""]

_MEMORY = 8  # past steps that are mixed
# If the marginals change by more than the first share, the past says nothing of the next step.
# Below the second, they have settled near a minimum.
_NEAR, _SETTLED = 1, 0.1
# After a step of this many epsilons, a cold solve is faster than a warm one.
_FAR = 8
# Below this length, steps follow the plain gradient, along which the objective surely falls.
_SHORT = 1e-2
# The error at which the slopes are nudged.
_CLOSE = 1e-3
# Rounds without a better error after which the descent gives up, if it is near its rounding.
_PATIENCE = 30
# A solve is this many times as accurate as the descent's error, and at last as its tolerance.
_FINER, _FINAL = 100, 10
# A solve is asked for no less than so many units of rounding, and may take at least so many steps.
_DIGITS, _INNER_STEPS = 100, 1000
# Gradients are taken in float32 while the error is this many times what that has added.
_DRIFTS = 50
# The units of rounding in a sum of a few terms, and in a penalty's own value.
_SUM, _VALUE = 4, 16
# A solve counts as clearly finer than another, or as the limit on the error, by this factor.
_CLEARLY = 10
# The largest tolerance of a solve, and the smallest as a share of the one that was asked for.
_ROUGHEST, _FINEST = 1e-3, 1e-4


class Point(NamedTuple):
    slopes: Flat
    marginals: Flat
    gradient: Flat
    residual: Flat  # the gradient less the slopes, over epsilon
    move: Flat | None  # over epsilon, where it is not the residual
    weighted: Flat  # its acting part, times the square roots of the shares
    measures: Measures  # over all scopes; the error includes the drift
    state: State

    @property
    def step(self) -> Flat:
        return self.residual if self.move is None else self.move


class Descent(NamedTuple):
    point: Point  # the last that was kept
    trial: Flat
    start: State  # for the trial's solve
    options: Options  # likewise
    history: History
    filled: Count  # rows of the history since it was last void
    length: Scalar
    is_mixed: Flag
    is_forced: Flag  # whether the trial is kept whatever its objective
    is_nudged: Flag
    is_retried: Flag  # whether a solve that failed was repeated from a cold start
    best: Scalar
    idle: Count  # rounds since the best error
    status: Count
    rounds: Count


def fast(smooth: Smooth) -> Smooth:
    return Smooth(tuple(family.fast() for family in smooth.families), smooth.ranks)


def is_valid(smooth: Smooth) -> Flag:
    return holds([c for x in smooth.families for p in x.penalties for c in p.input_conditions()])


def nudged(smooth: Smooth, slopes: Flat, epsilon: Scalar) -> Flat:
    # A fixed hash of the position, which takes no generator to compile.
    bits = jnp.arange(1, len(slopes) + 1, dtype=np.uint32) if smooth.ranks is None else smooth.ranks
    real = bits > 0
    for factor in (0x9E3779B1, 0x85EBCA6B, 0xC2B2AE35):
        bits = (bits ^ (bits >> 15)) * np.uint32(factor)
    noise = (bits >> 8).astype(slopes.dtype) / 2**23 - 1

    def push(family: Family, noise: Array, real: Array) -> tuple:
        return (), [steps.nudge(family, noise, real, epsilon)]

    return slopes + smooth.each(push, noise, real)[1][0]


def _inner(options: Options, error: Scalar, most: Scalar | float = _ROUGHEST) -> Options:
    """The options of a solve whose marginals must be far more accurate than `error`."""
    usual, eps = default_tol(error.dtype), float(np.finfo(error.dtype).eps)
    final = jnp.where(options.tol > 0, options.tol, usual)
    tol = jnp.fmin(jnp.maximum(error / _FINER, final / _FINAL), most)
    tol = jnp.maximum(tol, jnp.minimum(jnp.maximum(_FINEST * final, _DIGITS * eps), final))
    entry_tol = (
        None if options.entry_tol is None else options.entry_tol * jnp.maximum(tol / final, 1)
    )
    return Options(tol, jnp.maximum(options.max_steps, _INNER_STEPS), None, entry_tol)


def _is_stiff(smooth: Smooth) -> bool:
    return any(family.may_be_stiff for family in smooth.families)


def _narrow(smooth: Smooth, slopes: Flat) -> np.dtype:
    """The dtype of steps."""
    return slopes.dtype if _is_stiff(smooth) else narrow_dtype(slopes)


def begin(
    smooth: Smooth, slopes: Flat, start: State, options: Options, is_warm: Flag, valid: Flag
) -> Descent:
    dtype, zero, no = slopes.dtype, constant(0, np.int32), constant(False, bool)
    zeros, infinity = jnp.zeros_like(slopes), constant(np.inf, dtype)
    history = History.blank(_MEMORY, len(slopes), _narrow(smooth, slopes))
    rows = history.moves
    unknown = Measures(infinity, infinity, infinity, infinity, infinity, infinity)
    move = rows[0] if _is_stiff(smooth) else None
    return Descent(
        point=Point(slopes, zeros, zeros, rows[0], move, rows[0], unknown, start),
        trial=slopes,
        start=start,
        options=_inner(options, jnp.where(is_warm, 0, infinity)),
        history=history,
        filled=zero,
        length=constant(1, dtype),
        is_mixed=no,
        is_forced=no,
        is_nudged=is_warm,
        is_retried=no,
        best=infinity,
        idle=zero,
        status=first_status((~valid, Status.INVALID_INPUT), default=RUNNING),
        rounds=zero,
    )


def _evaluated(
    smooth: Smooth, last: Descent, state: State, marginals: Flat, epsilon: Scalar
) -> Point:
    old = last.point
    is_rough = ~any_member(~(old.measures.drift < old.measures.error / _DRIFTS))

    def step(
        family: Family, marginal: Array, slopes: Array, before: Array, gradient: Array
    ) -> tuple:
        earlier = Earlier(before, gradient, is_rough)
        return steps.step(family, marginal, slopes, earlier, epsilon, old.residual.dtype)

    each, vectors = smooth.each(step, marginals, last.trial, old.marginals, old.gradient)
    gradient, residual, move, weighted = vectors
    drift = jnp.where(is_rough, old.measures.drift + each.drift.max(), 0)
    value, mass, scale = each.value.sum(), each.mass.sum(), each.scale.sum()
    measures = Measures(value, mass, scale, each.size.max(), each.error.max() + drift, drift)
    move = None if old.move is None else move
    return Point(last.trial, marginals, gradient, residual, move, weighted, measures, state)


def _falls(old: Point, new: Point, epsilon: Scalar) -> tuple[Flag, Scalar]:
    """Whether the objective fell, and the share by which the marginals changed."""
    change, eps = new.marginals - old.marginals, float(np.finfo(epsilon.dtype).eps)
    before, after = old.measures, new.measures
    narrow = change.astype(old.residual.dtype)
    terms = (old.residual + new.residual) * narrow
    rise, size = (x.sum().astype(epsilon.dtype) * epsilon / 2 for x in (terms, jnp.abs(terms)))
    distance, scale = jnp.abs(narrow).sum().astype(epsilon.dtype) / after.mass, after.scale
    if old.move is not None:
        # A function that is far from quadratic has its own say.
        direct = after.value - before.value - dot((old.slopes + new.slopes) / 2, change)
        rounding = _VALUE * (eps + before.drift + after.drift) * (jnp.abs(before.value) + scale)
        rise = jnp.where(jnp.abs(direct - rise) > rounding, direct, rise)
    doubt = jnp.fmin(_SUM * (old.state.error + new.state.error + _SUM * eps) / distance, 1)
    noise = _SUM * eps * scale * distance + doubt * size
    return (rise < -noise) | ((rise <= noise) & (after.error <= 2 * before.error)), distance


def _mixed(
    last: Descent, new: Point, point: Point, is_usable: Flag, epsilon: Scalar
) -> tuple[History, Count, Array]:
    """The history with the step to `new`, its rows, and the weights of its moves at `point`."""
    old = last.point
    move = ((new.slopes - old.slopes) * (1 / epsilon)).astype(new.step.dtype) + new.step - old.step
    move, change = (jnp.where(is_usable, x, 0) for x in (move, new.weighted - old.weighted))
    history = last.history.recorded(last.filled % _MEMORY, move, change, point.weighted)
    filled = jnp.where(is_usable, last.filled + 1, 0)
    is_used = np.arange(_MEMORY, dtype=np.int32) < filled
    table = jnp.where(is_used[:, None] & jnp.append(is_used, True)[None], history.gram, 0)
    return history, filled, -fit(table)


def _move(point: Point, length: Scalar, further: Flat, is_mixed: Flag, scopes: int) -> Flat:
    """Over epsilon: the point's own step, and what mixing adds to it."""
    roots = jnp.sqrt((point.marginals * (scopes / point.measures.mass)).astype(further.dtype))
    # A mixture that turns the step around seeks a saddle, which it then leaves as fast.
    is_ahead = dot(point.weighted, point.weighted + roots * further) >= 0
    own = jnp.where(length < _SHORT, point.residual, point.step)
    return jnp.where(is_mixed, 1, length).astype(own.dtype) * own + jnp.where(
        is_ahead, further, -further
    )


def advance(
    smooth: Smooth, last: Descent, state: State, marginals: Flat, epsilon: Scalar, options: Options
) -> Descent:
    """Judge the trial by its solve, and choose the next."""
    old, rounds = last.point, last.rounds + 1
    new = _evaluated(smooth, last, state, marginals, epsilon)
    is_first, is_finite = last.rounds == 0, jnp.isfinite(new.measures.value + new.measures.error)
    falls, distance = _falls(old, new, epsilon)
    # Curvature magnifies a solve's error, which can make a point look better than any other.
    is_redone = (last.length < _SHORT) & (state.error < old.state.error / _CLEARLY)
    is_redone &= old.state.error > options.tol * _FINEST
    is_kept = is_first | (is_finite & (falls | last.is_forced | is_redone))
    point = select(is_kept, new, old)
    measures = point.measures
    notify(options.progress, rounds, measures.error)

    longer, shorter = jnp.where(is_redone, 1, jnp.minimum(1, 2 * last.length)), last.length / 4
    length = jnp.where(is_kept, longer, jnp.where(last.is_mixed, last.length, shorter))
    # While whole steps succeed, they decide which minimum is found. Mixing waits until it is near.
    is_near = distance < jnp.where(jnp.minimum(length, last.length) < 1, _NEAR, _SETTLED)
    is_usable = is_finite & (is_near | (last.is_mixed & (distance < _NEAR)))
    is_usable &= ~is_first & ~is_redone
    history, filled, mixture = _mixed(last, new, point, is_usable, epsilon)
    is_mixed = (
        is_usable & (is_kept | ~last.is_mixed) & (length >= _SHORT) & jnp.isfinite(mixture).all()
    )
    further = history.step(jnp.where(is_mixed, mixture, 0))
    move = _move(point, length, further, is_mixed, len(smooth.shapes))
    trial = point.slopes + epsilon * move.astype(epsilon.dtype)
    # A symmetric problem ends on a saddle. An earlier nudge could change which minimum is found.
    is_due = ~last.is_nudged & (measures.error <= jnp.maximum(options.tol, _CLOSE))
    trial = changed_if(is_due, lambda x: nudged(smooth, x, epsilon), trial)

    is_blocked = _is_blocked(point, options)
    # Far-off trials can leave potentials so large that a warm solve runs out of digits.
    is_cold = is_blocked | (length * measures.size > _FAR)
    start = point.state._replace(epsilon=jnp.where(is_cold, jnp.inf, point.state.epsilon))
    # A trial may have failed only because its solve was too rough.
    most = jnp.minimum(last.options.tol * jnp.where(is_kept, 2, 1 / _CLEARLY), _ROUGHEST)
    error = jnp.maximum(measures.error, point.state.error)
    is_better = (error < BETTER * last.best) | last.is_forced
    following = Descent(
        point=point,
        trial=trial,
        start=start,
        options=_inner(options, jnp.where(is_due, _CLOSE / _FINER, measures.error), most),
        history=history,
        filled=filled,
        length=length,
        is_mixed=is_mixed,
        is_forced=is_due | is_blocked,
        is_nudged=last.is_nudged | is_due,
        is_retried=last.is_retried | is_blocked,
        best=jnp.where(is_better, error, last.best),
        idle=jnp.where(is_better, 0, last.idle + 1),
        status=last.status,
        rounds=rounds,
    )
    status = _status(following, epsilon, options, is_first & ~is_finite, is_due, last.is_retried)
    return following._replace(status=status)


def _is_blocked(point: Point, options: Options) -> Flag:
    """Whether a solve that failed is what keeps the error up."""
    state = point.state
    has_failed = ~has_status(state.status, Status.CONVERGED) & (state.error > options.tol)
    return has_failed & (options.tol > 0) & (point.measures.error < _CLEARLY * state.error)


def _status(
    now: Descent, epsilon: Scalar, options: Options, is_invalid: Flag, nudges: Flag, retried: Flag
) -> Count:
    measures, state, eps = now.point.measures, now.point.state, float(np.finfo(epsilon.dtype).eps)
    is_close = jnp.maximum(measures.error, state.error) <= options.tol
    floor = eps * (_SUM + measures.scale / (epsilon * measures.mass))
    is_stalled = (now.length < eps) | ((now.idle >= _PATIENCE) & (now.best < NEAR_FLOOR * floor))
    return first_status(
        (has_status(state.status, Status.INFEASIBLE), Status.INFEASIBLE),
        (has_status(state.status, Status.INVALID_INPUT) | is_invalid, Status.INVALID_INPUT),
        (is_close & (options.tol > 0) & ~nudges, Status.CONVERGED),
        ((options.tol > 0) & is_stalled, Status.INACCURATE),
        (now.rounds >= options.max_steps, Status.MAX_STEPS),
        default=jnp.where(_is_blocked(now.point, options) & retried, state.status, RUNNING),
    )
