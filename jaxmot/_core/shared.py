"""Work under `jax.vmap` on many vectors and one matrix, as one matrix product."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array

Function = Callable[[Any, Any], Array]


def sharing(alone: Function, together: Function) -> Function:
    """`alone(own, common)`, or `together` for a batch in which only `own` varies.

    That gets the batch as the first axis of each leaf of `own`. Derivatives go through `alone`.
    """
    value = jax.custom_batching.custom_vmap(alone)

    @value.def_vmap
    def batch(size: int, is_batched: Any, own: Any, common: Any) -> tuple[Array, bool]:
        if any(jax.tree.leaves(is_batched[1])):
            axes = jax.tree.map(lambda flag: 0 if flag else None, tuple(is_batched))
            return jax.vmap(alone, axes)(own, common), True

        def stacked(x: Array, flag: bool) -> Array:
            return x if flag else jnp.broadcast_to(x, (size, *x.shape))

        return together(jax.tree.map(stacked, own, is_batched[0]), common), True

    fn = jax.custom_jvp(lambda own, common: value(own, common))

    @functools.partial(fn.defjvp, symbolic_zeros=True)
    def moved(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
        leaves, structure = jax.tree.flatten(primals)
        moves = structure.flatten_up_to(tangents)
        moving = [k for k, x in enumerate(moves) if not isinstance(x, SymbolicZero)]

        def of(*values: Array) -> Array:
            changed = dict(zip(moving, values, strict=True))
            return alone(*structure.unflatten([changed.get(k, x) for k, x in enumerate(leaves)]))

        return jax.jvp(of, [leaves[k] for k in moving], [moves[k] for k in moving])

    return fn
