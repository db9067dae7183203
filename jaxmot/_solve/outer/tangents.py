"""A problem with smooth penalties, as an ordinary problem with their tangents as costs.

The *slopes* are those costs in one vector, scope after scope. At a stationary point they equal the
penalties' gradients.
"""

import dataclasses
import itertools
import math
from collections.abc import Callable, Hashable, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, UInt32

from ..._core.arrays import cast, total
from ..._core.compiled import compiled
from ..._costs.base import AbstractCost, Scalar, Shape, form
from ..._graph.junction_tree import Scope
from ..._inputs.functions import lifted
from ..._messages.field import Flat
from ..._penalties.functional import AbstractSmooth, Family
from ..._penalties.gromov import Gromov
from ..._problem.layout import Entry, member
from ..._problem.problem import Problem, cost_stores, layout_of, penalty_stores, rebuilt
from ..._results.solution import reader_of

Tables = Float[Array, "scopes *shape"]
Axes = tuple[int, ...]


class Smooth(eqx.Module):
    """All smooth penalties of a problem."""

    families: tuple[Family, ...]
    # If the scopes are padded, each entry's number without the padding: from 1, and 0 if added.
    ranks: UInt32[Array, "entries"] | None = None

    @property
    def shapes(self) -> list[Shape]:
        found = {place: x.shape for x in self.families for place in x.places}
        return [found[place] for place in range(len(found))]

    @property
    def size(self) -> int:
        return sum(map(math.prod, self.shapes))

    def split(self, vector: Any) -> list[Any]:
        ends = itertools.pairwise([0, *itertools.accumulate(map(math.prod, self.shapes))])
        return [vector[a:b].reshape(shape) for (a, b), shape in zip(ends, self.shapes, strict=True)]

    def each(
        self, fn: Callable[..., tuple[Any, Sequence[Array]]], *vectors: Flat
    ) -> tuple[Any, list[Flat]]:
        """`fn(family, *tables)` gives numbers and tables. Returns them stacked, and as vectors."""
        pieces, numbers, tables = list(map(self.split, vectors)), [], {}
        for family in self.families:
            if len(family.places) == 1:
                found = fn(family, *(x[family.places[0]] for x in pieces))
                found = jax.tree.map(lambda x: x[None], found)
            else:
                stacks = (jnp.stack([x[place] for place in family.places]) for x in pieces)
                found = jax.vmap(lambda *x, family=family: fn(family, *x))(*stacks)
            numbers.append(found[0])
            tables |= {
                place: [x[k].ravel() for x in found[1]] for k, place in enumerate(family.places)
            }
        vectors_found = zip(*(tables[place] for place in range(len(tables))), strict=True)
        return jax.tree.map(lambda *x: jnp.concatenate(x), *numbers), list(
            map(jnp.concatenate, vectors_found)
        )

    def value(self, marginals: Flat) -> Scalar:
        return self.each(lambda family, m: (family.total(m), []), marginals)[0].sum()

    def gradient(self, marginals: Flat) -> Flat:
        return self.each(lambda family, m: ((), [jax.grad(family.total)(m)]), marginals)[1][0]


class Tangents(eqx.Module):
    """`rest` lacks the smooth penalties, and the stored costs on their scopes: `folded`."""

    smooth: Smooth
    rest: Problem
    folded: tuple[tuple[Any, ...], ...]
    scopes: tuple[Scope, ...] = eqx.field(static=True)

    def tables(self, slopes: Flat) -> list[Array]:
        """The cost on each scope."""
        return _tables(self.smooth, self.folded, slopes, cast(self.rest.epsilon, slopes.dtype))

    def problem(self, slopes: Flat) -> Problem:
        return self.with_tables(self.tables(slopes))

    def with_tables(self, tables: Sequence[Array]) -> Problem:
        layout, stores = layout_of(self.rest), cost_stores(self.rest)
        entries = [
            Entry(tuple(layout.names[node] for node in scope), scope, len(stores) + k, None)
            for k, scope in enumerate(self.scopes)
        ]
        layout = dataclasses.replace(layout, costs=(*layout.costs, *entries))
        return rebuilt(self.rest, layout, costs=(*stores, *tables))

    def marginals(self, solution: Any) -> Flat:
        return _joined([reader_of(solution).marginal(solution, scope) for scope in self.scopes])


