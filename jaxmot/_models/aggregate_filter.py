"""Inference on a hidden Markov population of which only counts are seen."""

import math
from typing import Any, Unpack

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._core.arrays import is_traced, on_host
from .._core.compiled import compiled
from .._core.logdomain import safe_log
from .._core.status import require
from .._costs.base import AbstractCost
from .._inputs.arrays import as_array, in_order_of
from .._inputs.labels import axes_of, labelled
from .._inputs.uniform import is_uniform
from .._penalties.base import AbstractPenalty
from .._penalties.closed_form import Fixed
from .._problem.alignment import LabelledCosts
from .._problem.layout import rows
from .._problem.problem import Problem
from .._solve.solve import SolveOptions, solve
from .inputs import each_cost, each_measure, is_penalty, listed
from .population import Population, points_of
from .result import solve_options

# Enough for probabilities that were printed with a few digits, and not for a transposed matrix.
_SUM_SLACK = 0.02


def aggregate_filter(
    initial: Any,
    transition: Any,
    emission: Any,
    counts: Any,
    *,
    observed: Any = None,
    **options: Unpack[SolveOptions],
) -> Population:
    """The likeliest movement of many individuals of one hidden Markov model, given only counts.

    This minimises `sum M (log(M / P) - 1)` over the masses `M` of all paths and observations that
    have the given counts, where `P` is the model's probability. Each time draws on all counts,
    later ones too. With one individual this is the forward-backward algorithm, and
    `-1 - objective` is the log-likelihood.

    Args:
        initial: The probabilities `(n,)` of the first state. `None` prefers no state, and a
            penalty such as `Fixed(numbers)` states what is known of the first counts of states.
        transition: `P(next state | state)` as `(n, n)` or `(times - 1, n, n)`, with rows that sum
            to 1. A cost object stands for `exp(-cost)`.
        emission: `P(symbol | state)` as `(n, m)` or `(times, n, m)`, or a cost object. `None` means
            that the states themselves are counted.
        counts: An array `(times, m)` whose rows have one total. Or a list with, for each time, an
            array, `None` for no observation, or a penalty such as `KL` for inexact counts.
        observed: Booleans `(times,)`, known under `jit`. Where false, the counts are ignored.
        **options: The solver and keywords of `solve`.

    Returns:
        A result with `density`, `flow()`, `velocity()` and `paths()`. In its `solution`, the
        symbol at time `t` is the node `f"symbol {t}"`.

    ```python
    import jaxmot as jm

    transition, emission = [[0.9, 0.1], [0.2, 0.8]], [[0.8, 0.2], [0.1, 0.9]]
    result = jm.aggregate_filter([0.5, 0.5], transition, emission, [[70, 30], None, [40, 60]])
    moved = result.coupling(0)
    ```
    """
    seen = _observations(counts, observed)
    times = len(seen)
    transition = _as_cost(transition, "transition", (2, 3))
    steps = each_cost(transition, times - 1, "transition")
    costs: dict[Any, Any] = {(t, t + 1): step for t, step in enumerate(steps)}
    penalties: dict[Any, list[Any]] = {}
    if emission is not None:
        channels = each_cost(_as_cost(emission, "emission", (2, 3)), times, "emission")
        costs |= {(t, f"symbol {t}"): channels[t] for t in range(times) if seen[t]}
    for t, found in enumerate(seen):
        penalties[t if emission is None or not found else f"symbol {t}"] = found
    if is_uniform(initial, "initial"):
        is_object = isinstance(transition, AbstractCost)
        shape = transition.shapes[0] if is_object else transition.shape[-2:-1]
        with jax.ensure_compile_time_eval():
            costs[0] = jnp.full(shape, math.log(math.prod(shape)))
    elif is_penalty(initial):
        penalties[0] = [*penalties.get(0, []), *listed(initial)]
    elif initial is not None:
        costs[0] = _as_cost(in_order_of(transition, initial, "initial"), "initial", None)
    # The states have the order of the transition's rows at all times.
    known = dict.fromkeys(range(times), (axes_of(transition) or (None,))[0])
    solution = solve(Problem(LabelledCosts(costs, known), penalties, 1), **solve_options(options))
    return Population(solution, points_of(transition), times)


def _observations(counts: Any, observed: Any) -> list[list[Any]]:
    """The penalties at each time, of which an unobserved one has none."""
    if observed is None:
        return [listed(found) for found in each_measure(counts, "counts")]
    given = counts
    if not isinstance(counts, list | tuple | AbstractPenalty):
        counts = as_array(counts, "counts")
    found = each_measure(counts, "counts")
    mask = None if is_traced(observed) else np.asarray(observed)
    if mask is None or mask.dtype != bool or mask.shape != (len(found),):
        raise ValueError(
            f"observed must hold one boolean for each of the {len(found)} times, and be known "
            "under jit, since it decides the graph."
        )
    if isinstance(counts, jax.Array):
        # Rows that are ignored may hold NaN, so they stay out of the problem altogether.
        with jax.ensure_compile_time_eval():
            kept = iter(rows(Fixed(labelled(counts[mask], given))))
        return [[next(kept)] if flag else [] for flag in mask]
    return [listed(x) if flag else [] for x, flag in zip(found, mask, strict=True)]


def _as_cost(probabilities: Any, name: str, ranks: tuple[int, ...] | None) -> Any:
    """`-log` of conditional probabilities, or of one distribution if there are no `ranks`."""
    if isinstance(probabilities, AbstractCost):
        return probabilities
    array = as_array(probabilities, name)
    if not array.ndim or (ranks is not None and array.ndim not in ranks):
        raise ValueError(
            f"{name} has shape {array.shape}. Pass one probability for each state"
            + (" and outcome, as a matrix or one matrix per time." if ranks else ".")
        )
    values = on_host(array)
    totals = values.sum(-1 if ranks else None)
    valid = (values >= 0).all() & (abs(totals - 1) <= _SUM_SLACK).all()
    what = f"Each row of {name}" if ranks else name
    require([(valid, f"{what} must hold probabilities that sum to 1. Normalise or transpose it.")])
    with jax.ensure_compile_time_eval():
        return labelled(_surprise(array, valid), probabilities)


@compiled
def _surprise(probabilities: Array, valid: Any) -> Array:
    return jnp.where(valid, -safe_log(probabilities), jnp.nan)
