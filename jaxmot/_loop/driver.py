"""The one loop around every method. Its decisions are in `control.py`.

A run is a series of *stages*, each with one epsilon and one set of kernels. A stage is a series of
*turns*. Each passes the messages once, for a step or for a check of the true error and of how much
mass the kernels may hide. If that is too much, a new stage absorbs the current scalings into the
kernels, and if it still is, the next tier takes over.
"""

import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from .._core.arrays import any_member, constant, select
from .._core.fused import together
from .._core.loop import cond, while_loop
from .._core.options import Options
from .._core.progress import finish, notify
from .._core.status import RUNNING, Status, has_status
from .._costs.base import Scalar
from .._messages.field import Flat
from .._messages.products import Choice, Tier
from .._system.base import AbstractSystem, Check
from .._system.instance import Traits
from . import starts
from .control import (
    HIGH,
    IDLE,
    LOW,
    STEP,
    Aim,
    Control,
    aim_of,
    begun,
    chunk_begun,
    judged,
    next_stage,
    paced,
)
from .method import AbstractMethod, Iterate, Pace
from .pauses import Pauses, continued, resumed
from .state import Count, Flag, Reach, State, has_paused


class _Run(NamedTuple):
    """What stays the same throughout."""

    system: AbstractSystem
    method: AbstractMethod  # as far as it is compiled
    options: Options
    traits: Traits
    tiers: tuple[Tier, ...]  # that are compiled
    pauses: Pauses | None
    axis: str | None  # of a batch whose members share their kernels
    always_predicts: bool  # whether the epsilons are so small that sweeps gain from that too

    @property
    def brackets(self) -> bool:
        return self.system.brackets(self.tiers[0])

    @property
    def first_check(self) -> Count:
        return LOW if self.brackets else HIGH


class _Between(NamedTuple):
    """What one stage hands to the next."""

    z: Flat
    control: Control
    base: Flat | None
    earlier: starts.Earlier | None
    memory: Any  # of the method, if a pause is not to cost it


class _Move(NamedTuple):
    """From the epsilon at which the scalings were found to that of a stage."""

    is_due: Flag
    ratio: Scalar  # of the two; 0 for a cold start
    is_guided: Flag  # whether the scalings should guide the kernels


class _Stage(NamedTuple):
    system: AbstractSystem  # with its kernels
    aim: Aim
    has_base: bool


class _Turn(NamedTuple):
    steps: Flag
    checks: Flag
    side: Scalar  # -1 for the kernels' lower bound, 1 for their upper one, 0 for an estimate
    is_due: Flag

    @staticmethod
    def of(control: Control) -> "_Turn":
        checks = control.phase >= LOW
        side = jnp.where(checks, 2 * (control.phase - LOW) - 1, 0).astype(control.epsilon.dtype)
        return _Turn(control.phase == STEP, checks, side, control.phase != IDLE)


class _Carry(NamedTuple):
    z: Flat
    memory: Any
    checked: tuple[Check, list[Array]]
    control: Control
    turn: _Turn


def run(
    system: AbstractSystem,
    method: AbstractMethod,
    options: Options,
    state: State,
    reach: Reach | None = None,
) -> State:
    """Iterate until the status is known, or beyond the `reach`. Nothing here is differentiable."""
    settings, first = _set_up(system, method, options, state, reach)
    stage = functools.partial(_stage, settings)
    z, control, base, earlier, memory = while_loop(
        lambda x: x.control.status == RUNNING, stage, first
    )
    finish(options.progress, ~has_paused(control.status))
    is_slow = state.is_slow if control.is_slow is None else control.is_slow
    outcome = control.found, control.status, control.error, control.steps, control.tier, is_slow
    interrupted = None if state.interrupted is None else (control, memory)
    return State(z, *outcome, base, interrupted, state.earlier and earlier)


def _set_up(
    system: AbstractSystem,
    method: AbstractMethod,
    options: Options,
    state: State,
    reach: Reach | None,
) -> tuple[_Run, _Between]:
    traits, tiers, axis = system.traits(), system.tiers, None
    if reach is not None:
        tiers, axis = (next((x for x in tiers if x >= reach.tier), tiers[-1]),), reach.axis
        method = method.within(is_slow=reach.newton)
        system = system if axis is None else system.unguided()
    z, control = begun(system, method, state, traits, options.max_steps)
    control, memory = resumed(control, state)
    last_step = None if reach is None else control.steps + reach.steps
    control, traits, last_step = together((control, traits, last_step))
    stops = (
        None if reach is None or last_step is None else Pauses(tiers[0], reach.newton, last_step)
    )
    earlier = state.earlier or ((z, constant(np.inf, z.dtype)) if method.predicts else None)
    settings = _Run(system, method, options, traits, tiers, stops, axis, bool(state.earlier))
    return settings, _Between(z, control, starts.first_base(state, control), earlier, memory)


def _stage(run: _Run, last: _Between) -> _Between:
    """Move to the next epsilon, prepare its kernels, and take turns for as long as they serve."""
    epsilon, is_running = _shared_epsilon(run, last.control)
    aim = aim_of(last.control, run.system.epsilon, run.options)
    control, move = _opened(run, last, aim, is_running)
    control, turn, aim, move = together((control, _Turn.of(control), aim, move))
    z, base, earlier = _moved(run, last, move)

    choice = Choice(run.tiers, jnp.where(is_running, control.tier, 0))
    system = run.system.based(base).prepared(epsilon, z, move.is_guided, choice)
    memory, continues = run.method.init(system, z), last.control.continues
    memory = memory if continues is None else select(continues, last.memory, memory)
    blank = Check(*(constant(0, bool if k == "infeasible" else z.dtype) for k in Check._fields))

    # A member of a batch that is idle changes nothing, so the loop need not set it aside.
    z, memory, _, control, _ = while_loop(
        lambda carry: any_member(carry.turn.is_due),
        functools.partial(_turn, run, _Stage(system, aim, base is not None)),
        _Carry(z, memory, (blank, system.held()), control, turn),
    )
    return _Between(z, control, base, earlier, None if continues is None else memory)


