"""Encloses the optimum without entropy, from a plan at some epsilon.

A plan that misses its constraints can cost less than the optimum: by up to the mass that is amiss,
times the differences between the optimal potentials. Those are at most the range of the costs at a
node, unless forbidden pairs or `Moments` force detours. The plan's potentials stand in for that.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ..._core.arrays import total
from ..._core.compiled import compiled
from ..._core.logdomain import finite_or, logsumexp
from ..._core.options import Options
from ..._core.paired import joined
from ..._costs.base import AbstractCost, Scalar, form, sizes_of
from ..._costs.dense import stored
from ..._messages.field import Flat
from ..._problem.packing import Packed
from ..._results.bound import lower_bound
from ..._results.reader import transport_cost
from ..._system.dual import Dual
from ..._system.instance import Instance, build

# An error of so many times the check's rounding, or of this size, is that of the data themselves.
_ROUNDINGS, _LEAST_ERROR = 8, 1e-11


class Proof(NamedTuple):
    objective: Scalar
    cost: Scalar
    lower: Scalar
    excess: Scalar  # by how much the optimum can lie above the objective
    estimate: Scalar  # of the objective at this epsilon, if the plan had no error
    size: Scalar  # of the terms of these sums
    mass: Scalar
    error: Scalar
    floor: Scalar  # below which the error does not count
    is_sound: Bool[Array, ""]  # whether the error is within the tolerance


@compiled
def prove(packed: Packed, z: Flat, options: Options) -> Proof:
    instance = build(packed)
    system, field, blocks = Dual(instance), instance.field, instance.blocks
    epsilon, fixed_total = field.epsilon, instance.fixed_total
    cavities, scalings = field.cavities(z, reversible=False), field.split(z)
    check, _ = system.check(z, (z, cavities), None, system.traits(), options)
    floor, mass = jnp.maximum(_ROUNDINGS * check.rounding, _LEAST_ERROR), jnp.exp(check.shift)
    wanted = blocks.asked(blocks.proposals(cavities, epsilon, scalings), cavities)

    values, changes, excesses = [], [], []
    price = epsilon * z[-1] + instance.offset  # of a unit of the total mass
    groups = zip(scalings, field.with_base(z), cavities, wanted, _ranges(instance), strict=True)
    for k, (x, whole, cavity, logs, span) in enumerate(groups):
        have, f = jnp.exp(x + cavity), epsilon * finite_or(joined(whole))
        within, value = blocks.priced(k, have, jnp.zeros_like(have))
        asked, asked_value = blocks.priced(k, jnp.exp(logs), jnp.zeros_like(have))
        if packed.graph.fixed[k]:
            means = (f * asked).sum(1, keepdims=True) / jnp.where(fixed_total > 0, fixed_total, 1)
            f, price = f - means, price + means.sum()
        amiss = jnp.abs(have - (asked if blocks.joint[k] else within))
        beyond = jnp.maximum(amiss.sum(1) - floor * mass, 0)
        values.append(value.sum())
        changes.append((asked_value - value + f * (asked - have)).sum())
        excesses.append((amiss * jnp.abs(f)).sum() + (beyond * span).sum() / 2)
    missing = price * (fixed_total - jnp.exp(scalings[0][0] + cavities[0][0]).sum())

    cost, bound = transport_cost(instance, z), lower_bound(packed, z)
    objective = cost + total(values)
    error = check.error + check.bias
    return Proof(
        objective,
        cost,
        bound.value,
        total(excesses) + jnp.abs(missing),
        objective + total(changes) + missing,
        bound.size + jnp.abs(cost),
        mass,
        error,
        floor,
        jnp.maximum(error, check.rounding) <= options.tol,
    )


def _ranges(instance: Instance) -> list[Float[Array, "members"]]:
    """For each block, how much the costs on its nodes can differ."""
    graph, epsilon = instance.field.graph, instance.field.epsilon

    def span(cost: AbstractCost) -> Scalar:
        if form(cost := stored(cost, epsilon)).is_plain:
            least = cost.matrix(epsilon).min()
        else:
            zeros = jnp.zeros((*sizes_of(cost)[:-2], 1, sizes_of(cost)[-1]), epsilon.dtype)
            least = -epsilon * logsumexp(cost.log_apply(zeros, epsilon, False))
        return finite_or(cost.cost_ceiling(epsilon) - least)

    by_node = jnp.zeros(len(graph.names), epsilon.dtype)
    for k, group in enumerate(instance.given.costs):
        places = [(node, x.row) for x in graph.costs if x.group == k for node in x.scope]
        nodes, rows = np.array(places, np.int32).reshape(-1, 2).T
        by_node = by_node.at[nodes].add(group.map(span)[rows])
    ranges = []
    for members in graph.groups:
        places = [(row, node) for row, k in enumerate(members) for node in graph.blocks[k].scope]
        rows, nodes = np.array(places, np.int32).reshape(-1, 2).T
        ranges.append(jnp.zeros(len(members), epsilon.dtype).at[rows].add(by_node[nodes]))
    return ranges
