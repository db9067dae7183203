"""Anderson mixing of sweeps, which is kept only if the dual value does not fall."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.linalg import cho_solve
from jaxtyping import Array, Bool, Float, Int

from .._core.arrays import dot, select
from .._costs.base import Scalar
from .._messages.field import Flat
from .system import AbstractMethod, AbstractSystem, Iterate, Sweep

Vector = Float[Array, "n"]

# A residual that changes by less than this share is a steady drift.
_STEADY = 0.05
# With more entries than this, mixing is bound by memory traffic.
_LONG = 2**16


class Best(NamedTuple):
    """What is known of the last sweep that was kept."""

    merit: Scalar
    noise: Scalar
    error: Scalar
    norm: Scalar  # of the weighted residual

    @staticmethod
    def unknown(dtype: np.dtype) -> "Best":
        return Best(*[jnp.full((), jnp.nan, dtype)] * 4)

    def yields_to(self, sweep: Sweep, norm: Scalar) -> Bool[Array, ""]:
        """Whether a trial is kept. Where rounding hides the gain in merit, the residual decides."""
        level = (sweep.merit >= self.merit - sweep.noise) & (norm <= 2 * self.norm)
        # A leap along a shift that changes no plan would only cost digits.
        level &= sweep.noise <= 1.5 * self.noise
        return ((sweep.merit > self.merit + sweep.noise) | level) & jnp.isfinite(sweep.merit + norm)


def _read(system: AbstractSystem, z: Flat) -> Vector:
    return jnp.concatenate([z[: system.unread.start], z[system.unread.stop :]])


def _difference(system: AbstractSystem, new: Flat, old: Flat) -> Vector:
    change = _read(system, new) - _read(system, old)
    return jnp.where(jnp.isfinite(change), change, 0)


def _narrowed(x: Vector) -> Vector:
    """Differences need few digits, so long ones are kept in float32."""
    return x.astype(np.float32) if x.size > _LONG else x


def weighted_residual(system: AbstractSystem, trial: Flat, sweep: Sweep) -> tuple[Vector, Scalar]:
    residual = _narrowed(_read(system, sweep.weight) * _difference(system, sweep.z, trial))
    return residual, jnp.sqrt(dot(residual, residual)).astype(trial.dtype)


class _Memory(NamedTuple):
    trial: Flat
    plain: Bool[Array, ""]  # whether the trial is the best point itself
    kept: Bool[Array, ""]  # whether the last trial was
    reach: Scalar  # the trusted part of a mixing step
    best: Best
    residual: Vector
    moves: Float[Array, "memory n"]  # differences of sweeps' results
    changes: Float[Array, "memory n"]  # differences of their weighted residuals
    gram: Float[Array, "memory memory"]  # of the changes; a zero diagonal marks an unused row
    stored: Int[Array, ""]


class Anderson(AbstractMethod):
    def init(self, system: AbstractSystem, z: Flat) -> _Memory:
        zeros = _narrowed(jnp.zeros_like(_read(system, z)))
        # A long memory pays while it is cheap beside a sweep.
        size = 20 if zeros.size <= _LONG else 10 if zeros.size <= 2**20 else 6
        history, gram = (jnp.zeros((size, n), zeros.dtype) for n in (zeros.size, size))
        yes = jnp.array(True)
        state = (z, yes, yes, jnp.ones((), zeros.dtype), Best.unknown(z.dtype), zeros)
        return _Memory(*state, history, history, gram, jnp.int32(0))

    def step(self, system: AbstractSystem, x: Iterate, goal: Scalar, budget: Array) -> Iterate:
        z, memory = x.z, x.memory
        sweep = system.sweep(memory.trial)
        residual, norm = weighted_residual(system, memory.trial, sweep)
        kept = memory.plain | memory.best.yields_to(sweep, norm)
        usable = kept & jnp.isfinite(norm + memory.best.norm)

        slot = memory.stored % len(memory.gram)
        move = jnp.where(usable, _narrowed(_difference(system, sweep.z, z)), 0)
        change = jnp.where(usable, residual - memory.residual, 0)
        moves = lax.dynamic_update_index_in_dim(memory.moves, move, slot, 0)
        changes = lax.dynamic_update_index_in_dim(memory.changes, change, slot, 0)
        found = (sweep.z, residual, Best(sweep.merit, sweep.noise, sweep.error, norm))
        z, residual, best = select(kept, found, (z, memory.residual, memory.best))

        products, newest = dot(changes, change), jnp.arange(len(moves), dtype=slot.dtype) == slot
        gram = jnp.where(newest[:, None], products[None], memory.gram)
        gram = jnp.where(newest[None], products[:, None], gram)

        trusted = jnp.where(memory.plain, memory.reach, jnp.minimum(1, 2 * memory.reach))
        reach = jnp.where(kept, trusted, jnp.maximum(memory.reach / 4, 1e-3))
        mixture = -reach * _fit(gram, dot(changes, residual))
        # Along a steady drift the dual is linear and the fit is void, so the last move is doubled.
        steady = usable & (products[slot].astype(z.dtype) < (_STEADY * norm) ** 2)
        mixture = jnp.where(steady, 2 * newest.astype(gram.dtype), mixture)
        plain = ~usable | ~jnp.isfinite(best.merit) | ~jnp.isfinite(mixture.sum())
        step = dot(jnp.where(plain, 0, mixture), moves).astype(z.dtype)
        start, stop, _ = system.unread.indices(len(z))
        trial = z + jnp.concatenate([step[:start], jnp.zeros(stop - start, z.dtype), step[start:]])
        count = memory.stored + usable.astype(jnp.int32)
        history = (moves, changes, gram, count)
        memory = _Memory(trial, plain, kept, reach, best, residual, *history)
        return Iterate(z, best.error, x.steps + 1, memory)


def _fit(gram: Array, overlaps: Array) -> Array:
    """The regularised least-squares fit of the residual by the changes."""
    diagonal = jnp.diagonal(gram)
    scale = jnp.where(diagonal > 0, lax.rsqrt(diagonal), 0)
    ridge = 1e-10 if gram.dtype == np.float64 else 1e-5
    matrix = gram * scale[:, None] * scale[None] + ridge * jnp.eye(len(gram), dtype=gram.dtype)
    return scale * cho_solve(
        (lax.linalg.cholesky(matrix, symmetrize_input=False), True), scale * overlaps
    )
