"""A solve that is ready to run: the way from Python into the compiled driver and back."""

import abc
import dataclasses
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._core.arrays import frozen, is_eager, is_traced
from .._core.compiled import compiled, compiled_with
from .._core.implicit import implicit
from .._core.loop import changed_if
from .._core.options import Options
from .._core.status import Status, has_status
from .._graph.programs import programs
from .._messages.field import Flat
from .._problem.packing import Packed
from . import driver, linear
from .anderson import Anderson
from .control import first_tier
from .dual import Dual
from .instance import build
from .newton import Hybrid
from .sketched import approach, large_clouds
from .state import PAUSED, Reach, State, state_at
from .sweeps import Plain
from .system import AbstractLinearisable, AbstractMethod, AbstractSystem

# With fewer potentials, mixing beats Newton's method, which is then not worth compiling.
_MANY_BLOCKS = 5
# Sweeps are slow where so many terms meet, so Newton's method is compiled from the start.
_HUB = 256
_SMALL = 2**17  # operations in a sweep
_QUICK = {
    "xla_backend_optimization_level": 1,
    "xla_disable_hlo_passes": "while-loop-invariant-code-motion",
}


class Request(NamedTuple):
    """The keywords of `solve`, checked."""

    options: Options
    init: Any  # an earlier solution, potentials by scope, or None
    unrolled_steps: int | None
    memory_limit: int
    is_extended: bool = False


class AbstractRecipe(eqx.Module):
    """The arrays from which compiled code makes a system."""

    packed: eqx.AbstractVar[Packed]

    @abc.abstractmethod
    def system(self) -> AbstractSystem: ...

    @property
    def size(self) -> int:
        """Of the system's scalings."""
        return 1 + sum(count * size for count, size in self.packed.graph.extents)

    @property
    def is_small(self) -> bool:
        """True if a sweep gains nothing from the compiler's costlier passes."""
        return self.packed.graph.work <= _SMALL

    @property
    def is_differentiated(self) -> bool:
        """False if the derivative is attached later, to what is made of the scalings."""
        return True

    @property
    def sketched(self) -> tuple[int, ...]:
        """The groups of costs that sketches stand for."""
        return ()

    def tangent(self, system: Any, tangents: Any, z: Flat, tier: Array, options: Options) -> Flat:
        """The derivative of the solution `z` along a change of the system."""
        assert isinstance(system, AbstractLinearisable)
        return linear.tangent(system, tangents, z, tier, options)

    def reach(self) -> Reach:
        """The code that a solve outside a trace starts with."""
        return Reach()

    def cold(self) -> State:
        zeros = np.zeros if is_eager() else jnp.zeros
        z = zeros(self.size, self.packed.epsilon.dtype)
        return state_at(z, base=z if self.packed.graph.is_extended else None)

    def at(self, state: State) -> Self:
        """The recipe for the system in which the state's scalings are meant."""
        if state.base is None:
            return self
        return dataclasses.replace(self, packed=dataclasses.replace(self.packed, base=state.base))


class DualRecipe(AbstractRecipe):
    packed: Packed

    def system(self) -> Dual:
        return Dual(build(self.packed))

    @property
    def sketched(self) -> tuple[int, ...]:
        groups, plan = large_clouds(self.packed), programs(self.packed.graph)
        return groups if all(k in plan.operators and plan.can_absorb(k) for k in groups) else ()

    def reach(self) -> Reach:
        graph = self.packed.graph
        has_choice = programs(graph).linear_sweep is not None and not graph.is_extended
        return Reach(int(_first_tier(self)) if has_choice else 0, graph.degree >= _HUB)


def with_newton(method: AbstractMethod, recipe: AbstractRecipe, request: Request) -> AbstractMethod:
    """Mixing hands over to Newton's method where that pays."""
    is_many = len(recipe.packed.graph.blocks) >= _MANY_BLOCKS
    return (
        Hybrid()
        if type(method) is Anderson and is_many and request.unrolled_steps is None
        else method
    )


def run(recipe: AbstractRecipe, method: AbstractMethod, options: Options, state: State) -> State:
    """Iterate without derivatives. Outside a trace, code is compiled when it is first needed."""
    is_sketched = method.scales_epsilon and bool(recipe.sketched)
    if not is_eager((recipe, options, state)):
        recipe, options, state = frozen((recipe, options, state))
        if not is_sketched:
            return _run(recipe, method, options, state, None)
        state = _approach(recipe, method, options, state)
        is_due = ~has_status(state.status, Status.CONVERGED)
        return changed_if(is_due, lambda x: _run(recipe, method, options, x, None), state)
    if is_sketched:
        state = _approach(recipe, method, options, state)
        if jax.device_get(state.status) == Status.CONVERGED:
            return state
    is_small = recipe.is_small and not jax.config.read("jax_disable_most_optimizations")
    reach, drive = recipe.reach(), _run_small if is_small else _run
    while True:
        state = drive(recipe, method, options, state, reach)
        if jax.device_get(state.status) != PAUSED:
            return state
        paused = jax.device_get(state._replace(z=None, base=None))
        reach = Reach(
            int(paused.tier), reach.newton or bool(paused.is_slow and method.until_slow is not None)
        )


def differentiated(recipe: AbstractRecipe, state: State, options: Options) -> State:
    """A solution, with scalings that move with the recipe's arrays."""
    if not (is_traced(recipe) and recipe.is_differentiated):
        return state
    extra = (state.tier, frozen(options))
    return state._replace(z=implicit(recipe.at(state), state.z, extra, tangent=_tangent))


def solved(recipe: AbstractRecipe, method: AbstractMethod, request: Request, start: State) -> State:
    if request.unrolled_steps is None:
        return differentiated(recipe, run(recipe, method, request.options, start), request.options)
    if type(method) not in (Plain, Anderson):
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
_run_small = compiled(_drive, 4, compiler_options=_QUICK)


@compiled
def _approach(
    recipe: AbstractRecipe, method: AbstractMethod, options: Options, state: State
) -> State:
    def system_of(packed: Packed) -> AbstractSystem:
        return dataclasses.replace(recipe, packed=packed).system()

    inner = method.until_slow or method
    return approach(recipe.packed, recipe.sketched, system_of, inner, options, state)


@compiled
def _first_tier(recipe: AbstractRecipe) -> Array:
    system = recipe.system()
    return first_tier(system, system.traits())


@compiled_with(3)
def _unroll(recipe: AbstractRecipe, options: Options, state: State, steps: int) -> State:
    return driver.unroll(recipe.system(), steps, options, state)


@compiled
def _tangent(recipe: AbstractRecipe, tangents: AbstractRecipe, z: Flat, extra: tuple) -> Flat:
    system, moved = eqx.filter_jvp(lambda x: x.system(), (recipe,), (tangents,))
    return recipe.tangent(system, moved, z, *extra)
