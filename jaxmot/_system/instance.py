"""A packed problem as compiled code sees it: costs stored, fixed totals made equal."""

import copy
import dataclasses
import functools
import math
from collections.abc import Sequence
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from .._core.arrays import total
from .._core.fused import largest, reduced
from .._core.logdomain import finite_or, logsumexp, safe_log, summed
from .._core.status import RUNNING, Status, first_status, holds, positive
from .._costs.base import AbstractCost, Scalar, Shape, form
from .._costs.dense import Dense, stored
from .._costs.extended import extended
from .._graph.graph import Graph
from .._graph.junction_tree import Scope
from .._messages.field import Field, Flat
from .._messages.machine import Stacked
from .._penalties.closed_form import Fixed
from .._penalties.moments import Moments, given_axes
from .._penalties.sums import Sums
from .._problem.groups import Group
from .._problem.packing import Packed
from .blocks import Blocks


class Traits(NamedTuple):
    """What the driver must know of a problem before its first step."""

    status: Int[Array, ""]  # `RUNNING` unless the input is invalid or plainly infeasible
    cost_spread: Scalar  # an epsilon at which the costs are easy
    penalty_spread: Scalar
    bias: Scalar  # what approximate costs and unequal totals add to the error
    ceiling: Scalar  # no allowed state costs more
    least: Scalar  # the range of the total mass
    most: Scalar


class Instance(eqx.Module):
    field: Field
    blocks: Blocks
    offsets: list[Float[Array, "members"]]  # by group, what was taken from each cost
    fixed_total: Scalar  # 0 if no block is fixed
    mismatch: Scalar  # between the fixed totals as given, relative
    given: Packed

    @property
    def offset(self) -> Scalar:
        return self._over_uses(self.offsets) if self.offsets else jnp.zeros_like(self.fixed_total)

    @property
    def rounding_of_totals(self) -> Scalar:
        """What counts as error. Totals in half precision could agree to no tolerance."""
        return self.mismatch if self.given.slack < 1e-4 else jnp.zeros_like(self.mismatch)

    def _over_uses(self, values: Sequence[Float[Array, "members"]]) -> Scalar:
        """The sum over the graph's costs, of which several may be one member."""
        terms = [
            reduced([x * uses.astype(x.dtype)])[0]
            for x, uses in zip(values, self.field.graph.uses, strict=True)
        ]
        return total(terms) if terms else jnp.zeros_like(self.fixed_total)

    def traits(self) -> Traits:
        given, epsilon, zero = self.given, self.field.epsilon, jnp.zeros_like(self.fixed_total)
        pairs = list(zip(given.costs, self.field.costs, strict=True))
        # A metric can make NaN of valid points, so a matrix that was formed is checked too.
        formed = [new for old, new in pairs if type(new.members) is not type(old.members)]
        groups = (*given.costs, *formed, *given.penalties)
        flags = [group.map(lambda part: holds(part.input_conditions())) for group in groups]
        valid = holds([positive(epsilon, ""), *((flag, "") for flag in flags)])
        least, most = self.blocks.total_range()
        infeasible = (self.mismatch > given.slack) | (least > most * (1 + given.slack))
        cases = (~valid, Status.INVALID_INPUT), (infeasible, Status.INFEASIBLE)

        sources = [old if form(old.outline).has_spread else new for old, new in pairs]
        spreads = [
            largest(group.map(lambda cost: cost.cost_spread(epsilon) + zero)) for group in sources
        ]
        errors = [
            group.map(lambda cost: cost.kernel_error(epsilon) + zero) for group in given.costs
        ]
        return Traits(
            first_status(*cases, default=RUNNING),
            functools.reduce(jnp.maximum, spreads, zero),
            self.blocks.spread(),
            self._over_uses(errors) + self.rounding_of_totals,
            self._over_uses([new.map(lambda cost: cost.cost_ceiling(epsilon)) for _, new in pairs]),
            least,
            most,
        )

    def rescaled(self, scalings: Sequence[Stacked], ratio: Scalar) -> list[Stacked]:
        """The potentials stay, but for a fixed block's own masses and its free constant."""
        parts = []
        for k, x in enumerate(scalings):
            moved = finite_or(x) * ratio
            if self.field.graph.fixed[k]:
                mass = jnp.maximum(self.fixed_total, np.finfo(x.dtype).tiny)
                share = self.blocks.bounds_of(k)[0] / mass
                base = finite_or(safe_log(share * x.shape[1]))
                rest = finite_or(x) - base
                moved = base + (rest - summed(rest * share, 1)[:, None]) * ratio
            parts.append(jnp.where(x == -jnp.inf, x, moved))
        return parts

    def based(self, base: Flat) -> "Instance":
        blocks = copy.copy(self.blocks)
        object.__setattr__(blocks, "bases", self.field.split(base))
        return dataclasses.replace(
            self, field=dataclasses.replace(self.field, base=base), blocks=blocks
        )

    def log_total(self, marginals: Sequence[Stacked]) -> Scalar:
        return logsumexp(min(marginals, key=lambda x: x.shape[1])[0])


