"""The one loop around every method. Its decisions are in `control`.

The outer loop prepares kernels for one *stage*. Each turn of the inner loop passes the messages
once, for a step or for a check of the true error and of how much mass the kernels may hide. If that
is too much, the kernels absorb the current scalings, and if it still is, the next tier takes over.
"""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from .._core.arrays import any_member, constant, select
from .._core.fused import together
from .._core.logdomain import finite_or
from .._core.loop import cond, scan, while_loop
from .._core.options import Options
from .._core.paired import whole_part
from .._core.progress import finish, notify
from .._core.status import RUNNING, Status, has_status
from .._costs.base import Scalar
from .._messages.field import Flat
from .._messages.products import Choice, Tier
from .._system.base import AbstractSystem, Check
from .._system.instance import Traits
from .control import COARSE, HIGH, IDLE, LOW, STEP, Control, begun, judged, next_stage, paced
from .method import AbstractMethod, Iterate, Pace
from .state import PAUSED, Count, Flag, Reach, State, state_at
from .sweeps import Plain

# In extended precision, the size of the scalings beyond which they are split anew.
_GROWN = 32
# Epsilons that differ by less than this share are the same.
_SAME = 1e-6


class _Run(NamedTuple):
    """What stays the same throughout."""

    system: AbstractSystem
    method: AbstractMethod  # as far as it is compiled
    options: Options
    traits: Traits
    tiers: tuple[Tier, ...]  # that are compiled
    reach: Reach | None
    last_step: Count | None  # after which the run pauses
    is_sharp: bool  # whether the epsilons are so small that sweeps gain from a predicted start too

    @property
    def axis(self) -> str | None:
        return None if self.reach is None else self.reach.axis

    @property
    def brackets(self) -> bool:
        return self.system.brackets(self.tiers[0])

    @property
    def size(self) -> int:
        """The entries of the blocks' scalings."""
        return sum(count * length for count, length in self.system.field.graph.extents)


class _Between(NamedTuple):
    """What one stage hands to the next."""

    z: Flat
    control: Control
    base: Flat | None
    earlier: tuple[Flat, Scalar] | None  # the last solution at a larger epsilon, and that epsilon
    memory: Any  # of the method, if a pause is not to cost it


class _Stage(NamedTuple):
    system: AbstractSystem  # with its kernels
    base: Flat | None
    is_final: Flag
    budget: Count  # of steps
    target: Scalar  # for the error


class _Turn(NamedTuple):
    steps: Flag
    checks: Flag
    side: Scalar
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
    traits, tiers, last_step = system.traits(), system.tiers, None
    if reach is not None:
        tiers = (next((tier for tier in tiers if tier >= reach.tier), tiers[-1]),)
        method = method.within(is_slow=reach.newton)
        system = system if reach.axis is None else system.unguided()
    z, control = begun(system, method, state, traits, options.max_steps)
    memory = None
    if state.interrupted is not None:
        before, memory = state.interrupted
        control = select(before.continues, before._replace(status=control.status), control)
    if reach is not None:
        last_step = control.steps + reach.steps
    control, traits, last_step = together((control, traits, last_step))
    base = state.base
    if base is not None:
        base = jnp.where((control.found < jnp.inf) & jnp.isfinite(base + state.z), base, 0)
    earlier = state.earlier or ((z, constant(np.inf, z.dtype)) if method.predicts else None)

    settings = _Run(system, method, options, traits, tiers, reach, last_step, bool(state.earlier))
    z, control, base, earlier, memory = while_loop(
        lambda x: x.control.status == RUNNING,
        functools.partial(_stage, settings),
        _Between(z, control, base, earlier, memory),
    )
    finish(options.progress, control.status != PAUSED)
    is_slow = state.is_slow if control.is_slow is None else control.is_slow
    outcome = control.found, control.status, control.error, control.steps, control.tier, is_slow
    interrupted = None if state.interrupted is None else (control, memory)
    return State(z, *outcome, base, interrupted, state.earlier and earlier)


def uninterrupted(
    system: AbstractSystem, method: AbstractMethod, state: State, reach: Reach
) -> tuple[Control, Any]:
    """A blank for `State.interrupted`, with which a run keeps all that it knows over a pause."""
    inner = method.within(is_slow=reach.newton)
    marked = state._replace(interrupted=())

    def parts(system: AbstractSystem, state: State) -> tuple[Control, Any]:
        z, control = begun(system, inner, state, system.traits(), state.steps)
        return control, inner.init(system, z)

    shapes = jax.eval_shape(parts, system, marked)
    return jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), shapes)


