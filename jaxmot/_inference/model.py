"""A packed problem as compiled code sees it: costs stored, fixed totals made equal."""

from collections.abc import Sequence

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool

from .._costs.base import AbstractCost, Scalar
from .._costs.dense import Dense, stored
from .._numerics.logdomain import finite_or, logsumexp
from .._numerics.status import holds, positive
from .._penalties.closed_form import Fixed
from .blocks import Blocks
from .field import Field
from .groups import Group
from .machine import Stacked
from .packing import Packed


class Model(eqx.Module):
    field: Field
    blocks: Blocks
    valid: Bool[Array, ""]
    offset: Scalar  # what was taken from the costs
    fixed_total: Scalar  # 0 if no block is fixed
    mismatch: Scalar  # between the fixed totals as given, relative
    slack: float = eqx.field(static=True)

    def log_total(self, marginals: Sequence[Stacked]) -> Scalar:
        return logsumexp(min(marginals, key=lambda x: x.shape[1])[0])


def build(packed: Packed) -> Model:
    graph, epsilon = packed.graph, packed.epsilon
    zero = jnp.zeros_like(epsilon)
    costs = [group.transform(lambda cost: stored(cost, epsilon)) for group in packed.costs]
    # A metric can make NaN of valid points, so a matrix that was formed is checked too.
    formed = [
        new
        for new, old in zip(costs, packed.costs, strict=True)
        if type(new.members) is not type(old.members)
    ]
    flags = [
        group.map(lambda cost: holds(cost._conditions())) for group in (*packed.costs, *formed)
    ]
    shapes = [graph.shape(graph.blocks[rows[0]].scope) for rows in graph.groups]
    valid = Blocks(packed.penalties, shapes, epsilon.dtype).valid()
    valid &= jnp.concatenate([holds([positive(epsilon, "")])[None], *flags]).all()

    field, offset = Field(graph, tuple(costs), epsilon), zero
    penalties, fixed_total, mismatch = list(packed.penalties), zero, zero
    if any(graph.fixed):
        penalties, fixed_total, mismatch = _balanced(packed, shapes)
    if any(graph.fixed) and epsilon.dtype == np.float32:
        # With a fixed total, a constant cost changes no plan. It would only use up digits.
        offset = field.summed(_least)
        field = Field(graph, tuple(group.transform(_lowered) for group in costs), epsilon)
    blocks = Blocks(penalties, shapes, epsilon.dtype)
    return Model(field, blocks, valid, offset, fixed_total, mismatch, packed.slack)


def _least(cost: AbstractCost) -> Array:
    return finite_or(lax.stop_gradient(cost.values).min()) if type(cost) is Dense else np.float32(0)  # pyright: ignore


def _lowered(cost: AbstractCost) -> AbstractCost:
    return Dense(cost.values - _least(cost)) if type(cost) is Dense else cost


def _balanced(
    packed: Packed, shapes: Sequence[tuple[int, ...]]
) -> tuple[list[Group], Scalar, Scalar]:
    """Scale all fixed targets to their mean total.

    This removes their rounding, and it gives a meaning to the derivative in one target alone.
    """
    totals = {
        k: group.map(lambda p, shape=shapes[k]: jnp.broadcast_to(p.bounds()[0], shape).sum())
        for k, group in enumerate(packed.penalties)
        if packed.graph.fixed[k]
    }
    every = jnp.concatenate(list(totals.values()))
    mean, top = every[0] + (every - every[0]).mean(), every.max()

    def scaled(penalty: Fixed, own: Scalar) -> Fixed:
        return Fixed(penalty.target * jnp.where(own > 0, mean / jnp.where(own > 0, own, 1), 1))

    groups = [
        group.transform(scaled, totals[k]) if k in totals else group
        for k, group in enumerate(packed.penalties)
    ]
    return groups, mean, lax.stop_gradient((top - every.min()) / jnp.where(top > 0, top, 1))
