"""The debiasing factor `d` of a barycenter `p = d * pull`, where `pull` comes from the measures.

For fixed measures, `d` minimises `d K d / 2 - d . pull` over `d >= 0`, and its updates multiply it.
A state at which `d` has collapsed then moves by next to nothing, even if most of the mass belongs
there. So each state is also judged by what it would get from an update of its own `d` alone.
All arrays are logarithms. `d` is the mean of the two scalings of each mirror.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from .._core.arrays import dot
from .._core.logdomain import finite_or, safe_log
from .._costs.base import Scalar

Mirrors = Float[Array, "2 mirrors n"]
States = Float[Array, "n"]

# Neighbours that grow at once share one gap, so each takes only the exponential of minus this.
_CAUTION = 3


class Growth(NamedTuple):
    pull: States
    rate: States  # `pull / (K d)`
    reach: States  # what `d` would gain from its own update

    @staticmethod
    def of(
        pull: States, reflected: Mirrors, shares: Float[Array, "mirrors"], own: Scalar
    ) -> "Growth":
        """`own` stands for the diagonal of `K`."""
        rate = finite_or(pull) - dot(shares, finite_or(reflected).mean(0))
        return Growth(pull, rate, pull + safe_log(-jnp.expm1(-jnp.maximum(rate, 0))) - own)

    def hidden(self, log_total: Scalar) -> Scalar:
        """The largest share of the mass that one state is waiting for."""
        return jnp.exp(jnp.minimum(self.pull + self.reach - log_total, 0).max())

    def moved(self, mirrors: Mirrors, reflected: Mirrors, barycenter: States) -> Mirrors:
        """A whole multiplicative step, which also revives the states that have collapsed."""
        wanted = (finite_or(barycenter) + self.rate)[None, None]
        moved = (finite_or(mirrors) + wanted - finite_or(reflected)) / 2
        moved = jnp.maximum(moved, self.reach[None, None] - _CAUTION)
        return jnp.where(barycenter[None, None] == -jnp.inf, -jnp.inf, moved)
