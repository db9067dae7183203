"""What the driver and its methods ask of a fixed-point problem in log-scalings."""

import abc
import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple, Self, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool

from .._core.options import Options
from .._costs.base import Scalar
from .._messages.field import Field, Flat
from .._messages.machine import Stacked
from .._messages.products import Choice, Kernels, Tier
from .instance import Instance, Traits

T = TypeVar("T")

# The units of rounding in the terms of a merit, within which two merits count as equal.
MERIT_NOISE = 4


class Sweep(NamedTuple):
    z: Flat  # after one update of every block
    error: Scalar  # estimated from the size of the updates
    merit: Scalar  # the dual value, which a sweep never lowers; 0 if there is none
    noise: Scalar  # the rounding error of the merit
    weight: Flat  # the square root of each entry's share of the mass


class Check(NamedTuple):
    error: Scalar  # an upper bound, exact if nothing leaks
    leak: Scalar  # the share of the mass that the kernels' error can hide
    rounding: Scalar  # below this, the dtype cannot tell the error
    bias: Scalar  # what approximate costs and unequal totals add to the error
    infeasible: Bool[Array, ""]  # proven
    violation: Scalar  # the part of `error` that `entry_tol` adds
    shift: Scalar  # the logarithm of the mass of which the others are shares


class AbstractSystem(eqx.Module):
    """The driver calls `messages` in one place, and hands the result to `sweep` or to `check`."""

    instance: eqx.AbstractVar[Instance]

    @property
    def field(self) -> Field:
        return self.instance.field

    @property
    def epsilon(self) -> Scalar:
        return self.field.epsilon

    @property
    def unread(self) -> slice:
        """The entries that a sweep overwrites before it reads them."""
        return slice(0, 0)

    @property
    def tiers(self) -> tuple[Tier, ...]:
        return (Tier.EXACT,)

    @property
    def is_concave(self) -> bool:
        """Whether the solution maximises the merit. Otherwise it is a saddle point."""
        return True

    @property
    def absorbs(self) -> bool:
        """Whether preparing the kernels again can mend a leak."""
        return False

    def unguided(self) -> Self:
        """The system with kernels that do not depend on the scalings."""
        field = dataclasses.replace(self.field, is_guided=False)
        return dataclasses.replace(self, instance=dataclasses.replace(self.instance, field=field))

    def inputs(self, z: Flat, groups: tuple[int, ...]) -> dict[int, tuple[Stacked, Stacked]]:
        """The exact messages into each cost of the sketched `groups`, on its two nodes."""
        return {}

    def correction(self, residual: Callable[[], Array], weight: Flat) -> Array | None:
        """A further step on the entries that are read, for errors that a sweep hardly reduces."""
        return None

    def based(self, base: Flat | None) -> Self:
        return (
            self if base is None else dataclasses.replace(self, instance=self.instance.based(base))
        )

    def brackets(self, tier: Tier) -> bool:
        """Whether a check needs the messages' lower bound before their upper bound."""
        return False

    def traits(self) -> Traits:
        return self.instance.traits()

    @abc.abstractmethod
    def start(self) -> Flat:
        """Unit scalings, with `-inf` where no mass is allowed."""

    @abc.abstractmethod
    def rescaled(self, z: Flat, ratio: Scalar) -> Flat:
        """A guess at the scalings for an epsilon that is `ratio` times smaller."""

    @abc.abstractmethod
    def prepared(
        self, epsilon: Scalar, z: Flat, guided: Bool[Array, ""] | None, choice: Choice
    ) -> Self:
        """The system at `epsilon`, with kernels that suit `z` unless `guided` is false."""

    def messages(
        self, z: Flat, frozen: Bool[Array, ""] | None, side: ArrayLike, *, reversible: bool = False
    ) -> Any:
        """The work that a sweep from `z` has in common with a check of `z`, which is `frozen`."""
        return None

    @abc.abstractmethod
    def sweep(self, z: Flat, messages: Any) -> Sweep: ...

    def held(self) -> list[Array]:
        """Zeros like the totals that one pass of a check hands to the next."""
        return []

    @abc.abstractmethod
    def check(
        self,
        z: Flat,
        messages: Any,
        low: tuple[Check, list[Array]] | None,
        traits: Traits,
        options: Options,
    ) -> tuple[Check, list[Array]]:
        """If the check `brackets`, its second pass counts, and gets the first's result as `low`."""


class AbstractLinearisable(AbstractSystem):
    """A system of the form `z + cavities(z) = proposals(cavities(z))`, entry by entry."""

    def brackets(self, tier: Tier) -> bool:
        return self.field.brackets(tier)

    def held(self) -> list[Array]:
        return [jnp.zeros(count, self.epsilon.dtype) for count, _ in self.field.graph.extents]

    @abc.abstractmethod
    def cavities(self, z: Flat) -> Flat: ...

    def linearised(self, z: Flat) -> tuple[Flat, Callable[[Flat], Flat]]:
        """The cavities of a settled system, and their derivative in `z` for many directions."""
        return jax.linearize(self.cavities, z)

    @abc.abstractmethod
    def proposals(self, cavities: Flat, z: Flat) -> Flat:
        """`z` only tells joint blocks where to start their search."""

    def joint(self, size: int) -> np.ndarray | None:
        """Which entries belong to joint blocks, if any do."""
        if not any(flags := self.instance.blocks.joint):
            return None
        mask = np.repeat(flags, [count * n for count, n in self.field.graph.extents])
        return np.pad(mask, (0, size - len(mask)))

    @abc.abstractmethod
    def shares(self, z: Flat, cavities: Flat) -> Flat:
        """The marginals over the total, or other weights under which `cavities` is symmetric."""

    def settled(self, fn: Callable[[Self], T]) -> T:
        """`fn(self)`, with the choice between kernels and exact products made once, outside."""
        return self.field.settled(lambda field: fn(self.replaced(field)))

    def exact(self) -> Self:
        return self.replaced(kernels=Kernels())

    def replaced(self, field: Field | None = None, **changes: Any) -> Self:
        field = dataclasses.replace(field or self.field, **changes)
        return dataclasses.replace(self, instance=dataclasses.replace(self.instance, field=field))
