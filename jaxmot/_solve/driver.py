"""The one loop around every method: epsilon-scaling, tiers of products, stopping and the status.

The outer loop prepares kernels for one *stage*. Each turn of the inner loop passes the messages
once, for a step or for a check of the true error and of how much mass the kernels may hide. If that
is too much, the kernels absorb the current scalings, and if it still is, the next tier takes over.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Int

from .._core.arrays import any_member, constant, select
from .._core.fused import together
from .._core.logdomain import finite_or
from .._core.loop import changed_if, cond, scan, while_loop
from .._core.options import Options, default_tol
from .._core.paired import whole_part
from .._core.progress import finish, notify
from .._core.status import RUNNING, Status, first_status, has_status
from .._costs.base import Scalar
from .._messages.field import Flat
from .._messages.products import Choice, Tier
from .instance import Traits
from .sweeps import Plain
from .system import AbstractMethod, AbstractSystem, Check, Iterate, Pace

Count = Int[Array, ""]
Flag = Bool[Array, ""]

# Steps between checks, which double from the first to the last.
_FIRST_CHUNK, _LAST_CHUNK = 32, 256
# Steps without a better error, close to the rounding error, after which a solve gives up.
_PATIENCE = 200
# Sweeps at one epsilon after which a solve is slow, and Newton's method repays its linear solves.
_SLOW = 40
# Epsilon-scaling starts at a share of the costs' spread, if that is enough times the requested
# epsilon. A stage ends at a coarse error or after two chunks, and then epsilon shrinks.
_EASY, _PAYS, _COARSE, _SHRINK = 0.05, 8, 1e-3, 0.25
# In extended precision, the size of the scalings beyond which they are split anew.
_GROWN = 32
# What a turn does: nothing, a step, or a check from the kernels' lower and then upper bound.
_IDLE, _STEP, _LOW, _HIGH = (constant(k, np.int32) for k in range(4))
# The status of a run that stopped for code that it was not compiled with.
PAUSED = -2


class State(NamedTuple):
    """Where a solve stands. It holds no problem, and a run from it starts anew unless `PAUSED`."""

    z: Flat
    epsilon: Scalar  # at which `z` was found; `inf` for a cold start
    status: Count
    error: Scalar
    steps: Count
    tier: Count
    sweeps: Count  # since the kernels were last prepared
    base: Flat | None = None  # in extended precision, the whole numbers that `z` adds to

    @property
    def is_slow(self) -> Flag:
        return self.sweeps >= _SLOW


def state_at(
    z: Any, epsilon: Any = np.inf, status: Any = Status.CONVERGED, base: Any = None
) -> State:
    """A start from `z`. Without an epsilon, or with a void status, the start is cold."""
    epsilon = epsilon.astype(z.dtype) if hasattr(epsilon, "astype") else np.array(epsilon, z.dtype)
    status = status if hasattr(status, "dtype") else np.int32(status)
    zero = constant(0, np.int32)
    return State(z, epsilon, status, constant(0, z.dtype), zero, zero, zero, base)


class Reach(NamedTuple):
    """The code of a run that may pause: one tier from `tier` on, and Newton's method or not."""

    tier: int = 0
    newton: bool = False


class _Control(NamedTuple):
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
    sweeps: Count  # in this stage
    estimate: Scalar
    goal: Scalar  # for the estimate
    best: Scalar
    best_step: Count
    rests: Flag | None  # whether to go without extrapolation, where no merit guards it


class _Turn(NamedTuple):
    steps: Flag
    checks: Flag
    side: Scalar
    is_due: Flag

    @staticmethod
    def of(control: _Control) -> "_Turn":
        checks = control.phase >= _LOW
        side = jnp.where(checks, 2 * (control.phase - _LOW) - 1, 0).astype(control.epsilon.dtype)
        return _Turn(control.phase == _STEP, checks, side, control.phase != _IDLE)


class _Carry(NamedTuple):
    z: Flat
    memory: Any
    checked: tuple[Check, list[Array]]
    control: _Control
    turn: _Turn


