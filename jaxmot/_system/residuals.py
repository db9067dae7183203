"""How far marginals are from what their penalties ask for. Arrays come as lists by group."""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._core.arrays import total
from .._core.fused import largest, reduced, together
from .._core.logdomain import finite_or, safe_log
from .._core.options import Options
from .._costs.base import Scalar
from .._messages.machine import Stacked
from .._penalties.update import keeps_digits
from .base import MERIT_NOISE, Check
from .instance import Instance, Traits

ByBlock = list[Float[Array, "members"]]

# An entry is hidden if the growth that it may be in for exceeds the exponential of this.
_HIDDEN = 8
# The share of the rounding error that a cost in two parts still has.
_EXTENSION = 2**-9
# A block's next update is a step of a walk that all blocks share. The walk may go on for so many
# such steps, and so many more for each block, before an entry that it raises shows any mass.
_WALK, _WALK_PER_BLOCK = 4, 2
# A logarithm is off by this share of a unit in its last place, on average.
_MEAN_ROUNDING = 1 / 4
# The units of rounding within which a mass counts as on a kink, and by which a proof of
# infeasibility must hold.
_ON_KINK, _PROOF_MARGIN = 8, 64
# The logarithm of the room that a total needs below overflow, since the objective multiplies it by
# its logarithm and by epsilon. Only a plan with less than the second error is judged by that.
_HEADROOM, _SETTLED = 12, 0.1
# A larger logarithm of a violation tells nothing more, and its exponential is still finite.
_WORST_VIOLATION = 30


def distance(a: Array, b: Array, log_total: Scalar) -> Array:
    """`abs(exp(a) - exp(b))` over the total mass, without overflow where the two agree."""
    return jnp.where(a == b, 0, jnp.abs(jnp.exp(a - log_total) - jnp.exp(b - log_total)))


def against_no_mass(error: Scalar, log_total: Scalar, starved: Array) -> Scalar:
    """An empty plan misses all that is asked of it, however little that is."""
    return jnp.where((log_total == -jnp.inf) & starved, 1, error)


def worst(by_block: Sequence[Array]) -> Scalar:
    return functools.reduce(jnp.maximum, map(largest, by_block))


def _overall(sums: Sequence[Sequence[Array]], maxima: Sequence[Sequence[Array]]) -> list[Scalar]:
    """By group, some vectors over its blocks. Returns the sum or the maximum of each over all."""
    found = zip(*(reduced(*pair) for pair in zip(sums, maxima, strict=True)), strict=True)
    steps = [jnp.add] * len(sums[0]) + [jnp.maximum] * len(maxima[0])
    return [functools.reduce(step, x) for step, x in zip(steps, found, strict=True)]


class Total(NamedTuple):
    """The plan's mass, and what to divide by to get shares of it. For an empty plan that is 1."""

    mass: Scalar
    shift: Scalar
    inverse: Scalar

    @staticmethod
    def of(mass: Scalar) -> "Total":
        divisor = jnp.where(mass > 0, mass, 1)
        return together(Total(mass, jnp.log(divisor), 1 / divisor))

    @staticmethod
    def of_log(log_total: Scalar) -> "Total":
        shift = finite_or(log_total)
        return together(Total(jnp.exp(log_total), shift, jnp.exp(-shift)))


class Updated(NamedTuple):
    """Blocks as their updates left them."""

    weights: list[Stacked]  # square roots of the marginals over the total
    error: Scalar  # the largest, just before the update
    totals: ByBlock
    merit: Scalar  # the penalties, plus the potentials paired with the marginals
    size: Scalar  # of its terms


