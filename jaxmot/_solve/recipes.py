"""What a solve is asked for, the arrays that its system is made from, and its method."""

import abc
import dataclasses
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._core.arrays import is_eager
from .._core.compiled import compiled
from .._core.options import Options
from .._costs.base import form
from .._graph.programs import programs
from .._linearised import derivative
from .._loop.anderson import Anderson
from .._loop.control import first_tier
from .._loop.method import AbstractMethod, Handover
from .._loop.newton import Hybrid, NewtonMethod
from .._loop.state import Reach, State, state_at
from .._messages.field import Flat
from .._problem.packing import Packed
from .._system.base import AbstractLinearisable, AbstractSystem
from .._system.dual import Dual
from .._system.instance import build
from .prices import newton_price
from .sketched import large_clouds

# With fewer potentials, sweeps beat conjugate gradients and seldom stall. A direct solve is then
# tried only after so many steps, and only outside a trace, where it can be compiled when needed.
_MANY_BLOCKS, _STALLED = 5, 500
# Sweeps are slow where so many terms meet, so Newton's method is compiled from the start.
_HUB = 256
# The direct solves that a derivative takes. Conjugate gradients get as long before those.
_ELIMINATIONS = 6
_SMALL = 2**17  # operations in a sweep


class Request(NamedTuple):
    """The keywords of `solve`, checked."""

    options: Options
    init: Any  # an earlier solution, potentials by scope, or None
    unrolled_steps: int | None
    memory_limit: int
    is_extended: bool = False
    is_sharp: bool = False  # whether epsilon will shrink until there is no blur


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
    def has_tree(self) -> bool:
        """Whether messages pass along the graph's junction tree."""
        return False

    @property
    def can_share(self) -> bool:
        """Whether members of a batch gain from kernels in common."""
        return False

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
        patience = None
        if len(self.packed.graph.blocks) >= _MANY_BLOCKS:
            price = newton_price(self.packed, has_tree=self.has_tree)
            patience = round(_ELIMINATIONS * price.sweeps) if price.linear == "tree" else None
        return derivative.tangent(system, tangents, z, tier, options, patience)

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
    def has_tree(self) -> bool:
        return True

    @property
    def can_share(self) -> bool:
        graph, found = self.packed.graph, programs(self.packed.graph)
        is_stored = all(form(group.outline).is_plain for group in self.packed.costs)
        return (
            is_stored
            and bool(found.operators)
            and found.linear_sweep is None
            and not graph.is_extended
        )

    @property
    def sketched(self) -> tuple[int, ...]:
        groups, found = large_clouds(self.packed), programs(self.packed.graph)
        return groups if all(k in found.operators and found.can_absorb(k) for k in groups) else ()

    def reach(self) -> Reach:
        graph = self.packed.graph
        has_choice = programs(graph).linear_sweep is not None and not graph.is_extended
        return Reach(int(_first_tier(self)) if has_choice else 0, graph.degree >= _HUB)


def with_newton(
    method: AbstractMethod, recipe: AbstractRecipe, *, is_sharp: bool = False
) -> AbstractMethod:
    """Newton's method gets the linear solve that suits, and mixing hands over to it.

    With `is_sharp` it is ready to, however few the potentials.
    """
    if type(method) not in (Anderson, NewtonMethod):
        return method
    linear, price = newton_price(recipe.packed, has_tree=recipe.has_tree)
    if type(method) is NewtonMethod:
        return NewtonMethod(linear)
    patience = 0 if is_sharp or len(recipe.packed.graph.blocks) >= _MANY_BLOCKS else _STALLED
    if patience and linear == "krylov":
        return method
    return Hybrid(linear, Handover(price, patience, is_final=linear != "krylov"))


@compiled
def _first_tier(recipe: AbstractRecipe) -> Array:
    system = recipe.system()
    return first_tier(system, system.traits())
