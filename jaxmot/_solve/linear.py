"""The linearised fixed point, which serves Newton's method and the derivatives.

With `L` the derivative of the cavities in the scalings, `S` the slopes of the updates and `r` the
change of the updates at fixed scalings, the scalings change by the solution of `(I + S L) dz = r`.
For the marginals `M`, the product `M L` is symmetric. So `dz = (I - S) r + S x` gives a symmetric
positive semidefinite system in `x`, with the matrix `M S (I + L S)`. It divides by no slope and no
mass. `S` is diagonal but for joint blocks, where `M S` is still symmetric.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Int

from .._core.arrays import dot
from .._core.cg import LinearSolution, checked, conjugate_gradients
from .._core.implicit import partial_jvp
from .._core.logdomain import finite_or
from .._core.minres import minimal_residuals
from .._core.options import Options, default_tol
from .._core.refine import refined
from .._messages.field import Flat
from .._messages.products import Choice, Tier
from .system import AbstractLinearisable


class Slope(NamedTuple):
    """Minus the derivative of the updates in their cavities."""

    diagonal: Flat  # from 0 to 1; for a joint block, a stand-in
    joint: Callable[[Flat], Flat] | None = None  # the whole product, if there are such blocks

    def __call__(self, x: Flat) -> Flat:
        return self.diagonal * x if self.joint is None else self.joint(x)

    def transposed(self, x: Flat) -> Flat:
        return self(x) if self.joint is None else jax.linear_transpose(self.joint, x)(x)[0]


class Linearisation(NamedTuple):
    mass: Flat  # over the total
    slope: Slope
    couple: Callable[[Flat], Flat]
    is_concave: bool
    weight: Flat  # the diagonal of the symmetric system, and 0 where it has underflowed

    @staticmethod
    def of(
        mass: Flat, slope: Slope, couple: Callable[[Flat], Flat], is_concave: bool
    ) -> "Linearisation":
        weight = jnp.abs(mass * slope.diagonal)
        usable = weight > 4 * float(np.finfo(weight.dtype).tiny)
        return Linearisation(mass, slope, couple, is_concave, weight * usable.astype(weight.dtype))

    def solve(self, rhs: Flat, damping: ArrayLike, **limits: Any) -> LinearSolution:
        """Solve `M S ((1 + damping) I + L S) x = rhs`, where `rhs` is 0 if the weight is."""
        # In this unit, no sum over the inverse weights overflows.
        unit, usable = float(np.finfo(rhs.dtype).eps), self.weight > 0
        mass = jnp.where(usable, self.mass / unit, 0)
        inverse = jnp.where(usable, unit / self.weight, 0)
        found = (conjugate_gradients if self.is_concave else minimal_residuals)(
            lambda x: mass * self.slope(self.couple(self.slope(x)) + x * (1 + damping)),
            rhs,
            lambda residual: inverse * residual,
            **limits,
        )
        return found._replace(value=found.value / unit)

    def _entrywise(self, rhs: Flat, damping: ArrayLike, **limits: Any) -> LinearSolution:
        rhs = jnp.where(self.weight > 0, rhs, 0)
        solve = functools.partial(self.solve, damping=damping)
        return refined(solve, rhs, self.weight, self.weight * jnp.abs(rhs).sum(), **limits)

    def forward(self, r: Flat, damping: ArrayLike, rtol: Array, **limits: Any) -> LinearSolution:
        """Solve `((1 + damping) I + S L) dz = r`, to a residual that is small beside `r`."""
        direct = (r - self.slope(r)) / (1 + damping)
        rhs = r - self.couple(direct)
        own, full = (dot(self.weight, jnp.abs(x)) for x in (r, rhs))
        share = jnp.where(own < full, jnp.maximum(own / full, 0.02), 1)
        x = self._entrywise(self.mass * self.slope(rhs), damping, rtol=rtol * share, **limits)
        dz = direct + self.slope(x.value)
        # Entries whose mass has underflowed follow from the others.
        return x._replace(value=jnp.where(self.weight > 0, dz, r - self.slope(self.couple(dz))))

    def backward(self, cotangent: Flat, damping: ArrayLike, **limits: Any) -> LinearSolution:
        """Solve the transposed system."""
        x = self._entrywise(self.slope.transposed(cotangent), damping, **limits)
        return x._replace(value=cotangent - self.mass * self.couple(self.slope(x.value)))


def slopes(system: AbstractLinearisable, cavities: Flat, z: Flat) -> tuple[Flat, Slope]:
    """The proposals, and their slope."""
    propose, joint = functools.partial(system.proposals, z=z), system.joint(len(z))
    if joint is None:
        (proposals, rates), push = jax.jvp(propose, (cavities,), (jnp.ones_like(cavities),)), None
    else:
        proposals, push = jax.linearize(propose, cavities)
        rates = jnp.where(joint, 0, push(jnp.ones_like(cavities)))
    diagonal = jnp.where((cavities == -jnp.inf) | (proposals == -jnp.inf), 0, 1 - rates)
    if joint is None or push is None:
        return proposals, Slope(diagonal)
    return proposals, Slope(diagonal, lambda x: diagonal * (x - jnp.where(joint, push(x), 0)))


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
) -> Flat:
    """The derivative of the solution `z` along a change of the problem."""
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
    mass = frozen.shares(at, seen)
    limits, accept = derivative_limits(options)

    def solver(solve: Callable[[Linearisation, Flat], Flat]) -> Callable[[Any, Flat], Flat]:
        def run(fast: AbstractLinearisable, rhs: Flat) -> Flat:
            couple = fast.linearised(at)[1]
            return solve(Linearisation.of(mass, slope_at, couple, fast.is_concave), rhs)

        def prepare(rhs: Flat) -> Flat:
            tiers = tuple(x for x in frozen.tiers if x > Tier.LINEAR)
            prepared = frozen.prepared(frozen.epsilon, at, None, Choice(tiers, tier))
            return prepared.settled(lambda fast: run(fast, rhs))

        # Without a jit of its own, JAX cannot lower this inside `shard_map`.
        return lambda _, rhs: jax.jit(prepare)(rhs)

    def forward(linear: Linearisation, r: Flat) -> Flat:
        return checked(linear.forward(r, **limits), accept)

    def backward(linear: Linearisation, cotangent: Flat) -> Flat:
        return checked(linear.backward(cotangent, **limits), accept)

    def matvec(v: Flat) -> Flat:
        return v + slope(jax.jvp(system.cavities, (z,), (v,))[1])

    return lax.custom_linear_solve(matvec, r, solver(forward), solver(backward))