def _shared_epsilon(run: _Run, control: Control) -> tuple[Scalar, Flag]:
    """The kernels' epsilon, and whether it suits. Members that want a smaller one wait."""
    is_running = control.status == RUNNING
    if run.axis is None:
        return control.epsilon, is_running
    epsilon = lax.pmax(jnp.where(is_running, control.epsilon, 0), run.axis)
    return epsilon, is_running & (control.epsilon == epsilon)


def _opened(run: _Run, last: _Between, aim: Aim, is_running: Flag) -> tuple[Control, _Move]:
    control = last.control
    ratio, is_cold = control.found / control.epsilon, control.found == jnp.inf
    moves = jnp.where(is_cold, run.method.scales_epsilon, jnp.abs(ratio - 1) > starts.SAME)
    checks_first = starts.is_risky(run.system, run.traits, control, _whole(last), ratio)
    if checks_first is not None:
        control = control._replace(chunk=jnp.where(checks_first, 0, control.chunk))
    control = chunk_begun(control._replace(found=control.epsilon), aim, is_running, run.first_check)
    move = _Move(moves, jnp.where(is_cold, 0, ratio), is_running & ~is_cold)
    return continued(last.control, control), move


def _whole(last: _Between) -> Flat:
    return last.z if last.base is None else last.z + last.base


def _moved(
    run: _Run, last: _Between, move: _Move
) -> tuple[Flat, Flat | None, starts.Earlier | None]:
    """The scalings that a stage starts from, their base, and the solution before them."""
    (z, control, base, earlier, _), whole = last, _whole(last)
    if earlier is not None:
        step = starts.prediction(run.system, whole, control, earlier)
        if not run.always_predicts and control.is_slow is not None:
            step = jnp.where(control.is_slow, step, 0)
        earlier, whole = select(move.is_due, (whole, control.found), earlier), whole + step
    z = lax.select(move.is_due, run.system.rescaled(whole, move.ratio), z)
    if base is None:
        return z, None, earlier
    split = starts.whole_parts(run.system, z)
    split = split if control.continues is None else jnp.where(control.continues, 0, split)
    return z - split, jnp.where(move.is_due, 0, base) + split, earlier


def _turn(run: _Run, stage: _Stage, carry: _Carry) -> _Carry:
    """One pass of the messages, for a step or for a check."""
    z, memory, checked, control, turn = carry
    method, system, options = run.method, stage.system, run.options
    point = lax.select(turn.steps, method.trial(z, memory), z)
    frozen = constant(True, bool) if method.freezes else turn.checks
    messages = system.messages(point, frozen, turn.side)

    pace = Pace(control.goal, stage.aim.budget, control.is_slow, control.rests, options)
    x = Iterate(z, control.estimate, control.steps, memory)
    x = method.step_if(turn.steps, system, x, messages, pace)
    notify(options.progress, x.steps, x.error, turn.steps)

    check = functools.partial(_check, run, stage, carry, x.z, messages)
    checked, control = cond(any_member(turn.checks), check, lambda: (checked, control))
    control = select(turn.steps, _after_step(run, stage.aim, control, x), control)
    control = control if run.pauses is None else run.pauses.applied(control)
    return _Carry(x.z, x.memory, checked, *together((control, _Turn.of(control))))


def _after_step(run: _Run, aim: Aim, control: Control, x: Iterate) -> Control:
    goes_on = (x.steps < control.limit) & ((x.error > control.goal) | (aim.target == 0))
    phase = jnp.where(goes_on, STEP, run.first_check)
    control = control._replace(steps=x.steps, estimate=x.error, phase=phase)
    if (handover := run.method.handover) is not None:
        control = paced(control, handover, aim.is_final, run.system.tiers[-1])
    # A coarse stage only finds a start for the next, so its estimate needs no check.
    is_done = ~aim.is_final & (x.error <= control.goal) & (x.steps < aim.budget)
    onward = next_stage(control, run.system.epsilon, False, run.method)._replace(phase=IDLE)
    return select(is_done, onward, control)


def _check(
    run: _Run, stage: _Stage, carry: _Carry, z: Flat, messages: Any
) -> tuple[tuple[Check, list[Array]], Control]:
    """A pass from the kernels' lower bound is only kept for the next, which is judged."""
    control, low = carry.control, carry.checked if run.brackets else None
    found, held = stage.system.check(z, messages, low, run.traits, run.options)
    judgement = _after_check(run, stage, control, found, z)
    after = select(control.phase == HIGH, judgement, control._replace(phase=HIGH))
    found, after = together((found, select(carry.turn.checks, after, control)))
    return (found, held), after


def _after_check(run: _Run, stage: _Stage, control: Control, check: Check, z: Flat) -> Control:
    control, is_stale = judged(control, check, stage.aim, run.system, run.options, run.method)
    if stage.has_base:
        has_grown = starts.has_grown(run.system, z, check, stage.aim)
        gave_up = has_grown & has_status(control.status, Status.INACCURATE)
        control = control._replace(status=jnp.where(gave_up, RUNNING, control.status))
        is_stale |= has_grown & (stage.aim.target > 0)
    return chunk_begun(control, stage.aim, (control.status == RUNNING) & ~is_stale, run.first_check)
