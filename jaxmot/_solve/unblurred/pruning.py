"""A stand-in for a problem with large stored costs, which keeps the pairs that carry the mass."""

import dataclasses
import functools
import math
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, Bool

from ..._core.arrays import is_eager
from ..._core.compiled import compiled_with
from ..._core.paired import joined
from ..._costs.base import form, sizes_of
from ..._costs.pruned import pruned
from ..._graph.programs import programs
from ..._messages.field import Flat
from ..._problem.groups import Group
from ..._problem.packing import Packed
from ..._system.dual import Dual
from ..._system.instance import build

# A product with fewer entries than this for each state is hardly slower than a pruned one.
_WORTH = 400
# The pairs that are kept for each state. Repeated points need the larger number.
_FEW, _MANY = 10, 32
# The logarithm of the factor by which every dropped entry must lie below its row's largest.
_DEPTH = 2.5


def large_costs(packed: Packed) -> tuple[int, ...]:
    found = programs(packed.graph)
    return tuple(
        k
        for k, cost in enumerate(group.outline for group in packed.costs)
        if form(cost).is_plain and k in found.operators and found.can_absorb(k)
        if math.prod(sizes_of(cost)) >= _WORTH * sum(sizes_of(cost))
    )


def stand_in(packed: Packed, z: Flat) -> tuple[Packed, Bool[Array, ""]]:
    """Also whether the plan of `z` is sparse enough for it to serve smaller epsilons."""
    if is_eager(z) and (found := _stand_in(packed, z, _FEW))[1]:
        return found
    return _stand_in(packed, z, _MANY)


@compiled_with(2)
def _stand_in(packed: Packed, z: Flat, kept: int) -> tuple[Packed, Bool[Array, ""]]:
    costs: list[Any] = list(packed.costs)
    depths, in_parts = [], packed.graph.is_extended
    keep = functools.partial(pruned, epsilon=packed.epsilon, kept=kept, in_parts=in_parts)
    for k, inputs in Dual(build(packed)).inputs(z, large_costs(packed)).items():
        found = costs[k].transform(keep, tuple(map(joined, inputs)))
        costs[k] = Group(found.members[0], found.count)
        depths.append(found.members[1].min())
    return dataclasses.replace(packed, costs=tuple(costs)), jnp.stack(depths).min() >= _DEPTH
