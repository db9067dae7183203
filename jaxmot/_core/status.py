"""How a solve ended, and how failures reach the user."""

import enum
import functools
import operator
import os
import sys
import warnings
from collections.abc import Iterable
from typing import Any, NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Int

from .arrays import is_eager, is_floating, is_traced, on_host
from .fused import largest

T = TypeVar("T")

# What every entry of valid input satisfies, and what to tell the user if one does not.
Condition = tuple[Any, str]


# The status of a solve that has not ended.
RUNNING = -1


class Status(enum.IntEnum):
    """How a solve ended. Compare with a result's `status`, which is an integer array.

    ```python
    import jaxmot as jm

    solution = jm.transport([0.5, 0.5], [0.5, 0.5], [[0, 1], [1, 0]], epsilon=1.0)
    assert solution.status == jm.Status.CONVERGED
    print(jm.Status(int(solution.status)).message)
    ```
    """

    CONVERGED = 0
    MAX_STEPS = 1
    INFEASIBLE = 2
    INVALID_INPUT = 3
    INACCURATE = 4

    @property
    def message(self) -> str:
        """What happened, and all that may help. A result's warning lists only what applies."""
        return advice(self, ENTROPIC._replace(can_extend=True, has_approximate_cost=True))


class Remedies(NamedTuple):
    """What a call offers against a failure, besides its tolerance, steps, start and dtype."""

    smoother: str | None = None  # what makes the problem easier
    has_penalties: bool = False
    can_extend: bool = False
    has_approximate_cost: bool = False


ENTROPIC = Remedies("a larger epsilon", has_penalties=True)


def advice(status: Status, remedies: Remedies, error: Any = None) -> str:
    """What happened and what to try, for a call that ended with this error, if one is given."""
    smoother = [f"use {remedies.smoother}"] if remedies.smoother else []
    if status == Status.CONVERGED:
        return "The error is within the tolerance."
    if status == Status.MAX_STEPS:
        tips = ["raise max_steps", "go on from this result with init=", *smoother]
        return f"The step limit was reached. {_either(tips)}"
    if status == Status.INFEASIBLE:
        tips = ["allow more pairs", "change the masses"]
        if remedies.has_penalties:
            widen = "widen those that conflict to Box(lower, upper)"
            tips = [widen, tips[0], "let mass stay behind with supervised"]
        return f"No plan meets all the constraints. {_either(tips)}"
    if status == Status.INVALID_INPUT:
        return (
            "An input is out of range, such as a NaN, a negative mass or weight, or a cost of "
            "-inf. Run the same call outside jit and vmap to have it named."
        )
    tips = ['pass precision="extended"'] * remedies.can_extend
    tips += ["use float64"] * (error is None or error.dtype != np.float64) + smoother
    tips += ["make the cost more accurate"] * remedies.has_approximate_cost
    cause = "Rounding or an approximate cost" if remedies.has_approximate_cost else "Rounding"
    lines = [f"{cause} keeps the error above the tolerance.", *([_either(tips)] if tips else [])]
    if error is None or is_traced(error) or np.isfinite(on_host(error)):
        lines.append("If the error is small enough for you, pass it as tol.")
    return " ".join(lines)


def _either(tips: list[str]) -> str:
    text = ", or ".join(filter(None, [", ".join(tips[:-1]), tips[-1]]))
    return f"{text[0].upper()}{text[1:]}."


def require(conditions: Iterable[Condition], where: str = "") -> None:
    """Raise for the first condition that is known to fail. Traced ones are left to `holds`."""
    for condition, message in conditions:
        if not is_traced(condition) and not np.all(on_host(condition)):
            raise ValueError(f"{where}: {message}" if where else message)


def holds(conditions: Iterable[Condition]) -> Bool[Array, ""]:
    failures = [largest(jnp.logical_not(x)) for x, _ in conditions if jnp.size(x)]
    return jnp.logical_not(functools.reduce(operator.or_, failures or [False]))


def finite(array: Any, name: str) -> Condition:
    return abs(array) < np.inf, f"{name} contains NaN or infinity. Make it finite."


def non_negative(array: Any, name: str) -> Condition:
    valid = (array >= 0) & (array < np.inf)
    return valid, f"{name} is negative, NaN or infinite somewhere. Make it finite and at least 0."


