"""The loop that every solver runs."""

from collections.abc import Callable
from typing import Any, TypeVar

from jax import lax
from jaxtyping import Array, Bool

from .options import Options
from .progress import notify

State = TypeVar("State", bound=Any)


def iterate(
    step: Callable[[State], State],
    state: State,
    unfinished: Callable[[State], Bool[Array, ""]],
    options: Options,
) -> State:
    """Repeat `step` up to the step limit. The state has the members `steps` and `error`."""

    def body(state: State) -> State:
        state = step(state)
        notify(options.progress, state.steps, state.error)
        return state

    return lax.while_loop(lambda s: unfinished(s) & (s.steps < options.max_steps), body, state)
