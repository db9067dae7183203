"""The one loop around every method. Its decisions are in `control`.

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
from jaxtyping import Array

from .._core.arrays import any_member, constant, select
from .._core.fused import together
from .._core.logdomain import finite_or
from .._core.loop import changed_if, cond, scan, while_loop
from .._core.options import Options
from .._core.paired import whole_part
from .._core.progress import finish, notify
from .._core.status import RUNNING, Status, has_status
from .._costs.base import Scalar
from .._messages.field import Flat
from .._messages.products import Choice, Tier
from .control import COARSE, HIGH, IDLE, LOW, STEP, Control, begun, first_tier, judged, next_stage
from .state import PAUSED, SLOW, Flag, Reach, State, state_at
from .sweeps import Plain
from .system import AbstractMethod, AbstractSystem, Check, Iterate, Pace

# In extended precision, the size of the scalings beyond which they are split anew.
_GROWN = 32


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
    final, traits, every = system.epsilon, system.traits(), system.tiers
    dtype, tiers, waits = final.dtype, every, False
    if reach is not None:
        tiers = (next((tier for tier in every if tier >= reach.tier), every[-1]),)
        if not reach.newton and method.until_slow is not None:
            method, waits = method.until_slow, True
    max_steps = options.max_steps
    brackets = system.brackets(tiers[0])
    size = sum(count * length for count, length in system.field.graph.extents)

    def stage(carry: tuple[Flat, Control, Any]) -> tuple[Flat, Control, Any]:
        z, control, base = carry
        ratio, is_cold = control.found / control.epsilon, control.found == jnp.inf
        moves = jnp.where(is_cold, method.scales_epsilon, jnp.abs(ratio - 1) > 1e-6)
        is_running, is_final = control.status == RUNNING, control.epsilon == final
        budget = jnp.where(is_final, max_steps, max_steps // 2)
        target = jnp.where(is_final, options.tol, jnp.maximum(options.tol, COARSE))
        first_check = LOW if brackets else HIGH

        def begin_chunk(control: Control, goes_on: Flag) -> Control:
            limit = jnp.minimum(control.steps + control.chunk, budget)
            phase = jnp.where(control.steps < limit, STEP, first_check)
            goal = jnp.minimum(control.goal, target)
            return control._replace(phase=jnp.where(goes_on, phase, IDLE), limit=limit, goal=goal)

        def after_step(control: Control, x: Iterate) -> Control:
            goes_on = (x.steps < control.limit) & ((x.error > control.goal) | (target == 0))
            phase, sweeps = jnp.where(goes_on, STEP, first_check), control.sweeps + 1
            control = control._replace(steps=x.steps, estimate=x.error, phase=phase, sweeps=sweeps)
            # A coarse stage only finds a start for the next, so its estimate needs no check.
            is_done = ~is_final & (x.error <= control.goal) & (x.steps < budget)
            return select(is_done, next_stage(control, final, False)._replace(phase=IDLE), control)

        def after_check(control: Control, check: Check, z: Flat) -> Control:
            settings = (target, budget, final, options, system.absorbs, every)
            control, is_stale = judged(control, check, *settings)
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

            pace = Pace(control.goal, budget, control.sweeps >= SLOW, control.rests, options)
            x = Iterate(z, control.estimate, control.steps, memory)
            x = changed_if(steps, lambda x: method.step(prepared, x, messages, pace), x)
            notify(options.progress, x.steps, x.error, steps)

            def after_pass() -> tuple[tuple[Check, list[Array]], Control]:
                found, held = prepared.check(
                    x.z, messages, checked if brackets else None, traits, options
                )
                low = control._replace(phase=HIGH)
                after = select(control.phase == HIGH, after_check(control, found, x.z), low)
                found, after = together((found, select(checks, after, control)))
                return (found, held), after

            checked, control = cond(any_member(checks), after_pass, lambda: (checked, control))
            control = select(steps, after_step(control, x), control)
            if reach is not None:
                is_slow = waits & (control.phase == STEP) & (control.sweeps >= SLOW)
                pauses = (control.status == RUNNING) & ((control.tier > int(tiers[0])) | is_slow)
                status, phase = select(
                    pauses, (np.int32(PAUSED), IDLE), (control.status, control.phase)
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

    z, control = begun(system, method, state, traits, max_steps, first_tier(system, traits))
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
