"""Anderson mixing of sweeps, which is kept only if the dual value does not fall."""

from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from .._core.arrays import any_member, constant, dot, join_vectors, select, take
from .._core.fused import reduced, together
from .._core.logdomain import summed
from .._core.loop import changed_if
from .._costs.base import Scalar
from .._messages.field import Flat
from .._numerics.mixing import fit
from .._system.base import AbstractSystem, Sweep
from .method import AbstractMethod, Handover, Iterate, Pace

Vector = Float[Array, "n"]

# A residual that changes by less than this share is a steady drift.
_STEADY = 0.05
# Over the root of the dtype's precision, by how much a step may enlarge the scalings: 8 in float32.
_LEAP = 2.8e-3
# Likewise, the largest weight of a past move. A sweep from further away has no digits left, and its
# merit can be anything.
_MOST_WEIGHT = 0.25
# With more entries than this, mixing is bound by memory traffic.
_LONG = 2**16
# Up to this many terms, a sum of products is as fast as a matrix product, and compiles faster.
_SHORT = 2**12


class Best(NamedTuple):
    """What is known of the last sweep that was kept."""

    merit: Scalar
    noise: Scalar
    error: Scalar
    norm: Scalar  # of the weighted residual

    @staticmethod
    def unknown(dtype: np.dtype) -> "Best":
        return Best(*[constant(np.nan, dtype)] * 4)

    def yields_to(self, sweep: Sweep, norm: Scalar) -> Bool[Array, ""]:
        """Whether a trial is kept. Where rounding hides the gain in merit, the residual decides."""
        level = (sweep.merit >= self.merit - sweep.noise) & (norm <= 2 * self.norm)
        # A leap along a shift that changes no plan would only cost digits.
        level &= sweep.noise <= 1.5 * self.noise
        leap = _LEAP * float(np.finfo(norm.dtype).eps) ** -0.5
        gains = (sweep.merit > self.merit + sweep.noise) & (sweep.noise <= leap * self.noise)
        return (gains | level) & jnp.isfinite(sweep.merit + norm)


def _read(system: AbstractSystem, z: Flat) -> Vector:
    start, stop = system.unread.start, system.unread.stop
    return join_vectors([z[:start], z[stop:]]) if start else z[stop:]


def _difference(system: AbstractSystem, new: Flat, old: Flat) -> Vector:
    change = _read(system, new) - _read(system, old)
    return jnp.where(jnp.isfinite(change), change, 0)


def _narrowed(x: Vector) -> Vector:
    """Differences need few digits, so long ones are kept in float32."""
    return x.astype(np.float32) if x.size > _LONG else x


def _products(rows: Array, *vectors: Vector) -> list[Array]:
    if rows.size > _SHORT:
        return [dot(rows, x) for x in vectors]
    return reduced([rows * x[None] for x in vectors], is_rough=True)


def weighted_residual(system: AbstractSystem, trial: Flat, sweep: Sweep) -> tuple[Vector, Scalar]:
    residual = _narrowed(_read(system, sweep.weight) * _difference(system, sweep.z, trial))
    square = dot(residual, residual) if residual.size > _SHORT else summed(residual * residual)
    return residual, jnp.sqrt(square).astype(trial.dtype)


class Notes(NamedTuple):
    plain: Bool[Array, ""]  # whether the trial is the best point itself
    kept: Bool[Array, ""]  # whether the last trial was
    reach: Scalar  # the trusted part of a mixing step
    best: Best
    slot: Int[Array, ""]  # of the next differences


class Memory(NamedTuple):
    trial: Flat
    residual: Vector
    moves: Float[Array, "memory n"]  # differences of sweeps' results
    changes: Float[Array, "memory n"]  # differences of their weighted residuals
    # The changes' products with each other and with the residual. An unused row is zero.
    gram: Float[Array, "memory memory+1"]
    notes: Notes


