"""A solve that is ready to run: the way from Python into the compiled driver and back."""

import dataclasses
import functools
import math
import os
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import numpy as np

from .._core.arrays import constant, device_of, frozen, is_eager, is_traced, on_host
from .._core.compiled import compiled, compiled_with
from .._core.loop import changed_if, repeat, when
from .._core.options import Options
from .._core.status import Status, has_status
from .._loop import driver
from .._loop.anderson import Anderson
from .._loop.method import AbstractMethod
from .._loop.newton import Hybrid, NewtonMethod
from .._loop.pauses import uninterrupted
from .._loop.state import LACKING, Reach, State, has_paused
from .._loop.sweeps import Plain
from .._loop.unrolled import unroll
from .._messages.field import Flat
from .._messages.products import Tier
from .._numerics.implicit import implicit
from .._problem.packing import Packed
from .._system.base import AbstractSystem
from .batches import batched
from .parts import is_worth_cutting, solved_apart
from .prices import sweep_seconds
from .recipes import AbstractRecipe, DualRecipe, Request, with_newton
from .sketched import Round, approach, no_round

# A direct solve that costs at most this many sweeps may run from the start.
_CHEAP = 64
# Outside a trace, a run returns to Python after about so many seconds, where Ctrl-C can stop it.
# If that leaves it few steps, it takes its memory along. It takes at least the last number.
_SECONDS, _FEW_STEPS, _FEWEST_STEPS = 2.0, 1024, 16
# These take a fifth off the first call of a small problem, and would slow a large one's steps.
_QUICK = {
    "xla_backend_optimization_level": 1,
    "xla_disable_hlo_passes": "while-loop-invariant-code-motion",
}


def run(recipe: AbstractRecipe, method: AbstractMethod, options: Options, state: State) -> State:
    """Iterate without derivatives. Outside a trace, code is compiled when it is first needed."""
    found = on_host(state.epsilon)
    is_cold = not isinstance(found, jax.Array) and found == np.inf
    if is_cold and method.scales_epsilon and recipe.has_tree and is_worth_cutting(recipe.packed):
        apart = _run_apart if is_eager((recipe, options)) else _run_apart_compiled
        return apart(*frozen((recipe, method, options)))._replace(earlier=state.earlier)
    return _run_whole(recipe, method, options, state)


def _run_apart(recipe: AbstractRecipe, method: AbstractMethod, options: Options) -> State:
    """The parts only give a start. The status is that of a check of the whole."""

    def solve(packed: Packed, options: Options) -> State:
        part = DualRecipe(packed)
        first = NewtonMethod() if type(method) is NewtonMethod else Anderson()
        return _run_whole(part, with_newton(first, part, is_sharp=True), options, part.cold())

    start = solved_apart(recipe.packed, options, solve)
    left = dataclasses.replace(options, max_steps=on_host(options.max_steps) - on_host(start.steps))
    is_void = has_status(on_host(start.status), Status.INVALID_INPUT, Status.INFEASIBLE)

    def finished(start: State) -> State:
        state = start
        if is_eager((recipe, options)):
            # A check alone compiles and runs faster than a solver that finds nothing to do.
            only_check = dataclasses.replace(options, max_steps=constant(0, np.int32))
            state = _quick_run()(recipe, Plain(), only_check, start, Reach(Tier.EXACT))
        if state is start or jax.device_get(state.status) != Status.CONVERGED:
            state = _run_whole(recipe, method, left, start)
        return state._replace(steps=on_host(state.steps) + on_host(start.steps))

    if is_eager((recipe, options)):
        return start if is_void else jax.device_put(finished(start), device_of(start))
    return changed_if(~is_void, finished, start)


def _run_whole(
    recipe: AbstractRecipe, method: AbstractMethod, options: Options, state: State
) -> State:
    can_pause = is_eager((recipe, options, state))
    recipe, options, state = frozen((recipe, options, state))
    if not can_pause and method.handover is not None and method.handover.patience:
        method = Anderson()

    def finished(state: State) -> State:
        if can_pause:
            return _run_in_pieces(recipe, method, options, state)
        return batched(_run, recipe, method, options, state)

    if not (method.scales_epsilon and recipe.sketched):
        return finished(state)
    start = state._replace(earlier=None)
    attempt = functools.partial(_approach, recipe, method, options, start)
    best = repeat(lambda x: on_host(x.goes_on), attempt, no_round(start)).best
    is_due = ~has_status(on_host(best.status), Status.CONVERGED)
    return when(is_due, finished, best._replace(earlier=state.earlier))


