"""Anderson mixing of sweeps, which is kept only if the dual value does not fall."""

from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from .._core.arrays import any_member, constant, dot, join_vectors, select
from .._core.fused import together
from .._core.loop import changed_if
from .._costs.base import Scalar
from .._messages.field import Flat
from .._numerics.mixing import LONG, History, Vector, fit, narrow_dtype, squared_norm
from .._system.base import AbstractSystem, Sweep
from .method import AbstractMethod, Handover, Iterate, Pace

# A residual that changes by less than this share is a steady drift.
_STEADY = 0.05
# Over the root of the dtype's precision, by how much a step may enlarge the scalings: 8 in float32.
_LEAP = 2.8e-3
# Likewise, the largest weight of a past move. A sweep from further away has no digits left, and its
# merit can be anything.
_MOST_WEIGHT = 0.25
# The sweeps that are mixed: the more, the cheaper their history is beside a sweep.
_BRIEF, _MIDDLE, _FULL, _HUGE = 6, 10, 20, 2**20
# After a trial that fails, this share of the mixing step is trusted, down to the second.
_DOUBT, _LEAST_REACH = 1 / 4, 1e-3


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


def weighted_residual(system: AbstractSystem, trial: Flat, sweep: Sweep) -> tuple[Vector, Scalar]:
    residual = _read(system, sweep.weight) * _difference(system, sweep.z, trial)
    residual = residual.astype(narrow_dtype(residual))
    return residual, jnp.sqrt(squared_norm(residual)).astype(trial.dtype)


class Notes(NamedTuple):
    plain: Bool[Array, ""]  # whether the trial is the best point itself
    kept: Bool[Array, ""]  # whether the last trial was
    reach: Scalar  # the trusted part of a mixing step
    best: Best
    slot: Int[Array, ""]  # of the next differences


class Memory(NamedTuple):
    trial: Flat
    residual: Vector
    history: History
    notes: Notes


class Anderson(AbstractMethod):
    # If the solve is to pause once it is slow.
    rule: Handover | None = eqx.field(static=True, default=None)

    @property
    def handover(self) -> Handover | None:
        return self.rule

    def init(self, system: AbstractSystem, z: Flat) -> Memory:
        size = _read(system, z).size
        count = _BRIEF if size > _HUGE or size <= _BRIEF else _MIDDLE if size > LONG else _FULL
        return _blank(system, z, count)

    def trial(self, z: Flat, memory: Memory) -> Flat:
        return memory.trial

    def step(self, system: AbstractSystem, x: Iterate, messages: Any, pace: Pace) -> Iterate:
        return _step(system, x, messages, pace, True)


class BatchedAnderson(AbstractMethod):
    """For a batch, where no overhead hides what mixing costs beside a small or a shared product.

    One slot serves all members, so that the histories are written in place. A member that rests
    then forgets one sweep.
    """

    def init(self, system: AbstractSystem, z: Flat) -> Memory:
        return _blank(system, z, _BRIEF)

    def trial(self, z: Flat, memory: Memory) -> Flat:
        return memory.trial

    def step(self, system: AbstractSystem, x: Iterate, messages: Any, pace: Pace) -> Iterate:
        return self.step_if(constant(True, bool), system, x, messages, pace)

    def step_if(
        self, is_due: Bool[Array, ""], system: Any, x: Iterate, messages: Any, pace: Pace
    ) -> Iterate:
        def step(x: Iterate) -> Iterate:
            new, slot = _step(system, x, messages, pace, is_due), _following(x.memory)

            def shared(y: Iterate) -> Iterate:
                notes = y.memory.notes._replace(slot=slot)
                return y._replace(memory=y.memory._replace(history=new.memory.history, notes=notes))

            return select(is_due, shared(new), shared(x))

        return changed_if(any_member(is_due), step, x)


def _blank(system: AbstractSystem, z: Flat, count: int) -> Memory:
    dtype, yes = narrow_dtype(read := _read(system, z)), constant(True, bool)
    notes = Notes(yes, yes, constant(1, dtype), Best.unknown(z.dtype), constant(0, np.int32))
    return Memory(z, jnp.zeros(read.size, dtype), History.blank(count, read.size, dtype), notes)


def _following(memory: Memory) -> Int[Array, ""]:
    slot = memory.notes.slot
    return jnp.where(slot == len(memory.history.gram) - 1, 0, slot + 1)


def _step(system: AbstractSystem, x: Iterate, messages: Any, pace: Pace, is_due: Any) -> Iterate:
    """Judge the trial by its sweep, record that, and mix the next trial."""
    memory, slot = x.memory, x.memory.notes.slot
    sweep = system.sweep(memory.trial, messages)
    residual, norm = weighted_residual(system, memory.trial, sweep)
    notes, usable, steps = together((*_judged(memory, sweep, norm, pace, is_due), x.steps + 1))

    move = jnp.where(usable, _difference(system, sweep.z, x.z).astype(residual.dtype), 0)
    change = jnp.where(usable, residual - memory.residual, 0)
    z, residual = select(notes.kept, (sweep.z, residual), (x.z, memory.residual))
    history = memory.history.recorded(slot, move, change, residual)

    weights = _weights(history, slot, notes, usable)
    step = history.step(weights).astype(z.dtype)
    further = system.correction(lambda: residual + dot(weights, history.changes), sweep.weight)
    if further is not None:
        is_void = notes.plain | ~jnp.isfinite(further)
        step += jnp.where(is_void, 0, notes.reach.astype(z.dtype) * further)
    start, stop = system.unread.start, system.unread.stop
    trial = z + join_vectors([step[:start], jnp.zeros(stop - start, z.dtype), step[start:]])
    return Iterate(z, notes.best.error, steps, Memory(trial, residual, history, notes))


def _judged(
    memory: Memory, sweep: Sweep, norm: Scalar, pace: Pace, is_due: Any
) -> tuple[Notes, Bool[Array, ""]]:
    """Also whether the sweep's differences from the last can be used."""
    last = memory.notes
    kept = last.plain | last.best.yields_to(sweep, norm)
    usable = is_due & kept & jnp.isfinite(norm + last.best.norm)
    best = select(kept, Best(sweep.merit, sweep.noise, sweep.error, norm), last.best)
    trusted = jnp.where(last.plain, last.reach, jnp.minimum(1, 2 * last.reach))
    reach = jnp.where(kept, trusted, jnp.maximum(last.reach * _DOUBT, _LEAST_REACH))
    plain = ~usable | ~jnp.isfinite(best.merit)
    plain = plain if pace.rests is None else plain | pace.rests
    return Notes(plain, kept, reach, best, jnp.where(usable, _following(memory), last.slot)), usable


def _weights(history: History, slot: Array, notes: Notes, usable: Array) -> Float[Array, "memory"]:
    gram, dtype = history.gram, notes.best.norm.dtype
    # Along a steady drift the dual is linear and the fit is void, so the last move is doubled.
    change = lax.dynamic_slice(gram, (slot, slot), (1, 1), allow_negative_indices=False)[0, 0]
    steady = usable & (change.astype(dtype) < (_STEADY * notes.best.norm) ** 2)
    newest = np.arange(len(gram), dtype=np.int32) == slot
    weights = jnp.where(steady, 2 * newest.astype(gram.dtype), -notes.reach * fit(gram))
    is_sane = jnp.abs(weights) <= _MOST_WEIGHT * float(np.finfo(dtype).eps) ** -0.5
    return jnp.where(is_sane & ~notes.plain, weights, 0)
