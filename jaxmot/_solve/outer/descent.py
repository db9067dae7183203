"""Chooses the next slopes: mixed steps that are kept only if the objective falls.

The objective's change is the integral of `gradient - slopes` along the marginals' move. That needs
no value of the solver's, and does not drown in rounding near the solution.
"""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from ..._core.arrays import any_member, constant, dot, select
from ..._core.loop import changed_if
from ..._core.mixing import fit
from ..._core.options import Options, default_tol
from ..._core.progress import notify
from ..._core.status import RUNNING, Status, first_status, has_status, holds
from ..._costs.base import Scalar
from ..._messages.field import Flat
from ..._penalties.functional import Earlier
from ..driver import State
from . import steps
from .tangents import Family, Smooth

Count = Int[Array, ""]
Flag = Bool[Array, ""]

_MEMORY = 8
# Differences need few digits, so longer ones than this are kept in float32.
_LONG = 2**16
# If the marginals change by more than the first share, the past says nothing of the next step.
# Below the second, they have settled near a minimum.
_NEAR, _SETTLED = 1, 0.1
# After a step of this many epsilons, a cold solve is faster than a warm one.
_FAR = 8
# Below this length, steps follow the plain gradient, along which the objective surely falls.
_SHORT = 1e-2
# The error at which the slopes are nudged.
_CLOSE = 1e-3
_PATIENCE = 30


class Point(NamedTuple):
    slopes: Flat
    marginals: Flat
    gradient: Flat
    residual: Flat  # the gradient less the slopes, over epsilon
    move: Flat | None  # over epsilon, where it is not the residual
    weighted: Flat  # its acting part, times the square roots of the shares
    value: Scalar
    mass: Scalar
    scale: Scalar  # of the slopes, summed over the marginals
    size: Scalar  # of the move
    error: Scalar
    drift: Scalar  # what rough gradients may have added to the error
    state: State

    @property
    def step(self) -> Flat:
        return self.residual if self.move is None else self.move


class History(NamedTuple):
    moves: Float[Array, "memory entries"]  # differences of the steps' ends
    changes: Float[Array, "memory entries"]  # differences of the weighted steps
    gram: Float[Array, "memory memory"]
    filled: Count


class Descent(NamedTuple):
    point: Point  # the last that was kept
    trial: Flat
    start: State  # for the trial's solve
    options: Options  # likewise
    history: History
    length: Scalar
    is_mixed: Flag
    nudges: Count  # 0 before the nudge, 1 while it is the trial, and then 2
    best: Scalar
    idle: Count  # rounds since the best error
    status: Count
    rounds: Count


def fast(smooth: Smooth) -> Smooth:
    families = [
        eqx.tree_at(lambda x: x.penalties, x, tuple(p._fast() for p in x.penalties))
        for x in smooth.families
    ]
    return Smooth(tuple(families))


def is_valid(smooth: Smooth) -> Flag:
    return holds([c for x in smooth.families for p in x.penalties for c in p._conditions()])


def nudged(smooth: Smooth, slopes: Flat, epsilon: Scalar) -> Flat:
    # A fixed hash of the position, which takes no generator to compile.
    bits = jnp.arange(1, len(slopes) + 1, dtype=np.uint32)
    for factor in (0x9E3779B1, 0x85EBCA6B, 0xC2B2AE35):
        bits = (bits ^ (bits >> 15)) * np.uint32(factor)
    noise = (bits >> 8).astype(slopes.dtype) / 2**23 - 1
    return slopes + smooth.each(lambda x, part: ((), [steps.nudge(x, part, epsilon)]), noise)[1][0]


def _inner(options: Options, error: Scalar) -> Options:
    """The options of a solve whose marginals must be far more accurate than `error`."""
    usual, eps = default_tol(error.dtype), float(np.finfo(error.dtype).eps)
    final = jnp.where(options.tol > 0, options.tol, usual)
    tol = jnp.maximum(
        jnp.fmin(error / 100, 1e-3), jnp.minimum(jnp.maximum(final / 10, 100 * eps), final)
    )
    entry_tol = (
        None if options.entry_tol is None else options.entry_tol * jnp.maximum(tol / final, 1)
    )
    return Options(tol, jnp.maximum(options.max_steps, 1000), None, entry_tol)


def _is_stiff(smooth: Smooth) -> bool:
    return any(family.may_be_stiff for family in smooth.families)


