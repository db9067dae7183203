"""The linearised fixed point, which serves Newton's method and the derivatives.

With `L` the derivative of the cavities in the scalings, `S` the slopes of the updates and `r` the
change of the updates at fixed scalings, the scalings change by the solution of `(I + S L) dz = r`.
For the marginals `M`, the product `M L` is symmetric. So `dz = r + S x` gives the symmetric
positive semidefinite system `M S (I + L S) x = -M S L r`, which divides by no slope and no mass.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Bool

from .._inference.field import Field, Flat
from .._inference.model import Model
from .._numerics.cg import LinearSolution, checked, conjugate_gradients
from .._numerics.implicit import partial_jvp
from .._numerics.logdomain import finite_or
from .._numerics.options import Options, default_tol


class Linearisation(NamedTuple):
    mass: Flat  # over the total
    slope: Flat
    couple: Callable[[Flat], Flat]

    def _solve(self, rhs: Flat, damping: ArrayLike, **limits: Any) -> LinearSolution:
        weight = self.mass * self.slope
        info = np.finfo(weight.dtype)
        weight = jnp.where(weight > float(info.tiny / info.eps), weight, 0)
        inverse = jnp.where(weight > 0, 1 / weight, 0)
        return conjugate_gradients(
            lambda x: weight * ((1 + damping) * x + self.couple(self.slope * x)),
            jnp.where(weight > 0, rhs, 0),
            lambda residual: inverse * residual,
            **limits,
        )

    def forward(self, r: Flat, damping: ArrayLike, **limits: Any) -> LinearSolution:
        """Solve `(I + S L) dz = r`. An entry without mass keeps `dz = r`."""
        x = self._solve(-self.mass * self.slope * self.couple(r), damping, **limits)
        return x._replace(value=r + self.slope * x.value)

    def backward(self, cotangent: Flat, damping: ArrayLike, **limits: Any) -> LinearSolution:
        """Solve the transposed system."""
        x = self._solve(self.slope * cotangent, damping, **limits)
        return x._replace(value=cotangent - self.mass * self.couple(self.slope * x.value))


def coupling(field: Field, z: Flat, *, reversible: bool = False) -> tuple[list[Array], Callable]:
    """The cavities, and their derivative `L` as a function."""

    def cavities(z: Flat) -> list[Array]:
        return field.cavities(z, reversible=reversible)

    if field.plan.cavities.is_rolled or reversible:
        # Linearising a loop over unlike steps would store the terms of every kind for each step.
        return cavities(z), lambda v: field.join(jax.jvp(cavities, (z,), (v,))[1])
    values, derivative = jax.linearize(cavities, z)
    return values, lambda v: field.join(derivative(v))


def shares(model: Model, z: Flat, cavities: list[Array]) -> Flat:
    """The marginals over the total mass."""
    marginals = [x + c for x, c in zip(model.field.split(z), cavities, strict=True)]
    shift = finite_or(model.log_total(marginals))
    return model.field.join([jnp.exp(x - shift) for x in marginals])


def derivative_limits(options: Options) -> tuple[dict[str, Any], float]:
    """The arguments of a derivative's linear solve, and the residual that it must reach."""
    eps, usual = float(np.finfo(options.tol.dtype).eps), default_tol(options.tol.dtype)
    rtol = jnp.where(options.tol > 0, jnp.clip(options.tol / 10, 50 * eps, usual / 10), usual / 10)
    # The damping keeps rounding from driving the solution along the shifts that change no plan.
    damping = 1e-13 if eps < 1e-10 else 1e-6
    limits = {"damping": damping, "rtol": rtol, "max_steps": jnp.maximum(options.max_steps, 2000)}
    return limits, 30 * usual


def tangent(model: Model, tangents: Model, z: Flat, extra: tuple[Bool[Array, ""], Options]) -> Flat:
    """The derivative of the solution `z` along a change of the problem."""
    exact, options = extra
    field, blocks = model.field, model.blocks
    cavities, moved = eqx.filter_jvp(lambda f: f.join(f.cavities(z)), (field,), (tangents.field,))
    cavities = field.split(cavities)
    proposals, slopes = blocks.slopes(cavities, field.epsilon)
    slope = field.join(slopes)

    def proposed(model: Model) -> Flat:
        return field.join(
            [finite_or(x) for x in model.blocks.proposals(cavities, model.field.epsilon)]
        )

    # Away from the exact solution, weighing by the asked-for mass keeps the system consistent.
    excess = field.join(proposals) - z - field.join(cavities)
    ratio = jnp.where(jnp.isfinite(excess), jnp.exp(jnp.clip(lax.stop_gradient(excess), -1, 1)), 0)
    r = ratio * partial_jvp(proposed, model, tangents)
    if moved is not None:
        r -= slope * moved

    frozen, at, mass, slope_at = lax.stop_gradient((field, z, shares(model, z, cavities), slope))
    limits, accept = derivative_limits(options)

    def solver(solve: Callable[[Linearisation, Flat], Flat]) -> Callable[[Any, Flat], Flat]:
        def run(field: Field, rhs: Flat) -> Flat:
            return solve(Linearisation(mass, slope_at, coupling(field, at)[1]), rhs)

        return lambda _, rhs: frozen.prepared(at, jnp.array(True), exact).settled(
            lambda f: run(f, rhs)
        )

    def forward(system: Linearisation, r: Flat) -> Flat:
        dz = checked(system.forward(r, **limits), accept)
        return jnp.where(mass > 1e-20, dz, r - system.slope * system.couple(dz))

    def backward(system: Linearisation, cotangent: Flat) -> Flat:
        return checked(system.backward(cotangent, **limits), accept)

    def matvec(v: Flat) -> Flat:
        return v + slope * coupling(field, z, reversible=True)[1](v)

    return lax.custom_linear_solve(matvec, r, solver(forward), solver(backward))
