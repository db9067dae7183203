"""The dual of a `Problem`: its sweep, its error, and its proof of infeasibility."""

import functools
from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Int

from .._core.logdomain import finite_or, logsumexp, safe_log
from .._core.status import first_status
from .._costs.base import Scalar
from .._messages.field import Flat
from .._messages.machine import Stacked, total
from .blocks import scaling
from .instance import Instance
from .residuals import ByBlock, bracket, compare, distance, largest, updated
from .system import RUNNING, AbstractLinearisable, Check, Sweep


class Dual(AbstractLinearisable):
    instance: Instance
    ceiling: Scalar  # no allowed state costs more

    @staticmethod
    def of(instance: Instance) -> "Dual":
        field = lax.stop_gradient(instance.field)
        return Dual(instance, field.summed(lambda cost: cost._ceiling(field.epsilon)))

    @property
    def unread(self) -> slice:
        graph = self.field.graph
        first = graph.blocks[self.field.programs.order[0]]
        size = graph.extents[first.group][1]
        start = sum(n * s for n, s in graph.extents[: first.group]) + first.row * size
        return slice(start, start + size)

    def admission(self) -> Int[Array, ""]:
        return first_status(*self.instance.admission(), default=RUNNING)

    def spread(self) -> Scalar:
        return jnp.maximum(self.instance.spread(), self.instance.blocks.spread())

    def start(self) -> Flat:
        return self.field.join(self.instance.blocks.start())

    def rescaled(self, z: Flat, ratio: Scalar) -> Flat:
        return self.field.join(self.instance.rescaled(self.field.split(z), ratio))

    def prepared(
        self, epsilon: Scalar, z: Flat, guided: Bool[Array, ""], exact: Bool[Array, ""]
    ) -> "Dual":
        return self._with(self._with(epsilon=epsilon).field.prepared(z, guided, exact))

    def cavities(self, z: Flat, *, reversible: bool = True) -> Flat:
        # The level is its own solution.
        level = -lax.stop_gradient(z[-1])
        return self.field.join(self.field.cavities(z, reversible=reversible), level)

    def linearised(self, z: Flat) -> tuple[Flat, Callable[[Flat], Flat]]:
        cavities, moved = self.field.linearised(z)
        return self.field.join(cavities, -z[-1]), lambda v: self.field.join(moved(v))

    def proposals(self, cavities: Flat) -> Flat:
        parts = self.instance.blocks.proposals(self.field.split(cavities), self.epsilon)
        return self.field.join(parts)

    def shares(self, z: Flat, cavities: Flat) -> Flat:
        marginals = self.field.split(z + cavities)
        shift = finite_or(self.instance.log_total(marginals))
        return self.field.join([jnp.exp(x - shift) for x in marginals])

    def sweep(self, z: Flat, *, reversible: bool = False) -> Sweep:
        field, blocks, epsilon = self.field, self.instance.blocks, self.epsilon
        new, cavities = field.sweep(
            z, functools.partial(blocks.update, epsilon=epsilon), reversible=reversible
        )
        scalings = field.split(new)
        first, last = (field.graph.blocks[field.programs.order[k]] for k in (0, -1))
        if field.graph.fixed[last.group]:
            log_total = safe_log(self.instance.fixed_total)
        else:
            log_total = logsumexp(scalings[last.group][last.row] + cavities[last.group][last.row])
        epsilons = [jnp.broadcast_to(epsilon, len(x)) for x in scalings]
        found = updated(self.instance, field.split(z), scalings, cavities, epsilons, log_total)
        found.errors[first.group] = found.errors[first.group].at[first.row].set(0)

        level, mass = epsilon * new[-1] * self.instance.fixed_total, epsilon * jnp.exp(log_total)
        noise = 4 * float(np.finfo(z.dtype).eps) * (found.size + jnp.abs(level) + 4 * mass)
        merit = found.merit + level - mass
        return Sweep(new, largest(found.errors), merit, noise, field.join(found.weights))

    def errors(self, z: Flat) -> tuple[ByBlock, Flat]:
        """Each block's error, and the scalings that their updates would give."""
        cavities = self.cavities(z, reversible=False)
        proposals = self.proposals(cavities)
        shift = finite_or(self.instance.log_total(self.field.split(z + cavities)))
        gaps = jnp.where(cavities == -jnp.inf, 0, distance(z + cavities, proposals, shift))
        return [x.sum(1) for x in self.field.split(gaps)], scaling(proposals, cavities)

    def check(self, z: Flat) -> Check:
        field, blocks, epsilon = self.field, self.instance.blocks, self.epsilon

        def bound(side: Scalar) -> tuple[list[Stacked], list[Stacked]]:
            cavities = field.cavities(z, side, reversible=False)
            return cavities, blocks.asked(blocks.proposals(cavities, epsilon), cavities)

        scalings = field.split(z)
        low, high = bracket(bound, z.dtype, is_exact=not field.kernels.groups)
        log_total = self.instance.log_total([x + c for x, c in zip(scalings, high[0], strict=True)])
        check = compare(scalings, low, high, log_total)
        bias = check.bias + self.instance.mismatch + field.summed(lambda c: c.kernel_error(epsilon))
        return check._replace(bias=bias, infeasible=check.infeasible | self._refutes(z, log_total))

    def _refutes(self, z: Flat, log_total: Scalar) -> Bool[Array, ""]:
        """Whether `z` proves that no plan meets the bounds.

        A plan of total `T` that does has `sum <z, marginal>` at least `gain`. It is also at most
        `T` times the largest sum of scalings on an allowed state, which `reach` bounds.
        """
        blocks = self.instance.blocks
        least, most = blocks.total_range()
        terms = [z[-1] * self.instance.fixed_total]
        for x, (lower, upper) in zip(self.field.split(z), blocks.bounds(), strict=True):
            x = finite_or(x)
            terms.append(x * jnp.where(x >= 0, lower, jnp.minimum(upper, most)))
        gain, size = total([x.sum() for x in terms]), total([jnp.abs(x).sum() for x in terms])
        reach = log_total + self.ceiling / self.epsilon + 1
        bound = jnp.maximum(least * reach, most * reach)
        return gain - bound > 64 * float(np.finfo(z.dtype).eps) * (size + jnp.abs(bound))
