"""Pads a problem with smooth penalties as a whole, since its rounds are compiled as one.

Only an eager solve is padded, so nothing here has a derivative.
"""

import dataclasses
import math
from collections import OrderedDict
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array

from ..._core.arrays import cast, device_of, is_eager, joined_on_host, on_device, on_host
from ..._core.compiled import is_spread
from ..._costs.base import Shape
from ..._graph.graph import by_group
from ..._messages.field import Flat
from ..._penalties.functional import Family
from ..._problem import distortions, padding
from ..._problem.groups import padded_cost
from ..._problem.packing import block_entries, pack, placed
from ..._problem.problem import Problem, layout_of, rebuilt
from ..._problem.storage import parts_of, reordered
from ..._problem.unpacking import unpacked
from ..._results.solution import Solution, reader_of, vector_of
from ..warm import potential_on
from .tangents import Smooth, Tangents


class Room(NamedTuple):
    """A problem, its padded form, and the ways between their vectors."""

    own: Tangents
    padded: Tangents

    @property
    def is_same(self) -> bool:
        return self.own is self.padded

    def _real_state(self) -> np.ndarray:
        """Which of the padded problem's stored scalings are the problem's own."""
        own, padded = layout_of(self.own.rest), layout_of(self.padded.rest)
        scopes = [entry.scope for entry, _ in block_entries(self.own.rest)]
        return _real([*map(own.shape, scopes), ()], [*map(padded.shape, scopes), ()])

    def slopes(self, slopes: Flat) -> Flat:
        if self.is_same:
            return slopes
        pairs = zip(self.own.smooth.split(on_host(slopes)), self.padded.smooth.shapes, strict=True)
        tables = [padding.stacked([x[None]], shape).reshape(-1) for x, shape in pairs]
        return joined_on_host(tables, device_of(slopes))

    def problem(self, slopes: Flat) -> Problem:
        """The own problem with these slopes in its costs, which are summed with the padding."""
        if self.is_same:
            return self.own.problem(slopes)
        pairs = zip(self.padded.tables(self.slopes(slopes)), self.own.smooth.shapes, strict=True)
        device = device_of(slopes)
        return self.own.with_tables(
            [padding.cropped(on_host(x).reshape(-1), x.shape, shape, device) for x, shape in pairs]
        )

    def _state(self, parts: Sequence[Flat]) -> Flat:
        """From stored scalings, and their base if they have one."""
        vectors, real = [], self._real_state()
        for part, fill in zip(parts, (-np.inf, 0), strict=False):
            vectors.append(vector := np.full(len(real), fill, part.dtype))
            vector[real] = jax.device_get(part)
        return on_device(np.concatenate(vectors), device_of(parts))

    def solution(self, ordinary: Solution, problem: Problem) -> Solution:
        """The scalings of a solution with the problem's blocks, for this padded problem."""
        if self.is_same:
            return ordinary
        parts = parts_of(vector_of(ordinary), reader_of(ordinary).is_extended)
        parts = [reordered(x, self.own.rest, ordinary.problem) for x in parts]
        return dataclasses.replace(ordinary, problem=problem, _state=self._state(parts))

    def start(self, init: Any) -> Any:
        """A solution without smooth penalties, or potentials by scope."""
        if self.is_same or init is None:
            return init
        own, rest = layout_of(self.own.rest), self.padded.rest
        dtype = rest.epsilon.dtype
        if not isinstance(init, Mapping):
            rest = rebuilt(rest, epsilon=cast(init.problem.epsilon, dtype))
            return None if init.approximate else self.solution(init, rest)

        def padded(key: Any) -> Array:
            table, scope = on_host(potential_on(own, key, init[key], dtype)), own.scope(key)
            return padding.stacked(
                [table.reshape(1, *own.shape(scope))], layout_of(rest).shape(scope)
            )

        return OrderedDict((key, padded(key)[0]) for key in init)

    def stored(self, z: Flat, slopes: Flat) -> Flat:
        """The vector that the problem's solution keeps, from those of the padded one."""
        if self.is_same:
            return joined_on_host([z, slopes], device_of(z))
        real = np.resize(self._real_state(), len(z))
        ranks = self.padded.smooth.ranks
        found, tables, ranks = jax.device_get((z, slopes, ranks))
        return on_device(np.concatenate([found[real], tables[ranks > 0]]), device_of(z))


def _real(shapes: Sequence[Shape], padded: Sequence[Shape]) -> np.ndarray:
    """In a vector of padded tables, the entries of tables of these shapes."""
    tables = [np.zeros(shape, bool) for shape in padded]
    for table, shape in zip(tables, shapes, strict=True):
        table[tuple(map(slice, shape))] = True
    return np.concatenate([x.ravel() for x in tables])


def _can_pad(penalties: Sequence[Any], folded: Sequence[Any]) -> bool:
    if any(map(is_spread, jax.tree.leaves(folded))):
        return False
    return all(map(distortions.can_pad, penalties)) and all(map(padding.can_pad, folded))


def room_for(split: Tangents, dtype: np.dtype, memory_limit: int) -> Room:
    families, layout = split.smooth.families, layout_of(split.rest)
    rigid = {
        node
        for family in families
        for place in family.places
        if not _can_pad(family.penalties, split.folded[place])
        for node in split.scopes[place]
    }
    if not is_eager(split) or all(rigid.issuperset(scope) for scope in split.scopes):
        return Room(split, split)
    packed = pack(
        split.rest,
        memory_limit,
        junction_tree=False,
        dtype=dtype,
        rigid=rigid,
        reads=split.scopes,
        effort=padding.LABORIOUS,
        always_masks=True,
    )
    graph = packed.graph

    def grown(cost: Any, scope: Sequence[int]) -> Any:
        own = tuple(math.prod(layout.shapes[node]) for node in scope)
        sizes = tuple(graph.sizes[node] for node in scope)
        return cost if rigid.issuperset(scope) else padded_cost(cost, own, sizes, dtype)

    def widened(family: Family, shape: Shape, places: tuple[int, ...]) -> Family:
        penalties: tuple[Any, ...] = family.penalties
        if shape != family.shape:
            penalties = tuple(distortions.padded(x, shape, dtype) for x in penalties)
        return Family(penalties, places, shape, family.held)

    wide = [
        widened(x, *group)
        for x in families
        for group in by_group((graph.shape(split.scopes[k]), k) for k in x.places).items()
    ]
    real = _real(split.smooth.shapes, [graph.shape(scope) for scope in split.scopes])
    smooth = Smooth(tuple(wide), real.cumsum(dtype=np.uint32) * real)  # pyright: ignore[reportArgumentType]
    folded = tuple(
        tuple(grown(cost, scope) for cost in costs)
        for scope, costs in zip(split.scopes, split.folded, strict=True)
    )
    smooth, folded = placed((smooth, folded), device_of(split))
    return Room(split, Tangents(smooth, unpacked(packed, split.rest), folded, split.scopes))
