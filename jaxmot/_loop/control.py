"""The driver's decisions: where to start, when to shrink epsilon or change tier, when to stop."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from .._core.arrays import constant, select
from .._core.options import Options, default_tol
from .._core.status import RUNNING, Status, first_status, has_status
from .._costs.base import Scalar
from .._messages.field import Flat
from .._messages.products import Tier
from .._system.base import AbstractSystem, Check
from .._system.instance import Traits
from .method import AbstractMethod, Handover
from .state import Count, Flag, State, has_paused

# Steps between checks, which double from the first to the last.
_FIRST_CHUNK, _LAST_CHUNK = 32, 256
# An error counts as better below this share of the best, so that noise is no progress.
BETTER = 0.9
# A solve is `INACCURATE` if its tolerance lies below the rounding error, and its error is within
# the first factor of that. Within the second it gives up after `_PATIENCE` steps without progress.
_AT_FLOOR, NEAR_FLOOR, _PATIENCE = 4, 30, 200
# Kernels may hide this share of the error that matters, which leaves the rest to the steps.
_LEAK = 0.1
# If the estimate met its goal and the true error did not, the goal shrinks within this range.
_TIGHTER = 0.1, 0.5
# Epsilon-scaling starts at a share of the costs' spread, if that is enough times the requested
# epsilon. A stage ends at a coarse error or after two chunks, and then epsilon shrinks.
EASY, _PAYS, COARSE, _SHRINK = 0.05, 8, 1e-3, 0.25
# A start that is predicted from the last two solutions is good only over a shorter way.
_PREDICTED_SHRINK = 0.5
# A stage within this factor of the requested epsilon is left out, as are all in fewer steps.
_TOO_CLOSE, _FEWEST_STEPS = 1.5, 20
# A Newton step lowers the logarithm of the error by about this much. The sweeps' own pace shows
# after so many of them, and matters no more within this factor of the goal.
_NEWTON_GAIN, _FEWEST_SWEEPS, _NEAR = 1.5, 16, 10
# Sweeps get slower as epsilon shrinks, so a coarse stage asks this many times as much of them.
_FORESIGHT = 3
# What a turn does: nothing, a step, or a check from the kernels' lower and then upper bound.
IDLE, STEP, LOW, HIGH = (constant(k, np.int32) for k in range(4))


class Control(NamedTuple):
    status: Count
    error: Scalar
    steps: Count
    tier: Count
    found: Scalar  # the epsilon of the scalings
    epsilon: Scalar  # of the next kernels
    phase: Count
    absorbed: Flag  # whether the kernels were prepared because of a leak, with no step since
    chunk: Count
    limit: Count  # the step at which this chunk ends
    estimate: Scalar
    goal: Scalar  # for the estimate
    best: Scalar
    best_step: Count
    rests: Flag | None  # whether to go without extrapolation, where no merit guards it
    continues: Flag | None  # whether the run paused in the middle of a chunk, and kept its memory
    # Only a method with a hand-over has these.
    is_slow: Flag | None
    sweeps: Count | None  # at this epsilon
    mark: Scalar | None  # the estimate when the sweeps were last a power of two


def first_tier(system: AbstractSystem, traits: Traits) -> Count:
    """Linear messages are tried if a product of three typical kernels cannot underflow."""
    tiers, costs = system.tiers, system.field.graph.costs
    if tiers[0] != Tier.LINEAR:
        return constant(tiers[0], np.int32)
    reach = 3 * traits.ceiling / (len(costs) * system.epsilon)
    return jnp.where(reach < -np.log(np.finfo(reach.dtype).tiny), *map(np.int32, tiers[:2]))


def opening(
    system: AbstractSystem, method: AbstractMethod, state: State, traits: Traits, max_steps: Count
) -> tuple[Flat, Scalar, Scalar]:
    """The first scalings, the epsilon that they suit or `inf`, and the first to solve at."""
    final, start = system.epsilon, system.start()
    is_void = has_status(state.status, Status.INVALID_INPUT, Status.INFEASIBLE)
    is_warm = (state.epsilon > 0) & (state.epsilon < jnp.inf) & ~is_void
    found = jnp.where(is_warm, state.epsilon, jnp.inf)
    z = jnp.where(is_warm & jnp.isfinite(state.z + start), state.z, start)

    epsilon = final
    if method.scales_epsilon:
        easy = jnp.maximum(traits.cost_spread, traits.penalty_spread) * EASY
        easy = jnp.minimum(easy, found * _SHRINK)
        epsilon = jnp.where(
            (easy > _PAYS * final) & (easy < jnp.inf) & (max_steps >= _FEWEST_STEPS), easy, final
        )
    return z, found, epsilon


def next_epsilon(epsilon: Scalar, final: Scalar, shrink: Any = _SHRINK) -> Scalar:
    return jnp.where(epsilon * shrink < _TOO_CLOSE * final, final, epsilon * shrink)


def begun(
    system: AbstractSystem,
    method: AbstractMethod,
    state: State,
    traits: Traits,
    max_steps: Count,
) -> tuple[Flat, Control]:
    handover = method.handover
    final, resumes, tier = system.epsilon, has_paused(state.status), first_tier(system, traits)
    z, found, epsilon = opening(system, method, state, traits, max_steps)
    infinity, steps = constant(np.inf, final.dtype), jnp.where(resumes, state.steps, 0)
    return z, Control(
        status=traits.status,
        error=jnp.full_like(final, jnp.nan),
        steps=steps,
        tier=jnp.where(resumes, jnp.maximum(state.tier, tier), tier),
        found=found,
        epsilon=jnp.where(resumes, found, epsilon),
        phase=IDLE,
        absorbed=constant(False, bool),
        # A warm start is checked before any step, since it may already be the solution.
        chunk=jnp.where((found < jnp.inf) & ~resumes, 0, np.int32(_FIRST_CHUNK)),
        limit=steps,
        estimate=infinity,
        goal=infinity,
        best=infinity,
        best_step=steps,
        rests=None if system.is_concave else constant(False, bool),
        continues=None if state.interrupted is None else constant(False, bool),
        is_slow=None if handover is None else resumes & state.is_slow,
        sweeps=None if handover is None else constant(0, np.int32),
        mark=None if handover is None else infinity,
    )


def paced(control: Control, handover: Handover, is_final: Flag, exact: Tier) -> Control:
    """After a sweep: hand over if the later half of the sweeps gained less than Newton would."""
    assert control.sweeps is not None and control.mark is not None and control.is_slow is not None
    sweeps, estimate = control.sweeps + 1, control.estimate
    is_due = (sweeps & (sweeps - 1)) == 0
    span = sweeps.astype(estimate.dtype) / 2
    hoped = span * (_NEWTON_GAIN / handover.price)
    if handover.is_final:
        hoped *= jnp.where(is_final, 1, _FORESIGHT)
    least = max(_FEWEST_SWEEPS, min(round(handover.price), _FIRST_CHUNK))
    is_slow = is_due & (sweeps >= least) & (control.steps >= handover.patience)
    # Close to the goal, the sweeps are done before Newton's method has taken its first steps.
    goal = jnp.where(control.goal > 0, control.goal, default_tol(estimate.dtype))
    is_slow &= (control.phase != IDLE) & (estimate > jnp.where(is_final, _NEAR, 1) * goal)
    is_slow &= ~control.is_slow & (estimate > control.mark * jnp.exp(-hoped))
    control = control._replace(
        is_slow=control.is_slow | is_slow,
        sweeps=sweeps,
        mark=jnp.where(is_due, estimate, control.mark),
    )
    if not handover.is_final:
        return control
    # Exact products cost little beside a direct solve, and a long step cannot outrun their range.
    return select(is_slow, control._replace(tier=np.int32(exact), phase=IDLE), control)


class Aim(NamedTuple):
    """What one stage is to reach."""

    is_final: Flag  # whether its epsilon is the requested one
    target: Scalar  # for the error
    budget: Count  # of steps


def aim_of(control: Control, final: Scalar, options: Options) -> Aim:
    is_final = control.epsilon == final
    target = jnp.where(is_final, options.tol, jnp.maximum(options.tol, COARSE))
    return Aim(is_final, target, jnp.where(is_final, options.max_steps, options.max_steps // 2))


def chunk_begun(control: Control, aim: Aim, goes_on: Flag, first_check: Count) -> Control:
    """Steps up to the next check, or that check if none are left."""
    limit = jnp.minimum(control.steps + control.chunk, aim.budget)
    phase = jnp.where(goes_on, jnp.where(control.steps < limit, STEP, first_check), IDLE)
    return control._replace(phase=phase, limit=limit, goal=jnp.minimum(control.goal, aim.target))


class _Findings(NamedTuple):
    """What a check means for the solve."""

    is_spent: Flag  # the stage's steps
    leaks: Flag  # the kernels may hide too much mass
    outgrown: Flag  # and preparing them again cannot mend that
    is_hopeless: Flag  # and no tier is left
    is_stalled: Flag  # at the rounding error


def judged(
    control: Control,
    check: Check,
    aim: Aim,
    system: AbstractSystem,
    options: Options,
    method: AbstractMethod,
) -> tuple[Control, Flag]:
    """Decide from a check whether to stop or to go on, and whether the kernels are done with."""
    control, found = _examined(control, check, aim, system)
    status = _status(check, found, aim, options)
    reached = (control.estimate <= control.goal) & (control.chunk > 0)
    is_late = control.chunk >= (_LAST_CHUNK if _is_thorough(method) else 2 * _FIRST_CHUNK)
    is_over = reached | found.is_spent | found.is_stalled | is_late
    onward = ~aim.is_final & (found.is_hopeless | (~found.leaks & is_over))

    error = check.error + check.bias
    tighter = control.estimate * jnp.clip((aim.target - check.bias) / check.error, *_TIGHTER)
    changes_tier = found.outgrown & ~found.is_hopeless & (status == RUNNING)
    control = control._replace(
        status=status,
        error=jnp.where(check.rounding > options.tol, jnp.maximum(error, check.rounding), error),
        tier=jnp.where(changes_tier, _next_tier(control.tier, system.tiers), control.tier),
        absorbed=found.leaks & ~found.outgrown,
        chunk=jnp.where(found.leaks, 0, jnp.clip(2 * control.chunk, _FIRST_CHUNK, _LAST_CHUNK)),
        goal=jnp.where(found.leaks, jnp.inf, jnp.where(reached, tighter, control.goal)),
    )
    following = next_stage(control, system.epsilon, found.is_spent, method)
    return select(onward, following, control), onward | found.leaks


def _examined(
    control: Control, check: Check, aim: Aim, system: AbstractSystem
) -> tuple[Control, _Findings]:
    """The control has the best error so far."""
    steps, is_spent = control.steps, control.steps >= aim.budget
    remaining = jnp.where(is_spent | (control.chunk == 0), 0, jnp.minimum(control.estimate, 1))
    wanted = jnp.where(aim.target > 0, aim.target, default_tol(aim.target.dtype))
    allowed = jnp.maximum(_LEAK * jnp.fmax(wanted, remaining), check.rounding)
    is_last = control.tier >= int(system.tiers[-1])
    leaks = ~(check.leak <= allowed) & ~(jnp.isnan(check.error) & is_last)
    # Only the first kernels absorb, and they get one try.
    outgrown = leaks & (
        control.absorbed | (control.tier != int(Tier.KERNEL)) | (not system.absorbs)
    )

    better = check.error < BETTER * control.best
    best, best_step = select(better, (check.error, steps), (control.best, control.best_step))
    floor = jnp.maximum(check.rounding, check.bias)
    at_floor = (floor > aim.target) & (check.error <= _AT_FLOOR * floor)
    is_idle = (steps - best_step >= _PATIENCE) & (best < NEAR_FLOOR * floor)
    if control.rests is not None:
        # Mixing and plain sweeps take turns, each for as long as it gains.
        is_stuck = steps - best_step > _PATIENCE
        best, best_step = select(is_stuck, (check.error, steps), (best, best_step))
        control = control._replace(rests=control.rests ^ is_stuck)
    found = _Findings(is_spent, leaks, outgrown, outgrown & is_last, ~leaks & (at_floor | is_idle))
    return control._replace(best=best, best_step=best_step), found


def _status(check: Check, found: _Findings, aim: Aim, options: Options) -> Count:
    """The stopping rules, of which the first that holds decides. With `tol=0` only steps count."""
    is_final, strict, is_nan = aim.is_final, options.tol > 0, jnp.isnan(check.error)
    is_close = jnp.maximum(check.error + check.bias, check.rounding) <= aim.target
    return first_status(
        (is_final & strict & is_close, Status.CONVERGED),
        (check.infeasible, Status.INFEASIBLE),
        ((check.bias == jnp.inf) & (is_final | is_nan), Status.INACCURATE),
        (is_nan & ~found.leaks, Status.INVALID_INPUT),
        (is_final & (found.is_hopeless | (strict & found.is_stalled)), Status.INACCURATE),
        (is_final & found.is_spent & ~found.leaks, Status.MAX_STEPS),
        default=RUNNING,
    )


def _next_tier(tier: Count, tiers: tuple[Tier, ...]) -> Count:
    found = constant(tiers[-1], np.int32)
    for later in reversed(tiers[1:-1]):
        found = jnp.where(tier < int(later), np.int32(later), found)
    return found


def _is_thorough(method: AbstractMethod) -> bool:
    """Whether coarse stages go on to their goal, as Newton's method mends a poor start slowly."""
    handover = method.handover
    return method.predicts if handover is None else handover.is_final and not handover.patience


def next_stage(control: Control, final: Scalar, is_spent: Any, method: AbstractMethod) -> Control:
    """The control for the next smaller epsilon."""
    infinity, shrink = constant(np.inf, final.dtype), constant(_SHRINK, final.dtype)
    if method.predicts:
        is_slow = control.is_slow is None or control.is_slow
        shrink = jnp.where(is_slow, _PREDICTED_SHRINK, shrink)
    fresh: dict[str, Any] = {"absorbed": constant(False, bool), "chunk": np.int32(_FIRST_CHUNK)}
    if method.handover is not None:
        fresh["sweeps"] = np.int32(0)
        fresh["is_slow"] = control.is_slow if method.handover.is_final else constant(False, bool)
    epsilon = jnp.where(is_spent, final, next_epsilon(control.epsilon, final, shrink))
    return control._replace(epsilon=epsilon, goal=infinity, best=infinity, **fresh)