def run(
    system: AbstractSystem,
    method: AbstractMethod,
    options: Options,
    state: State,
    reach: Reach | None = None,
) -> State:
    """Iterate until the status is known, or beyond the `reach`. Nothing here is differentiable."""
    final, traits, every = system.epsilon, system.traits(), system.tiers
    dtype, tiers, waits = final.dtype, every, False
    if reach is not None:
        tiers = (next((tier for tier in every if tier >= reach.tier), every[-1]),)
        if not reach.newton and method.until_slow is not None:
            method, waits = method.until_slow, True
    max_steps = options.max_steps
    brackets = system.brackets(tiers[0])
    size = sum(count * length for count, length in system.field.graph.extents)

    def stage(carry: tuple[Flat, _Control, Any]) -> tuple[Flat, _Control, Any]:
        z, control, base = carry
        ratio, is_cold = control.found / control.epsilon, control.found == jnp.inf
        moves = jnp.where(is_cold, method.scales_epsilon, jnp.abs(ratio - 1) > 1e-6)
        is_running, is_final = control.status == RUNNING, control.epsilon == final
        budget = jnp.where(is_final, max_steps, max_steps // 2)
        target = jnp.where(is_final, options.tol, jnp.maximum(options.tol, _COARSE))
        first_check = _LOW if brackets else _HIGH

        def begin_chunk(control: _Control, goes_on: Flag) -> _Control:
            limit = jnp.minimum(control.steps + control.chunk, budget)
            phase = jnp.where(control.steps < limit, _STEP, first_check)
            goal = jnp.minimum(control.goal, target)
            return control._replace(phase=jnp.where(goes_on, phase, _IDLE), limit=limit, goal=goal)

        def after_step(control: _Control, x: Iterate) -> _Control:
            goes_on = (x.steps < control.limit) & ((x.error > control.goal) | (target == 0))
            phase, sweeps = jnp.where(goes_on, _STEP, first_check), control.sweeps + 1
            control = control._replace(steps=x.steps, estimate=x.error, phase=phase, sweeps=sweeps)
            # A coarse stage only finds a start for the next, so its estimate needs no check.
            is_done = ~is_final & (x.error <= control.goal) & (x.steps < budget)
            return select(is_done, _onward(control, final, False)._replace(phase=_IDLE), control)

        def after_check(control: _Control, check: Check, z: Flat) -> _Control:
            settings = (target, budget, final, options, system.absorbs, every)
            control, is_stale = _judged(control, check, *settings)
            if base is not None:
                # Scalings that have grown use up digits, which a new stage gives back.
                has_grown = (check.rounding > target / 8) & (
                    jnp.abs(whole_part(z[:size])).max() > _GROWN
                )
                gave_up = has_grown & has_status(control.status, Status.INACCURATE)
                control = control._replace(status=jnp.where(gave_up, RUNNING, control.status))
                is_stale |= has_grown & (target > 0)
            return begin_chunk(control, (control.status == RUNNING) & ~is_stale)

        def turn(carry: _Carry) -> _Carry:
            z, memory, checked, control, (steps, checks, side, _) = carry
            point = lax.select(steps, method.trial(z, memory), z)
            messages = prepared.messages(
                point, constant(True, bool) if method.freezes else checks, side
            )

            pace = Pace(control.goal, budget, control.sweeps >= _SLOW, control.rests, options)
            x = Iterate(z, control.estimate, control.steps, memory)
            x = changed_if(steps, lambda x: method.step(prepared, x, messages, pace), x)
            notify(options.progress, x.steps, x.error, steps)

            def after_pass() -> tuple[tuple[Check, list[Array]], _Control]:
                found, held = prepared.check(
                    x.z, messages, checked if brackets else None, traits, options
                )
                low = control._replace(phase=_HIGH)
                judged = select(control.phase == _HIGH, after_check(control, found, x.z), low)
                found, judged = together((found, select(checks, judged, control)))
                return (found, held), judged

            checked, control = cond(any_member(checks), after_pass, lambda: (checked, control))
            control = select(steps, after_step(control, x), control)
            if reach is not None:
                is_slow = waits & (control.phase == _STEP) & (control.sweeps >= _SLOW)
                pauses = (control.status == RUNNING) & ((control.tier > int(tiers[0])) | is_slow)
                status, phase = select(
                    pauses, (np.int32(PAUSED), _IDLE), (control.status, control.phase)
                )
                control = control._replace(status=status, phase=phase)
            return _Carry(x.z, x.memory, checked, *together((control, _Turn.of(control))))

        if Tier.KERNEL in every[:-1] and not system.absorbs:
            # Steps through kernels that underflow would undo the last stage, so check first.
            extent = (jnp.ptp(finite_or(z if base is None else z + base))) * ratio
            is_risky = (
                ~is_cold
                & (control.tier < int(every[-1]))
                & (extent > -np.log(np.finfo(dtype).tiny).item())
            )
            control = control._replace(chunk=jnp.where(is_risky, 0, control.chunk))
        control = begin_chunk(control._replace(found=control.epsilon), is_running)
        ratio, guided = jnp.where(is_cold, 0, ratio), is_running & ~is_cold
        scalars = (control, _Turn.of(control), budget, target, moves, ratio, guided)
        control, first, budget, target, moves, ratio, guided = together(scalars)
        z = lax.select(moves, system.rescaled(z if base is None else z + base, ratio), z)
        if base is not None:
            whole = jnp.pad(whole_part(z[:size]), (0, len(z) - size))
            z, base = z - whole, jnp.where(moves, 0, base) + whole
        choice = Choice(tiers, jnp.where(is_running, control.tier, 0))
        prepared = system.based(base).prepared(control.epsilon, z, guided, choice)
        blank = Check(*(constant(0, bool if k == "infeasible" else dtype) for k in Check._fields))
        start = _Carry(z, method.init(prepared, z), (blank, prepared.held()), control, first)
        # A member of a batch that is idle changes nothing, so the loop need not set it aside.
        ended = while_loop(lambda carry: any_member(carry.turn.is_due), turn, start)
        return ended.z, ended.control, base

    z, control = _begin(system, method, state, traits, max_steps, first_tier(system, traits))
    control, traits = together((control, traits))
    base = state.base
    if base is not None:
        base = jnp.where((control.found < jnp.inf) & jnp.isfinite(base + state.z), base, 0)
    z, control, base = while_loop(
        lambda carry: carry[1].status == RUNNING, stage, (z, control, base)
    )
    finish(options.progress, control.status != PAUSED)
    found, status, error = control.found, control.status, control.error
    return State(z, found, status, error, control.steps, control.tier, control.sweeps, base)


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
        easy = jnp.maximum(traits.cost_spread, traits.penalty_spread) * _EASY
        easy = jnp.minimum(easy, found * _SHRINK)
        epsilon = jnp.where(
            (easy > _PAYS * final) & (easy < jnp.inf) & (max_steps >= 20), easy, final
        )
    return z, found, epsilon


def next_epsilon(epsilon: Scalar, final: Scalar) -> Scalar:
    return jnp.where(epsilon * _SHRINK < 1.5 * final, final, epsilon * _SHRINK)


def _begin(
    system: AbstractSystem,
    method: AbstractMethod,
    state: State,
    traits: Traits,
    max_steps: Count,
    tier: Count,
) -> tuple[Flat, _Control]:
    final, resumes = system.epsilon, state.status == PAUSED
    z, found, epsilon = opening(system, method, state, traits, max_steps)
    infinity, steps = constant(np.inf, final.dtype), jnp.where(resumes, state.steps, 0)
    return z, _Control(
        status=traits.status,
        error=jnp.full_like(final, jnp.nan),
        steps=steps,
        tier=jnp.where(resumes, jnp.maximum(state.tier, tier), tier),
        found=found,
        epsilon=jnp.where(resumes, found, epsilon),
        phase=_IDLE,
        absorbed=constant(False, bool),
        # A warm start is checked before any step, since it may already be the solution.
        chunk=jnp.where((found < jnp.inf) & ~resumes, 0, np.int32(_FIRST_CHUNK)),
        limit=steps,
        sweeps=jnp.where(resumes, state.sweeps, 0),
        estimate=infinity,
        goal=infinity,
        best=infinity,
        best_step=steps,
        rests=None if system.is_concave else constant(False, bool),
    )


def _judged(
    control: _Control,
    check: Check,
    target: Scalar,
    budget: Count,
    final: Scalar,
    options: Options,
    absorbs: bool,
    tiers: tuple[Tier, ...],
) -> tuple[_Control, Flag]:
    """Decide from a check whether to stop or to go on, and whether the kernels are done with."""
    steps, chunk, estimate = control.steps, control.chunk, control.estimate
    is_final, spent, strict = control.epsilon == final, steps >= budget, options.tol > 0
    error, is_nan = check.error + check.bias, jnp.isnan(check.error)
    floor = jnp.maximum(check.rounding, check.bias)

    remaining = jnp.where(spent | (chunk == 0), 0, jnp.minimum(estimate, 1))
    matters = jnp.fmax(jnp.where(target > 0, target, default_tol(final.dtype)), remaining)
    is_last = control.tier >= int(tiers[-1])
    leaky = ~(check.leak <= jnp.maximum(0.1 * matters, check.rounding)) & ~(is_nan & is_last)
    # Only the first kernels absorb, and they get one try.
    is_spent = leaky & (control.absorbed | (control.tier != int(Tier.KERNEL)) | (not absorbs))
    hopeless = is_spent & is_last

    better = check.error < 0.9 * control.best
    best, best_step = select(better, (check.error, steps), (control.best, control.best_step))
    at_floor = (floor > target) & (check.error <= 4 * floor)
    stalled = ~leaky & (at_floor | ((steps - best_step >= _PATIENCE) & (best < 30 * floor)))

    if control.rests is not None:
        # Mixing and plain sweeps take turns, each for as long as it gains.
        is_stuck = steps - best_step > _PATIENCE
        best, best_step = select(is_stuck, (check.error, steps), (best, best_step))
        control = control._replace(rests=control.rests ^ is_stuck)

    status = first_status(
        (is_final & strict & (jnp.maximum(error, check.rounding) <= target), Status.CONVERGED),
        (check.infeasible, Status.INFEASIBLE),
        ((check.bias == jnp.inf) & (is_final | is_nan), Status.INACCURATE),
        (is_nan & ~leaky, Status.INVALID_INPUT),
        (is_final & (hopeless | (strict & stalled)), Status.INACCURATE),
        (is_final & spent & ~leaky, Status.MAX_STEPS),
        default=RUNNING,
    )
    reached = (estimate <= control.goal) & (chunk > 0)
    is_done = hopeless | (~leaky & (reached | spent | stalled | (chunk > _FIRST_CHUNK)))
    onward = ~is_final & is_done
    tighter = estimate * jnp.clip((target - check.bias) / check.error, 0.1, 0.5)
    onward_tier = control.tier + 1
    if Tier.WIDE not in tiers:
        onward_tier = jnp.where(control.tier == int(Tier.KERNEL), np.int32(Tier.EXACT), onward_tier)
    control = control._replace(
        status=status,
        error=jnp.where(check.rounding > options.tol, jnp.maximum(error, check.rounding), error),
        tier=jnp.where(is_spent & ~is_last & (status == RUNNING), onward_tier, control.tier),
        absorbed=leaky & ~is_spent,
        chunk=jnp.where(leaky, 0, jnp.clip(2 * chunk, _FIRST_CHUNK, _LAST_CHUNK)),
        sweeps=jnp.where(leaky, 0, control.sweeps),
        goal=jnp.where(leaky, jnp.inf, jnp.where(reached, tighter, control.goal)),
        best=best,
        best_step=best_step,
    )
    return select(onward, _onward(control, final, spent), control), onward | leaky


def _onward(control: _Control, final: Scalar, is_spent: Any) -> _Control:
    """The control for the next smaller epsilon."""
    infinity = constant(np.inf, final.dtype)
    fresh = {
        "absorbed": constant(False, bool),
        "chunk": np.int32(_FIRST_CHUNK),
        "sweeps": np.int32(0),
    }
    epsilon = jnp.where(is_spent, final, next_epsilon(control.epsilon, final))
    return control._replace(epsilon=epsilon, goal=infinity, best=infinity, **fresh)


def unroll(system: AbstractSystem, steps: int, options: Options, state: State) -> State:
    """Differentiable scalings after `steps` plain sweeps, and what a check says of them."""

    @jax.checkpoint
    def step(z: Flat, count: Array) -> tuple[Flat, None]:
        sweep = system.sweep(z, system.messages(z, None, 0, reversible=True))
        notify(options.progress, count, lax.stop_gradient(sweep.error))
        return sweep.z, None

    start = system.start()
    is_void = has_status(state.status, Status.INVALID_INPUT, Status.INFEASIBLE)
    ratio = lax.stop_gradient(state.epsilon / system.epsilon)
    is_warm = (ratio > 0) & (ratio < jnp.inf) & ~is_void
    z = jnp.where(is_warm & jnp.isfinite(state.z + start), state.z, start)
    moves = is_warm & (jnp.abs(ratio - 1) > 1e-6)
    z = jnp.where(moves, system.rescaled(z, jnp.where(moves, ratio, 1)), z)
    z, _ = scan(step, z, jnp.arange(1, steps + 1))
    frozen, at, options = lax.stop_gradient((system, z, options))
    options = dataclasses.replace(options, max_steps=np.int32(0))
    checked = run(frozen, Plain(), options, state_at(at, frozen.epsilon))
    return checked._replace(z=z, steps=jnp.int32(steps))
