"""Damped semismooth Newton steps, each followed by a sweep that judges it."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool

from .._costs.base import Scalar
from .._inference.field import Field, Flat
from .._numerics.arrays import any_member, dot, select
from ._tune import T
from .anderson import improves
from .dual import Dual
from .linear import Linearisation, coupling, shares
from .system import AbstractMethod


class _Memory(NamedTuple):
    direction: Flat
    length: Scalar  # of the next trial; 0 is a plain sweep
    fresh: Bool[Array, ""]  # whether the direction is due
    damping: Scalar  # over the error
    merit: Scalar
    error: Scalar
    norm: Scalar


def _direction(dual: Dual, z: Flat, damping: Scalar, rtol: Scalar, max_steps: Array) -> Flat:
    blocks = dual.model.blocks

    def solve(field: Field) -> Flat:
        cavities, couple = coupling(field, z)
        proposals, slopes = blocks.slopes(cavities, dual.epsilon)
        r = field.join(blocks.scalings(proposals, cavities), z[-1]) - z
        system = Linearisation(shares(dual.model, z, cavities), field.join(slopes), couple)
        r = jnp.where(jnp.isfinite(r), r, 0)
        # As a relative change of mass, the residual lies in the range of a singular system.
        small = jnp.minimum(r, 1)
        r += system.slope * (jnp.expm1(small) - small)
        return system.forward(r, damping, rtol=rtol, max_steps=max_steps).value

    return dual.model.field.settled(solve)


class NewtonMethod(AbstractMethod):
    def init(self, system: Dual, z: Flat) -> _Memory:
        nan, zero = jnp.full((), jnp.nan, z.dtype), jnp.zeros((), z.dtype)
        return _Memory(jnp.zeros_like(z), zero, jnp.array(False), zero + 0.1, nan, nan, nan)

    def step(self, system: Dual, z: Flat, memory: _Memory) -> tuple[Flat, Scalar, _Memory]:
        error = jnp.minimum(memory.error, 1)
        damping = jnp.maximum(memory.damping * error, 10 * float(jnp.finfo(z.dtype).eps))
        rtol = jnp.clip(jnp.sqrt(error), T["rmin"], T["rmax"])
        direction = lax.cond(
            any_member(memory.fresh),
            lambda: _direction(system, z, damping, rtol, jnp.where(memory.fresh, T["cg"], 0)),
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
