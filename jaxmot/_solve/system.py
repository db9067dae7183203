"""What the driver and the solvers ask of a fixed-point problem in log-scalings."""

import abc
import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple, Self, TypeVar

import equinox as eqx
import jax
from jaxtyping import Array, Bool, Int

from .._costs.base import Scalar
from .._messages.field import Field, Flat
from .instance import Instance

T = TypeVar("T")

# The status of a solve that has not ended.
RUNNING = -1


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


class Iterate(NamedTuple):
    z: Flat  # the best so far
    error: Scalar  # an estimate
    steps: Int[Array, ""]
    memory: Any


class AbstractSystem(eqx.Module):
    @property
    @abc.abstractmethod
    def epsilon(self) -> Scalar: ...

    @property
    @abc.abstractmethod
    def unread(self) -> slice:
        """The entries that a sweep overwrites before it reads them."""

    @abc.abstractmethod
    def admission(self) -> Int[Array, ""]:
        """The status that the input has before any step, or `RUNNING`."""

    @abc.abstractmethod
    def spread(self) -> Scalar:
        """An epsilon at which the problem is easy."""

    @abc.abstractmethod
    def start(self) -> Flat:
        """Unit scalings, with `-inf` where no mass is allowed."""

    @abc.abstractmethod
    def rescaled(self, z: Flat, ratio: Scalar) -> Flat:
        """A guess at the scalings for an epsilon that is `ratio` times smaller."""

    @abc.abstractmethod
    def prepared(
        self, epsilon: Scalar, z: Flat, guided: Bool[Array, ""], exact: Bool[Array, ""]
    ) -> Self:
        """The system at `epsilon`, with fast kernels that suit `z` if `guided`, or none."""

    @abc.abstractmethod
    def sweep(self, z: Flat, *, reversible: bool = False) -> Sweep: ...

    @abc.abstractmethod
    def check(self, z: Flat) -> Check: ...


class AbstractLinearisable(AbstractSystem):
    """A system of the form `z + cavities(z) = proposals(cavities(z))`, entry by entry."""

    instance: eqx.AbstractVar[Instance]

    @property
    def field(self) -> Field:
        return self.instance.field

    @property
    def epsilon(self) -> Scalar:
        return self.field.epsilon

    @property
    def is_concave(self) -> bool:
        """Whether the solution maximises the merit. Otherwise it is a saddle point."""
        return True

    @abc.abstractmethod
    def cavities(self, z: Flat) -> Flat: ...

    def linearised(self, z: Flat) -> tuple[Flat, Callable[[Flat], Flat]]:
        """The cavities of a settled system, and their derivative in `z` for many directions."""
        return jax.linearize(self.cavities, z)

    @abc.abstractmethod
    def proposals(self, cavities: Flat) -> Flat: ...

    @abc.abstractmethod
    def shares(self, z: Flat, cavities: Flat) -> Flat:
        """The marginals over the total, or other weights under which `cavities` is symmetric."""

    def settled(self, fn: Callable[[Self], T]) -> T:
        """`fn(self)`, with the choice between kernels and exact products made once, outside."""
        return self.field.settled(lambda field: fn(self._with(field)))

    def _with(self, field: Field | None = None, **changes: Any) -> Self:
        field = dataclasses.replace(field or self.field, **changes)
        return dataclasses.replace(self, instance=dataclasses.replace(self.instance, field=field))


class AbstractMethod(eqx.Module):
    @property
    def scales_epsilon(self) -> bool:
        return True

    @abc.abstractmethod
    def init(self, system: Any, z: Flat) -> Any:
        """The memory that `step` needs."""

    @abc.abstractmethod
    def step(self, system: Any, x: Iterate, goal: Scalar, budget: Int[Array, ""]) -> Iterate:
        """Take one step or more, up to `budget` in all. An error of `goal` is enough."""