def _narrow(smooth: Smooth, slopes: Flat) -> np.dtype:
    """The dtype of steps."""
    return np.dtype(np.float32) if len(slopes) > _LONG and not _is_stiff(smooth) else slopes.dtype


def begin(
    smooth: Smooth, slopes: Flat, start: State, options: Options, is_warm: Flag, valid: Flag
) -> Descent:
    dtype, zero, no = slopes.dtype, constant(0, np.int32), constant(False, bool)
    zeros, infinity = jnp.zeros_like(slopes), constant(np.inf, dtype)
    rows = jnp.zeros((_MEMORY, len(slopes)), _narrow(smooth, slopes))
    history = History(rows, rows, jnp.zeros((_MEMORY, _MEMORY), rows.dtype), zero)
    point = Point(
        slopes,
        zeros,
        zeros,
        rows[0],
        rows[0] if _is_stiff(smooth) else None,
        rows[0],
        *[infinity] * 6,
        start,
    )
    inner = _inner(options, jnp.where(is_warm, 0, infinity))
    status = first_status((~valid, Status.INVALID_INPUT), default=RUNNING)
    return Descent(
        point,
        slopes,
        start,
        inner,
        history,
        constant(1, dtype),
        no,
        jnp.where(is_warm, np.int32(2), zero),
        infinity,
        zero,
        status,
        zero,
    )


def _evaluated(
    smooth: Smooth, last: Descent, state: State, marginals: Flat, epsilon: Scalar
) -> Point:
    old = last.point
    is_rough = ~any_member(~(old.drift < old.error / 50))

    def step(family: Family, marginal: Array, slopes: Array, *before: Array) -> tuple:
        return steps.step(
            family, marginal, slopes, Earlier(*before, is_rough), epsilon, old.residual.dtype
        )

    found, (gradient, residual, move, weighted) = smooth.each(
        step, marginals, last.trial, old.marginals, old.gradient
    )
    drift = jnp.where(is_rough, old.drift + found.drift.max(), 0)
    numbers = (
        found.value.sum(),
        found.mass.sum(),
        found.scale.sum(),
        found.size.max(),
        found.error.max() + drift,
        drift,
    )
    return Point(
        last.trial,
        marginals,
        gradient,
        residual,
        None if old.move is None else move,
        weighted,
        *numbers,
        state,
    )


def _falls(old: Point, new: Point, epsilon: Scalar) -> tuple[Flag, Scalar]:
    """Whether the objective fell, and the share by which the marginals changed."""
    change, eps = new.marginals - old.marginals, float(np.finfo(epsilon.dtype).eps)
    narrow = change.astype(old.residual.dtype)
    terms = (old.residual + new.residual) * narrow
    rise, size = (x.sum().astype(epsilon.dtype) * epsilon / 2 for x in (terms, jnp.abs(terms)))
    distance, scale = jnp.abs(narrow).sum().astype(epsilon.dtype) / new.mass, new.scale
    if old.move is not None:
        # A function that is far from quadratic has its own say.
        direct = new.value - old.value - dot((old.slopes + new.slopes) / 2, change)
        rounding = 16 * (eps + old.drift + new.drift) * (jnp.abs(old.value) + scale)
        rise = jnp.where(jnp.abs(direct - rise) > rounding, direct, rise)
    doubt = jnp.fmin(4 * (old.state.error + new.state.error + 4 * eps) / distance, 1)
    noise = 4 * eps * scale * distance + doubt * size
    return (rise < -noise) | ((rise <= noise) & (new.error <= 2 * old.error)), distance


def _mixed(
    history: History, old: Point, new: Point, point: Point, is_usable: Flag, epsilon: Scalar
) -> tuple[History, Array]:
    """The history with the step from `old` to `new`, and the weights of its moves."""
    slot, numbers = history.filled % _MEMORY, np.arange(_MEMORY, dtype=np.int32)
    move = ((new.slopes - old.slopes) * (1 / epsilon)).astype(new.step.dtype) + new.step - old.step
    change = jnp.where(is_usable, new.weighted - old.weighted, 0)
    moves, changes = (
        lax.dynamic_update_index_in_dim(rows, row, slot, 0)
        for rows, row in ((history.moves, jnp.where(is_usable, move, 0)), (history.changes, change))
    )
    products, filled = dot(changes, change), jnp.where(is_usable, history.filled + 1, 0)
    gram = history.gram.at[slot].set(products).at[:, slot].set(products)
    table = jnp.concatenate([gram, dot(changes, point.weighted)[:, None]], 1)
    is_used = numbers < filled
    mixture = -fit(jnp.where(is_used[:, None] & jnp.append(is_used, True)[None], table, 0))
    return History(moves, changes, gram, filled), mixture


