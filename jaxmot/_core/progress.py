"""Reports from inside compiled loops. Nothing here runs unless the user asks for it."""

import collections
import itertools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, Int

from .arrays import is_eager, is_traced

Progress = Callable[[int, float], Any]


class _Bar:
    """A tqdm counter that opens at a solve's first report and closes at its last."""

    def __init__(self) -> None:
        self._bar: Any = None

    def __call__(self, step: int, error: float) -> None:
        from tqdm.auto import tqdm

        if self._bar is None:
            self._bar = tqdm(desc="jaxmot", unit=" steps")
        self._bar.set_postfix(error=f"{error:.2e}", refresh=False)
        self._bar.update(max(0, step - self._bar.n))

    def close(self) -> None:
        if self._bar is not None:
            self._bar.close()
        self._bar = None


_BAR = _Bar()

# Compiled code knows a function by its number, so that a new function compiles nothing. Code that a
# user traced may run at any time. The function of any other call is dropped a few calls later.
Reporter = Int[Array, ""]
_FUNCTIONS: dict[int, Progress] = {}
_PASSING: collections.deque[int] = collections.deque()
_NUMBERS = itertools.count()


def _is_staged() -> bool:
    """Whether code is being recorded, as under `jit`. `grad` and `vmap` alone run it at once."""
    with jax.transfer_guard_host_to_device("allow"):
        return not is_eager() and is_traced(jax.device_put(np.int32(0)))


def as_reporter(progress: bool | Progress | None) -> Any:
    if progress is None or progress is False:
        return None
    if progress is True:
        try:
            import tqdm  # noqa: F401
        except ImportError:
            raise ImportError("progress=True needs tqdm: pip install 'jaxmot[plot]'.") from None
        progress = _BAR
    if not callable(progress):
        raise ValueError(
            f"progress must be True, None or a function of (step, error), not {progress!r}."
        )
    _FUNCTIONS[number := next(_NUMBERS)] = progress
    if not _is_staged():
        _PASSING.append(number)
        if len(_PASSING) > 64:
            del _FUNCTIONS[_PASSING.popleft()]
    return np.int32(number)


def _call(number: Any, step: Any, error: Any, due: Any) -> None:
    if due and (progress := _FUNCTIONS.get(int(number))) is not None:
        progress(int(step), float(error))


def notify(reporter: Reporter | None, step: Array, error: Array, due: Any = True) -> None:
    if reporter is not None:
        jax.debug.callback(_call, reporter, step, error, due)


def _close(number: Any, due: Any) -> None:
    if due and _FUNCTIONS.get(int(number)) is _BAR:
        _BAR.close()


def finish(reporter: Reporter | None, ended: Array) -> None:
    """End the display. `ended` must depend on the loop, which orders this after it."""
    if reporter is not None:
        jax.debug.callback(_close, reporter, ended)
