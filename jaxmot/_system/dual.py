"""The dual of a `Problem`, as a system for the driver."""

import functools
from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Bool

from .._core.logdomain import finite_or, logsumexp
from .._core.options import Options
from .._costs.base import Scalar
from .._messages import prepare
from .._messages.field import Flat
from .._messages.linearised import linearised_cavities
from .._messages.machine import Stacked
from .._messages.products import Choice, Tier
from . import multigrid
from .base import MERIT_NOISE, AbstractLinearisable, Check, Sweep
from .instance import Instance, Traits
from .residuals import ByBlock, Total, leak_between, measured, updated

# The scalings after a sweep, and the cavities that its updates saw.
Messages = tuple[Flat, list[Stacked]]


class Dual(AbstractLinearisable):
    instance: Instance

    @property
    def unread(self) -> slice:
        graph = self.field.graph
        first = graph.blocks[self.field.programs.order[0]]
        size = graph.extents[first.group][1]
        start = sum(n * s for n, s in graph.extents[: first.group]) + first.row * size
        return slice(start, start + size)

    @property
    def tiers(self) -> tuple[Tier, ...]:
        return prepare.tiers(self.field)

    @property
    def absorbs(self) -> bool:
        return bool(prepare.absorbing(self.field))

    def inputs(self, z: Flat, groups: tuple[int, ...]) -> dict[int, tuple[Stacked, Stacked]]:
        return prepare.inputs(self.field, groups, z)

    def correction(self, residual: Callable[[], Array], weight: Flat) -> Array | None:
        return multigrid.correction(self.field, self.unread, residual, weight)

    def start(self) -> Flat:
        return self.field.join(self.instance.blocks.start())

    def rescaled(self, z: Flat, ratio: Scalar) -> Flat:
        return self.field.join(self.instance.rescaled(self.field.split(z), ratio))

    def prepared(
        self, epsilon: Scalar, z: Flat, guided: Bool[Array, ""] | None, choice: Choice
    ) -> "Dual":
        return self.replaced(
            prepare.prepared(self.replaced(epsilon=epsilon).field, z, guided, choice)
        )

    def cavities(self, z: Flat, *, reversible: bool = True) -> Flat:
        # The level is its own solution.
        level = -lax.stop_gradient(z[-1])
        return self.field.join(self.field.cavities(z, reversible=reversible), level)

    def linearised(self, z: Flat) -> tuple[Flat, Callable[[Flat], Flat]]:
        cavities, moved = linearised_cavities(self.field, z)
        return self.field.join(cavities, -z[-1]), lambda v: self.field.join(moved(v))

    def proposals(self, cavities: Flat, z: Flat) -> Flat:
        split = self.field.split
        return self.field.join(
            self.instance.blocks.proposals(split(cavities), self.epsilon, split(z))
        )

    def shares(self, z: Flat, cavities: Flat) -> Flat:
        marginals = self.field.split(z + cavities)
        shift = finite_or(self.instance.log_total(marginals))
        return self.field.join([jnp.exp(x - shift) for x in marginals])

    def messages(
        self, z: Flat, frozen: Bool[Array, ""] | None, side: ArrayLike, *, reversible: bool = False
    ) -> Messages:
        update = functools.partial(self.instance.blocks.update, epsilon=self.epsilon)
        return self.field.sweep(z, update, frozen, side, reversible=reversible)

    def sweep(self, z: Flat, messages: Messages) -> Sweep:
        field, epsilon, (new, cavities) = self.field, self.epsilon, messages
        scalings, fixed_total = field.split(new), self.instance.fixed_total
        first, last = (field.graph.blocks[field.programs.order[k]] for k in (0, -1))
        if field.graph.fixed[last.group]:
            mass = Total.of(fixed_total)
        else:
            mass = Total.of_log(
                logsumexp(scalings[last.group][last.row] + cavities[last.group][last.row])
            )
        arguments = (field.split(z), scalings, cavities, [epsilon] * len(scalings), mass)
        found = updated(self.instance, *arguments, exempt=(first.group, first.row))

        level, paid = epsilon * new[-1] * fixed_total, epsilon * mass.mass
        noise = (
            MERIT_NOISE * float(np.finfo(z.dtype).eps) * (found.size + jnp.abs(level) + 4 * paid)
        )
        return Sweep(new, found.error, found.merit + level - paid, noise, field.join(found.weights))

    def check(
        self,
        z: Flat,
        messages: Messages,
        low: tuple[Check, ByBlock] | None,
        traits: Traits,
        options: Options,
    ) -> tuple[Check, ByBlock]:
        instance, scalings, cavities = self.instance, self.field.split(z), messages[1]
        log_total = instance.log_total([x + c for x, c in zip(scalings, cavities, strict=True)])
        check, held = measured(
            instance, scalings, cavities, self.epsilon, log_total, traits, options, z[-1]
        )
        if low is None:
            return check, held
        leak = leak_between(low, (check, held))
        return check._replace(error=check.error + leak, leak=leak), held
