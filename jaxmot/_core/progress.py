"""Reports from inside compiled loops. Nothing here runs unless the user asks for it."""

from collections.abc import Callable
from typing import Any

import jax
from jaxtyping import Array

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


# One instance, because the callback is part of the key under which compiled code is cached.
_BAR = _Bar()


def as_progress(progress: bool | Progress | None) -> Progress | None:
    if progress is None or progress is False:
        return None
    if progress is True:
        try:
            import tqdm  # noqa: F401
        except ImportError:
            raise ImportError("progress=True needs tqdm: pip install 'jaxmot[plot]'.") from None
        return _BAR
    if not callable(progress):
        raise ValueError(
            f"progress must be True, None or a function of (step, error), not {progress!r}."
        )
    return progress


def notify(progress: Progress | None, step: Array, error: Array) -> None:
    if progress is not None:
        jax.debug.callback(lambda k, e: progress(int(k), float(e)), step, error)


def finish(progress: Progress | None, step: Array) -> None:
    """End the display. Passing the final `step` orders this after the loop."""
    if isinstance(progress, _Bar):
        jax.debug.callback(lambda _: progress.close(), step)