def _run_in_pieces(
    recipe: AbstractRecipe, method: AbstractMethod, options: Options, state: State
) -> State:
    drive = _quick_run() if recipe.is_small else _run
    seconds, handover = sweep_seconds(recipe.packed, has_tree=recipe.has_tree), method.handover
    reach, last = recipe.reach(), None
    if reach.newton and handover is not None and handover.is_final:
        # A direct solve is never taken back, so only a cheap one starts before any sweep was tried.
        reach = Reach(Tier.EXACT, True) if handover.price <= _CHEAP else Reach(reach.tier)
    status, tier, is_slow = on_host((state.status, state.tier, state.is_slow))
    if has_paused(status):
        # Even one step through kernels that it has outgrown could undo the solve.
        reach = Reach(max(reach.tier, int(tier)), reach.newton or bool(is_slow))
    while True:
        price = handover.price if handover and handover.is_final and reach.newton else 1
        steps = 2 ** round(math.log2(max(_SECONDS / (seconds * price), _FEWEST_STEPS)))
        if (reach := reach._replace(steps=steps)) != last:
            state = state._replace(interrupted=None)
            if steps < _FEW_STEPS:
                state = state._replace(interrupted=_uninterrupted(recipe, method, state, reach))
        state, last = drive(recipe, method, options, state, reach), reach
        status, tier, is_slow = jax.device_get((state.status, state.tier, state.is_slow))
        if not has_paused(status):
            return state._replace(interrupted=None)
        if status == LACKING:
            reach = Reach(int(tier), reach.newton or bool(is_slow))


def differentiated(recipe: AbstractRecipe, state: State, options: Options) -> State:
    """A solution, with scalings that move with the recipe's arrays."""
    if not (is_traced(recipe) and recipe.is_differentiated):
        return state
    extra = (state.tier, frozen(options))
    return state._replace(z=implicit(recipe.at(state), state.z, extra, tangent=_tangent))


def solved(recipe: AbstractRecipe, method: AbstractMethod, request: Request, start: State) -> State:
    if request.unrolled_steps is None:
        return differentiated(recipe, run(recipe, method, request.options, start), request.options)
    if type(method) not in (Plain, Anderson, Hybrid):
        raise ValueError('derivative="unrolled" runs plain sweeps. Keep the default solver.')
    return _unroll(recipe, request.options, start, request.unrolled_steps)


def _drive(
    recipe: AbstractRecipe,
    method: AbstractMethod,
    options: Options,
    state: State,
    reach: Reach | None,
) -> State:
    return driver.run(recipe.at(state).system(), method, options, state, reach)


_run = compiled(_drive, 4)
_run_apart_compiled = compiled(_run_apart)
_run_small = compiled(_drive, 4, compiler_options=_QUICK)


def _quick_run() -> Callable[..., State]:
    """The run with fewer of the compiler's passes, unless the user has chosen those."""
    flags = os.environ.get("XLA_FLAGS", "")
    is_chosen = any(name in flags for name in _QUICK)
    return _run if is_chosen or jax.config.read("jax_disable_most_optimizations") else _run_small


@compiled_with(3)
def _uninterrupted(
    recipe: AbstractRecipe, method: AbstractMethod, state: State, reach: Reach
) -> Any:
    return uninterrupted(recipe.at(state).system(), method, state, reach)


@compiled
def _approach(
    recipe: AbstractRecipe,
    method: AbstractMethod,
    options: Options,
    state: State,
    before: Round,
) -> Round:
    def system_of(packed: Packed) -> AbstractSystem:
        return dataclasses.replace(recipe, packed=packed).system()

    inner = method if method.handover is None else Anderson()
    return approach(recipe.packed, recipe.sketched, system_of, inner, options, state, before)


@compiled_with(3)
def _unroll(recipe: AbstractRecipe, options: Options, state: State, steps: int) -> State:
    return unroll(recipe.system(), steps, options, state)


@compiled
def _tangent(recipe: AbstractRecipe, tangents: AbstractRecipe, z: Flat, extra: tuple) -> Flat:
    system, moved = eqx.filter_jvp(lambda x: x.system(), (recipe,), (tangents,))
    return recipe.tangent(system, moved, z, *extra)
