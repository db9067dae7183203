"""Plain sweeps that JAX differentiates through."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from .._core.loop import scan
from .._core.options import Options
from .._core.progress import notify
from .._core.status import Status, has_status
from .._messages.field import Flat
from .._system.base import AbstractSystem
from . import driver
from .starts import SAME
from .state import State, state_at
from .sweeps import Plain


def unroll(system: AbstractSystem, steps: int, options: Options, state: State) -> State:
    """Differentiable scalings after `steps` plain sweeps, and what a check says of them."""

    @jax.checkpoint
    def step(z: Flat, count: Array) -> tuple[Flat, None]:
        sweep = system.sweep(z, system.messages(z, None, 0, reversible=True))
        notify(options.progress, count, lax.stop_gradient(sweep.error))
        return sweep.z, None

    start = system.start()
    is_void = has_status(state.status, Status.INVALID_INPUT, Status.INFEASIBLE)
    ratio = lax.stop_gradient(state.epsilon / system.epsilon)
    is_warm = (ratio > 0) & (ratio < jnp.inf) & ~is_void
    z = jnp.where(is_warm & jnp.isfinite(state.z + start), state.z, start)
    moves = is_warm & (jnp.abs(ratio - 1) > SAME)
    z = jnp.where(moves, system.rescaled(z, jnp.where(moves, ratio, 1)), z)
    z, _ = scan(step, z, jnp.arange(1, steps + 1))
    frozen, at, options = lax.stop_gradient((system, z, options))
    options = dataclasses.replace(options, max_steps=np.int32(0))
    checked = driver.run(frozen, Plain(), options, state_at(at, frozen.epsilon))
    return checked._replace(z=z, steps=jnp.int32(steps))
