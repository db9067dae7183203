"""The step that one scope's penalties ask of its slopes.

Setting the slopes to the gradient overshoots where a penalty is stiff. So the step allows for how
the marginal would answer if it stood alone, within the marginals that are fixed.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..._core.arrays import constant
from ..._core.logdomain import finite_or
from ..._costs.base import Scalar
from ..._numerics.cg import conjugate_gradients
from ..._penalties.functional import Earlier, Family

_LINEAR_STEPS = 50
# The size, over epsilon, of the push that keeps a symmetric problem from staying on a saddle.
_NUDGE = 4e-3
# The relative error of a matrix product in float32.
_ROUGH = 1e-6


class Measures(NamedTuple):
    value: Scalar
    mass: Scalar
    scale: Scalar  # of the slopes, summed over the marginal
    size: Scalar  # of the step's acting part
    error: Scalar
    drift: Scalar  # the error that a rough gradient may have


def centred(family: Family, share: Array, x: Array) -> Array:
    """Without what the potentials of fixed marginals would absorb."""
    for axes in (*family.held, *family.held[-2::-1]):
        x = x - (share * x).sum(axes, keepdims=True) / share.sum(axes, keepdims=True)
    return x


def _shares(marginal: Array, dtype: np.dtype) -> Array:
    """An entry that has underflowed can still be asked to grow."""
    mass = marginal.sum()
    share = (marginal * jnp.where(mass > 0, 1 / mass, 1)).astype(dtype)
    return jnp.maximum(share, float(np.finfo(dtype).tiny) ** 0.9)


def _damped(
    family: Family, marginal: Array, residual: Array, epsilon: Scalar
) -> tuple[Array, Array]:
    """The step, and the step plus whatever its linear solve left open."""
    share, mass = _shares(marginal, marginal.dtype), marginal.sum()
    hessian = jax.linearize(jax.grad(family.total), marginal)[1]

    def answer(x: Array) -> Array:
        return jnp.nan_to_num(
            hessian(mass * share * centred(family, share, x)) / epsilon, posinf=0, neginf=0
        )

    def system(x: Array) -> Array:
        return x + centred(family, share, answer(x))

    rhs, weight = centred(family, share, residual), share.ravel()
    x = conjugate_gradients(
        lambda x: weight * system(x.reshape(share.shape)).ravel(),
        weight * rhs.ravel(),
        lambda x: x / weight,
        rtol=float(np.finfo(share.dtype).eps) ** 0.6,
        max_steps=_LINEAR_STEPS,
    ).value.reshape(share.shape)
    whole = residual - (answered := answer(x))
    left = rhs - x - centred(family, share, answered)
    stiffness = (share * left * answer(left)).sum() / (share * left * left).sum()
    step = whole - left * jnp.where(stiffness > 0, stiffness / (1 + stiffness), 0)
    # The step is linear in the mass, so it must not raise a sizeable entry exponentially.
    most = jnp.log1p(jnp.maximum(-step, 0)) + jnp.maximum(-jnp.log(share * share.size), 0)
    excess = jnp.maximum(-centred(family, share, step) - most - 1, 0)
    return step + excess, whole


def step(
    family: Family,
    marginal: Array,
    slopes: Array,
    earlier: Earlier,
    epsilon: Scalar,
    dtype: np.dtype,
) -> tuple[Measures, list[Array]]:
    """Also returns the gradient, and in `dtype` and over epsilon: its distance from the slopes,
    the step, and the weighted part of the step that acts.
    """
    value, gradient = family.value_and_gradient(marginal, earlier)
    if family.may_be_stiff:
        gradient = jnp.where((marginal == 0) & ~jnp.isfinite(gradient), slopes, gradient)
    share, mass = _shares(marginal, dtype), marginal.sum()

    def mean(x: Array) -> Scalar:
        return (share * jnp.abs(x).astype(dtype)).sum().astype(mass.dtype)

    move = whole = residual = ((gradient - slopes) * (1 / epsilon)).astype(dtype)
    if family.may_be_stiff:
        move, whole = _damped(family, marginal, residual, epsilon)
    acting, scale = centred(family, share, whole), mean(slopes)
    error = jnp.minimum(mean(jnp.where(acting < -0.01, jnp.exp(-acting) - 1, acting)), 2)
    # The rest changes no plan, but potentials and derivatives need it.
    error = jnp.maximum(error, mean(whole) / (10 + 10 * scale / epsilon))
    acting = acting if move is whole else centred(family, share, move)
    drift = (
        _ROUGH * mean(gradient - earlier.gradient) / epsilon if family.is_incremental else 0 * mass
    )
    found = Measures(value, mass, mass * scale, mean(acting), error, drift)
    return found, [gradient, residual, move, jnp.sqrt(share) * acting]


def nudge(family: Family, noise: Array, real: Array, epsilon: Scalar) -> Array:
    """A small push along the directions in which the penalties curve most, on `real` entries."""
    share = _shares(real.astype(noise.dtype), noise.dtype)
    even = jnp.where(real, share, 0)
    moved = even * (1 + centred(family, share, noise) / 8)
    if family.is_incremental:
        push = family.value_and_gradient(moved, Earlier(even, 0 * even, constant(True, bool)))[1]
    else:
        push = family.value_and_gradient(moved)[1] - family.value_and_gradient(even)[1]
    push = jnp.where(real, centred(family, share, finite_or(jnp.nan_to_num(push))), 0)
    size = jnp.abs(push).max()
    return jnp.where(size > 0, _NUDGE * epsilon * push / size, 0)
