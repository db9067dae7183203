"""The iterations without acceleration."""

import jax.numpy as jnp
from jaxtyping import Array

from .._costs.base import Scalar
from .._messages.field import Flat
from .dual import Dual
from .system import AbstractMethod, AbstractSystem, Iterate


class Plain(AbstractMethod):
    """A step updates every block once."""

    @property
    def scales_epsilon(self) -> bool:
        return False

    def init(self, system: AbstractSystem, z: Flat) -> None:
        return None

    def step(self, system: AbstractSystem, x: Iterate, goal: Scalar, budget: Array) -> Iterate:
        sweep = system.sweep(x.z)
        return Iterate(sweep.z, sweep.error, x.steps + 1, None)


class Greedy(AbstractMethod):
    """A step updates the block with the largest error."""

    @property
    def scales_epsilon(self) -> bool:
        return False

    def init(self, system: Dual, z: Flat) -> None:
        return None

    def step(self, system: Dual, x: Iterate, goal: Scalar, budget: Array) -> Iterate:
        field, z = system.field, x.z
        by_group, scalings = system.errors(z)
        errors = jnp.concatenate(by_group)
        chosen = jnp.arange(errors.size) == errors.argmax()
        parts, start = [], 0
        for old, new in zip(field.split(z), field.split(scalings), strict=True):
            parts.append(jnp.where(chosen[start : start + len(old), None], new, old))
            start += len(old)
        return Iterate(field.join(parts, z[-1]), errors.max(), x.steps + 1, None)
