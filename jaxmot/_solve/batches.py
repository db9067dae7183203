"""Runs the driver under `jax.vmap`, where it learns what the members of a batch have in common.

Members that share their costs and epsilon share their kernels too, so that a product is one matrix
product. Such kernels cannot absorb a member's scalings, and a member that needs that goes on alone.
"""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from .._core.loop import changed_if
from .._core.options import Options
from .._loop.anderson import Anderson, BatchedAnderson
from .._loop.method import AbstractMethod
from .._loop.state import Reach, State, has_paused
from .._messages.products import Tier
from .recipes import AbstractRecipe

Run = Callable[[AbstractRecipe, AbstractMethod, Options, State, Reach | None], State]

# Up to this many entries in all tables, a sweep takes less than mixing many of them would.
_SMALL = 2**12
_AXIS = "jaxmot members"


def batched(
    run: Run, recipe: AbstractRecipe, method: AbstractMethod, options: Options, state: State
) -> State:
    """`run`, in the way that suits any batch which it is part of."""
    is_small = recipe.packed.graph.work <= _SMALL
    if type(method) is not Anderson or not (is_small or recipe.can_share):
        return run(recipe, method, options, state, None)
    brief = BatchedAnderson()

    @jax.custom_batching.custom_vmap
    def one(recipe: AbstractRecipe, options: Options, state: State) -> State:
        return run(recipe, method, options, state, None)

    @one.def_vmap
    def many(size: int, is_batched: Any, *arguments: Any) -> tuple[State, Any]:
        varies = is_batched[0].packed
        shares = not (is_small or any(jax.tree.leaves((varies.costs, varies.epsilon))))
        # Inside `shard_map`, JAX cannot reduce over the axis of a `vmap`.
        shares &= not jax.sharding.get_abstract_mesh().manual_axes

        def member(recipe: AbstractRecipe, options: Options, state: State) -> State:
            if not shares:
                return run(recipe, brief if is_small else method, options, state, None)
            state = run(recipe, brief, options, state, Reach(Tier.KERNEL, steps=2**30, axis=_AXIS))

            def alone(state: State) -> State:
                state = state._replace(tier=np.int32(Tier.KERNEL))
                return run(recipe, method, options, state, None)

            return changed_if(has_paused(state.status), alone, state)

        axes = jax.tree.map(lambda flag: 0 if flag else None, tuple(is_batched))
        found = jax.vmap(member, axes, axis_name=_AXIS, axis_size=size)(*arguments)
        return found, jax.tree.map(lambda _: True, found)

    return one(recipe, options, state)
