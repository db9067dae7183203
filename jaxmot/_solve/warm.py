"""Starts from what the user passes as `init`."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from .._core.arrays import cast, joined_on_host, on_host
from .._core.compiled import compiled
from .._core.inputs import as_array
from .._messages.field import Flat, has_levels
from .._problem.packing import Packed, block_entries
from .._problem.problem import Problem
from .._problem.storage import from_stored, reordered
from .driver import State, state_at
from .instance import build
from .solution import Solution


def warm_state(problem: Problem, packed: Packed, init: Solution | Mapping | None) -> State | None:
    """The scalings of a plan on the junction tree, if `init` gives any."""
    if init is None or (isinstance(init, Solution) and init.approximate):
        return None
    dtype, graph = packed.epsilon.dtype, packed.graph
    if isinstance(init, Mapping):
        potentials = from_stored(problem._layout, graph, _as_stored(problem, init, dtype))
        return state_at(_scalings(packed, potentials), packed.epsilon)
    stored = cast(reordered(init._state, problem, init.problem), dtype)
    could_have_level = has_levels(graph, init._state.dtype)
    if could_have_level and not (has_levels(graph, dtype) and any(graph.fixed)):
        # Dropping it only shifts the total mass, which a sweep restores.
        stored = stored.at[-1].set(0)
    epsilon = cast(init.problem.epsilon, dtype, to_host=True)
    return state_at(from_stored(problem._layout, graph, stored), epsilon, init.status)


def _as_stored(problem: Problem, potentials: Mapping[Any, Any], dtype: np.dtype) -> Flat:
    """Each scope's potential goes to its last block, which is the fixed one if there is any."""
    layout = problem._layout
    scopes = [entry.scope for entry, _ in block_entries(problem)]
    parts: list[Any] = [np.zeros(math.prod(layout.shape(scope)), dtype) for scope in scopes]
    last = {scope: k for k, scope in enumerate(scopes)}
    for key, value in potentials.items():
        if (scope := layout.scope(key)) not in last:
            raise ValueError(
                f"init has a potential on {key!r}, which has no penalty. Use the scopes of the "
                "penalties, with their nodes in the same order."
            )
        value = layout.in_order(value, scope, f"The potential of init on {key!r}")
        array, shape = as_array(value, f"The potential of init on {key!r}"), layout.shape(scope)
        if array.shape not in (shape, parts[last[scope]].shape):
            raise ValueError(f"init has shape {array.shape} on {key!r}. Pass the shape {shape}.")
        parts[last[scope]] = on_host(cast(array, dtype)).reshape(-1)
    return joined_on_host([*parts, np.zeros(1, dtype)])


@compiled
def _scalings(packed: Packed, potentials: Flat) -> Flat:
    """The fixed blocks' potentials include the constant that the solver takes from the costs."""
    instance, graph = build(packed), packed.graph
    count = sum(graph.fixed[block.group] for block in graph.blocks)
    pairs = zip(instance.field.split(potentials), graph.fixed, strict=True)
    parts = [x - instance.offset / count if fixed else x for x, fixed in pairs]
    return instance.field.join(parts) / packed.epsilon
