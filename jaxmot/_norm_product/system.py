"""The norm-product iteration as a system for the driver: its error and its derivative."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool

from .._core.arrays import constant, total
from .._core.logdomain import finite_or
from .._core.options import Options
from .._costs.base import Scalar
from .._linearised.derivative import derivative_limits
from .._messages.field import Flat
from .._messages.formats import Levelled
from .._messages.products import Choice, Tier
from .._numerics.cg import checked
from .._numerics.gmres import gmres
from .._numerics.implicit import partial_jvp
from .._numerics.refine import refined
from .._system.base import AbstractSystem, Check, Sweep
from .._system.dual import Dual
from .._system.instance import Instance, Traits
from .._system.residuals import against_no_mass, distance, violations, worst
from .beliefs import Beliefs, State, Survey, combine, project
from .sweep import norm_weights, sweep, swept


class NormProductSystem(AbstractSystem):
    instance: Instance
    beliefs: Beliefs

    def __init__(self, beliefs: Beliefs):
        self.instance, self.beliefs = beliefs.instance, beliefs

    def start(self) -> Flat:
        return jnp.zeros(self.beliefs.size, self.epsilon.dtype)

    def rescaled(self, z: Flat, ratio: Scalar) -> Flat:
        return z * ratio

    def prepared(
        self, epsilon: Scalar, z: Flat, guided: Bool[Array, ""] | None, choice: Choice
    ) -> "NormProductSystem":
        return NormProductSystem(self.beliefs.at(epsilon))

    def sweep(self, z: Flat, messages: None) -> Sweep:
        return sweep(self.beliefs, z)

    def scalings(self, z: Flat) -> Flat:
        """The log-scalings of the plan, for the engine."""
        beliefs, field, state = self.beliefs, self.beliefs.instance.field, self.beliefs.split(z)
        if not (isinstance(field.format, Levelled) and any(field.graph.fixed)):
            return beliefs.scalings(state)
        # The rounding of every factor adds up in the level, so the plan's own total sets it.
        whole = lax.stop_gradient(state.level).round()
        state = state._replace(level=state.level - whole)
        excess = (
            finite_or(field.log_total(beliefs.scalings(state, whole))) - beliefs.fixed_log_total
        )
        return beliefs.scalings(state._replace(level=state.level - excess), whole)

    def check(
        self, z: Flat, messages: None, low: Any, traits: Traits, options: Options
    ) -> tuple[Check, list[Array]]:
        regions = self.beliefs.regions
        if regions.is_forest:
            check = self._check_plan(z, traits, options)
        else:
            check = _check_beliefs(
                self.beliefs, z, traits._replace(bias=self.instance.rounding_of_totals), options
            )
        # An update divides by a counting number, which magnifies its rounding. That can stall the
        # iteration, but it casts no doubt on an error that was reached.
        noise = check.rounding / (4 * min(float(x.min()) for x in regions.stiffness.values()))
        return check._replace(
            rounding=jnp.fmax(check.rounding, jnp.minimum(noise, check.error))
        ), []

    def _check_plan(self, z: Flat, traits: Traits, options: Options) -> Check:
        dual, scalings = Dual(self.instance), self.scalings(z)

        def checked(side: int, low: Any) -> tuple[Check, list[Array]]:
            messages = dual.messages(scalings, constant(True, bool), side)
            return dual.check(scalings, messages, low, traits, options)

        if not dual.brackets(Tier.EXACT):
            return checked(0, None)[0]
        # Results will come from the costs' own products, so those must vouch for themselves.
        dual = dual.prepared(self.epsilon, scalings, None, Choice((Tier.EXACT,)))
        return checked(1, checked(-1, None))[0]


def _check_beliefs(beliefs: Beliefs, z: Flat, traits: Traits, options: Options) -> Check:
    """The largest violation of the optimality conditions, each as an L1 distance of masses."""
    instance, state, info = beliefs.instance, beliefs.split(z), np.finfo(z.dtype)
    survey = beliefs.survey(state)
    logs, shift = beliefs.masked(survey.logs), survey.logs[1][0, 0]

    cavities = beliefs.cavities(state, survey.logs)
    asked = instance.blocks.asked(instance.blocks.proposals(cavities, beliefs.epsilon), cavities)
    pairs = list(zip(beliefs.by_block(logs), asked, strict=True))
    starved = [((have == -jnp.inf) & (want > -jnp.inf)).any(1) for have, want in pairs]
    pairs += [(x, x - survey.residuals[size]) for size, x in logs.items()]
    sizes = []
    for means, marginals, slots in zip(
        beliefs.gather(logs), survey.marginals, beliefs.current(state), strict=True
    ):
        for mean, marginal, message in zip(means, marginals, slots, strict=True):
            pairs.append((mean, jnp.where(mean == -jnp.inf, mean, marginal)))
            sizes.append(((jnp.abs(message) + jnp.abs(marginal)) * jnp.exp(mean - shift)).sum(1))
    error = worst([distance(a, b, shift).sum(1) for a, b in pairs])
    error = against_no_mass(error, logs[1][0, 0], worst(starved))
    overflow = (shift > float(np.log(info.max)) - 1) & (error < 0.1)
    violation = jnp.zeros_like(error)
    if options.entry_tol is not None:
        bounded = zip(beliefs.by_block(logs), instance.blocks.bounds(), strict=True)
        violation = worst([violations(*pair, options) for pair in bounded])
    return Check(
        jnp.maximum(error, violation),
        jnp.zeros_like(error),
        float(info.eps) * (1 + worst(sizes) / 2),
        jnp.where(overflow, jnp.inf, traits.bias),
        worst(starved) | _refutes(beliefs, state, survey),
        violation,
        shift,
    )


def _refutes(beliefs: Beliefs, state: State, survey: Survey) -> Bool[Array, ""]:
    """Whether the multipliers prove that no consistent beliefs meet the bounds.

    Beliefs of total `T` that do have `sum <scaling, marginal>` at least `gain`. Written through the
    multipliers, that sum is at most `T` times `reach`.
    """
    instance, regions = beliefs.instance, beliefs.regions
    least, most = instance.blocks.total_range()
    gains = [state.level * instance.fixed_total]
    for x, (lower, upper) in zip(state.scalings, instance.blocks.bounds(), strict=True):
        gains.append(x * jnp.where(x >= 0, lower, jnp.minimum(upper, most)))
    reaches = [
        regions.total_count * survey.logs[1][0],
        *((-r).max(1) for r in survey.residuals.values()),
    ]
    for cost, stack, slots in zip(beliefs.costs, regions.stacks, survey.multipliers, strict=True):
        allowed = jnp.where(cost == jnp.inf, -cost, 0)
        reaches.append(project(combine(allowed, stack, slots), (), jnp.max))
    gain, reach = (total([x.sum() for x in terms]) for terms in (gains, reaches))
    largest_terms = [jnp.abs(x).max(1).sum() for slots in survey.multipliers for x in slots]
    reach += 1 + 64 * float(np.finfo(gain.dtype).eps) * total(largest_terms)
    size = total([jnp.abs(x).sum() for x in gains])
    bound = jnp.maximum(least * reach, most * reach)
    return gain - bound > 64 * float(np.finfo(gain.dtype).eps) * size


def tangent(beliefs: Beliefs, tangents: Beliefs, z: Flat, options: Options) -> Flat:
    """The derivative of a sweep's fixed point `z` along a change of the problem."""
    change = partial_jvp(lambda b: swept(b, z), beliefs, tangents)
    _, linear = jax.linearize(lambda z: swept(beliefs, z), z)
    frozen, at = lax.stop_gradient((beliefs, z))
    weight = norm_weights(frozen, frozen.masked(frozen.survey(frozen.split(at)).logs))
    limits, accept = derivative_limits(options)
    # In the norm of the masses the operator is well scaled. The floor keeps the rest in view.
    mass, weight = weight * weight, jnp.maximum(weight, float(np.finfo(z.dtype).eps) ** 0.25)

    def solver(is_transposed: bool) -> Callable[[Any, Flat], Flat]:
        scale = 1 / weight if is_transposed else weight

        def solve(matvec: Callable[[Flat], Flat], rhs: Flat) -> Flat:
            krylov = functools.partial(gmres, lambda x: scale * matvec(x / scale))
            floor = weight * jnp.abs(rhs if is_transposed else mass * rhs).sum()
            floor += float(np.finfo(z.dtype).tiny / np.finfo(z.dtype).eps)
            found = refined(
                krylov, scale * rhs, 1, floor, rtol=limits["rtol"], max_steps=limits["max_steps"]
            )
            return checked(found, accept) / scale

        return solve

    return lax.custom_linear_solve(lambda v: v - linear(v), change, solver(False), solver(True))
