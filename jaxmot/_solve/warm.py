"""Starts from what the user passes as `init`."""

import dataclasses
import math
from collections.abc import Mapping, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._core.arrays import cast, joined_on_host, on_host
from .._core.compiled import compiled
from .._inputs.arrays import as_array
from .._loop.state import State, state_at
from .._messages.field import Flat
from .._messages.formats import has_levels
from .._problem.layout import Layout
from .._problem.packing import Packed, block_entries
from .._problem.problem import Problem, layout_of
from .._problem.storage import from_stored, parts_of, reordered, unsigned
from .._results.solution import Solution, reader_of, vector_of
from .._system.instance import build


def warm_state(problem: Problem, packed: Packed, init: Solution | Mapping | None) -> State | None:
    """The scalings of a plan on the junction tree, if `init` gives any."""
    if init is None or (isinstance(init, Solution) and init.approximate):
        return None
    dtype, graph = packed.epsilon.dtype, packed.graph
    if isinstance(init, Mapping):
        potentials = from_stored(layout_of(problem), graph, _as_stored(problem, init, dtype))
        return started([_scalings(packed, potentials)], graph.is_extended, packed.epsilon)
    parts = parts_of(vector_of(init), reader_of(init).is_extended)
    parts = [cast(reordered(x, problem, init.problem), dtype) for x in parts]
    parts[0] = unsigned(parts[0])
    earlier = dataclasses.replace(graph, is_extended=reader_of(init).is_extended)
    if has_levels(earlier, vector_of(init).dtype) and not (
        has_levels(graph, dtype) and any(graph.fixed)
    ):
        # Dropping it only shifts the total mass, which a sweep restores.
        parts[0] = parts[0].at[-1].set(0)
    parts = [from_stored(layout_of(problem), graph, x) for x in parts]
    return started(
        parts, graph.is_extended, cast(init.problem.epsilon, dtype, to_host=True), init.status
    )


def started(parts: Sequence[Flat], is_extended: bool, *arguments: Any) -> State:
    """A start from scalings with or without a base, in either precision."""
    z, *base = parts
    if is_extended:
        return state_at(z, *arguments, base=base[0] if base else jnp.zeros_like(z))
    return state_at(z + base[0] if base else z, *arguments)


def _as_stored(problem: Problem, potentials: Mapping[Any, Any], dtype: np.dtype) -> Flat:
    """Each scope's potential goes to its last block, which is the fixed one if there is any."""
    layout = layout_of(problem)
    scopes = [entry.scope for entry, _ in block_entries(problem)]
    parts: list[Any] = [np.zeros(math.prod(layout.shape(scope)), dtype) for scope in scopes]
    last = {scope: k for k, scope in enumerate(scopes)}
    for key, value in potentials.items():
        if (scope := layout.scope(key)) not in last:
            raise ValueError(
                f"init has a potential on {key!r}, which has no penalty. Use the scopes of the "
                "penalties, with their nodes in the same order."
            )
        parts[last[scope]] = on_host(potential_on(layout, key, value, dtype)).reshape(-1)
    return joined_on_host([*parts, np.zeros(1, dtype)])


def potential_on(layout: Layout, key: Any, value: Any, dtype: np.dtype) -> Array:
    scope, name = layout.scope(key), f"The potential of init on {key!r}"
    array, shape = as_array(layout.in_order(value, scope, name), name), layout.shape(scope)
    if array.shape not in (shape, (math.prod(shape),)):
        raise ValueError(f"init has shape {array.shape} on {key!r}. Pass the shape {shape}.")
    return cast(array, dtype)


@compiled
def _scalings(packed: Packed, potentials: Flat) -> Flat:
    """The fixed blocks' potentials include the constant that the solver takes from the costs."""
    instance, graph = build(packed), packed.graph
    count = sum(graph.fixed[block.group] for block in graph.blocks)
    pairs = zip(instance.field.split(potentials), graph.fixed, strict=True)
    parts = [x - instance.offset / count if fixed else x for x, fixed in pairs]
    return instance.field.join(parts) / packed.epsilon