@compiled
def _joined(tables: list[Array]) -> Flat:
    return jnp.concatenate([x.ravel() for x in tables])


@compiled
def _tables(smooth: Smooth, folded: tuple, slopes: Flat, epsilon: Scalar) -> list[Array]:
    def matrix(cost: Any) -> Array:
        return cost.matrix(epsilon) if isinstance(cost, AbstractCost) else cost

    if smooth.ranks is not None:
        # Added entries must not count in the least cost, which float32 takes off, or in the spread.
        slopes = jnp.where(smooth.ranks > 0, slopes, jnp.inf)
    return [
        total([table, *(matrix(cost).reshape(table.shape) for cost in costs)])
        for table, costs in zip(smooth.split(slopes), folded, strict=True)
    ]


def has_smooth(problem: Problem) -> bool:
    return any(isinstance(x, AbstractSmooth) for x in penalty_stores(problem))


def require_convex(problem: Problem, what: str) -> None:
    if any(isinstance(x, Gromov) for x in penalty_stores(problem)):
        raise ValueError(
            f"{what} rests on a proof that needs convex penalties, and Gromov is not convex. Use a "
            "small positive epsilon, and compare the objectives of several starts."
        )


def _kept(entries: Sequence[Entry], stores: Sequence[Any]) -> tuple[tuple[Entry, ...], tuple]:
    numbers = {store: k for k, store in enumerate(dict.fromkeys(x.store for x in entries))}
    return tuple(x._replace(store=numbers[x.store]) for x in entries), tuple(
        stores[k] for k in numbers
    )


def tangents(problem: Problem, dtype: np.dtype) -> Tangents:
    layout, by_scope, others = layout_of(problem), {}, []
    for entry in layout.penalties:
        store = penalty_stores(problem)[entry.store]
        (
            by_scope.setdefault(entry.scope, []) if isinstance(store, AbstractSmooth) else others
        ).append(entry)
    fixed = [x.scope for x in others if penalty_stores(problem)[x.store].is_fixed]

    def held(scope: Scope) -> tuple[Axes, ...]:
        nodes = [node for node in scope for _ in layout.shapes[node]]
        found = {tuple(k for k, node in enumerate(nodes) if node not in own) for own in fixed}
        return tuple(sorted(x for x in found if not any({*y} < {*x} for y in found)))

    places: dict[Hashable, list[int]] = {}
    members = [
        tuple(penalty_stores(problem)[x.store] for x in entries) for entries in by_scope.values()
    ]
    for place, (scope, penalties) in enumerate(zip(by_scope, members, strict=True)):
        leaves, structure = jax.tree.flatten(penalties)
        places.setdefault(
            (structure, *map(id, leaves), layout.shape(scope), held(scope)), []
        ).append(place)
    families = [
        Family(cast(lifted(members[x[0]]), dtype), tuple(x), *key[-2:])  # pyright: ignore[reportIndexIssue]
        for key, x in places.items()
    ]

    # Two costs on one pair would keep the solver from its fast kernel.
    def is_folded(entry: Entry) -> bool:
        store = cost_stores(problem)[entry.store]
        is_plain = not isinstance(store, AbstractCost) or form(store).is_plain
        return entry.scope in by_scope and len(entry.scope) > 1 and is_plain

    folded = tuple(
        tuple(
            cast(lifted(member(cost_stores(problem)[x.store], x.row)), dtype)
            for x in layout.costs
            if x.scope == scope and is_folded(x)
        )
        for scope in by_scope
    )
    costs, kept_costs = _kept([x for x in layout.costs if not is_folded(x)], cost_stores(problem))
    penalties, kept_penalties = _kept(others, penalty_stores(problem))
    smaller = dataclasses.replace(layout, costs=costs, penalties=penalties)
    rest = rebuilt(problem, smaller, costs=kept_costs, penalties=kept_penalties)
    return Tangents(Smooth(tuple(families)), rest, folded, tuple(by_scope))
