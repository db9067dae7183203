"""The objective and the transport cost of a pairwise barycenter."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._core.arrays import dot, total
from .._core.paired import joined
from .._costs.base import Scalar, scaled
from .._messages.field import Flat
from .._messages.machine import Stacked
from .._numerics.implicit import stationary
from .._system.blocks import pairing
from .system import Pairwise


def objective(system: Pairwise, z: Flat, *, unrolled: bool) -> Scalar:
    root = (z, system._passes(z)[1])
    return _lagrangian(system, root) if unrolled else stationary(system, root, fn=_lagrangian)


def _lagrangian(system: Pairwise, root: tuple[Flat, list[Stacked]]) -> Scalar:
    z, cavities = root
    blocks, (leaves, mirrors), weights = system.instance.blocks, system._split(z), system._weights()
    masses = [jnp.exp(x) for x in blocks.asked(system._proposals(cavities, leaves), cavities)]
    mass = jnp.exp(system.log_barycenter(z, system.inward(z))).sum()
    triples = zip(weights, map(joined, system.field.with_base(z)), masses, strict=True)
    entropic = total([dot(w, pairing(v, m).sum(1) - mass) for w, v, m in triples])
    constant = _offset(system, np.concatenate(system._leaves).tolist(), jnp.concatenate(weights))
    if system.mirror_of:
        own = jnp.exp(mirrors[0] + system._reflected(z)[0]).sum(1)
        entropic += dot(system._mirror_weights(), own) / 2
        constant -= _offset(system, system._mirrors, system._mirror_weights()) / 2
    return total([x.sum() for x in blocks.values(masses)]) + system.epsilon * entropic + constant


def _offset(system: Pairwise, nodes: Sequence[int], weights: Array) -> Scalar:
    if not system.instance.offsets:
        return jnp.zeros_like(system.epsilon)
    starts = np.cumsum([0, *(group.count for group in system.field.costs)])
    places = {cost.scope[1]: starts[cost.group] + cost.row for cost in system.field.graph.costs}
    offsets = jnp.concatenate(system.instance.offsets)[np.array([places[node] for node in nodes])]
    return dot(weights, offsets) * system.instance.fixed_total


def transport_cost(system: Pairwise, z: Flat) -> Scalar:
    def inward(factor: Scalar) -> list[Stacked]:
        costs = tuple(g.transform(lambda cost: scaled(cost, factor)) for g in system.field.costs)
        return system.replaced(costs=costs).inward(z)

    one, weights = jnp.ones_like(system.epsilon), jnp.concatenate(system._weights())
    messages, slopes = jax.jvp(inward, (one,), (one,))
    rates = dot(jnp.concatenate(slopes).real, jnp.exp(system.log_barycenter(z, messages)))
    return _offset(system, np.concatenate(system._leaves).tolist(), weights) - system.epsilon * dot(
        weights, rates
    )