def build(packed: Packed) -> Instance:
    graph, epsilon = packed.graph, packed.epsilon
    store = extended if graph.is_extended else stored
    costs = [group.transform(lambda cost: store(cost, epsilon)) for group in packed.costs]
    shapes = [graph.shape(graph.blocks[rows[0]].scope) for rows in graph.groups]
    penalties, offsets = list(packed.penalties), []
    fixed_total = mismatch = jnp.zeros_like(epsilon)
    if any(graph.fixed):
        penalties, fixed_total, mismatch = _balanced(graph, penalties, shapes)
    penalties = [
        _as_sums(graph, penalties, k, shapes[k], fixed_total) if type(x.members) is Moments else x
        for k, x in enumerate(penalties)
    ]
    if any(graph.fixed) and epsilon.dtype == np.float32 and not graph.is_extended:
        # With a fixed total, a constant cost changes no plan. It would only use up digits.
        offsets = [group.map(_least) for group in costs]
        if packed.keeps_constants is not None:
            kept = packed.keeps_constants
            offsets = [lax.select(kept, np.zeros(x.shape, x.dtype), x) for x in offsets]
        costs = [group.transform(_lowered, x) for group, x in zip(costs, offsets, strict=True)]
    base = None if packed.base is None else lax.stop_gradient(finite_or(packed.base))
    field = Field(graph, tuple(costs), epsilon, base)
    blocks = Blocks(penalties, shapes, epsilon.dtype, None if base is None else field.split(base))
    return Instance(field, blocks, offsets, fixed_total, mismatch, packed)


def _as_sums(
    graph: Graph, penalties: Sequence[Group], group: int, shape: Shape, fixed_total: Scalar
) -> Group:
    """Each member learns the masses of its rows, where a fixed block tells them."""
    (start, stop), fixed = (
        given_axes(penalties[group].members),
        {x.scope: x for x in graph.blocks if graph.fixed[x.group]},
    )

    def totals(scope: Scope) -> Array:
        if start == stop:
            return fixed_total[None]
        ends = np.cumsum([len(graph.shapes[node]) for node in scope]).tolist()
        if (block := fixed.get((scope[ends.index(stop)],))) is None:
            return jnp.zeros(math.prod(shape[start:stop]), fixed_total.dtype)
        target = penalties[block.group].row(block.row).target
        return jnp.broadcast_to(target, shape[start:stop]).ravel()

    known = jnp.stack([totals(graph.blocks[k].scope) for k in graph.groups[group]])
    return penalties[group].transform(lambda moments, x: Sums(moments, shape, x), known)


def _least(cost: AbstractCost) -> Array:
    if type(cost) is not Dense:
        return jnp.zeros((), np.float32)
    values = lax.stop_gradient(cost.values)
    return finite_or(values.min())


def _lowered(cost: AbstractCost, offset: Scalar) -> AbstractCost:
    return Dense(cost.values - offset) if type(cost) is Dense else cost


def _balanced(
    graph: Graph, groups: Sequence[Group], shapes: Sequence[tuple[int, ...]]
) -> tuple[list[Group], Scalar, Scalar]:
    """Scale all fixed targets to their mean total.

    This removes their rounding, and it gives a meaning to the derivative in one target alone.
    """

    def total_of(penalty: Fixed, shape: Shape) -> Scalar:
        # An empty entry has no potential, so its derivative here would depend on the others' shift.
        return summed(jnp.broadcast_to(jnp.where(penalty.target == 0, 0, penalty.target), shape))

    totals = {
        k: group.map(functools.partial(total_of, shape=shapes[k]))
        for k, group in enumerate(groups)
        if graph.fixed[k]
    }
    every = jnp.concatenate(list(totals.values()))
    mean = every[0] + summed(every - every[0]) / len(every)
    top, bottom = reduced(maxima=lax.stop_gradient([every, -every]))

    def scaled(penalty: Fixed, own: Scalar) -> Fixed:
        return Fixed(penalty.target * jnp.where(own > 0, mean / jnp.where(own > 0, own, 1), 1))

    groups = [x.transform(scaled, totals[k]) if k in totals else x for k, x in enumerate(groups)]
    return groups, mean, (top + bottom) / jnp.where(top > 0, top, 1)
