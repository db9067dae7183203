"""The dual of a `Problem`: its sweep, its error, and its proof of infeasibility."""

import dataclasses
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from .._costs.base import Scalar
from .._inference.blocks import pairing
from .._inference.field import Flat
from .._inference.machine import Stacked, total
from .._inference.model import Model
from .._numerics.logdomain import finite_or, logsumexp, safe_log
from .._numerics.status import Status, first_status
from .system import RUNNING, AbstractSystem, Check, Sweep


def distance(a: Array, b: Array, log_total: Scalar) -> Array:
    """`abs(exp(a) - exp(b))` over the total mass, without overflow where the two agree."""
    return jnp.where(a == b, 0, jnp.abs(jnp.exp(a - log_total) - jnp.exp(b - log_total)))


def largest(by_block: Sequence[Float[Array, "members"]]) -> Scalar:
    return jnp.concatenate(by_block).max()


class Dual(AbstractSystem):
    model: Model
    ceiling: Scalar  # no allowed state costs more

    def __init__(self, model: Model, ceiling: Scalar | None = None):
        field = model.field
        self.model = model
        self.ceiling = (
            field.summed(lambda c: c._ceiling(field.epsilon)) if ceiling is None else ceiling
        )

    @property
    def epsilon(self) -> Scalar:
        return self.model.field.epsilon

    @property
    def unread(self) -> slice:
        field = self.model.field
        first = field.graph.blocks[field.plan.order[0]]
        size = field.graph.extents[first.group][1]
        start = sum(n * s for n, s in field.graph.extents[: first.group]) + first.row * size
        return slice(start, start + size)

    def admission(self) -> Int[Array, ""]:
        least, most = self.model.blocks.total_range()
        infeasible = (self.model.mismatch > self.model.slack) | (
            least > most * (1 + self.model.slack)
        )
        return first_status(
            (~self.model.valid, Status.INVALID_INPUT),
            (infeasible, Status.INFEASIBLE),
            default=RUNNING,
        )

    def spread(self) -> Scalar:
        spreads = [group.map(lambda c: c._spread(self.epsilon)) for group in self.model.field.costs]
        return largest([self.model.blocks.spread()[None], *spreads])

    def start(self) -> Flat:
        return self.model.field.join(self.model.blocks.start())

    def rescaled(self, z: Flat, ratio: Scalar) -> Flat:
        """The potentials stay, but for a fixed block's own masses and its free constant."""
        field, parts = self.model.field, []
        for x, fixed, (target, _) in zip(
            field.split(z), field.graph.fixed, self.model.blocks.bounds(), strict=True
        ):
            base = jnp.zeros_like(x)
            if fixed:
                share = target / jnp.maximum(target.sum(1, keepdims=True), np.finfo(x.dtype).tiny)
                base = finite_or(safe_log(share * x.shape[1]))
                x -= pairing(x - base, share).sum(1, keepdims=True)
            parts.append(jnp.where(x == -jnp.inf, x, base + (x - base) * ratio))
        return field.join(parts)

    def prepared(
        self, epsilon: Scalar, z: Flat, guided: Bool[Array, ""], exact: Bool[Array, ""]
    ) -> "Dual":
        field = dataclasses.replace(self.model.field, epsilon=epsilon).prepared(z, guided, exact)
        return Dual(dataclasses.replace(self.model, field=field), self.ceiling)

    def sweep(self, z: Flat, *, reversible: bool = False) -> Sweep:
        field, blocks, epsilon = self.model.field, self.model.blocks, self.epsilon
        new, cavities = field.sweep(
            z, lambda *where: blocks.update(*where, epsilon), reversible=reversible
        )
        scalings, eps = field.split(new), float(np.finfo(z.dtype).eps)
        first, last = (field.graph.blocks[field.plan.order[k]] for k in (0, -1))
        log_total = logsumexp(scalings[last.group][last.row] + cavities[last.group][last.row])
        shift, mass = finite_or(log_total), jnp.exp(log_total)

        weights, errors, masses, noise = [], [], [], []
        for old, x, cavity in zip(field.split(z), scalings, cavities, strict=True):
            weights.append(weight := jnp.exp((x + cavity - shift) / 2))
            errors.append(jnp.abs(jnp.exp(old + cavity - shift) - weight**2).sum(1))
            masses.append(mass * weight**2)
            noise.append(
                4 * eps * (2 + jnp.abs(finite_or(x)) + jnp.abs(shift) + jnp.abs(finite_or(cavity)))
            )
        errors[first.group] = errors[first.group].at[first.row].set(0)

        # An update's mass attains the conjugate of its penalty, so the dual needs no conjugates.
        masses = blocks.snapped(masses, noise)
        terms = [
            *blocks.values(masses),
            *(epsilon * pairing(*p) for p in zip(scalings, masses, strict=True)),
        ]
        level = new[-1] * self.model.fixed_total
        merit = total([x.sum() for x in terms]) + epsilon * (level - mass)
        size = total([jnp.abs(x).sum() for x in terms]) + epsilon * (jnp.abs(level) + mass)
        return Sweep(new, largest(errors), merit, 4 * eps * size, field.join(weights))

    def errors(self, z: Flat) -> tuple[list[Float[Array, "members"]], list[Stacked]]:
        """Each block's error, and the scaling that its update would give."""
        field, blocks = self.model.field, self.model.blocks
        cavities = field.cavities(z, reversible=False)
        proposals = blocks.proposals(cavities, self.epsilon)
        marginals = [x + cavity for x, cavity in zip(field.split(z), cavities, strict=True)]
        shift = finite_or(self.model.log_total(marginals))
        errors = [
            jnp.where(cavity == -jnp.inf, 0, distance(marginal, proposal, shift)).sum(1)
            for marginal, proposal, cavity in zip(marginals, proposals, cavities, strict=True)
        ]
        return errors, blocks.scalings(proposals, cavities)

    def check(self, z: Flat) -> Check:
        field, blocks, epsilon = self.model.field, self.model.blocks, self.epsilon
        scalings, info = field.split(z), np.finfo(z.dtype)

        def bound(side: Scalar) -> tuple[list[Stacked], list[Stacked]]:
            cavities = field.cavities(z, side, reversible=False)
            return cavities, blocks.asked(blocks.proposals(cavities, epsilon), cavities)

        sides = jnp.array([-1, 1], z.dtype)
        if field.kernels:
            both = lax.map(bound, sides)
            low, high = (jax.tree.map(lambda x, k=k: x[k], both) for k in (0, 1))
        else:
            low = high = bound(sides[1])
        log_total = self.model.log_total([x + c for x, c in zip(scalings, high[0], strict=True)])
        shift = finite_or(log_total)

        errors, leaks, sizes = [], [], []
        for x, c_low, asked_low, c_high, asked_high in zip(scalings, *low, *high, strict=True):
            gaps = distance(x + c_high, asked_low, shift), distance(x + c_low, asked_high, shift)
            errors.append(jnp.maximum(*gaps).sum(1))
            leak = distance(x + c_high, x + c_low, shift) + distance(asked_high, asked_low, shift)
            leaks.append(leak.sum(1))
            magnitude = jnp.abs(finite_or(x)) + jnp.abs(finite_or(c_high))
            sizes.append((magnitude * jnp.exp(x + c_high - shift)).sum(1))

        rounding = float(info.eps) * (1 + largest(sizes) / 4)
        overflow = log_total > float(np.log(info.max)) - 1
        starved = [
            ((c == -jnp.inf) & (asked > -jnp.inf)).any(1) for c, asked in zip(*high, strict=True)
        ]
        return Check(
            largest(errors),
            largest(leaks) if field.kernels else jnp.zeros_like(epsilon),
            rounding,
            jnp.where(overflow & (largest(errors) < 0.1), jnp.inf, 0).astype(z.dtype)
            + self.model.mismatch
            + field.summed(lambda cost: cost._relative_error(epsilon)),
            largest(starved) | self._refutes(z, log_total),
        )

    def _refutes(self, z: Flat, log_total: Scalar) -> Bool[Array, ""]:
        """Whether `z` proves that no plan meets the bounds.

        A plan of total `T` that does has `sum <z, marginal>` at least `gain`. It is also at most
        `T` times the largest sum of scalings on an allowed state, which `reach` bounds.
        """
        blocks = self.model.blocks
        least, most = blocks.total_range()
        terms = [z[-1] * self.model.fixed_total]
        for x, (lower, upper) in zip(self.model.field.split(z), blocks.bounds(), strict=True):
            x = finite_or(x)
            terms.append(x * jnp.where(x >= 0, lower, jnp.minimum(upper, most)))
        gain, size = total([x.sum() for x in terms]), total([jnp.abs(x).sum() for x in terms])
        reach = log_total + self.ceiling / self.epsilon + 1
        bound = jnp.maximum(least * reach, most * reach)
        return gain - bound > 64 * float(np.finfo(z.dtype).eps) * (size + jnp.abs(bound))
