"""What the driver asks of a method."""

import abc
from typing import Any, NamedTuple

import equinox as eqx
from jaxtyping import Array, Bool, Int

from .._core.loop import changed_if
from .._core.options import Options
from .._costs.base import Scalar
from .._messages.field import Flat


class Iterate(NamedTuple):
    z: Flat  # the best so far
    error: Scalar  # an estimate
    steps: Int[Array, ""]
    memory: Any


class Pace(NamedTuple):
    """What the driver wants of a step."""

    goal: Scalar  # an error that is enough
    budget: Int[Array, ""]  # of all steps
    is_slow: Bool[Array, ""] | None  # whether sweeps have handed over
    rests: Bool[Array, ""] | None  # whether the next trial should be a plain sweep
    options: Options


class Handover(NamedTuple):
    """When sweeps give way to Newton's method."""

    price: float  # the sweeps that take as long as one of its steps
    patience: int  # the steps before which it is not worth compiling
    is_final: bool  # whether it then stays for all smaller epsilons, with exact products


class AbstractMethod(eqx.Module):
    @property
    def scales_epsilon(self) -> bool:
        return True

    @property
    def freezes(self) -> bool:
        """Whether a step needs the messages of its trial, and not those of a sweep from it."""
        return False

    @property
    def predicts(self) -> bool:
        """Whether a stage should start from the line through the last two solutions."""
        return False

    @property
    def handover(self) -> Handover | None:
        return None

    def within(self, *, is_slow: bool) -> "AbstractMethod":
        """The least method that takes the same steps, before the hand-over or from it on."""
        return self

    def init(self, system: Any, z: Flat) -> Any:
        """The memory that `step` needs."""
        return None

    def trial(self, z: Flat, memory: Any) -> Flat:
        """Where the next step starts."""
        return z

    def step_if(
        self, is_due: Bool[Array, ""], system: Any, x: Iterate, messages: Any, pace: Pace
    ) -> Iterate:
        return changed_if(is_due, lambda x: self.step(system, x, messages, pace), x)

    @abc.abstractmethod
    def step(self, system: Any, x: Iterate, messages: Any, pace: Pace) -> Iterate:
        """Take one step or more, given the messages from the trial."""
