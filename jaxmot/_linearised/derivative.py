"""The derivative of a solution, from the linearised equations."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Int

from .._core.arrays import select
from .._core.logdomain import finite_or
from .._core.loop import changed_if
from .._core.options import Options, default_tol
from .._messages.field import Flat
from .._messages.products import Choice, Tier
from .._numerics.cg import LinearSolution, checked
from .._numerics.implicit import partial_jvp
from .._numerics.refine import SLACK
from .._system.base import AbstractLinearisable
from .equations import Linearisation, Slope, Solver, slopes
from .tree import Tree


def derivative_limits(options: Options) -> tuple[dict[str, Any], float]:
    """The arguments of a derivative's linear solve, and the residual that it must reach."""
    eps, usual = float(np.finfo(options.tol.dtype).eps), default_tol(options.tol.dtype)
    rtol = jnp.where(options.tol > 0, jnp.clip(options.tol / 10, 50 * eps, usual / 10), usual / 10)
    # The damping keeps rounding from driving the solution along the shifts that change no plan.
    damping = 1e-13 if eps < 1e-10 else 1e-6
    limits = {"damping": damping, "rtol": rtol, "max_steps": jnp.maximum(options.max_steps, 2000)}
    return limits, 30 * usual


def tangent(
    system: AbstractLinearisable,
    tangents: AbstractLinearisable,
    z: Flat,
    tier: Int[Array, ""],
    options: Options,
    patience: int | None = None,
) -> Flat:
    """The derivative of the solution `z` along a change of the problem.

    On a tree, elimination takes over if conjugate gradients need more steps than `patience`.
    """
    cavities, moved = eqx.filter_jvp(lambda s: s.cavities(z), (system,), (tangents,))
    proposals, slope = slopes(system, cavities, z)

    # Away from the exact solution, weighing by the asked-for mass keeps the system consistent.
    excess = lax.stop_gradient(proposals - z - cavities)
    ratio = jnp.where(jnp.isfinite(excess), jnp.exp(jnp.clip(excess, -1, 1)), 0)
    r = ratio * partial_jvp(lambda s: finite_or(s.proposals(cavities, z)), system, tangents)
    if moved is not None:
        r -= slope(moved)

    frozen, at, seen, diagonal = lax.stop_gradient((system, z, cavities, slope.diagonal))
    slope_at = Slope(diagonal) if slope.joint is None else slopes(frozen, seen, at)[1]
    limits, accept = derivative_limits(options)

    def solver(direction: Callable[..., Solver]) -> Callable[[Any, Flat], Flat]:
        def run(rhs: Flat) -> Flat:
            linear = Linearisation.of(frozen.shares(at, seen), slope_at, frozen.is_concave)
            first = limits if patience is None else limits | {"max_steps": np.int32(patience)}
            solve = direction(linear, rhs, **first)
            tiers = tuple(x for x in frozen.tiers if x > Tier.LINEAR)
            prepared = frozen.prepared(frozen.epsilon, at, None, Choice(tiers, tier))
            found = prepared.settled(lambda fast: solve(fast.linearised(at)[1]))

            def directly(before: LinearSolution) -> LinearSolution:
                exact = linear.eliminating(Tree.at(frozen.field, at))
                after = direction(exact, rhs, **limits)(frozen.linearised(at)[1])
                return select(after.residual <= before.residual, after, before)

            if patience is not None:
                is_open = (found.steps >= patience) | (found.residual > SLACK * limits["rtol"])
                found = changed_if(is_open, directly, found)
            return checked(found, accept)

        # Without a jit of its own, JAX cannot lower this inside `shard_map`.
        return lambda _, rhs: jax.jit(run)(rhs)

    def matvec(v: Flat) -> Flat:
        return v + slope(jax.jvp(system.cavities, (z,), (v,))[1])

    return lax.custom_linear_solve(
        matvec, r, solver(Linearisation.forward), solver(Linearisation.backward)
    )
