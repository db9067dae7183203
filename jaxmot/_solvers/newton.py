"""Damped semismooth Newton steps, each followed by a sweep that judges it."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool

from .._costs.base import Scalar
from .._inference.blocks import scaling
from .._inference.field import Flat
from .._numerics.arrays import any_member, dot, select
from ._tune import T
from .anderson import improves
from .linear import Linearisation, coupling, slopes
from .system import AbstractLinearisable, AbstractMethod


class _Memory(NamedTuple):
    direction: Flat
    length: Scalar  # of the next trial; 0 is a plain sweep
    fresh: Bool[Array, ""]  # whether the direction is due
    damping: Scalar  # over the error
    merit: Scalar
    error: Scalar
    norm: Scalar


def _direction(system: AbstractLinearisable, z: Flat, damping: Scalar, **limits: Array) -> Flat:
    cavities, couple = coupling(system, z)
    proposals, slope = slopes(system, cavities)
    r = scaling(proposals, cavities) - z
    r = jnp.where(jnp.isfinite(r), r, 0)
    # As a relative change of mass, the residual lies in the range of a singular system.
    small = jnp.minimum(r, 1)
    r += slope * (jnp.expm1(small) - small)
    linear = Linearisation(system.shares(z, cavities), slope, couple, system.is_concave)
    return linear.forward(r, damping, **limits).value


class NewtonMethod(AbstractMethod):
    def init(self, system: AbstractLinearisable, z: Flat) -> _Memory:
        nan, zero = jnp.full((), jnp.nan, z.dtype), jnp.zeros((), z.dtype)
        return _Memory(jnp.zeros_like(z), zero, jnp.array(False), zero + 0.1, nan, nan, nan)

    def step(
        self, system: AbstractLinearisable, z: Flat, memory: _Memory
    ) -> tuple[Flat, Scalar, _Memory]:
        error = jnp.minimum(memory.error, 1)
        damping = jnp.maximum(memory.damping * error, 10 * float(jnp.finfo(z.dtype).eps))
        rtol = jnp.clip(jnp.sqrt(error), T["rmin"], T["rmax"])
        steps = jnp.where(memory.fresh, T["cg"], 0)
        direction = lax.cond(
            any_member(memory.fresh),
            lambda: system.settled(lambda s: _direction(s, z, damping, rtol=rtol, max_steps=steps)),
            lambda: memory.direction,
        )
        direction = jnp.where(memory.fresh, direction, memory.direction)
        plain = memory.length == 0
        trial = z + jnp.where(plain, 0, memory.length * direction)
        sweep = system.sweep(trial)
        residual = sweep.weight * jnp.where(jnp.isfinite(sweep.z + trial), sweep.z - trial, 0)
        residual = residual.at[system.unread].set(0)
        norm = jnp.sqrt(dot(residual, residual))
        kept = plain | improves(sweep, norm, memory.merit, memory.norm)

        z, merit, error, norm = select(
            kept,
            (sweep.z, sweep.merit, sweep.error, norm),
            (z, memory.merit, memory.error, memory.norm),
        )
        fresh = kept & jnp.isfinite(merit + error)
        shorter = jnp.where(memory.length > 1e-3, memory.length / 4, 0)
        length = jnp.where(fresh, 1, jnp.where(kept, 0, shorter))
        factor = jnp.where(kept, jnp.where(memory.length == 1, 0.25, 1), 4).astype(z.dtype)
        damping = jnp.clip(memory.damping * factor, 1e-12, 1e3)
        return z, error, _Memory(direction, length, fresh, damping, merit, error, norm)