def advance(
    smooth: Smooth, last: Descent, state: State, marginals: Flat, epsilon: Scalar, options: Options
) -> Descent:
    """Judge the trial by its solve, and choose the next."""
    old, rounds, eps = last.point, last.rounds + 1, float(np.finfo(epsilon.dtype).eps)
    new = _evaluated(smooth, last, state, marginals, epsilon)
    is_first, is_finite = last.rounds == 0, jnp.isfinite(new.value + new.error)
    falls, distance = _falls(old, new, epsilon)
    is_kept = is_first | (is_finite & (falls | (last.nudges == 1)))
    point = select(is_kept, new, old)
    notify(options.progress, rounds, point.error)

    longer, shorter = jnp.minimum(1, 2 * last.length), last.length / 4
    length = jnp.where(is_kept, longer, jnp.where(last.is_mixed, last.length, shorter))
    # While whole steps succeed, they decide which minimum is found. Mixing waits until it is near.
    is_near = distance < jnp.where(jnp.minimum(length, last.length) < 1, _NEAR, _SETTLED)
    is_usable = ~is_first & is_finite & (is_near | (last.is_mixed & (distance < _NEAR)))
    history, mixture = _mixed(last.history, old, new, point, is_usable, epsilon)
    is_mixed = (
        is_usable & (is_kept | ~last.is_mixed) & (length >= _SHORT) & jnp.isfinite(mixture).all()
    )
    further = dot(jnp.where(is_mixed, mixture, 0), history.moves)
    # A mixture that turns the step around seeks a saddle, which it then leaves as fast.
    ahead = (
        dot(
            point.weighted,
            point.weighted
            + jnp.sqrt((point.marginals * (len(smooth.shapes) / point.mass)).astype(further.dtype))
            * further,
        )
        >= 0
    )
    move = (
        point.residual
        if point.move is None
        else jnp.where(length < _SHORT, point.residual, point.move)
    )
    move = jnp.where(is_mixed, 1, length).astype(move.dtype) * move + jnp.where(
        ahead, further, -further
    )
    trial = point.slopes + epsilon * move.astype(epsilon.dtype)
    # A symmetric problem ends on a saddle. An earlier nudge could change which minimum is found.
    is_due = (last.nudges == 0) & (point.error <= jnp.maximum(options.tol, _CLOSE))
    trial = changed_if(is_due, lambda x: nudged(smooth, x, epsilon), trial)
    nudges = jnp.where(is_due, np.int32(1), jnp.where(last.nudges == 1, 2, last.nudges))
    start = point.state._replace(
        epsilon=jnp.where(length * point.size > _FAR, jnp.inf, point.state.epsilon)
    )

    error, solved = jnp.maximum(point.error, point.state.error), point.state.status
    best, idle = select(
        (error < 0.9 * last.best) | (last.nudges == 1),
        (error, np.int32(0)),
        (last.best, last.idle + 1),
    )
    floor = eps * (4 + point.scale / (epsilon * point.mass))
    is_unsolved = ~has_status(solved, Status.CONVERGED) & (point.state.error > options.tol)
    is_stalled = (length < eps) | ((idle >= _PATIENCE) & (best < 30 * floor))
    status = first_status(
        (has_status(solved, Status.INFEASIBLE), Status.INFEASIBLE),
        (has_status(solved, Status.INVALID_INPUT) | (is_first & ~is_finite), Status.INVALID_INPUT),
        ((error <= options.tol) & (options.tol > 0) & ~is_due, Status.CONVERGED),
        ((options.tol > 0) & is_stalled, Status.INACCURATE),
        (rounds >= options.max_steps, Status.MAX_STEPS),
        default=jnp.where(
            is_unsolved & (options.tol > 0) & (point.error < 10 * point.state.error),
            solved,
            RUNNING,
        ),
    )
    inner = _inner(options, jnp.where(is_due, 0.01 * _CLOSE, point.error))
    return Descent(
        point, trial, start, inner, history, length, is_mixed, nudges, best, idle, status, rounds
    )
