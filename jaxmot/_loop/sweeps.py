"""The iterations without acceleration."""

from typing import Any

import jax.numpy as jnp

from .._core.logdomain import finite_or
from .._penalties.update import scaling
from .._system.base import AbstractSystem
from .._system.dual import Dual, Messages
from .._system.residuals import distance
from .method import AbstractMethod, Iterate, Pace


class Plain(AbstractMethod):
    """A step updates every block once."""

    @property
    def scales_epsilon(self) -> bool:
        return False

    def step(self, system: AbstractSystem, x: Iterate, messages: Any, pace: Pace) -> Iterate:
        sweep = system.sweep(x.z, messages)
        return Iterate(sweep.z, sweep.error, x.steps + 1, None)


class Greedy(AbstractMethod):
    """A step updates the block with the largest error."""

    @property
    def scales_epsilon(self) -> bool:
        return False

    @property
    def freezes(self) -> bool:
        return True

    def step(self, system: Dual, x: Iterate, messages: Messages, pace: Pace) -> Iterate:
        instance, field, cavities = system.instance, system.field, messages[1]
        scalings = field.split(x.z)
        proposals = instance.blocks.proposals(cavities, system.epsilon, scalings)
        marginals = [old + cavity for old, cavity in zip(scalings, cavities, strict=True)]
        shift = finite_or(instance.log_total(marginals))
        triples = zip(marginals, proposals, cavities, strict=True)
        gaps = [jnp.where(c == -jnp.inf, 0, distance(a, b, shift)).sum(1) for a, b, c in triples]
        errors = jnp.concatenate(gaps)
        chosen = jnp.arange(errors.size) == errors.argmax()
        parts, start = [], 0
        for old, *pair in zip(scalings, proposals, cavities, strict=True):
            parts.append(jnp.where(chosen[start : start + len(old), None], scaling(*pair), old))
            start += len(old)
        return Iterate(field.join(parts, x.z[-1]), errors.max(), x.steps + 1, None)
