"""Costs or penalties of one structure, stacked so that one piece of compiled code serves all."""

import itertools
from collections.abc import Callable, Hashable, Sequence
from typing import Any, Generic, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from .._core.arrays import cast, is_floating, is_traced, on_host, stack, take
from .layout import member, outline

T = TypeVar("T")
U = TypeVar("U")

# A stored object, and its row if it is a stack.
Source = tuple[Any, int | None]


class Group(eqx.Module, Generic[T]):
    """`count` members along a first axis. A single member has no such axis, and is never copied."""

    members: T
    count: int = eqx.field(static=True)

    def row(self, index: Any) -> T:
        return self.members if self.count == 1 else take(self.members, index)

    @property
    def outline(self) -> T:
        """A member, as far as its static properties go."""
        return outline(self.members, None if self.count == 1 else 0)

    def subset(self, rows: Sequence[int]) -> "Group[T]":
        if tuple(rows) == tuple(range(self.count)):
            return self
        index = np.array(rows if len(rows) > 1 else rows[0])
        return Group(jax.tree.map(lambda x: x[index], self.members), len(rows))

    def transform(self, fn: Callable[..., U], *arguments: Any) -> "Group[U]":
        """`fn(member, *rows)` for each member. An argument is a group, or has a row per member."""
        if self.count == 1:
            given = [
                x.members if isinstance(x, Group) else jax.tree.map(lambda leaf: leaf[0], x)
                for x in arguments
            ]
            return Group(fn(self.members, *given), 1)
        given = [x.members if isinstance(x, Group) else x for x in arguments]
        return Group(jax.vmap(fn, axis_size=self.count)(self.members, *given), self.count)

    def map(self, fn: Callable[..., U], *arguments: Any) -> U:
        """Like `transform`, with results that have a row per member."""
        results = self.transform(fn, *arguments).members
        return jax.tree.map(lambda x: jnp.asarray(x)[None], results) if self.count == 1 else results


def structure(store: Any, row: int | None) -> Hashable:
    """Members can be stacked if this is equal."""
    leaves, treedef = jax.tree.flatten(store)
    skip = int(row is not None)
    return treedef, tuple((np.shape(x)[skip:], is_floating(x)) for x in leaves)


def assemble(sources: Sequence[Source], dtype: np.dtype) -> Group:
    if len(sources) == 1:
        store, row = sources[0]
        return Group(cast(member(store if row is None else on_host(store), row), dtype), 1)
    pieces = []
    for _, run in itertools.groupby(sources, lambda s: None if s[1] is None else id(s[0])):
        stores, chosen = zip(*run, strict=True)
        pieces.append(cast(stack(stores) if chosen[0] is None else _pick(stores[0], chosen), dtype))
    joined = pieces[0] if len(pieces) == 1 else jax.tree.map(_concatenate, *pieces)
    return Group(joined, len(sources))


def _pick(store: Any, chosen: tuple[int, ...]) -> Any:
    if chosen == tuple(range(len(jax.tree.leaves(store)[0]))):
        return store
    return jax.tree.map(lambda x: x[np.array(chosen)], on_host(store))


def _concatenate(*leaves: Any) -> Any:
    return jnp.concatenate(leaves) if is_traced(leaves) else np.concatenate(on_host(leaves))