def _stage(run: _Run, last: _Between) -> _Between:
    """Prepare the kernels for one epsilon, and take turns for as long as they serve."""
    system, options, (z, control, base, earlier, kept) = run.system, run.options, last
    found, continues = control.found, control.continues
    ratio, is_cold = found / control.epsilon, found == jnp.inf
    moves = jnp.where(is_cold, run.method.scales_epsilon, jnp.abs(ratio - 1) > _SAME)
    is_running, is_final = control.status == RUNNING, control.epsilon == system.epsilon
    epsilon = control.epsilon
    if run.axis is not None:
        # The members at a smaller epsilon wait for the others.
        epsilon = lax.pmax(jnp.where(is_running, epsilon, 0), run.axis)
        is_running &= control.epsilon == epsilon
    budget = jnp.where(is_final, options.max_steps, options.max_steps // 2)
    target = jnp.where(is_final, options.tol, jnp.maximum(options.tol, COARSE))
    whole = z if base is None else z + base

    control = _checking_first(run, control, whole, ratio)._replace(found=control.epsilon)
    control = _chunk_begun(run, control, budget, target, is_running)
    if continues is not None:
        resumed = last.control._replace(phase=STEP, continues=constant(False, bool))
        control = select(continues, resumed, control)
    ratio, guided = jnp.where(is_cold, 0, ratio), is_running & ~is_cold
    scalars = (control, _Turn.of(control), budget, target, moves, ratio, guided)
    control, first, budget, target, moves, ratio, guided = together(scalars)

    if earlier is not None:
        solved, whole = whole, _predicted(run, whole, found, control, earlier)
        earlier = select(moves, (solved, found), earlier)
    z = lax.select(moves, system.rescaled(whole, ratio), z)
    if base is not None:
        split = jnp.pad(whole_part(z[: run.size]), (0, len(z) - run.size))
        split = split if continues is None else jnp.where(continues, 0, split)
        z, base = z - split, jnp.where(moves, 0, base) + split

    choice = Choice(run.tiers, jnp.where(is_running, control.tier, 0))
    prepared = system.based(base).prepared(epsilon, z, guided, choice)
    stage, memory = _Stage(prepared, base, is_final, budget, target), run.method.init(prepared, z)
    memory = memory if continues is None else select(continues, kept, memory)
    blank = Check(*(constant(0, bool if k == "infeasible" else z.dtype) for k in Check._fields))
    # A member of a batch that is idle changes nothing, so the loop need not set it aside.
    ended = while_loop(
        lambda carry: any_member(carry.turn.is_due),
        functools.partial(_turn, run, stage),
        _Carry(z, memory, (blank, prepared.held()), control, first),
    )
    return _Between(
        ended.z, ended.control, base, earlier, None if continues is None else ended.memory
    )


def _checking_first(run: _Run, control: Control, z: Flat, ratio: Scalar) -> Control:
    """Steps through kernels that underflow would undo the last stage, so a check precedes them."""
    tiers = run.system.tiers
    if Tier.KERNEL not in tiers[:-1] or run.system.absorbs:
        return control
    is_wide = jnp.ptp(finite_or(z)) * ratio > -np.log(np.finfo(z.dtype).tiny).item()
    is_risky = (control.found < jnp.inf) & (control.tier < int(tiers[-1])) & is_wide
    return control._replace(chunk=jnp.where(is_risky, 0, control.chunk))


def _predicted(
    run: _Run, z: Flat, found: Scalar, control: Control, earlier: tuple[Flat, Scalar]
) -> Flat:
    """The scalings `z` at the epsilon `found`, with potentials continued in a line to the next."""
    before, larger = earlier
    drift = z - run.system.rescaled(before, larger / found)
    rate = (found - control.epsilon) / (larger - found)
    step = jnp.where((rate > 0) & (rate < 1) & jnp.isfinite(drift), rate * drift, 0)
    if run.is_sharp or control.is_slow is None:
        return z + step
    return z + jnp.where(control.is_slow, step, 0)


def _turn(run: _Run, stage: _Stage, carry: _Carry) -> _Carry:
    """One pass of the messages, for a step or for a check."""
    z, memory, checked, control, (steps, checks, side, _) = carry
    method, system, options = run.method, stage.system, run.options
    point = lax.select(steps, method.trial(z, memory), z)
    messages = system.messages(point, constant(True, bool) if method.freezes else checks, side)

    pace = Pace(control.goal, stage.budget, control.is_slow, control.rests, options)
    x = Iterate(z, control.estimate, control.steps, memory)
    x = method.step_if(steps, system, x, messages, pace)
    notify(options.progress, x.steps, x.error, steps)

    def check() -> tuple[tuple[Check, list[Array]], Control]:
        low = checked if run.brackets else None
        found, held = system.check(x.z, messages, low, run.traits, options)
        judgement = _after_check(run, stage, control, found, x.z)
        after = select(control.phase == HIGH, judgement, control._replace(phase=HIGH))
        found, after = together((found, select(checks, after, control)))
        return (found, held), after

    checked, control = cond(any_member(checks), check, lambda: (checked, control))
    control = _paused(run, select(steps, _after_step(run, stage, control, x), control))
    return _Carry(x.z, x.memory, checked, *together((control, _Turn.of(control))))


def _chunk_begun(
    run: _Run, control: Control, budget: Count, target: Scalar, goes_on: Flag
) -> Control:
    limit = jnp.minimum(control.steps + control.chunk, budget)
    phase = jnp.where(control.steps < limit, STEP, LOW if run.brackets else HIGH)
    goal = jnp.minimum(control.goal, target)
    return control._replace(phase=jnp.where(goes_on, phase, IDLE), limit=limit, goal=goal)


def _after_step(run: _Run, stage: _Stage, control: Control, x: Iterate) -> Control:
    goes_on = (x.steps < control.limit) & ((x.error > control.goal) | (stage.target == 0))
    phase = jnp.where(goes_on, STEP, LOW if run.brackets else HIGH)
    control = control._replace(steps=x.steps, estimate=x.error, phase=phase)
    if (handover := run.method.handover) is not None:
        control = paced(control, handover, stage.is_final, run.system.tiers[-1])
    # A coarse stage only finds a start for the next, so its estimate needs no check.
    is_done = ~stage.is_final & (x.error <= control.goal) & (x.steps < stage.budget)
    onward = next_stage(control, run.system.epsilon, False, run.method)._replace(phase=IDLE)
    return select(is_done, onward, control)


def _after_check(run: _Run, stage: _Stage, control: Control, check: Check, z: Flat) -> Control:
    target, budget = stage.target, stage.budget
    control, is_stale = judged(control, check, target, budget, run.system, run.options, run.method)
    if stage.base is not None:
        # Scalings that have grown use up digits, which a new stage gives back.
        is_large = jnp.abs(whole_part(z[: run.size])).max() > _GROWN
        has_grown = (check.rounding > target / 8) & is_large
        gave_up = has_grown & has_status(control.status, Status.INACCURATE)
        control = control._replace(status=jnp.where(gave_up, RUNNING, control.status))
        is_stale |= has_grown & (target > 0)
    return _chunk_begun(run, control, budget, target, (control.status == RUNNING) & ~is_stale)


def _paused(run: _Run, control: Control) -> Control:
    """A run pauses for code that it lacks, and now and then so that Python can stop it."""
    if run.reach is None or run.last_step is None:
        return control
    lacks = control.tier > int(run.tiers[0])
    if control.is_slow is not None and not run.reach.newton:
        lacks |= control.is_slow
    is_late = (control.phase == STEP) & (control.steps >= run.last_step)
    if control.continues is not None:
        control = control._replace(continues=is_late & ~lacks)
    pauses = (control.status == RUNNING) & (lacks | is_late)
    status, phase = select(pauses, (np.int32(PAUSED), IDLE), (control.status, control.phase))
    return control._replace(status=status, phase=phase)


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
    moves = is_warm & (jnp.abs(ratio - 1) > _SAME)
    z = jnp.where(moves, system.rescaled(z, jnp.where(moves, ratio, 1)), z)
    z, _ = scan(step, z, jnp.arange(1, steps + 1))
    frozen, at, options = lax.stop_gradient((system, z, options))
    options = dataclasses.replace(options, max_steps=np.int32(0))
    checked = run(frozen, Plain(), options, state_at(at, frozen.epsilon))
    return checked._replace(z=z, steps=jnp.int32(steps))
