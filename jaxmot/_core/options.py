"""The stopping options that every solver shares."""

import functools
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from .arrays import is_traced, on_host
from .progress import Reporter, as_reporter

P = ParamSpec("P")
T = TypeVar("T")


class Options(eqx.Module):
    """All are traced, so changing them compiles nothing."""

    tol: Float[Array, ""]
    max_steps: Int[Array, ""]
    progress: Reporter | None
    entry_tol: Float[Array, ""] | None = None
    gap: Float[Array, ""] | None = None  # only without entropy


def default_tol(dtype: np.dtype) -> float:
    return 1e-6 if dtype == np.float64 else 1e-4


def make_options(
    dtype: np.dtype,
    tol: Any,
    max_steps: Any,
    progress: Any,
    entry_tol: Any = None,
    *,
    default_steps: int,
) -> Options:
    """Check the user's keywords and fill in their defaults."""
    tol = default_tol(dtype) if tol is None else tol
    max_steps = default_steps if max_steps is None else max_steps

    def scalar(value: Any, name: str, dtype: Any, largest: float) -> Any:
        if is_traced(value):
            return jnp.asarray(value).astype(dtype)
        number = np.asarray(on_host(value))
        if number.ndim or number.dtype.kind not in "iuf" or not number >= 0:
            raise ValueError(f"{name} must be one number that is at least 0, not {value!r}.")
        return np.asarray(min(float(number), largest), dtype)

    return Options(
        scalar(tol, "tol", dtype, 1e30),
        scalar(max_steps, "max_steps", np.int32, 2**30),
        as_reporter(progress),
        None if entry_tol is None else scalar(entry_tol, "entry_tol", dtype, 1e30),
    )


# The keywords of `solve` that belong to its own solvers, with their defaults.
_OF_SOLVE = {
    "solver": None,
    "entry_tol": None,
    "gap": None,
    "derivative": "implicit",
    "memory_limit": None,
    "precision": None,
}


def own_solver(*taken: str) -> Callable[[Callable[P, T]], Callable[P, T]]:
    """For a model with a solver of its own: refuse those keywords, but for the ones it takes."""

    def decorate(model: Callable[P, T]) -> Callable[P, T]:
        @functools.wraps(model)
        def checked(*args: P.args, **kwargs: P.kwargs) -> T:
            for name, default in _OF_SOLVE.items():
                if name not in taken and kwargs.pop(name, default) != default:
                    raise ValueError(
                        f"{model.__name__} has a solver of its own, to which {name} does not "
                        "apply. Leave it out, and steer the solve with tol and max_steps."
                    )
            return model(*args, **kwargs)

        return checked

    return decorate