def updated(
    instance: Instance,
    old: Sequence[Stacked],
    new: Sequence[Stacked],
    cavities: Sequence[Stacked],
    epsilons: Sequence[Array],
    total_mass: Total,
    exempt: tuple[int, int] | None = None,
) -> Updated:
    """An update's mass attains its penalty's conjugate, so the dual value needs no conjugates.

    Each of `epsilons` broadcasts against its group. The error of the block `exempt` is left out.
    """
    blocks, info = instance.blocks, np.finfo(total_mass.mass.dtype)
    mass, shift, inverse = total_mass
    weights, totals, sums, maxima = [], [], [], []
    for k, (before, x, cavity) in enumerate(zip(old, new, cavities, strict=True)):
        if instance.field.graph.fixed[k]:
            masses, values = blocks.bounds_of(k)[0], 0
            weight = jnp.sqrt(share := masses * inverse)
        else:
            weight = jnp.exp((x + cavity - shift) / 2)
            share = weight * weight
            noise = _ON_KINK * float(info.eps) * (1 + jnp.abs(shift) + jnp.abs(finite_or(cavity)))
            masses, values = blocks.priced(k, mass * share, noise)
        gap = jnp.where(before == x, 0, jnp.abs(jnp.exp(before + cavity - shift) - share))
        terms = values + epsilons[k] * (jnp.maximum(x, -float(info.max) / 2) * masses)
        sizes = jnp.abs(terms)
        if blocks.bases is not None and not instance.field.graph.fixed[k]:
            paid = epsilons[k] * blocks.bases[k] * masses
            terms, sizes = terms + paid, sizes + jnp.abs(paid)
        if blocks.joint[k]:
            # Its sums carry the rounding of their logarithms, at the multipliers' price.
            sizes *= 1 + jnp.abs(finite_or(x)) / MERIT_NOISE
        merit, size, error = reduced([terms, sizes, gap])
        if blocks.joint[k]:
            merit = blocks.dual_terms(k, cavity, x, epsilons[k], merit)
        if exempt is not None and exempt[0] == k:
            error = jnp.where(np.arange(len(x)) == exempt[1], 0, error)
        weights.append(weight)
        totals.append(masses.sum(1))
        sums.append([merit, size])
        maxima.append([error])
    merit, size, error = _overall(sums, maxima)
    return Updated(weights, error, totals, merit, size)


def _against_entry_tol(relative: Array, options: Options) -> Array:
    assert options.entry_tol is not None
    return relative * (options.tol / jnp.maximum(options.entry_tol, np.finfo(relative.dtype).eps))


def violations(logs: Stacked, bounds: tuple[Stacked, Stacked], options: Options) -> Stacked:
    """Each entry's relative distance from its bounds, in units in which `entry_tol` is `tol`."""
    lower, upper = map(safe_log, bounds)
    excess = jnp.where(logs > upper, logs - upper, jnp.where(logs < lower, logs - lower, 0))
    return _against_entry_tol(jnp.abs(jnp.expm1(jnp.minimum(excess, _WORST_VIOLATION))), options)


