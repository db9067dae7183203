"""Penalties that the engine makes from others."""

import functools
from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool

from .._core.arrays import like
from .._core.status import Condition
from .base import AbstractJointPenalty, AbstractPenalty, Marginal, Scalar, clamp
from .closed_form import Box, Fixed


class Boxed(AbstractPenalty):
    """A penalty within boxes. In one dimension, the bounded minimiser is the clipped one."""

    penalty: AbstractPenalty
    boxes: tuple[Box, ...]

    def value(self, marginal: Marginal) -> Marginal:
        return self.penalty.value(marginal)

    def log_prox(self, log_mass: Marginal, epsilon: Scalar) -> Marginal:
        return self._prox(log_mass, epsilon, *self._logs())

    def bounds(self) -> tuple[ArrayLike, ArrayLike]:
        lower, upper = zip(*(p.bounds() for p in (self.penalty, *self.boxes)), strict=True)
        return (
            functools.reduce(jnp.maximum, jnp.broadcast_arrays(*lower)),
            functools.reduce(jnp.minimum, jnp.broadcast_arrays(*upper)),
        )

    def _logs(self) -> tuple[Any, ...]:
        return tuple(p._logs() for p in (self.penalty, *self.boxes))

    def _prox(self, log_mass: Marginal, epsilon: Scalar, *logs: Any) -> Marginal:
        result = self.penalty._prox(log_mass, epsilon, *logs[0])
        for bounds in logs[1:]:
            result = clamp(result, *bounds)
        return result

    @property
    def _takes_pairs(self) -> bool:
        return self.penalty._takes_pairs

    def kink_masses(self) -> tuple[ArrayLike, ...]:
        return (*self.penalty.kink_masses(), *self.bounds())

    def potential_spread(self) -> ArrayLike:
        return self.penalty.potential_spread()

    def input_conditions(self) -> list[Condition]:
        return [c for p in (self.penalty, *self.boxes) for c in p.input_conditions()]


class Masked(AbstractPenalty):
    """A penalty on the entries that are `real`. The others are padding, and get no mass."""

    penalty: AbstractPenalty
    real: Bool[Array, "*shape"]

    def _only_real(self, values: ArrayLike, otherwise: float = 0) -> Marginal:
        return jnp.where(self.real, like(values, self.real), otherwise)

    def value(self, marginal: Marginal) -> Marginal:
        return self._only_real(self.penalty.value(marginal))

    def log_prox(self, log_mass: Marginal, epsilon: Scalar) -> Marginal:
        return self._prox(log_mass, epsilon, *self._logs())

    def bounds(self) -> tuple[ArrayLike, ArrayLike]:
        lower, upper = self.penalty.bounds()
        return self._only_real(lower), self._only_real(upper)

    def _logs(self) -> tuple[Any, ...]:
        return self.penalty._logs()

    def _prox(self, log_mass: Marginal, epsilon: Scalar, *logs: Any) -> Marginal:
        return self._only_real(self.penalty._prox(log_mass, epsilon, *logs), -jnp.inf)

    @property
    def _takes_pairs(self) -> bool:
        return self.penalty._takes_pairs

    def kink_masses(self) -> tuple[ArrayLike, ...]:
        return self.penalty.kink_masses()

    def potential_spread(self) -> ArrayLike:
        return self.penalty.potential_spread()

    def input_conditions(self) -> list[Condition]:
        return self.penalty.input_conditions()


def blocks(penalties: Sequence[AbstractPenalty]) -> list[AbstractPenalty]:
    """The penalties of one scope as blocks, each of which gets a potential of its own.

    Boxes join another penalty, which saves the iteration between them.
    """
    boxes = tuple(p for p in penalties if type(p) is Box)
    fixed = [p for p in penalties if type(p) is Fixed]
    joint = [p for p in penalties if isinstance(p, AbstractJointPenalty)]
    rest: list[AbstractPenalty] = [
        p
        for p in penalties
        if type(p) not in (Box, Fixed) and not isinstance(p, AbstractJointPenalty)
    ]
    if boxes:
        first, boxes = (rest.pop(0), boxes) if rest else (boxes[0], boxes[1:])
        rest.insert(0, Boxed(first, boxes) if boxes else first)
    return [*joint, *rest, *fixed]
