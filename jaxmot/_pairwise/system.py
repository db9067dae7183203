"""Couplings with one common first marginal and a weight on each entropy: pairwise barycenters.

The problem is a star around node 0. Coupling `j` is `exp(u_j + v_j - C_j / epsilon)`. Only the
leaves' log-scalings `v` are iterated, since `u_j = log p - c_j` follows from the messages `c_j` to
the centre and from the barycenter `log p = sum_j w_j c_j`.

Debiasing adds *mirrors*: leaves without a penalty, whose costs lead from the barycenter to itself.
A mirror has two log-scalings, whose mean is added to `log p`. They follow `v` in the vector.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float

from .._core.arrays import constant, dot, total
from .._core.logdomain import finite_or, logsumexp, peak
from .._core.options import Options
from .._core.paired import below, is_paired, joined, paired, weighted_sum
from .._core.status import Status, first_status, holds, non_negative, positive
from .._costs.base import Scalar, log_slices, sizes_of
from .._messages.field import Flat
from .._messages.machine import Stacked
from .._messages.products import Choice, Kernels, Tier, pays, tiers_of
from .._penalties.update import scaling
from .._system.base import MERIT_NOISE, AbstractLinearisable, Check, Sweep
from .._system.blocks import pairing
from .._system.instance import Instance, Traits
from .._system.residuals import (
    ByBlock,
    Total,
    Updated,
    distance,
    leak_between,
    measured,
    updated,
    worst,
)
from .mirrors import Growth, Mirrors


class Messages(NamedTuple):
    inward: list[Stacked]
    reflected: Mirrors
    mirrors: Mirrors  # with which the barycenter was formed
    log_p: Float[Array, "n"]  # the barycenter
    cavities: list[Stacked]  # of the measures


def weight_conditions(weights: Any) -> list:
    return [non_negative(weights, "a weight"), positive(weights.sum(), "the sum of the weights")]


class Pairwise(AbstractLinearisable):
    """Node `1 + j` is measure `j`, and node `1 + measures + mirror_of[j]` is its mirror."""

    instance: Instance
    weights: Float[Array, "measures"]
    mirror_of: tuple[int, ...] = eqx.field(static=True)
    is_mixed: bool = eqx.field(static=True, default=False)  # whether sweeps are extrapolated

    @property
    def is_concave(self) -> bool:
        return not self.mirror_of

    @property
    def _leaves(self) -> list[list[int]]:
        """The nodes of each group of penalties."""
        graph = self.field.graph
        return [[graph.blocks[k].scope[0] for k in group] for group in graph.groups]

    @property
    def _mirrors(self) -> list[int]:
        return list(range(1 + len(self.weights), len(self.field.graph.names)))

    def _weights(self) -> list[Float[Array, "members"]]:
        """By group. A soft penalty is divided by its weight, so zero is approached from above."""
        least = self.weights.sum() * (1e-7 if self.weights.dtype == np.float64 else 1e-4)
        raised = self.weights + lax.stop_gradient(jnp.maximum(least - self.weights, 0))
        return [
            (self.weights if fixed else raised)[np.array(nodes) - 1]
            for nodes, fixed in zip(self._leaves, self.field.graph.fixed, strict=True)
        ]

    def _mirror_weights(self) -> Float[Array, "mirrors"]:
        weights = jnp.concatenate(self._weights())
        owners = np.array([self.mirror_of[node - 1] for nodes in self._leaves for node in nodes])
        return jnp.zeros(len(self._mirrors), weights.dtype).at[owners].add(weights)

    def _split(self, z: Flat) -> tuple[list[Stacked], Mirrors]:
        shape = (2, len(self._mirrors), self.field.graph.sizes[0])
        return self.field.split(z), z[len(z) - int(np.prod(shape)) :].reshape(shape)

    def _join(self, leaves: Sequence[Stacked], mirrors: Mirrors) -> Flat:
        return jnp.concatenate([self.field.join(leaves), mirrors.ravel()])

    def _products(
        self, nodes: Sequence[int], values: Stacked, transpose: bool, side: ArrayLike
    ) -> Stacked:
        """Each node's cost on its row of `values`. Nodes that share a cost form one batch."""
        field = self.field
        if field.base is not None and not is_paired(values):
            return joined(self._products(nodes, paired(values), transpose, side))
        members = {cost.scope[1]: cost for cost in field.graph.costs}
        places: dict[int, list[int]] = {}
        for place, node in enumerate(nodes):
            places.setdefault(members[node].group, []).append(place)

        def multiply(group: int, chosen: list[int]) -> Stacked:
            vectors = values if len(places) == 1 else values[np.array(chosen)]
            rows = [members[nodes[place]].row for place in chosen]
            return field.products(group, rows, vectors, transpose, side)

        results = jnp.concatenate([multiply(*pair) for pair in places.items()])
        return (
            results if len(places) == 1 else results[np.argsort(np.concatenate([*places.values()]))]
        )

    def inward(self, z: Flat, side: ArrayLike = 0) -> list[Stacked]:
        """The messages from the measures to the centre."""
        pairs = zip(self._leaves, self.field.with_base(z), strict=True)
        return [self._products(nodes, v, False, side) for nodes, v in pairs]

    def log_barycenter(self, z: Flat, inward: Sequence[Stacked]) -> Float[Array, "n"]:
        messages, weights = jnp.concatenate(list(inward)), jnp.concatenate(self._weights())
        mean = (weighted_sum if is_paired(messages) else dot)(weights, finite_or(messages))
        if self.mirror_of:
            mean += dot(self._mirror_weights(), finite_or(self._split(z)[1]).mean(0))
        # A measure of weight zero still bars the states that it cannot reach.
        return jnp.where((messages.real == -jnp.inf).any(0), -jnp.inf, mean / weights.sum())

    def _outward(
        self, log_p: Array, inward: Sequence[Stacked], side: ArrayLike = 0
    ) -> list[Stacked]:
        pairs = zip(self._leaves, inward, strict=True)
        centre, bases = (
            log_p[None] if self.field.base is None else paired(log_p[None]),
            self.instance.blocks.bases,
        )
        found = [self._products(nodes, centre - finite_or(c), True, side) for nodes, c in pairs]
        return (
            found
            if bases is None
            else [below(x, -base) for x, base in zip(found, bases, strict=True)]
        )

    def _reflected(self, z: Flat, side: ArrayLike = 0) -> Mirrors:
        """What each scaling of a mirror receives from the other."""
        mirrors = self._split(z)[1]
        if not self.mirror_of:
            return mirrors
        first = self._products(self._mirrors, mirrors[1], False, side)
        return jnp.stack([first, self._products(self._mirrors, mirrors[0], True, side)])

    @property
    def _epsilons(self) -> ByBlock:
        return [self.epsilon * w for w in self._weights()]

    def _proposals(self, cavities: Sequence[Stacked], scalings: Sequence[Stacked]) -> list[Stacked]:
        return self.instance.blocks.proposals(cavities, self._epsilons, scalings)

    def traits(self) -> Traits:
        traits = self.instance.traits()
        invalid = (~holds(weight_conditions(self.weights)), Status.INVALID_INPUT)
        pairs = zip(self._weights(), self.field.graph.fixed, strict=True)
        soft = [w for w, fixed in pairs if not fixed] or [self.weights.sum()[None]]
        return traits._replace(
            status=first_status(invalid, default=traits.status),
            penalty_spread=traits.penalty_spread / jnp.concatenate(soft).min(),
        )

    @property
    def _with_kernels(self) -> dict[int, bool]:
        """The groups of costs that get kernels, and whether those can absorb."""
        found = {}
        for group, costs in enumerate(self.field.costs):
            nodes = self._users(group)
            if pays(costs, len(nodes) * math.prod(sizes_of(costs.outline))):
                absorbs = costs.outline.uses_guide and len(nodes) == costs.count
                found[group] = absorbs and max(nodes) <= len(self.weights)
        return found

    @property
    def tiers(self) -> tuple[Tier, ...]:
        return tiers_of(self.field.costs, self._with_kernels)

    @property
    def absorbs(self) -> bool:
        return any(self._with_kernels.values())

    def inputs(self, z: Flat, groups: tuple[int, ...]) -> dict[int, tuple[Stacked, Stacked]]:
        inward = self.inward(z)
        centre = [self.log_barycenter(z, inward)[None] - finite_or(c) for c in inward]
        sides = centre, self.field.split(z)
        return {k: (self._rows(sides[0], k), self._rows(sides[1], k)) for k in groups}

    def _users(self, group: int) -> list[int]:
        """The nodes that a group of costs leads to, by row."""
        return [
            node
            for _, node in sorted(
                (c.row, c.scope[1]) for c in self.field.graph.costs if c.group == group
            )
        ]

    def _rows(self, by_leaves: Sequence[Stacked], group: int) -> Stacked:
        """The rows of the measures that a group of costs leads to."""
        if (nodes := self._users(group)) in self._leaves:
            return by_leaves[self._leaves.index(nodes)]
        places = {n: (g, row) for g, own in enumerate(self._leaves) for row, n in enumerate(own)}
        return jnp.stack([by_leaves[places[n][0]][places[n][1]] for n in nodes])

    def start(self) -> Flat:
        mirrors = jnp.zeros((2, len(self._mirrors), self.field.graph.sizes[0]), self.epsilon.dtype)
        return self._join(self.instance.blocks.start(), mirrors)

    def rescaled(self, z: Flat, ratio: Scalar) -> Flat:
        leaves, mirrors = self._split(z)
        return self._join(self.instance.rescaled(leaves, ratio), mirrors)

    def prepared(
        self, epsilon: Scalar, z: Flat, guided: Bool[Array, ""] | None, choice: Choice
    ) -> "Pairwise":
        def guide(group: int) -> Stacked:
            rows = joined(self._rows(self.field.with_base(z), group))
            return rows - peak(rows, 1)

        guides = {k: guide(k) if absorbs else None for k, absorbs in self._with_kernels.items()}
        return self.replaced(
            epsilon=epsilon, kernels=Kernels.of(self.field.costs, guides, epsilon, choice)
        )

    def _passes(self, z: Flat) -> tuple[Array, list[Stacked], Mirrors]:
        """The barycenter, and the cavities of the measures and of the mirrors, which ask for 0."""
        inward = self.inward(z)
        log_p = self.log_barycenter(z, inward)
        return log_p, self._outward(log_p, inward), _over_barycenter(self._reflected(z), log_p)

    def cavities(self, z: Flat) -> Flat:
        return self._join(*self._passes(z)[1:])

    def proposals(self, cavities: Flat, z: Flat) -> Flat:
        leaves, mirrors = self._split(cavities)
        mirrors = jnp.where(mirrors == -jnp.inf, -jnp.inf, jnp.zeros_like(mirrors))
        return self._join(self._proposals(leaves, self.field.split(z)), mirrors)

    def shares(self, z: Flat, cavities: Flat) -> Flat:
        marginals, mirrors = self._split(z + cavities)
        shift, scale = finite_or(self.instance.log_total(marginals)), self.weights.sum()
        pairs = zip(self._weights(), marginals, strict=True)
        leaves = [w[:, None] / scale * jnp.exp(x - shift) for w, x in pairs]
        if self.mirror_of:
            own = jnp.exp(self._split(z)[1] + self._reflected(z) - shift)
            mirrors = self._mirror_weights()[None, :, None] * own / (-2 * scale)
        return self._join(leaves, mirrors)

    @property
    def _is_guarded(self) -> bool:
        """Extrapolation may leave anything in the mirrors' entries that have no mass.

        A sweep then begins with a whole step of the mirrors, which puts those right before they
        can act, and goes on with half a step of the measures.
        """
        return bool(self.mirror_of) and self.is_mixed

    def messages(
        self, z: Flat, frozen: Bool[Array, ""] | None, side: ArrayLike, *, reversible: bool = False
    ) -> Messages:
        leaves, old = self._split(z)

        def passes(system: Pairwise) -> Messages:
            inward, reflected = system.inward(z, side), system._reflected(z, side)
            mirrors, log_p = old, system.log_barycenter(z, inward)
            if self._is_guarded:
                mirrors = system._growth(z, inward, reflected).moved(old, reflected, log_p)
                mirrors = mirrors if frozen is None else lax.select(frozen, old, mirrors)
                log_p = system.log_barycenter(system._join(leaves, mirrors), inward)
            return Messages(inward, reflected, mirrors, log_p, system._outward(log_p, inward, side))

        return self.settled(passes)

    def sweep(self, z: Flat, messages: Messages) -> Sweep:
        if self._is_guarded:
            return self._guarded_sweep(z, messages)
        (old, mirrors), log_p, cavities = self._split(z), messages.log_p, messages.cavities
        reflected = _over_barycenter(messages.reflected, log_p)
        new, found, plan = self._updated(old, cavities, log_p)
        mass = self.epsilon * dot(jnp.concatenate(self._weights()), jnp.concatenate(found.totals))
        merit, noise = (
            found.merit - mass,
            MERIT_NOISE * float(np.finfo(z.dtype).eps) * (found.size + 4 * mass),
        )
        error, weight = found.error, mirrors
        if self.mirror_of:
            centre, shift = log_p[None, None], plan.shift
            error = jnp.maximum(
                error, distance(mirrors + reflected + centre, centre, shift).sum(2).max()
            )
            weight = jnp.broadcast_to(jnp.exp((centre - shift) / 2), mirrors.shape)
            mirrors = jnp.where(
                reflected == -jnp.inf, -jnp.inf, (finite_or(mirrors) - finite_or(reflected)) / 2
            )
            merit, noise = jnp.zeros_like(merit), jnp.full_like(noise, jnp.inf)
        return Sweep(
            self._join(new, mirrors),
            error,
            merit,
            noise,
            self._join(found.weights, weight),
        )

    def _growth(self, z: Flat, inward: Sequence[Stacked], reflected: Mirrors) -> Growth:
        _, group, row = next(x for x in self.field.graph.costs if x.scope[1] == self._mirrors[0])
        own = log_slices(
            self.field.costs[group].row(row), (constant([0], np.int32),), 1, self.epsilon
        )
        pull, shares = self.log_barycenter(jnp.zeros_like(z), inward), self._mirror_weights()
        return Growth.of(pull, reflected, shares / self.weights.sum(), finite_or(joined(own).max()))

    def _guarded_sweep(self, z: Flat, messages: Messages) -> Sweep:
        (old, mirrors), (_, _, moved, log_p, cavities) = self._split(z), messages
        new, found, mass = self._updated(old, cavities, log_p)
        pairs = zip(old, new, strict=True)
        halfway = [jnp.where(b == -jnp.inf, b, (finite_or(a) + b) / 2) for a, b in pairs]
        centre = log_p[None, None]
        change = distance(centre + finite_or(mirrors) - finite_or(moved), centre, mass.shift)
        error = jnp.maximum(found.error, change.sum(2).max())
        merit, noise = jnp.zeros_like(error), jnp.full_like(error, jnp.inf)
        if all(self.field.graph.fixed):
            # The dual value if the mirrors were exact, which they are to about the error.
            triples = zip(self._weights(), old, self.instance.blocks.bounds(), strict=True)
            terms = [w[:, None] * pairing(v, target) for w, v, (target, _) in triples]
            whole, eps = self.weights.sum() * mass.mass, float(np.finfo(z.dtype).eps)
            merit = total([x.sum() for x in terms]) - whole / 2
            noise = MERIT_NOISE * eps * total([jnp.abs(x).sum() for x in terms])
            noise += self.weights.sum() * self.instance.fixed_total * jnp.minimum(error, 1)
        weight = jnp.broadcast_to(jnp.exp((centre - mass.shift) / 2), mirrors.shape)
        return Sweep(
            self._join(halfway, moved), error, merit, noise, self._join(found.weights, weight)
        )

    def _updated(
        self, old: Sequence[Stacked], cavities: Sequence[Stacked], log_p: Array
    ) -> tuple[list[Stacked], Updated, Total]:
        new = [
            scaling(*pair) for pair in zip(self._proposals(cavities, old), cavities, strict=True)
        ]
        epsilons, mass = (
            [self.epsilon * w[:, None] for w in self._weights()],
            Total.of_log(logsumexp(log_p)),
        )
        return new, updated(self.instance, old, new, cavities, epsilons, mass), mass

    def held(self) -> list[Array]:
        """Each block's total, the inward messages, and what the mirrors receive."""
        field, (leaves, mirrors) = self.field, self._split(self.start())
        inward = [jnp.zeros((len(x), field.graph.sizes[0]), field.dtype) for x in leaves]
        return [*super().held(), *inward, mirrors]

    def check(
        self,
        z: Flat,
        messages: Messages,
        low: tuple[Check, list[Array]] | None,
        traits: Traits,
        options: Options,
    ) -> tuple[Check, list[Array]]:
        (leaves, mirrors), (inward, reflected, _, log_p, cavities) = self._split(z), messages
        check, totals = measured(
            self.instance, leaves, cavities, self._epsilons, logsumexp(log_p), traits, options
        )
        error, leak, shift, centre = check.error, check.leak, check.shift, log_p[None]
        if self.mirror_of:
            own = distance(mirrors + reflected, centre[None], shift).sum(2).max()
            error = jnp.maximum(
                error, jnp.maximum(own, self._growth(z, inward, reflected).hidden(shift))
            )
        if low is not None:
            count = len(leaves)
            low_totals, low_inward, low_reflected = low[1][:count], low[1][count:-1], low[1][-1]
            # The share of the barycenter that rests on sums which the kernels cannot vouch for.
            lowered = (joined(a - finite_or(b)) for a, b in zip(low_inward, inward, strict=True))
            leak = worst([distance(centre + x, centre, shift).sum(1) for x in lowered])
            leak += leak_between((low[0], low_totals), (check, totals))
            if self.mirror_of:
                leak += distance(mirrors + low_reflected, mirrors + reflected, shift).sum(2).max()
                # A state may wait for mass on the strength of sums that have underflowed.
                leak += self._growth(z, inward, low_reflected).hidden(shift)
                leak -= self._growth(z, low_inward, reflected).hidden(shift)
        return check._replace(error=error + leak, leak=leak), [*totals, *inward, reflected]


def _over_barycenter(reflected: Mirrors, log_p: Array) -> Mirrors:
    """The mirrors' cavities."""
    centre = log_p[None, None]
    return jnp.where(centre == -jnp.inf, -jnp.inf, reflected - finite_or(centre))
