"""Costs or penalties of one structure, stacked so that one piece of compiled code serves all."""

import itertools
from collections.abc import Callable, Sequence
from typing import Any, Generic, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from .._core.arrays import cast, is_traced, on_host, take
from .._costs.base import Shape
from .layout import member, outline
from .padding import cost_shapes, stacked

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

    def subset(self, rows: Any) -> "Group[T]":
        """The rows may be traced. A single member stands for any number of them."""
        is_known = not is_traced(rows)
        if self.count == 1 or (is_known and tuple(rows) == tuple(range(self.count))):
            return self
        index = (np.asarray if is_known else jnp.asarray)(rows if len(rows) > 1 else rows[0])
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


def assemble(sources: Sequence[Source], shapes: Sequence[Shape], dtype: np.dtype) -> Group:
    """The members as one group, whose leaves are padded to `shapes`. Concrete ones use NumPy."""
    store, row = sources[0]
    if len(sources) == 1 and list(map(np.shape, jax.tree.leaves(outline(store, row)))) == list(
        shapes
    ):
        return Group(
            cast(member(store if row is None else on_host(store), row), dtype, to_host=True), 1
        )
    pieces = []
    for _, run in itertools.groupby(sources, lambda s: None if s[1] is None else id(s[0])):
        stores, chosen = zip(*run, strict=True)
        leaves = on_host(jax.tree.leaves(stores if chosen[0] is None else stores[0]))
        pieces += [_pick(x, chosen) for x in cast(leaves, dtype, to_host=True)]
    leaves = [stacked(pieces[k :: len(shapes)], shape) for k, shape in enumerate(shapes)]
    leaves = [x[0] for x in leaves] if len(sources) == 1 else leaves
    return Group(jax.tree.unflatten(jax.tree.structure(store), leaves), len(sources))


def padded_cost(cost: Any, own: Shape, sizes: Shape, dtype: np.dtype) -> Any:
    """A cost or an array on nodes of the sizes `own`, on nodes of these sizes."""
    if eqx.is_array(cost):
        return stacked([on_host(cost).reshape(1, *own)], sizes)[0]
    shapes = cost_shapes(cost, list(map(np.shape, jax.tree.leaves(cost))), sizes)
    return assemble([(cost, None)], shapes, dtype).members


def _pick(leaf: Any, chosen: tuple[int | None, ...]) -> Any:
    if chosen[0] is None:
        return np.asarray(leaf)[None] if np.isscalar(leaf) else leaf.reshape(1, *leaf.shape)
    return leaf if chosen == tuple(range(len(leaf))) else leaf[np.array(chosen)]