def positive(array: Any, name: str) -> Condition:
    valid = (array > 0) & (array < np.inf)
    return valid, f"{name} is zero, negative, NaN or infinite. Make it finite and positive."


def first_status(*cases: tuple[Any, Status], default: Any) -> Int[Array, ""]:
    """The status of the first case that holds."""
    status = jnp.asarray(int(default) if isinstance(default, int) else default, jnp.int32)
    for condition, case in reversed(cases):
        status = jnp.where(condition, np.int32(case), status)
    return status


def has_status(status: Array, *cases: Status) -> Bool[Array, "..."]:
    return functools.reduce(operator.or_, [status == int(case) for case in cases])


def worst_status(statuses: Int[Array, "..."]) -> Int[Array, ""]:
    """The status of a result that rests on several solves."""
    order = (Status.INVALID_INPUT, Status.INFEASIBLE, Status.INACCURATE, Status.MAX_STEPS)
    cases = [(has_status(statuses, case).any(), case) for case in order]
    return first_status(*cases, default=Status.CONVERGED)


def spoil(tree: T, status: Int[Array, ""]) -> T:
    """Make the results of invalid or infeasible input NaN (-1 for indices), derivatives too."""
    void = has_status(status, Status.INVALID_INPUT, Status.INFEASIBLE)

    def mark(x: Array) -> Array:
        if jnp.issubdtype(x.dtype, jnp.floating):
            return x * jnp.where(void, jnp.nan, 1).astype(x.dtype)
        return jnp.where(void, -1, x)

    return jax.tree.map(mark, tree)


def report(result: T, status: Array, error: Array, *, throw: bool, tol: Any = None) -> T:
    """Warn or raise if a solve failed, and return `result`, on which a traced error depends.

    With `tol=0` the user asked for the step limit, so reaching it is no failure.
    """
    if is_traced(status):
        return _raising(result, status, error, tol) if throw else result
    case = Status(int(on_host(status)))
    if case == Status.CONVERGED or (
        case == Status.MAX_STEPS and tol is not None and on_host(tol) == 0
    ):
        return result
    size = "" if is_traced(error) else f" with error {float(on_host(error)):.3g}"
    places = result._places() if is_eager(result) and hasattr(result, "_places") else []  # pyright: ignore[reportAttributeAccessIssue]
    message = "\n".join([f"jaxmot: {case.name}{size}. {_advice_for(result, case, error)}", *places])
    if throw:
        raise RuntimeError(message)
    warnings.warn(message, RuntimeWarning, stacklevel=_caller_depth())
    return result


def _advice_for(result: Any, status: Status, error: Array) -> str:
    return advice(status, result._remedies(), error)


def _raising(result: T, status: Array, error: Array, tol: Any) -> T:
    """The check sees one number, since it would gather any sharded array that passed through it."""
    failed = ~has_status(status, Status.CONVERGED)
    if tol is not None:
        failed &= ~(has_status(status, Status.MAX_STEPS) & (jnp.asarray(tol) == 0))
    messages = [f"jaxmot: {case.name}. {_advice_for(result, case, error)}" for case in Status]
    one = eqx.branched_error_if(jnp.ones_like(status), failed, status, messages)

    def dependent(x: Any) -> Any:
        return (
            x * one.astype(x.dtype) if is_traced(x) and not x.weak_type and x.dtype != bool else x
        )

    return jax.tree.map(dependent, result)


def warn(message: str) -> None:
    """Tell the user of input that is allowed, but probably not what they meant."""
    warnings.warn(f"jaxmot: {message}", UserWarning, stacklevel=_caller_depth())


def _caller_depth() -> int:
    """The stack level of the nearest frame outside this package."""
    package = os.path.dirname(os.path.dirname(__file__)) + os.sep
    # Equinox calls the constructors.
    package = (package, os.path.dirname(eqx.__file__) + os.sep)
    frame, depth = sys._getframe(1), 1
    while frame.f_back is not None and frame.f_code.co_filename.startswith(package):
        frame, depth = frame.f_back, depth + 1
    return depth


def without_nan(tree: Any) -> list[Condition]:
    leaves = jax.tree.leaves(eqx.filter(tree, is_floating))
    return [(x == x, "a parameter contains NaN. Remove it.") for x in leaves]
