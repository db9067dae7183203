"""Anderson mixing of sweeps, which is kept only if the dual value does not fall."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.linalg import cho_solve
from jaxtyping import Array, Bool, Float, Int

from .._costs.base import Scalar
from .._inference.field import Flat
from .._numerics.arrays import dot, select
from ._tune import T
from .system import AbstractMethod, AbstractSystem, Sweep

Vector = Float[Array, "n"]


class _Memory(NamedTuple):
    step: Vector  # from the best scalings to the next trial
    plain: Bool[Array, ""]  # whether that step is zero
    merit: Scalar  # of the best scalings, as are the next three
    error: Scalar
    residual: Vector
    norm: Scalar
    moves: Float[Array, "memory n"]  # differences of sweeps' results
    changes: Float[Array, "memory n"]  # differences of their weighted residuals
    gram: Float[Array, "memory memory"]  # of the changes; a zero diagonal marks an unused row
    count: Int[Array, ""]
    reach: Scalar  # the trusted part of a mixing step
    stride: Scalar  # how many sweeps a step along a steady drift stands for


def _read(system: AbstractSystem, z: Flat) -> Vector:
    return jnp.concatenate([z[: system.unread.start], z[system.unread.stop :]])


def _moved(system: AbstractSystem, z: Flat, step: Vector) -> Flat:
    start, stop = system.unread.start, system.unread.stop
    return z + jnp.concatenate([step[:start], jnp.zeros(stop - start, z.dtype), step[start:]])


def improves(sweep: Sweep, norm: Scalar, merit: Scalar, best_norm: Scalar) -> Bool[Array, ""]:
    """Whether a trial is kept. Where rounding hides the change in merit, the residual decides."""
    level = (sweep.merit >= merit - sweep.noise) & (norm <= T["grow"] * best_norm)
    return ((sweep.merit > merit + sweep.noise) | level) & jnp.isfinite(sweep.merit + norm)


class Anderson(AbstractMethod):
    def init(self, system: AbstractSystem, z: Flat) -> _Memory:
        zeros = jnp.zeros_like(_read(system, z))
        # A long memory pays while it is cheap beside a sweep.
        size = T["memory"] if zeros.size <= 2**16 else 10 if zeros.size <= 2**21 else 6
        history = jnp.zeros((size, zeros.size), z.dtype)
        nan, one = jnp.full((), jnp.nan, z.dtype), jnp.ones((), z.dtype)
        gram = jnp.zeros((size, size), z.dtype)
        return _Memory(
            zeros,
            jnp.array(True),
            nan,
            nan,
            zeros,
            nan,
            history,
            history,
            gram,
            jnp.int32(0),
            one,
            one,
        )

    def step(
        self, system: AbstractSystem, z: Flat, memory: _Memory
    ) -> tuple[Flat, Scalar, _Memory]:
        sweep = system.sweep(_moved(system, z, memory.step))
        old, new = _read(system, z), _read(system, sweep.z)
        move = jnp.where(jnp.isfinite(old + new), new - old, 0)
        drift = jnp.where(jnp.isfinite(old + new), move - memory.step, 0)
        residual = _read(system, sweep.weight) * drift
        norm = jnp.sqrt(dot(residual, residual))
        kept = memory.plain | improves(sweep, norm, memory.merit, memory.norm)

        # A trial that is turned down still shows how the residual changes.
        usable = jnp.isfinite(norm + memory.norm) & (
            kept | ((T["keep"] > 0) & (norm < 1e3 * memory.norm))
        )
        change = jnp.where(usable, residual - memory.residual, 0)
        slot = memory.count % len(memory.gram)
        moves = lax.dynamic_update_index_in_dim(memory.moves, jnp.where(usable, move, 0), slot, 0)
        changes = lax.dynamic_update_index_in_dim(memory.changes, change, slot, 0)
        z, merit, error, residual, norm = select(
            kept,
            (sweep.z, sweep.merit, sweep.error, residual, norm),
            (z, memory.merit, memory.error, memory.residual, memory.norm),
        )
        products = dot(changes, change)
        gram = memory.gram.at[slot].set(products).at[:, slot].set(products)
        step = -dot(_coefficients(gram, dot(changes, residual)), moves)

        # Where the residual does not change the dual is linear, and mixing has nothing to go by.
        steady = kept & usable & (products[slot] < (T["flat"] * norm) ** 2)
        stride = jnp.where(steady, 2 * memory.stride, jnp.maximum(1, memory.stride / 8))
        reach = jnp.where(
            kept,
            jnp.where(memory.plain, memory.reach, jnp.minimum(1, 2 * memory.reach)),
            jnp.maximum(memory.reach * T["shrink"], 1e-3),
        )
        step = jnp.where(steady, stride * drift, reach * step)
        plain = ~kept | ~jnp.isfinite(merit + dot(step, step))
        memory = _Memory(
            jnp.where(plain, 0, step), plain, merit, error, residual, norm,
            moves, changes, gram, memory.count + usable.astype(jnp.int32), reach, stride,
        )  # fmt: skip
        return z, error, memory


def _coefficients(gram: Array, rhs: Array) -> Array:
    """The regularised least-squares fit of the residual by the changes."""
    diagonal = jnp.diagonal(gram)
    scale = jnp.where(diagonal > 0, lax.rsqrt(diagonal), 0)
    ridge = T["reg"] if gram.dtype == np.float64 else 1e-5
    matrix = gram * scale[:, None] * scale[None] + ridge * jnp.eye(len(gram), dtype=gram.dtype)
    return scale * cho_solve((jnp.linalg.cholesky(matrix), True), scale * rhs)
