"""The penalties' side of a problem: what each block asks of its marginal.

Arrays come as lists by group, each `(members, size)`. A *cavity* is a block's log-marginal without
its own scaling. Where it is `-inf` the entry is *dead*: no scaling can put mass there.

In extended precision, a cavity includes its block's *base*, and a scaling does not.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._core.arrays import take
from .._core.fused import largest, reduced
from .._core.logdomain import finite_or, safe_log
from .._costs.base import Scalar, Shape
from .._messages.machine import Stacked
from .._penalties.base import AbstractPenalty
from .._penalties.closed_form import Fixed
from .._penalties.sums import Sums, Verdict
from .._penalties.update import Own, joint_scaling, logs_of, proposal_of, scaling, unbased
from .._problem.groups import Group


class Blocks(eqx.Module):
    penalties: tuple[Group[AbstractPenalty], ...]
    logs: tuple[Group[Any], ...]
    shapes: tuple[Shape, ...] = eqx.field(static=True)
    dtype: Any = eqx.field(static=True)
    bases: list[Stacked] | None

    def __init__(
        self,
        penalties: Sequence[Group[AbstractPenalty]],
        shapes: Sequence[Shape],
        dtype: Any,
        bases: list[Stacked] | None,
    ):
        self.penalties, self.shapes, self.dtype = tuple(penalties), tuple(shapes), dtype
        self.logs = tuple(group.transform(logs_of) for group in penalties)
        self.bases = bases

    @property
    def joint(self) -> list[bool]:
        """By group, whether an entry's update depends on the others."""
        return [isinstance(group.members, Sums) for group in self.penalties]

    def whole(self, group: int, scalings: Stacked) -> Stacked:
        """The log-scalings with their base."""
        return scalings if self.bases is None else scalings + self.bases[group]

    def _map(self, fn: Callable[..., Any], *arrays: Sequence[Any]) -> list[Any]:
        """`fn(penalty, shape, *rows)` for every block."""
        return [
            group.map(lambda p, *rows, shape=shape: fn(p, shape, *rows), *given)
            for group, shape, *given in zip(self.penalties, self.shapes, *arrays, strict=True)
        ]

    def _flat(self, value: Any, shape: Shape) -> Array:
        return jnp.broadcast_to(jnp.asarray(value).astype(self.dtype), shape).ravel()

    def update(self, group: int, row: Any, cavity: Array, old: Array, epsilon: Scalar) -> Array:
        """The new log-scaling of one block."""
        base = None if self.bases is None else take(self.bases[group], row)
        penalty, own = self.penalties[group].row(row), Own(self.logs[group].row(row), base, old)
        if isinstance(penalty, Sums):
            return joint_scaling(penalty, own, cavity, epsilon)
        return scaling(proposal_of(penalty, own, cavity, epsilon, self.shapes[group]), cavity)

    def proposals(
        self,
        cavities: Sequence[Stacked],
        epsilon: Scalar | list[Float[Array, "members"]],
        scalings: Sequence[Stacked] | None = None,
    ) -> list[Stacked]:
        """The log-marginals that the updates ask for. At dead entries only `-inf` has a meaning."""
        nothing = [None] * len(cavities)

        epsilons, common = (epsilon, None) if isinstance(epsilon, list) else (nothing, epsilon)

        def propose(
            penalty: Any, shape: Shape, cavity: Array, own_epsilon: Any, *own: Any
        ) -> Array:
            chosen: Any = common if own_epsilon is None else own_epsilon
            return proposal_of(penalty, Own(*own), cavity, chosen, shape)

        return self._map(
            propose, cavities, epsilons, self.logs, self.bases or nothing, scalings or nothing
        )

    def dual_terms(
        self, group: int, cavity: Stacked, z: Stacked, epsilon: Array, found: Array
    ) -> Array:
        """Of a joint group, from those that were `found` at the updates' marginals."""

        def term(penalty: Any, cavity: Array, z: Array, epsilon: Scalar, found: Scalar) -> Scalar:
            return penalty.dual_term(
                cavity.reshape(penalty.shape), epsilon, z.reshape(penalty.shape), found
            )

        return self.penalties[group].map(term, *self._members(group, cavity, z, epsilon), found)

    def _members(
        self, group: int, cavity: Stacked, z: Stacked, epsilon: Array
    ) -> tuple[Array, ...]:
        """The true cavity, the true log-scaling and the epsilon of each."""
        base = None if self.bases is None else self.bases[group]
        return *unbased(cavity, z, base), jnp.broadcast_to(epsilon.ravel(), len(z))

    def verdict(
        self, group: int, cavity: Stacked, z: Stacked, epsilon: Array, most: Scalar
    ) -> Verdict:
        """Of a joint group."""

        def judge(penalty: Any, cavity: Array, z: Array, epsilon: Scalar) -> Verdict:
            return penalty.verdict(
                cavity.reshape(penalty.shape), epsilon, z.reshape(penalty.shape), most
            )

        return self.penalties[group].map(judge, *self._members(group, cavity, z, epsilon))

    def held(
        self, group: int, cavity: Stacked, z: Stacked, epsilon: Scalar
    ) -> tuple[Stacked, Array]:
        """Of a joint group."""

        def hold(penalty: Any, cavity: Array, z: Array, epsilon: Scalar) -> tuple[Array, Array]:
            shape = penalty.shape
            new, terms = penalty.held(cavity.reshape(shape), epsilon, z.reshape(shape))
            return new.ravel(), terms

        return self.penalties[group].map(hold, *self._members(group, cavity, z, epsilon))

    def model(
        self, group: int, logs: Stacked, z: Stacked, epsilon: Scalar, log_total: Scalar
    ) -> tuple[Array, ...]:
        """Of a joint group."""

        def each(penalty: Any, logs: Array, z: Array) -> tuple[Array, ...]:
            shape = penalty.shape
            return penalty.model(logs.reshape(shape), epsilon, z.reshape(shape), log_total)

        return self.penalties[group].map(each, logs, self.whole(group, z))

    def violation(self, group: int, masses: Stacked) -> Array:
        """Of a joint group."""

        def judge(penalty: Any, mass: Array) -> Scalar:
            return penalty.violation(mass.reshape(penalty.shape))

        return self.penalties[group].map(judge, masses)

    def asked(self, proposals: Sequence[Stacked], cavities: Sequence[Stacked]) -> list[Stacked]:
        """The proposals, with the least allowed mass at dead entries."""
        each = zip(self.penalties, proposals, cavities, self.bounds(), strict=True)
        # A fixed block reads no cavity, which can save the passes that compute it.
        return [
            proposal
            if type(group.members) is Fixed
            else jnp.where(cavity == -jnp.inf, safe_log(lower), proposal)
            for group, proposal, cavity, (lower, _) in each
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
            for kink in penalty.kink_masses():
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
        spreads = self._map(lambda penalty, _: self._flat(penalty.potential_spread(), ()))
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