class Anderson(AbstractMethod):
    # If the solve is to pause once it is slow.
    rule: Handover | None = eqx.field(static=True, default=None)
    # In a batch, no overhead hides what mixing costs beside a small or a shared product.
    is_brief: bool = eqx.field(static=True, default=False)

    @property
    def handover(self) -> Handover | None:
        return self.rule

    def init(self, system: AbstractSystem, z: Flat) -> Memory:
        residual = _narrowed(_read(system, z))
        # A long memory pays while it is cheap beside a sweep, and has unknowns to tell apart.
        size = 6 if self.is_brief or residual.size > 2**20 else 10 if residual.size > _LONG else 20
        size = 6 if residual.size <= 6 else size
        history, gram = (jnp.zeros((size, n), residual.dtype) for n in (residual.size, size + 1))
        yes, one = constant(True, bool), constant(1, residual.dtype)
        notes = Notes(yes, yes, one, Best.unknown(z.dtype), constant(0, np.int32))
        return Memory(z, jnp.zeros_like(residual), history, history, gram, notes)

    def trial(self, z: Flat, memory: Memory) -> Flat:
        return memory.trial

    def step_if(
        self, is_due: Bool[Array, ""], system: Any, x: Iterate, messages: Any, pace: Pace
    ) -> Iterate:
        """A member of a batch that rests forgets one sweep, which saves copying all histories."""

        def step(x: Iterate) -> Iterate:
            new = self.step(system, x, messages, pace, is_due)
            history = {name: getattr(new.memory, name) for name in ("moves", "changes", "gram")}
            notes = x.memory.notes._replace(slot=new.memory.notes.slot)
            return select(is_due, new, x._replace(memory=x.memory._replace(**history, notes=notes)))

        if self.is_brief:
            return changed_if(any_member(is_due), step, x)
        return super().step_if(is_due, system, x, messages, pace)

    def step(
        self, system: AbstractSystem, x: Iterate, messages: Any, pace: Pace, is_due: Any = True
    ) -> Iterate:
        z, memory = x.z, x.memory
        last, size = memory.notes, len(memory.gram)
        sweep = system.sweep(memory.trial, messages)
        residual, norm = weighted_residual(system, memory.trial, sweep)
        kept = last.plain | last.best.yields_to(sweep, norm)
        usable = is_due & kept & jnp.isfinite(norm + last.best.norm)
        best = select(kept, Best(sweep.merit, sweep.noise, sweep.error, norm), last.best)
        trusted = jnp.where(last.plain, last.reach, jnp.minimum(1, 2 * last.reach))
        reach = jnp.where(kept, trusted, jnp.maximum(last.reach / 4, 1e-3))
        following = jnp.where(last.slot == size - 1, 0, last.slot + 1)
        slot = jnp.where(usable, following, last.slot)
        plain = ~usable | ~jnp.isfinite(best.merit)
        notes = Notes(plain if pace.rests is None else plain | pace.rests, kept, reach, best, slot)
        notes, usable, steps = together((notes, usable, x.steps + 1))
        # One slot serves a whole batch, so that the histories are written in place.
        notes = notes._replace(slot=following) if self.is_brief else notes
        plain, kept, reach, best, _ = notes

        move = jnp.where(usable, _narrowed(_difference(system, sweep.z, z)), 0)
        change = jnp.where(usable, residual - memory.residual, 0)
        moves, changes = (
            lax.dynamic_update_index_in_dim(rows, row, last.slot, 0, allow_negative_indices=False)
            for rows, row in ((memory.moves, move), (memory.changes, change))
        )
        z, residual = select(kept, (sweep.z, residual), (z, memory.residual))

        products, overlaps = _products(changes, change, residual)
        rows, columns = np.indices(memory.gram.shape, np.int32)
        gram = jnp.where(rows == last.slot, jnp.pad(products, (0, 1))[None], memory.gram)
        gram = jnp.where(columns == last.slot, products[:, None], gram)
        gram, newest = jnp.where(columns == size, overlaps[:, None], gram), rows[:, 0] == last.slot
        # Along a steady drift the dual is linear and the fit is void, so the last move is doubled.
        steady = usable & (take(products, last.slot).astype(z.dtype) < (_STEADY * best.norm) ** 2)
        mixture = jnp.where(steady, 2 * newest.astype(gram.dtype), -reach * fit(gram))
        is_sane = jnp.abs(mixture) <= _MOST_WEIGHT * float(np.finfo(z.dtype).eps) ** -0.5
        mixture = jnp.where(is_sane & ~plain, mixture, 0)
        step = dot(mixture, moves) if moves.size > _SHORT else (mixture[:, None] * moves).sum(0)
        start, stop = system.unread.start, system.unread.stop
        step = step.astype(z.dtype)
        further = system.correction(lambda: residual + dot(mixture, changes), sweep.weight)
        if further is not None:
            step += jnp.where(plain | ~jnp.isfinite(further), 0, reach.astype(z.dtype) * further)
        trial = z + join_vectors([step[:start], jnp.zeros(stop - start, z.dtype), step[start:]])
        return Iterate(z, best.error, steps, Memory(trial, residual, moves, changes, gram, notes))
