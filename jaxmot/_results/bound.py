"""A lower bound on the optimum without entropy, from any potentials.

For potentials `f`, a plan of total `T` has at least the value `sum_S h_S(f_S) + T s`. Here `h_S(f)`
is the least of `g_S(m) + <f, m>`, which the mass of an update attains, and `s` is the least of
`sum C - sum f`. A soft minimum at any epsilon lies below `s`. Sweeps at ever smaller epsilons raise
the bound, and share what room there is among the blocks.
"""

import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._core.arrays import select, total
from .._core.logdomain import finite_or
from .._core.loop import scan
from .._costs.base import Scalar, is_epsilon_free
from .._messages.field import Flat
from .._messages.machine import Stacked
from .._problem.packing import Packed
from .._system.instance import Instance, build

# By how much each sweep's epsilon is smaller than the solution's. Two blocks have no room to share.
_RATIOS, _RATIO_OF_TWO = (2, 4, 8, 16, 64, 256, 4096), (4096,)
# The units of rounding in its terms that are taken off a bound.
_ROUNDING = 4
# Scalings stay below this over the dtype's precision, so that sums of them are good to 1.
_RANGE = 0.25


class Bound(NamedTuple):
    value: Scalar
    size: Scalar  # of its terms


def require_epsilon_free(packed: Packed, what: str) -> None:
    for scope, group, _ in {x.group: x for x in packed.graph.costs}.values():
        if not is_epsilon_free(packed.costs[group].outline):
            nodes = tuple(packed.graph.names[node] for node in scope)
            raise ValueError(
                f"{what} needs exact costs that do not depend on epsilon, but that on {nodes!r} is "
                "approximate or given by its kernel. Use an array, PointCloud, Sparse or Grid."
            )


def _in_one_part(packed: Packed, z: Flat) -> tuple[Packed, Flat]:
    """Any potentials give a bound, so their rounding does no harm."""
    if packed.base is None:
        return packed, z
    graph = dataclasses.replace(packed.graph, is_extended=False)
    plain = dataclasses.replace(packed, base=None, graph=graph, keeps_constants=np.True_)
    return plain, z + packed.base


def lower_bound(packed: Packed, z: Flat) -> Bound:
    packed, z = _in_one_part(packed, z)
    instance, epsilon, info = build(packed), packed.epsilon, np.finfo(z.dtype)
    field, blocks, (least, most) = instance.field, instance.blocks, instance.blocks.total_range()
    least, most = select(any(packed.graph.fixed), (instance.fixed_total,) * 2, (least, most))
    scalings, held = field.split(z), {}
    lift: Any = 0
    if any(blocks.joint):
        cavities = field.cavities(z, reversible=False)
        for k in np.flatnonzero(blocks.joint).tolist():
            scalings[k], held[k] = blocks.held(k, cavities[k], scalings[k], epsilon)
    if not any(packed.graph.fixed):
        # As if the costs were a little lower, which leaves room for a total that has no bound.
        lift = 2 + jnp.maximum(finite_or(field.log_total(z)), 0)
    floor = epsilon * jnp.abs(finite_or(z)).max() * (float(info.eps) / _RANGE)

    def sweep(last: tuple[Flat, Scalar], ratio: Scalar) -> tuple[tuple[Flat, Scalar], Bound]:
        smaller = jnp.clip(floor, epsilon / ratio, epsilon)
        sharp = dataclasses.replace(field, epsilon=smaller)

        def update(group: int, row: Any, cavity: Array, old: Array) -> Array:
            return old if group in held else blocks.update(group, row, cavity + lift, old, smaller)

        start = last[0] * (last[1] / smaller)
        new, cavities = sharp.sweep(start.at[-1].set(0), update)
        terms = _conjugates(instance, field.split(new), [x + lift for x in cavities], smaller, held)
        slack = -smaller * sharp.log_total(new)
        paid = (smaller * new[-1] + instance.offset) * instance.fixed_total
        mass = jnp.where(slack >= 0, least, most)
        terms.append(jnp.stack([paid, jnp.where(mass == 0, 0, slack * mass)]))
        size = total([jnp.abs(x).sum() for x in terms])
        value = total([x.sum() for x in terms]) - _ROUNDING * float(info.eps) * size
        return (new, smaller), Bound(jnp.where(value < jnp.inf, value, -jnp.inf), size)

    ratios = _RATIO_OF_TWO if len(packed.graph.blocks) <= 2 else _RATIOS
    _, found = scan(sweep, (field.join(scalings, z[-1]), epsilon), np.array(ratios, z.dtype))
    return Bound(found.value.max(), finite_or(found.size[found.value.argmax()]))


def _conjugates(
    instance: Instance,
    scalings: list[Stacked],
    cavities: list[Stacked],
    epsilon: Scalar,
    held: dict[int, Array],
) -> list[Array]:
    """Terms that add up to `h_S(f_S)` over all blocks, just after their updates."""
    blocks, terms = instance.blocks, list(held.values())
    # From the proposals, since a scaling and its cavity are huge and nearly cancel.
    asked = blocks.asked(blocks.proposals(cavities, epsilon, scalings), cavities)
    for k, (z, logs) in enumerate(zip(scalings, asked, strict=True)):
        if k not in held:
            # A mass that rounding moved off its kink would pay a steep penalty that is not due.
            noise = _ROUNDING * float(np.finfo(z.dtype).eps) * (1 + jnp.abs(finite_or(logs)))
            masses, values = blocks.priced(k, jnp.exp(logs), noise)
            terms += [values, jnp.where(z == 0, 0, epsilon * finite_or(z) * masses)]
    return terms
