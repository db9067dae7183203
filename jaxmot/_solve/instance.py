"""A packed problem as compiled code sees it: costs stored, fixed totals made equal."""

from collections.abc import Sequence

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from .._core.logdomain import finite_or, logsumexp, safe_log
from .._core.status import Status, holds, positive
from .._costs.base import AbstractCost, Scalar
from .._costs.dense import Dense, stored
from .._messages.field import Field
from .._messages.machine import Stacked
from .._penalties.closed_form import Fixed
from .._problem.groups import Group
from .._problem.packing import Packed
from .blocks import Blocks, pairing


class Instance(eqx.Module):
    field: Field
    blocks: Blocks
    valid: Bool[Array, ""]
    offsets: Float[Array, "costs"]  # what was taken from each cost of the graph
    fixed_total: Scalar  # 0 if no block is fixed
    mismatch: Scalar  # between the fixed totals as given, relative
    slack: float = eqx.field(static=True)

    @property
    def offset(self) -> Scalar:
        return self.offsets.sum()

    def admission(self) -> tuple[tuple[Array, Status], ...]:
        """What can be wrong with the input before any step is taken."""
        least, most = self.blocks.total_range()
        infeasible = (self.mismatch > self.slack) | (least > most * (1 + self.slack))
        return (~self.valid, Status.INVALID_INPUT), (infeasible, Status.INFEASIBLE)

    def spread(self) -> Scalar:
        epsilon = self.field.epsilon
        spreads = [group.map(lambda cost: cost.cost_spread(epsilon)) for group in self.field.costs]
        return jnp.concatenate(spreads or [jnp.zeros(1, epsilon.dtype)]).max()

    def rescaled(self, scalings: Sequence[Stacked], ratio: Scalar) -> list[Stacked]:
        """The potentials stay, but for a fixed block's own masses and its free constant."""
        parts = []
        fixed = self.field.graph.fixed
        for x, is_fixed, (target, _) in zip(scalings, fixed, self.blocks.bounds(), strict=True):
            base = jnp.zeros_like(x)
            if is_fixed:
                share = target / jnp.maximum(target.sum(1, keepdims=True), np.finfo(x.dtype).tiny)
                base = finite_or(safe_log(share * x.shape[1]))
                x -= pairing(x - base, share).sum(1, keepdims=True)
            parts.append(jnp.where(x == -jnp.inf, x, base + (finite_or(x) - base) * ratio))
        return parts

    def log_total(self, marginals: Sequence[Stacked]) -> Scalar:
        return logsumexp(min(marginals, key=lambda x: x.shape[1])[0])


def build(packed: Packed) -> Instance:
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

    field, offsets = Field(graph, tuple(costs), epsilon), jnp.zeros(len(graph.costs), zero.dtype)
    penalties, fixed_total, mismatch = list(packed.penalties), zero, zero
    if any(graph.fixed):
        penalties, fixed_total, mismatch = _balanced(packed, shapes)
    if any(graph.fixed) and epsilon.dtype == np.float32:
        # With a fixed total, a constant cost changes no plan. It would only use up digits.
        offsets = field.by_use([group.map(_least) for group in costs])
        field = Field(graph, tuple(group.transform(_lowered) for group in costs), epsilon)
    blocks = Blocks(penalties, shapes, epsilon.dtype)
    return Instance(field, blocks, valid, offsets, fixed_total, mismatch, packed.slack)


def _least(cost: AbstractCost) -> Array:
    if type(cost) is not Dense:
        return jnp.zeros((), np.float32)
    return finite_or(lax.stop_gradient(cost.values).min())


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
