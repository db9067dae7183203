"""The penalties' side of a problem: what each block asks of its marginal.

Arrays come as lists by group, each `(members, size)`. A *cavity* is a block's log-marginal without
its own scaling. Where it is `-inf` the entry is *dead*: no scaling can put mass there.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._core.arrays import like
from .._core.fused import largest, reduced
from .._core.logdomain import finite_or, safe_log
from .._costs.base import Scalar, Shape
from .._messages.machine import Stacked
from .._penalties.base import AbstractPenalty
from .._penalties.closed_form import Fixed
from .._problem.groups import Group


def scaling(proposal: Array, cavity: Array) -> Array:
    """The log-scaling that turns a cavity into a proposed log-marginal."""
    # An entry that the penalty itself empties keeps -inf, or two such could revive each other.
    dead = cavity == -jnp.inf
    return jnp.where(dead & (proposal > -jnp.inf), 0, proposal - jnp.where(dead, 0, cavity))


def _propose(
    penalty: AbstractPenalty, logs: Any, cavity: Array, epsilon: Scalar, shape: Shape
) -> Array:
    log_mass = jnp.where(cavity == -jnp.inf, 0, cavity).reshape(shape)
    return like(penalty._prox(log_mass, epsilon, *logs), log_mass).astype(cavity.dtype).ravel()


class Blocks(eqx.Module):
    penalties: tuple[Group[AbstractPenalty], ...]
    logs: tuple[Group[Any], ...]
    shapes: tuple[Shape, ...] = eqx.field(static=True)
    dtype: Any = eqx.field(static=True)

    def __init__(
        self, penalties: Sequence[Group[AbstractPenalty]], shapes: Sequence[Shape], dtype: Any
    ):
        self.penalties, self.shapes, self.dtype = tuple(penalties), tuple(shapes), dtype
        self.logs = tuple(group.transform(lambda p: p._logs()) for group in penalties)

    def _map(self, fn: Callable[..., Any], *arrays: Sequence[Any]) -> list[Any]:
        """`fn(penalty, shape, *rows)` for every block."""
        return [
            group.map(lambda p, *rows, shape=shape: fn(p, shape, *rows), *given)
            for group, shape, *given in zip(self.penalties, self.shapes, *arrays, strict=True)
        ]

    def _flat(self, value: Any, shape: Shape) -> Array:
        return jnp.broadcast_to(jnp.asarray(value).astype(self.dtype), shape).ravel()

    def update(self, group: int, row: Any, cavity: Array, epsilon: Scalar) -> Array:
        """The new log-scaling of one block."""
        penalty, logs = self.penalties[group].row(row), self.logs[group].row(row)
        return scaling(_propose(penalty, logs, cavity, epsilon, self.shapes[group]), cavity)

    def proposals(
        self, cavities: Sequence[Stacked], epsilon: Scalar | list[Float[Array, "members"]]
    ) -> list[Stacked]:
        """The log-marginals that the updates ask for. At dead entries only `-inf` has a meaning."""
        if not isinstance(epsilon, list):
            return self._map(
                lambda p, shape, x, c: _propose(p, x, c, epsilon, shape), self.logs, cavities
            )
        return self._map(
            lambda p, shape, logs, c, e: _propose(p, logs, c, e, shape),
            self.logs,
            cavities,
            epsilon,
        )

    def asked(self, proposals: Sequence[Stacked], cavities: Sequence[Stacked]) -> list[Stacked]:
        """The proposals, with the least allowed mass at dead entries."""
        return [
            jnp.where(cavity == -jnp.inf, safe_log(lower), proposal)
            for proposal, cavity, (lower, _) in zip(proposals, cavities, self.bounds(), strict=True)
        ]

    def bounds_of(self, group: int) -> tuple[Stacked, Stacked]:
        shape = self.shapes[group]
        return self.penalties[group].map(lambda p: tuple(self._flat(x, shape) for x in p.bounds()))  # pyright: ignore[reportReturnType]

    def bounds(self) -> list[tuple[Stacked, Stacked]]:
        return [self.bounds_of(group) for group in range(len(self.shapes))]

    def values(self, masses: Sequence[Stacked]) -> list[Stacked]:
        return self._map(lambda p, shape, m: self._flat(p.value(m.reshape(shape)), shape), masses)

    def priced(self, group: int, masses: Stacked, noise: Stacked) -> tuple[Stacked, Stacked]:
        """The masses within their bounds, and the penalties there.

        A mass within relative `noise` of a kink is put onto it.
        """
        shape = self.shapes[group]

        def price(penalty: AbstractPenalty, mass: Array, noise: Array) -> tuple[Array, Array]:
            if type(penalty) is Fixed:
                return self._flat(penalty.target, shape), jnp.zeros_like(mass)
            for kink in penalty._kinks():
                kink = self._flat(kink, shape)
                mass = jnp.where(jnp.abs(mass - kink) <= noise * mass, kink, mass)
            mass = jnp.clip(mass, *(self._flat(x, shape) for x in penalty.bounds()))
            return mass, self._flat(penalty.value(mass.reshape(shape)), shape)

        return self.penalties[group].map(price, masses, noise)

    def snapped(self, masses: Sequence[Stacked], noise: Sequence[Stacked]) -> list[Stacked]:
        return [self.priced(k, *pair)[0] for k, pair in enumerate(zip(masses, noise, strict=True))]

    def start(self) -> list[Stacked]:
        """Unit scalings, except where no mass is allowed."""
        return [
            jnp.where(upper == 0, -jnp.inf, jnp.zeros_like(upper)) for _, upper in self.bounds()
        ]

    def spread(self) -> Scalar:
        spreads = self._map(lambda penalty, _: self._flat(penalty._spread(), ()))
        return functools.reduce(jnp.maximum, map(largest, spreads))

    def total_range(self) -> tuple[Scalar, Scalar]:
        """The least and largest total mass that all blocks allow, crossed if they allow none."""
        ends = []
        for lower, upper in self.bounds():
            least, most, crossed = reduced([lower, upper], [lower > upper])
            ends.append(reduced(maxima=[least, jnp.where(crossed, 1, -most)]))
        least, most = (functools.reduce(jnp.maximum, x) for x in zip(*ends, strict=True))
        return least, -most


def pairing(z: Array, mass: Array) -> Array:
    """`z * mass`, where a log-scaling of `-inf` meets no mass."""
    return finite_or(z) * mass
