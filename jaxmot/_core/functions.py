"""User functions as pytrees, so that they pass through plain `jit` with their parameters traced."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
from jax.core import eval_jaxpr
from jaxtyping import Array

from .arrays import is_traced


class Function(eqx.Module):
    """A callable split into its arrays, which are leaves, and a static rest."""

    arrays: tuple[Array, ...]
    rest: tuple[Any, ...] = eqx.field(static=True)
    layout: Any = eqx.field(static=True)

    def __init__(self, fn: Callable[..., Any]):
        leaves, self.layout = jax.tree.flatten(fn)
        self.arrays = tuple(x for x in leaves if eqx.is_array(x))
        self.rest = tuple(None if eqx.is_array(x) else x for x in leaves)

    def __call__(self, *args: Any) -> Any:
        arrays = iter(self.arrays)
        leaves = [next(arrays) if x is None else x for x in self.rest]
        return jax.tree.unflatten(self.layout, leaves)(*args)

    def hoisted(self, *examples: jax.ShapeDtypeStruct) -> "Function":
        """Turn the tracers that the function closes over into leaves, which have derivatives."""
        traced = jax.make_jaxpr(lambda fn, *args: fn(*args))(self, *examples)
        if not is_traced(traced.consts):
            return self
        jaxpr = traced.jaxpr
        types = [x.dtype for x in (*self.arrays, *examples)]

        def evaluate(consts: list[Array], arrays: tuple[Array, ...], *args: Array) -> Array:
            # The caller may have cast the leaves since, and a jaxpr is fixed in its dtypes.
            consts = [c.astype(t) for c, t in zip(consts, const_types, strict=True)]
            inputs = [x.astype(t) for x, t in zip((*arrays, *args), types, strict=True)]
            return eval_jaxpr(jaxpr, consts, *inputs)[0].astype(args[0].dtype)

        consts = [jax.numpy.asarray(c) for c in traced.consts]
        const_types = [c.dtype for c in consts]
        return Function(jax.tree_util.Partial(evaluate, consts, self.arrays))
