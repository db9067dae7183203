"""Loops and branches. All of the library's go through here, so that they work on any mesh."""

from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import numpy as np
from jax import lax
from jaxtyping import Array, Bool

from .arrays import constant, is_eager
from .options import Options
from .progress import notify

T = TypeVar("T", bound=Any)


def _in_shard_map() -> bool:
    return bool(jax.sharding.get_abstract_mesh().manual_axes)


def _axes(x: Any) -> frozenset:
    """The manual mesh axes along which a value differs between devices."""
    return jax.typeof(x).manual_axis_type.varying


def varying_like(tree: T, *others: Any) -> T:
    """Each leaf, typed to differ between devices wherever its counterpart in `others` does."""

    def widen(x: Array, *rest: Any) -> Array:
        missing = frozenset().union(*map(_axes, rest)) - _axes(x)
        return lax.pcast(x, tuple(missing), to="varying") if missing else x

    return jax.tree.map(widen, tree, *others) if _in_shard_map() else tree


def _on_mesh(tree: T) -> T:
    """A constant belongs to no mesh, and `vmap` could not give it an explicitly sharded axis."""
    if not jax.sharding.get_abstract_mesh().explicit_axes:
        return tree

    def place(x: Any) -> Any:
        return jax.sharding.reshard(x, jax.P()) if jax.typeof(x).sharding.mesh.empty else x

    return jax.tree.map(place, tree)


def _steady(body: Callable[[T], T], carry: T) -> tuple[Callable[[T], T], T]:
    """A body that keeps the type of its carry, which `shard_map` asks for."""
    if not _in_shard_map():
        return _on_mesh, _on_mesh(carry)
    before = None
    while before != (before := list(map(_axes, jax.tree.leaves(carry)))):
        carry = varying_like(carry, jax.eval_shape(lambda x: body(x), carry))
    return lambda result: varying_like(result, carry), carry


def while_loop(unfinished: Callable[[T], Any], body: Callable[[T], T], carry: T) -> T:
    def typed(carry: T) -> T:
        # Devices that stop at different times hold different values.
        flag = unfinished(carry)
        return varying_like(result := body(carry), jax.tree.map(lambda _: flag, result))

    keep, carry = _steady(typed, carry)
    return lax.while_loop(unfinished, lambda carry: keep(body(carry)), carry)


def scan(
    body: Callable[[T, Any], tuple[T, Any]],
    carry: T,
    xs: Any = None,
    length: Any = None,
    *,
    reverse: bool = False,
) -> Any:
    keep, carry = _steady(lambda c: body(c, jax.tree.map(lambda x: x[0], xs))[0], carry)

    def step(carry: T, x: Any) -> tuple[T, Any]:
        carry, y = body(carry, x)
        return keep(carry), y

    return lax.scan(step, carry, xs, length, reverse)


def fori_loop(start: Any, stop: Any, body: Callable[[Any, T], T], carry: T) -> T:
    keep, carry = _steady(lambda carry: body(stop, carry), carry)
    return lax.fori_loop(start, stop, lambda k, carry: keep(body(k, carry)), carry)


def switch(index: Any, branches: Sequence[Callable[[], T]]) -> T:
    types = [jax.eval_shape(lambda fn=fn: fn()) for fn in branches] if _in_shard_map() else []
    return lax.switch(
        index, [lambda fn=fn: varying_like(_on_mesh(fn()), *types) for fn in branches]
    )


def cond(flag: Any, if_true: Callable[[], T], if_false: Callable[[], T]) -> T:
    if _in_shard_map():
        return switch(lax.convert_element_type(flag, np.int32), [if_false, if_true])
    return lax.cond(flag, lambda: _on_mesh(if_true()), lambda: _on_mesh(if_false()))


def changed_if(flag: Bool[Array, ""], change: Callable[[T], T], value: T) -> T:
    """A loop of one trip or none. Unlike `cond` it copies nothing, and skips under `vmap`."""
    return while_loop(
        lambda s: s[0], lambda s: (constant(False, bool), change(s[1])), (flag, value)
    )[1]


def when(flag: Any, change: Callable[[T], T], value: T) -> T:
    """`changed_if` around solves. Outside a trace it runs in Python."""
    if not is_eager((flag, value)):
        return changed_if(flag, change, value)
    return change(value) if flag else value


def repeat(unfinished: Callable[[T], Any], body: Callable[[T], T], carry: T) -> T:
    """A loop around solves. Outside a trace it runs in Python, so that they share compiled code."""
    if not is_eager(carry):
        return while_loop(unfinished, body, carry)
    while unfinished(carry):
        carry = body(carry)
    return carry


def iterate(
    step: Callable[[T], T], state: T, unfinished: Callable[[T], Bool[Array, ""]], options: Options
) -> T:
    """Repeat `step` up to the step limit. The state has the members `steps` and `error`."""

    def body(state: T) -> T:
        state = step(state)
        notify(options.progress, state.steps, state.error)
        return state

    return while_loop(lambda s: unfinished(s) & (s.steps < options.max_steps), body, state)
