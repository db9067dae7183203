"""The iterations without acceleration."""

import jax.numpy as jnp

from .._costs.base import Scalar
from .._inference.field import Flat
from .dual import Dual
from .system import AbstractMethod, AbstractSystem


class Plain(AbstractMethod):
    """A step updates every block once."""

    @property
    def scales_epsilon(self) -> bool:
        return False

    def init(self, system: AbstractSystem, z: Flat) -> None:
        return None

    def step(self, system: AbstractSystem, z: Flat, memory: None) -> tuple[Flat, Scalar, None]:
        sweep = system.sweep(z)
        return sweep.z, sweep.error, None


class Greedy(AbstractMethod):
    """A step updates the block with the largest error."""

    @property
    def scales_epsilon(self) -> bool:
        return False

    def init(self, system: Dual, z: Flat) -> None:
        return None

    def step(self, system: Dual, z: Flat, memory: None) -> tuple[Flat, Scalar, None]:
        field = system.field
        by_group, scalings = system.errors(z)
        errors = jnp.concatenate(by_group)
        chosen = jnp.arange(errors.size) == errors.argmax()
        parts, start = [], 0
        for old, new in zip(field.split(z), field.split(scalings), strict=True):
            parts.append(jnp.where(chosen[start : start + len(old), None], new, old))
            start += len(old)
        return field.join(parts, z[-1]), errors.max(), None
