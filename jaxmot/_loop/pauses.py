"""Outside a trace a run pauses: for code that is not compiled yet, and so that Ctrl-C can stop it.

Under `vmap`, a member pauses when it outgrows the kernels that the batch shares.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._core.arrays import constant, select
from .._core.status import RUNNING
from .._messages.products import Tier
from .._system.base import AbstractSystem
from .control import IDLE, STEP, Control, begun
from .method import AbstractMethod
from .state import LACKING, PAUSED, Count, Reach, State


class Pauses(NamedTuple):
    tier: Tier  # the one that is compiled
    has_newton: bool
    last_step: Count

    def applied(self, control: Control) -> Control:
        lacks = control.tier > int(self.tier)
        if control.is_slow is not None and not self.has_newton:
            lacks |= control.is_slow
        is_late = (control.phase == STEP) & (control.steps >= self.last_step)
        if control.continues is not None:
            control = control._replace(continues=is_late & ~lacks)
        paused = jnp.where(lacks, np.int32(LACKING), np.int32(PAUSED)), IDLE
        pauses = (control.status == RUNNING) & (lacks | is_late)
        status, phase = select(pauses, paused, (control.status, control.phase))
        return control._replace(status=status, phase=phase)


def uninterrupted(
    system: AbstractSystem, method: AbstractMethod, state: State, reach: Reach
) -> tuple[Control, Any]:
    """A blank for `State.interrupted`, with which a run keeps all that it knows over a pause."""
    inner = method.within(is_slow=reach.newton)
    marked = state._replace(interrupted=())

    def parts(system: AbstractSystem, state: State) -> tuple[Control, Any]:
        z, control = begun(system, inner, state, system.traits(), state.steps)
        return control, inner.init(system, z)

    shapes = jax.eval_shape(parts, system, marked)
    return jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), shapes)


def resumed(control: Control, state: State) -> tuple[Control, Any]:
    """The control and the method's memory, as a pause left them."""
    if state.interrupted is None:
        return control, None
    before, memory = state.interrupted
    return select(before.continues, before._replace(status=control.status), control), memory


def continued(before: Control, fresh: Control) -> Control:
    """A stage that was paused goes on in the middle of its chunk."""
    if before.continues is None:
        return fresh
    stepping = before._replace(phase=STEP, continues=constant(False, bool))
    return select(before.continues, stepping, fresh)