def measured(
    instance: Instance,
    scalings: Sequence[Stacked],
    cavities: Sequence[Stacked],
    epsilon: Scalar | ByBlock,
    log_total: Scalar,
    traits: Traits,
    options: Options,
    level: Scalar | None = None,
) -> tuple[Check, ByBlock]:
    """The check if these cavities are exact, and each block's held and asked-for share of the mass.

    With the `level` of a plan's scalings, this also tries to prove that no plan meets the bounds.
    """
    blocks, fixed, info = instance.blocks, instance.field.graph.fixed, np.finfo(log_total.dtype)
    shift, cavities = finite_or(log_total), list(cavities)
    propose = functools.partial(blocks.proposals, epsilon=epsilon, scalings=scalings)
    if all(a or b for a, b in zip(fixed, blocks.joint, strict=True)):
        proposals, rates = propose(cavities), cavities
    else:
        proposals, rates = jax.jvp(propose, (cavities,), (list(map(jnp.ones_like, cavities)),))
    held, sums, maxima = [], [], []
    for k, (x, cavity, proposal) in enumerate(zip(scalings, cavities, proposals, strict=True)):
        lower, upper = bounds = blocks.bounds_of(k)
        have, dead = x + cavity, cavity == -jnp.inf
        asked = proposal if fixed[k] else jnp.where(dead, safe_log(lower), proposal)
        share, wanted = jnp.exp(have - shift), jnp.exp(asked - shift)
        digits = jnp.abs(finite_or(x)) + jnp.abs(finite_or(cavity))
        if blocks.bases is not None:
            # A penalty's own parameters over epsilon are rounded too, unless it takes pairs.
            is_exact = fixed[k] or keeps_digits(blocks.penalties[k].members)
            rate = 0 if is_exact else 2 if blocks.joint[k] else 2 * jnp.abs(rates[k])
            digits += jnp.abs(blocks.bases[k]) * (_EXTENSION + rate)
        x = finite_or(blocks.whole(k, x))
        gain = x * (
            lower if fixed[k] else jnp.where(x >= 0, lower, jnp.minimum(upper, traits.most))
        )
        peaks = {"starved": dead & (asked > -jnp.inf)}
        if not fixed[k] and not blocks.joint[k]:
            # An entry that several blocks hold down asks each for next to nothing. What counts is
            # the mass that it would get if all of them let go by as much as this one wants to.
            rise = (
                (_WALK + _WALK_PER_BLOCK * len(instance.field.graph.blocks))
                * rates[k]
                * (asked - have)
            )
            grown = jnp.exp(jnp.minimum(jnp.minimum(asked + rise, safe_log(upper)) - shift, 0))
            peaks["hidden"] = jnp.where((rise > _HIDDEN) & (asked > -jnp.inf) & ~dead, grown, 0)
        if options.entry_tol is not None:
            peaks["violation"] = violations(have, bounds, options)
        terms = [
            jnp.where(have == asked, 0, jnp.abs(share - wanted)),
            share if fixed[k] else share + wanted,
            digits * share,
            gain,
            jnp.abs(gain),
        ]
        error, mass, size, gain, gain_size, *rest = reduced(terms, list(peaks.values()))
        found = dict(zip(peaks, rest, strict=True))
        if blocks.joint[k]:
            own = epsilon[k] if isinstance(epsilon, list) else epsilon
            verdict = blocks.verdict(k, cavity, scalings[k], own, traits.most)
            error += verdict.unmet * jnp.exp(-shift)
            gain_size = jnp.where(verdict.gain > gain, verdict.size, gain_size)
            gain, found["starved"] = jnp.fmax(gain, verdict.gain), verdict.is_impossible
            if options.entry_tol is not None:
                found["violation"] = _against_entry_tol(blocks.violation(k, jnp.exp(have)), options)
        held.append(mass)
        sums.append([gain, gain_size])
        error = jnp.maximum(error, found["hidden"]) if "hidden" in found else error
        maxima.append(
            [error, size, found["starved"], found.get("violation", jnp.zeros_like(error))]
        )
    gain, gain_size, error, size, starved, violation = _overall(sums, maxima)

    error, infeasible = against_no_mass(error, log_total, starved), starved
    if level is not None:
        # A plan of total T within the bounds has `sum <z, marginal>` at least `gain`. That is also
        # at most T times the largest sum of scalings on an allowed state, which `reach` bounds.
        level *= instance.fixed_total
        reach = log_total + traits.ceiling / instance.field.epsilon + 1
        bound = jnp.maximum(traits.least * reach, traits.most * reach)
        noise = _PROOF_MARGIN * float(info.eps) * total([gain_size, jnp.abs(level), jnp.abs(bound)])
        infeasible |= gain + level - bound > noise
    overflows = (log_total > float(np.log(info.max)) - _HEADROOM) & (error < _SETTLED)
    rounding, bias = (
        float(info.eps) * (1 + size * _MEAN_ROUNDING),
        jnp.where(overflows, jnp.inf, traits.bias),
    )
    error = jnp.maximum(error, violation)
    return Check(error, jnp.zeros_like(error), rounding, bias, infeasible, violation, shift), held


def leak_between(low: tuple[Check, ByBlock], high: tuple[Check, ByBlock]) -> Scalar:
    """The mass between two bounds. Marginals and what is asked of them both rise with a cavity."""
    ratio = jnp.exp(low[0].shift - high[0].shift)
    leak = worst([jnp.abs(b - a * ratio) for a, b in zip(low[1], high[1], strict=True)])
    leak += jnp.abs(high[0].violation - low[0].violation)
    # Bounds that are too far apart to compare give NaN.
    return jnp.where(high[0].error == jnp.inf, 0, jnp.where(jnp.isnan(leak), jnp.inf, leak))
