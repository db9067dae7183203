"""`Moments` as a block of the sweep: its log-scaling is a combination of the features.

A *row* is a state of the node `given`, or else the whole marginal. Each row has `k` multipliers.
"""

import math
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from .._core.arrays import dot
from .._core.logdomain import finite_or
from . import crowded
from .base import AbstractJointPenalty, Marginal, Scalar
from .moments import Moments, by_sum, is_crowded
from .multipliers import (
    Found,
    PerSum,
    Rows,
    Terms,
    bound_for,
    combined,
    fitted_multipliers,
    multipliers,
    nearest_multipliers,
    search,
)


class Verdict(NamedTuple):
    """What a check needs beyond the update."""

    unmet: Scalar  # the mass for which the update itself was not solved
    gain: Scalar  # a lower bound on `sum z * m` over the allowed marginals
    size: Scalar  # of its terms
    is_impossible: Bool[Array, ""]


class Sums(AbstractJointPenalty):
    terms: Terms
    centre: PerSum  # what was taken out of the scaled features
    ends: tuple[PerSum, PerSum]  # the scaled bounds on the sums with it
    shape: tuple[int, ...] = eqx.field(static=True)
    axes: tuple[int, int] = eqx.field(static=True)
    is_crowded: bool = eqx.field(static=True)
    is_equality: bool = eqx.field(static=True)

    def __init__(self, moments: Moments, shape: tuple[int, ...], totals: Float[Array, "rows"]):
        """`totals` are the rows' masses where those are fixed, and 0 elsewhere."""
        self.shape, self.axes = shape, moments._axes
        self.is_crowded, self.is_equality = is_crowded(moments), moments.target is not None
        states, features = shape[slice(*self.axes)], moments.features
        features = features.reshape(
            len(features), *[1] * (len(shape) + 1 - features.ndim), *features.shape[1:]
        )
        features = self._rows(jnp.broadcast_to(features, (len(features), *shape))).swapaxes(0, 1)
        ends = (moments.lower, moments.upper) if moments.target is None else (moments.target,) * 2
        lower, upper, weight = (
            by_sum(moments, x, states).reshape(features.shape[1], -1).T
            for x in (*ends, moments.weight)
        )
        lower, upper = (
            jnp.where(weight == 0, -jnp.inf, lower),
            jnp.where(weight == 0, jnp.inf, upper),
        )

        # With a fixed mass, a constant in a feature changes no plan. Unless it is taken out, this
        # update would mostly change the mass, and the fixed block would undo that.
        mass = jnp.where(totals > 0, totals, 1)[:, None]
        centre = jnp.clip(features.mean(2), lower / mass, upper / mass)
        centre = jnp.clip(centre, features.min(2), features.max(2))
        centre = lax.stop_gradient(jnp.where(totals[:, None] > 0, centre, 0))
        features = features - centre[:, :, None]

        # A constant feature is now rounding, which must not be magnified.
        scale = lax.stop_gradient(jnp.abs(features).max(2))
        is_flat = scale <= 16 * float(np.finfo(scale.dtype).eps) * jnp.abs(centre)
        scale = jnp.where(is_flat, jnp.where(centre == 0, 1, jnp.abs(centre)), scale)

        def shifted(bound: Array) -> Array:
            moved = (finite_or(bound) - centre * mass) / scale
            noise = 16 * float(np.finfo(scale.dtype).eps) * mass
            moved -= lax.stop_gradient(
                jnp.where(is_flat & (centre != 0) & (jnp.abs(moved) < noise), moved, 0)
            )
            return jnp.where(jnp.isinf(bound), bound, moved)

        is_soft = (weight > 0) & (weight < jnp.inf)
        give = jnp.where(is_soft, 0.5 / jnp.where(is_soft, weight, 1) / scale / scale, 0)
        features = jnp.where(is_flat[:, :, None], features - lax.stop_gradient(features), features)
        self.terms = Terms(features / scale[:, :, None], shifted(lower), shifted(upper), give)
        self.centre, self.ends = centre / scale, (lower / scale, upper / scale)

    def _rows(self, table: Array) -> Array:
        """The marginal's axes, which come last, as rows and columns."""
        start, stop = self.axes
        lead, count = table.shape[: table.ndim - len(self.shape)], math.prod(self.shape[start:stop])
        table = table.reshape(*lead, math.prod(self.shape[:start]), count, -1)
        return table.swapaxes(-3, -2).reshape(*lead, count, -1)

    def _table(self, rows: Rows) -> Marginal:
        before = math.prod(self.shape[: self.axes[0]])
        return rows.reshape(len(rows), before, -1).swapaxes(0, 1).reshape(self.shape)

    def _solved(self, cavity: Marginal, epsilon: Scalar, start: Marginal) -> Found:
        terms = self.terms._replace(give=epsilon * self.terms.give)
        find = crowded.search if self.is_crowded else search
        return multipliers(terms, self._rows(cavity), self._rows(start), find)

    def scaling(self, cavity: Marginal, epsilon: Scalar, start: Marginal) -> Marginal:
        """The new log-scaling, from a guess at it. The cavity may be `-inf`."""
        return self._table(
            combined(self.terms.features, self._solved(cavity, epsilon, start).value)
        )

    def held(self, cavity: Marginal, epsilon: Scalar, z: Marginal) -> tuple[Marginal, PerSum]:
        """The update's log-scaling, and terms that add up to at most its part of the dual."""
        x, terms = self._solved(cavity, epsilon, z).value, self.terms
        x = jnp.where(jnp.isfinite(bound_for(terms, x)), x, 0)
        parts = epsilon * x * (finite_or(bound_for(terms, x)) - epsilon * terms.give * x / 2)
        return self._table(combined(terms.features, x)), parts

    def combination(self, x: Float[Array, "sums"]) -> Float[Array, "entries"]:
        """The flat log-scaling of flat multipliers."""
        features = self.terms.features
        return self._table(combined(features, x.reshape(features.shape[:2]))).ravel()

    def overlaps(self, table: Float[Array, "entries"]) -> Float[Array, "sums"]:
        """The transpose of `combination`."""
        return dot(self.terms.features, self._rows(table.reshape(self.shape))[:, :, None]).ravel()

    def model(
        self, logs: Marginal, epsilon: Scalar, z: Marginal, log_total: Scalar
    ) -> tuple[Float[Array, "sums"], ...]:
        """A marginal's sums, their bounds and their give, over the total. Then the multipliers."""
        logs, terms = self._rows(logs), self.terms._replace(give=epsilon * self.terms.give)
        shares = jnp.exp(logs - log_total)
        ends = crowded.finite_bounds(
            terms, jnp.full(len(logs), log_total), jnp.ones_like(logs[:, 0])
        )
        sums, x = (
            dot(terms.features, shares[:, :, None]),
            fitted_multipliers(terms, logs, self._rows(z)),
        )
        return tuple(y.ravel() for y in (sums, *ends, x))

    def dual_term(
        self, cavity: Marginal, epsilon: Scalar, z: Marginal, otherwise: Scalar
    ) -> Scalar:
        """The least of the penalty plus `epsilon * sum z * m`.

        `otherwise` is that sum at the update's marginal. It has more digits, but is too large if
        the update was not solved, as it may not be far from the optimum.
        """
        terms, logs, table = self.terms, self._rows(cavity), self._rows(z)
        terms, root = terms._replace(give=epsilon * terms.give), float(np.finfo(z.dtype).eps) ** 0.5
        masses = jnp.exp(logs + table)

        def valued(prior: PerSum, free: Array) -> tuple[Scalar, Scalar]:
            x = nearest_multipliers(terms, logs, table, prior, free)
            parts = epsilon * x * (finite_or(bound_for(terms, x)) - terms.give * x / 2)
            missed = jnp.where(logs > -jnp.inf, jnp.abs(combined(terms.features, x) - table), 0)
            reach = jnp.abs(x).sum(1).max()
            size = jnp.abs(parts).sum() + epsilon * reach * masses.sum()
            return jnp.where(missed.max() <= root * reach, parts.sum(), -jnp.inf), size

        # Any multipliers that give `z` bound the term below. Where features depend on each other
        # there are many, and only those that suit the marginal's sums attain it.
        sums = (terms.features * masses[:, None]).sum(2)
        excess = jnp.clip(sums, terms.lower, terms.upper) - sums
        pulled = jnp.where(terms.give > 0, excess / terms.give, 0)
        is_bound = jnp.minimum(sums - terms.lower, terms.upper - sums) <= root * masses.sum()
        priors = jnp.stack([jnp.zeros_like(pulled), pulled])
        values, sizes = jax.vmap(valued)(priors, jnp.stack([jnp.ones_like(is_bound), is_bound]))
        value, size = values.max(), sizes[values.argmax()]
        is_unsolved = (value > -jnp.inf) & ~(otherwise - value <= root * size)
        if not self.is_crowded:
            return jnp.where(is_unsolved, value, otherwise)
        # Among so many multipliers neither guess need be best, and the sums are less exact.
        below, above = terms.lower - sums, terms.upper - sums
        missed, near = jnp.where(-below < above, below, above), root**0.75 * masses.sum()
        is_near = jnp.abs(missed) <= near
        x = fitted_multipliers(terms, logs, table, is_near | (excess != 0))
        mended = otherwise + epsilon * jnp.where(is_near & (terms.give == 0), x * missed, 0).sum()
        is_unsolved &= jnp.abs(jnp.where(terms.give > 0, 0, excess)).max() > near
        return jnp.where(is_unsolved, value, mended)

    def verdict(self, cavity: Marginal, epsilon: Scalar, z: Marginal, most: Scalar) -> Verdict:
        """`most` bounds the total mass."""
        found, terms = self._solved(cavity, epsilon, z), self.terms
        alive = self._rows(cavity) > -jnp.inf

        def least(values: Array, minus: Array) -> tuple[Scalar, Scalar]:
            """Bounds `sum minus * m` below, through a combination that the constraints bound."""
            values = jnp.where(
                (terms.give == 0) & jnp.isfinite(bound_for(terms, values)), values, 0
            )
            parts = values * finite_or(bound_for(terms, values))
            excess = jnp.where(alive, combined(terms.features, values) - minus, 0).max()
            size = jnp.abs(parts).sum() + finite_or(most) * jnp.abs(values).sum(1).max()
            return parts.sum() - jnp.where(excess > 0, most * excess, 0), size

        # Where the search ran away, its direction may prove that these sums alone are impossible.
        alone, size = least(found.direction, jnp.zeros_like(epsilon))
        is_impossible = alone > 256 * float(np.finfo(size.dtype).eps) * size
        return Verdict(found.unmet, *least(found.value, self._rows(z)), is_impossible)

    def violation(self, marginal: Marginal) -> Scalar:
        """The largest distance of a hard sum from its bounds, relative to those.

        Where terms cancel, their size counts if it is larger. A bound of zero has no size, so the
        most that the row's mass could add up to stands in.
        """
        masses, eps = self._rows(marginal), float(np.finfo(marginal.dtype).eps)
        parts = (self.terms.features + self.centre[:, :, None]) * masses[:, None]
        gains, losses = jnp.maximum(parts, 0).sum(2), jnp.maximum(-parts, 0).sum(2)
        allowed = jnp.clip(gains - losses, *self.ends)
        size = jnp.maximum(jnp.abs(allowed), jnp.minimum(gains, losses))
        size = jnp.where(allowed == 0, masses.sum(1, keepdims=True) + eps * masses.sum(), size)
        excess = jnp.where(self.terms.give == 0, jnp.abs(gains - losses - allowed), 0)
        return jnp.where(excess > 0, excess / size, 0).max()

    def value(self, marginal: Marginal) -> Marginal:
        features, lower, upper, give = self.terms
        sums = (features * self._rows(marginal)[:, None]).sum(2)
        nearest = jnp.where(
            sums >= upper, finite_or(upper), jnp.where(sums < lower, finite_or(lower), sums)
        )
        value = jnp.where(give > 0, (sums - nearest) ** 2 / (2 * jnp.where(give > 0, give, 1)), 0)
        return jnp.broadcast_to(value.sum() / marginal.size, marginal.shape)
