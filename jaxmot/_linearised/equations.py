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

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from .._core.arrays import constant, dot, select
from .._messages.field import Flat
from .._numerics.cg import LinearSolution, conjugate_gradients
from .._numerics.minres import minimal_residuals
from .._numerics.refine import refined
from .._system.base import AbstractLinearisable
from .tree import Tree

Couple = Callable[[Flat], Flat]
# From the product with `L` to a solution.
Solver = Callable[[Couple], LinearSolution]


class Slope(NamedTuple):
    """Minus the derivative of the updates in their cavities."""

    diagonal: Flat  # from 0 to 1; for a joint block, a stand-in
    joint: Callable[[Flat], Flat] | None = None  # the whole product, if there are such blocks

    def __call__(self, x: Flat) -> Flat:
        return self.diagonal * x if self.joint is None else self.joint(x)

    def transposed(self, x: Flat) -> Flat:
        return self(x) if self.joint is None else jax.linear_transpose(self.joint, x)(x)[0]


class Linearisation(NamedTuple):
    """The system without `L`, which each solve gets as `couple`."""

    mass: Flat  # over the total
    slope: Slope
    is_concave: bool
    weight: Flat  # the diagonal of the symmetric system, and 0 where it has underflowed
    # The mass and the inverse weight in a unit in which no sum over them overflows.
    scaled: tuple[Flat, Flat]
    precondition: Callable[[Flat], Flat] | None = None  # in that unit; by default the diagonal

    @staticmethod
    def of(mass: Flat, slope: Slope, is_concave: bool) -> "Linearisation":
        weight, info = jnp.abs(mass * slope.diagonal), np.finfo(mass.dtype)
        usable, unit, zeros = weight > 4 * float(info.tiny), float(info.eps), jnp.zeros_like(mass)
        weight, *scaled = select(usable, (weight, mass / unit, unit / weight), (zeros,) * 3)
        return Linearisation(mass, slope, is_concave, weight, (scaled[0], scaled[1]))

    def solve(self, couple: Couple, rhs: Flat, damping: ArrayLike, **limits: Any) -> LinearSolution:
        """Solve `M S ((1 + damping) I + L S) x = rhs`, where `rhs` is 0 if the weight is."""
        mass, inverse = self.scaled
        found = (conjugate_gradients if self.is_concave else minimal_residuals)(
            lambda x: mass * self.slope(couple(self.slope(x)) + x * (1 + damping)),
            rhs,
            self.precondition or (lambda residual: inverse * residual),
            **limits,
        )
        return found._replace(value=found.value / float(np.finfo(rhs.dtype).eps))

    def eliminating(self, tree: Tree) -> "Linearisation":
        """Preconditioned by the direct solve, which leaves conjugate gradients a few steps."""
        eps, inverse, slope = (
            float(np.finfo(self.mass.dtype).eps),
            self.scaled[1],
            self.slope.diagonal,
        )
        # Pivoting would spread the rounding of a tiny mass's huge entry over the others.
        is_heavy = self.weight > eps**0.5 / len(slope)

        def precondition(residual: Flat) -> Flat:
            own = inverse * residual
            heavy = jnp.where(is_heavy, slope, 0)
            # The elimination's relative error is up to `eps` over the damping squared.
            change = tree.solve(heavy, heavy * own, constant(eps**0.4, slope.dtype))
            return jnp.where(is_heavy, change / slope, own)

        return self._replace(precondition=precondition)

    def _entrywise(
        self, couple: Couple, rhs: Flat, floor: Flat, damping: ArrayLike, **limits: Any
    ) -> LinearSolution:
        solve = functools.partial(self.solve, couple, damping=damping)
        return refined(solve, rhs, self.weight, floor, **limits)

    def _posed(self, rhs: Flat) -> tuple[Flat, Flat]:
        """A right-hand side, and the size that any entry's terms have by its weight alone."""
        rhs, info = jnp.where(self.weight > 0, rhs, 0), np.finfo(rhs.dtype)
        return rhs, self.weight * jnp.abs(rhs).sum() + float(info.tiny / info.eps)

    def forward(self, r: Flat, damping: ArrayLike, rtol: Array, **limits: Any) -> Solver:
        """Solves `((1 + damping) I + S L) dz = r`, to a residual that is small beside `r`."""
        direct = (r - self.slope(r)) / (1 + damping)

        def solve(couple: Couple) -> LinearSolution:
            rhs = r - couple(direct)
            own, full = (dot(self.weight, jnp.abs(x)) for x in (r, rhs))
            tighter = rtol * jnp.where(own < full, jnp.maximum(own / full, 0.02), 1)
            posed = self._posed(self.mass * self.slope(rhs))
            x = self._entrywise(couple, *posed, damping, rtol=tighter, **limits)
            dz = direct + self.slope(x.value)
            # Entries whose mass has underflowed follow from the others.
            return x._replace(value=jnp.where(self.weight > 0, dz, r - self.slope(couple(dz))))

        return solve

    def backward(self, cotangent: Flat, **limits: Any) -> Solver:
        """Solves the transposed system."""
        posed = self._posed(self.slope.transposed(cotangent))

        def solve(couple: Couple) -> LinearSolution:
            x = self._entrywise(couple, *posed, **limits)
            return x._replace(value=cotangent - self.mass * couple(self.slope(x.value)))

        return solve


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
