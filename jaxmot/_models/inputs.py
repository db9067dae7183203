"""How models read counts, and measures and costs that come one for all, stacked, or in a list."""

import math
from typing import Any

import jax
import numpy as np
from jaxtyping import Array

from .._core.arrays import cast, common_dtype, is_traced, on_device, on_host
from .._core.status import warn
from .._costs.base import AbstractCost, sizes_of
from .._inputs.arrays import as_array, as_cost_array, is_zero
from .._inputs.functions import reread
from .._inputs.labels import axes_of, labelled
from .._inputs.uniform import is_uniform
from .._penalties.base import AbstractPenalty
from .._penalties.closed_form import Fixed
from .._problem.layout import Row, rows

# A cost object with more states is not formed as a matrix only to be checked.
_CHECKED_STATES = 2048


def is_penalty(value: Any) -> bool:
    return all(isinstance(x, AbstractPenalty) for x in listed(value) or [value])


def as_penalty(measure: Any) -> Any:
    """An array or "uniform" is a fixed marginal, and None a free one. Penalties stay as such."""
    if measure is None:
        return []
    if is_uniform(measure, "A measure"):
        return Fixed(measure)
    if any(isinstance(x, AbstractPenalty) for x in listed(measure)) and not is_penalty(measure):
        measure = [as_penalty(x) if isinstance(x, str) else x for x in measure]
    return measure if is_penalty(measure) else Fixed(measure)


def each_measure(measures: Any, name: str) -> list[Any]:
    """The penalties on each node, from a stacked array or a list."""
    if isinstance(measures, list | tuple):
        result = [as_penalty(measure) for measure in measures]
        # A list of numbers alone is one measure, given in place of several.
        pairs = zip(measures, result, strict=True)
        if not all(
            isinstance(new, Fixed) and not isinstance(old, Fixed | str) and not new.target.ndim
            for old, new in pairs
        ):
            return result
    elif is_uniform(measures, name):
        raise ValueError(f'{name} does not say how many there are. Pass ["uniform"] * count.')
    elif not isinstance(measures, AbstractPenalty):
        stacked = as_array(measures, name)
        if stacked.ndim >= 2 and len(stacked):
            return rows(Fixed(labelled(stacked, measures)))
    raise ValueError(
        f"{name} must hold at least one measure: an array with one row per measure, or a list of "
        "arrays and penalties."
    )


def each_cost(cost: Any, count: int, name: str = "cost") -> list[Any]:
    """One pairwise cost for each of `count` edges: one for all, a stacked array, or a list."""
    if isinstance(cost, AbstractCost):
        return [reread(cost)] * count
    if isinstance(cost, list | tuple) and any(map(is_pairwise, cost)):
        result = list(cost)
    else:
        array = as_cost_array(cost, name)
        result = rows(array) if array.ndim == 3 else [labelled(array, cost)] * count
    if len(result) != count:
        raise ValueError(
            f"{name} has {len(result)} members for {count} edges. Give one, or {count}."
        )
    return result


def as_weights(weights: Any, count: int, owner: str) -> Array | None:
    if weights is None:
        return None
    array = as_array(weights, "weights")
    if array.shape != (count,):
        raise ValueError(f"weights has shape {array.shape}. Give one per {owner}: {count} numbers.")
    return array


def self_costs(cost: Any, keyword: str, same: str) -> tuple[Any, Any]:
    """The cost within each of the two nodes. Without points, both must have the same states.

    `same` is the value of `keyword` with which a user says so.
    """
    if isinstance(cost, AbstractCost):
        if (found := cost.self_costs()) is not None:
            return found
        sizes = sizes_of(cost)
    else:
        sizes = cost.stack.shape[1:] if isinstance(cost, Row) else as_cost_array(cost, "cost").shape
    if sizes[: len(sizes) // 2] != sizes[len(sizes) // 2 :]:
        raise ValueError(
            f"A cost of shape {sizes} does not tell the cost within a measure. Pass {keyword}, or "
            "use a cost on points, such as PointCloud."
        )
    if doubt := _doubt(cost, math.isqrt(math.prod(sizes))):
        warn(
            f"The cost is taken to join a set of states with itself, but {doubt}. If it does, pass "
            f"{keyword}={same}. Otherwise pass the true {keyword}, or use a cost on points, such "
            "as PointCloud."
        )
    return cost, cost


def _doubt(cost: Any, size: int) -> str | None:
    """Why a square cost may join two different sets of states."""
    axes = axes_of(cost) or ()
    names = [set(x.labels) for x in axes if x is not None and x.is_named]
    if len(names) == 2 and names[0] == names[1]:
        return None
    if isinstance(cost, Row):
        cost = on_host(cost.stack)[cost.index]
    cost = cost if isinstance(cost, AbstractCost) else as_array(cost, "cost")
    if isinstance(cost, AbstractCost) and not is_traced(cost):
        if size > _CHECKED_STATES:
            return "it is too large to check that"
        dtype = common_dtype(cost)
        with jax.ensure_compile_time_eval():
            cost = cast(cost, dtype).matrix(on_device(np.ones((), dtype)))
    if is_traced(cost):
        return "that cannot be checked under jit, vmap or grad"
    matrix = np.asarray(on_host(cost), float).reshape(size, size)
    slack = 1e-4 * np.abs(matrix[np.isfinite(matrix)]).max(initial=0)
    stays = np.diagonal(matrix)
    if (matrix + slack < (stays[:, None] + stays) / 2).any() or not np.allclose(
        matrix, matrix.T, 0, slack
    ):
        return "it is not symmetric, or moving costs less than staying in place"
    return None


def require_entropy(epsilon: Any, name: str, remedy: str) -> None:
    if is_zero(epsilon):
        raise ValueError(f"{name} needs a positive epsilon. {remedy}")


def is_pairwise(cost: Any) -> bool:
    if isinstance(cost, list | tuple):
        return bool(cost) and (
            isinstance(cost[0], list | tuple) or getattr(cost[0], "ndim", 0) == 1
        )
    return isinstance(cost, AbstractCost) or getattr(cost, "ndim", 0) >= 2


def is_whole(array: np.ndarray) -> bool:
    """Whether these are integers, or floats such as `np.ceil` gives."""
    kind = array.dtype.kind
    return kind in "iu" or (
        kind == "f" and bool((np.isfinite(array) & (array == array.round())).all())
    )


def as_count(value: Any, name: str, *, least: int) -> int:
    if is_traced(value) or np.ndim(value) or not is_whole(np.asarray(value)) or int(value) < least:
        raise ValueError(
            f"{name} must be an integer of at least {least} that is known under jit, not {value!r}."
        )
    return int(value)


def listed(value: Any) -> list[Any]:
    return list(value) if isinstance(value, list | tuple) else [value]
