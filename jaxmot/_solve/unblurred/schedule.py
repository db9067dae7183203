"""Decides from each proof whether to stop, to solve more finely, or to shrink epsilon."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from ..._core.arrays import constant
from ..._core.compiled import compiled
from ..._core.options import Options
from ..._core.status import RUNNING, Status, first_status, has_status
from ..._costs.base import Scalar
from ..._loop.control import COARSE
from ..._loop.state import Count
from .proof import Proof

# A round shrinks epsilon by a factor in this range, and aims at this share of the allowed gap.
_LEAST_SHRINK, _MOST_SHRINK, _AIM = 0.8, 1 / 16, 0.7
# At this share of it, the same epsilon is solved to the tolerance.
_ENOUGH = 0.97
# No share of zero can be proven. If zero lies between the bounds, `gap` is taken of this share of
# their terms, but no fewer than so many units of their rounding.
_ZERO, _ZERO_ROUNDING = 1e-3, 200
# A plan on pairs that are free can leave no terms. Then this share of the costs' spread counts as
# zero, by the dtype's bits. For no other plan, since huge unused costs may make up the spread.
_NOTHING = {32: 2e-9, 64: 1e-14}
_MOST_ROUNDS = 60
# The solver's check and the proof's round differently, so the solver aims a little lower.
_MARGIN = 0.9


class Course(NamedTuple):
    """What the rounds know, and what they ask of the next."""

    epsilon: Scalar
    tol: Scalar
    status: Count
    rounds: Count
    lower: Scalar  # the best so far
    last: tuple[Scalar, Scalar]  # the estimated gap of the last round, and its epsilon
    spread: Scalar  # of the costs

    @staticmethod
    def first(epsilon: Scalar, spread: Scalar, tol: Scalar) -> "Course":
        running, none = constant(RUNNING, np.int32), constant(np.nan, epsilon.dtype)
        lower, rounds = constant(-np.inf, epsilon.dtype), constant(0, np.int32)
        return Course(
            epsilon, jnp.maximum(tol, COARSE), running, rounds, lower, (none, none), spread
        )

    def hastened(self) -> "Course":
        """After a round without a proof."""
        return self._replace(epsilon=self.epsilon * _MOST_SHRINK, rounds=self.rounds + 1)


@compiled
def judged(course: Course, proof: Proof, status: Count, options: Options) -> Course:
    """`status` is that of the solve which the proof is about."""
    gap = options.gap
    assert gap is not None
    epsilon, objective, eps = course.epsilon, proof.objective, float(np.finfo(gap.dtype).eps)
    lower, size = jnp.fmax(course.lower, proof.lower), proof.size
    nothing = jnp.where(proof.cost == 0, _NOTHING[np.finfo(gap.dtype).bits] * course.spread, 0)
    zero = jnp.maximum(gap * _ZERO, _ZERO_ROUNDING * eps) * size + nothing * proof.mass

    def allowed(upper: Scalar) -> Scalar:
        has_zero = (lower <= 0) & (upper + 4 * eps * size >= 0)
        return jnp.where(has_zero, zero, gap * jnp.minimum(jnp.abs(lower), jnp.abs(upper)))

    room = allowed(objective + proof.excess)
    is_proven = proof.is_sound & (jnp.maximum(jnp.abs(objective - lower), proof.excess) <= room)

    blur, hoped = proof.estimate - lower, allowed(proof.estimate + proof.floor * size)
    # The gap falls with epsilon or its square, and at last faster still.
    power = jnp.log(blur / course.last[0]) / jnp.log(epsilon / course.last[1])
    power = jnp.clip(jnp.nan_to_num(power, nan=1, posinf=1, neginf=1), 1, 3)
    shrink = jnp.clip((_AIM * hoped / blur) ** (1 / power), _MOST_SHRINK, _LEAST_SHRINK)
    shrink = jnp.where(jnp.isnan(shrink), _MOST_SHRINK, shrink)

    miss = jnp.maximum(proof.excess, jnp.abs(objective - proof.estimate))
    fine = proof.error * jnp.fmin(0.4 * jnp.minimum(hoped, 2 * (hoped - blur)) / miss, 0.5)
    fine = jnp.where(proof.is_sound | (miss > 0.1 * hoped), fine, options.tol)
    fine = jnp.clip(fine, proof.floor / 2, options.tol)
    is_solved = has_status(status, Status.CONVERGED)
    is_finest = proof.is_sound & (~is_solved | (proof.error <= proof.floor / 2))
    stays = (blur <= _ENOUGH * hoped) & ~is_finest
    rough = jnp.clip(0.3 * blur * shrink / size, options.tol, COARSE)
    rough = jnp.where(jnp.isnan(rough), COARSE, jnp.maximum(rough, options.tol))
    # A solve on a stand-in can leave more error than was asked for, and is then repeated.
    repeats = ~(proof.error <= 2 * jnp.maximum(course.tol, proof.floor)) & is_solved

    is_spent = (course.rounds >= _MOST_ROUNDS) | (epsilon < float(np.finfo(gap.dtype).tiny) / eps)
    goes_on = is_solved | (proof.is_sound & has_status(status, Status.INACCURATE))
    ended: Any = first_status(
        (
            is_proven & ~has_status(status, Status.INVALID_INPUT, Status.INFEASIBLE),
            Status.CONVERGED,
        ),
        # The first round found the input valid, so only rounding can have spoilt a later one.
        ((course.rounds > 0) & has_status(status, Status.INVALID_INPUT), Status.INACCURATE),
        (goes_on & is_spent, Status.INACCURATE),
        default=jnp.where(goes_on, RUNNING, status),
    )
    moves = ~stays & ~repeats & (ended == RUNNING)
    return course._replace(
        epsilon=jnp.where(moves, epsilon * shrink, epsilon),
        tol=jnp.where(repeats, course.tol, _MARGIN * jnp.where(stays, fine, rough)),
        status=ended,
        rounds=course.rounds + 1,
        lower=lower,
        last=(jnp.where(moves, blur, course.last[0]), jnp.where(moves, epsilon, course.last[1])),
    )
