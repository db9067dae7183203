"""Solves the parts that fixed nodes cut a problem into, and joins their scalings.

On a long chain of fixed nodes, a sweep carries a change one node further, so the steps grow with
the length. Apart, each edge takes as few as two marginals do, and stays in the cache.
"""

import dataclasses
from collections.abc import Callable, Hashable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from .._core.arrays import is_eager, on_host, stack
from .._core.compiled import compiled_with, is_spread
from .._core.logdomain import finite_or, safe_log
from .._core.options import Options
from .._core.status import worst_status
from .._graph.cut import Kind, kinds
from .._graph.graph import Graph, Member
from .._loop.state import State, state_at
from .._messages.field import Flat, split
from .._problem.groups import Group
from .._problem.packing import Packed
from .._system.instance import build

# With fewer parts, sweeps over the whole are as fast. With fewer entries in a part, so is Newton's
# method. Each kind of part compiles a solver, so more kinds cost more than they save.
_FEWEST, _SMALLEST, _MOST_KINDS = 4, 2**15, 4
# A part is solved to no less than this many units of rounding.
_DIGITS = 50


def is_worth_cutting(packed: Packed) -> bool:
    graph = packed.graph
    if len(graph.blocks) < _FEWEST - 1 or graph.work < _FEWEST * _SMALLEST:
        return False
    if any(map(is_spread, jax.tree.leaves(packed))):
        return False
    found = kinds(_regrouped(packed)[0])
    count = sum(kind.parts for kind in found)
    return len(found) <= _MOST_KINDS and _FEWEST <= count <= graph.work // _SMALLEST


def solved_apart(
    packed: Packed, options: Options, solve: Callable[[Packed, Options], State]
) -> State:
    """A start for the whole, with the worst status of the parts and the most steps of any."""
    graph, sources = _regrouped(packed)
    costs = [
        packed.costs[ks[0]]
        if len(ks) == 1
        else Group(stack([packed.costs[k].members for k in ks]), len(ks))
        for ks in sources
    ]
    whole = dataclasses.replace(packed, costs=tuple(costs), graph=graph)
    # The errors of the parts add up along the graph.
    least = _DIGITS * float(np.finfo(packed.epsilon.dtype).eps)
    count, tol = sum(kind.parts for kind in kinds(graph)), on_host(options.tol)
    tighter = (np if is_eager(options) else jnp).clip(least, tol / count, tol).astype(tol.dtype)
    entry_tol = None if options.entry_tol is None else options.entry_tol / count
    options = dataclasses.replace(options, tol=tighter, entry_tol=entry_tol)

    def solved(kind: Kind) -> State:
        source = on_host(whole) if is_eager(whole) else jax.tree.map(jnp.asarray, whole)
        rows = [x for _, x in kind.costs], [x for _, x in kind.blocks]

        def one(rows: tuple[Sequence[Any], Sequence[Any]]) -> State:
            part = Packed(
                _taken(source.costs, kind.costs, rows[0]),
                _taken(source.penalties, kind.blocks, rows[1]),
                packed.epsilon,
                kind.graph,
                packed.slack,
            )
            return solve(part, options)

        if not is_eager(whole):
            return lax.map(one, rows)
        return stack([one(jax.tree.map(lambda x, k=k: x[k], rows)) for k in range(kind.parts)])

    return _joined(packed, list(map(solved, kinds(graph))), graph)


def _regrouped(packed: Packed) -> tuple[Graph, list[list[int]]]:
    """The graph with like costs in one group, and which of the packed groups each is made of."""
    graph, sources, places = packed.graph, {}, []
    for k, group in enumerate(packed.costs):
        leaves, structure = jax.tree.flatten(group)
        key: Hashable = (structure, *map(np.shape, leaves)) if group.count == 1 else k
        members = sources.setdefault(key, [])
        places.append((list(sources).index(key), len(members)))
        members.append(k)
    costs = tuple(
        Member(x.scope, places[x.group][0], places[x.group][1] + x.row) for x in graph.costs
    )
    operators = tuple(graph.operators[ks[0]] for ks in sources.values())
    return dataclasses.replace(graph, costs=costs, operators=operators), list(sources.values())


def _taken(
    groups: Sequence[Group], sources: Sequence[tuple[int, Any]], rows: Sequence[Any]
) -> tuple[Group, ...]:
    return tuple(groups[k].subset(own) for (k, _), own in zip(sources, rows, strict=True))


@compiled_with(2)
def _joined(packed: Packed, states: Sequence[State], graph: Graph) -> State:
    instance, found = build(packed), kinds(graph)
    copies = [np.zeros(count, packed.epsilon.dtype) for count, _ in graph.extents]
    for kind in found:
        for group, rows in kind.blocks:
            np.add.at(copies[group], rows, 1)

    def added(vectors: Sequence[Flat]) -> Flat:
        sums = [jnp.zeros(extent, packed.epsilon.dtype) for extent in graph.extents]
        for kind, stacked in zip(found, vectors, strict=True):
            parts = jax.vmap(lambda z, kind=kind: split(kind.graph, z))(stacked)
            for (group, rows), values in zip(kind.blocks, parts, strict=True):
                sums[group] = sums[group].at[rows].add(values)
        return instance.field.join(sums, sum(x[:, -1].sum() for x in vectors))

    # Each copy of a fixed node brings its masses, which the plan has only once.
    extra: list[Any] = [
        (n[:, None] - 1) * finite_or(safe_log(lower))
        for n, (lower, _) in zip(copies, instance.blocks.bounds(), strict=True)
    ]
    z = added([x.z for x in states]) - instance.field.join(extra)
    base = added([x.base for x in states if x.base is not None]) if graph.is_extended else None
    status = worst_status(jnp.concatenate([x.status for x in states]))
    steps = jnp.concatenate([x.steps for x in states]).max()
    error = jnp.concatenate([x.error for x in states]).max()
    return state_at(z, packed.epsilon, status, base)._replace(steps=steps, error=error)
