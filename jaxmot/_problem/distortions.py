"""Pads `Gromov` penalties, which packing never sees. An added state copies the last one."""

import copy
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, Float

from .._core.arrays import device_of, is_eager
from .._core.compiled import is_spread
from .._costs.base import Shape
from .._inputs.labels import unlabelled
from .._penalties.base import node_shapes
from .._penalties.gromov import Gromov
from . import padding
from .groups import padded_cost
from .packing import placed


def can_pad(penalty: Any) -> bool:
    """Whether a smooth penalty keeps its meaning with more states."""
    if type(penalty) is not Gromov or any(map(is_spread, jax.tree.leaves(penalty))):
        return False
    return padding.can_pad(penalty.cost_a) and padding.can_pad(penalty.cost_b)


def padded(penalty: Gromov, sizes: Shape, dtype: np.dtype) -> Gromov:
    sides = zip((penalty.cost_a, penalty.cost_b), node_shapes(penalty) or (), sizes, strict=True)
    a, b = (padded_cost(cost, own * 2, (size, size), dtype) for cost, own, size in sides)
    vars(penalty := copy.copy(penalty)).update(cost_a=a, cost_b=b)
    return penalty


def with_coupling(
    penalty: Gromov, coupling: Float[Array, "*shape"]
) -> tuple[Gromov, Float[Array, "*padded"]]:
    """Outside a trace, both in their size class. The coupling has no mass on added states."""
    if not (is_eager((penalty, coupling)) and can_pad(penalty)) or is_spread(coupling):
        return penalty, coupling
    sizes = padding.pair_sizes(coupling.shape, padding.LABORIOUS)
    table = np.zeros(sizes, coupling.dtype)
    table[tuple(map(slice, coupling.shape))] = jax.device_get(coupling)
    pair: Any = unlabelled(padded(penalty, sizes, table.dtype)), table
    return placed(pair, device_of(coupling))
