"""One target for each source state, read from the logarithm of their coupling.

That logarithm is minus the cost over epsilon, up to a term for each row and each column. So its
heaviest matching is the cheapest assignment at any epsilon, and the rows' peaks nearly are one.
"""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._core.arrays import cast, device_of, on_host, take, through_host
from .._core.compiled import compiled
from .._core.loop import while_loop
from .._costs.base import Scalar
from .._graph.junction_tree import Scope
from .._problem.layout import member
from .._problem.problem import Problem, layout_of, penalty_stores

# Given masses are equal if they differ by this share, which covers their rounding in float32.
_ROUNDING = 1e-5
# Masses that were solved for may be off by a few times the error, if that is small at all.
_ERRORS, _LARGEST_ERROR = 4, 1e-2
# Sums of this along any path stay finite in float32.
_DEAREST = 1e30


def assignment(
    problem: Problem, logs: Any, error: Scalar, source: Scope, target: Scope
) -> Int[Array, "*source"]:
    """From the logarithm of the marginal on `(*source, *target)`, and the solution's error."""
    layout, device, logs = layout_of(problem), device_of((problem, logs)), on_host(logs)
    logs = logs.reshape(math.prod(layout.shape(source)), -1)
    masses = [_fixed_masses(problem, scope) for scope in (source, target)]
    if isinstance(logs, np.ndarray):
        # States without mass take no part, so a few sizes of compiled code serve all.
        logs = np.pad(logs, [(0, _spare(n)) for n in logs.shape], constant_values=-np.inf)
        masses = [x if x is None else np.pad(x, (0, _spare(len(x)))) for x in masses]
    found = _assign(logs, *cast(masses, logs.dtype, to_host=True), error)
    shape = layout.shape(source)
    return through_host(lambda x: x[: math.prod(shape)].reshape(shape), found, device)


def _spare(size: int) -> int:
    """The states up to the next of 16, 32, 48, 64, 96, 128, 192, ..."""
    return -size % max(16, 2 ** (size.bit_length() - 2))


def _fixed_masses(problem: Problem, scope: Scope) -> Any:
    """These tell equal masses from unequal ones however far the solve got."""
    for entry in layout_of(problem).penalties:
        if entry.scope == scope and (store := penalty_stores(problem)[entry.store]).is_fixed:
            target = member(on_host(store), entry.row).bounds()[0]
            xp: Any = np if isinstance(target, np.ndarray | np.generic) else jnp
            return xp.broadcast_to(target, layout_of(problem).shape(scope)).ravel()
    return None


@compiled
def _assign(
    logs: Float[Array, "n m"],
    first: Float[Array, "n"] | None,
    second: Float[Array, "m"] | None,
    error: Scalar,
) -> Int[Array, "n"]:
    # A void solution's NaN counts as forbidden too.
    allowed = jnp.isfinite(logs)
    logs = jnp.where(allowed, logs, -jnp.inf)
    rows, columns, peaks = allowed.any(1), allowed.any(0), logs.max(1, keepdims=True)

    def is_even(masses: Array | None, present: Array, axis: int) -> Bool[Array, ""]:
        if masses is not None:
            return jnp.where(present, masses, jnp.inf).min() >= (1 - _ROUNDING) * masses.max()
        masses = jnp.exp(logs - peaks.max()).sum(axis)
        gaps = jnp.abs(masses / masses.sum() - 1 / present.sum(dtype=logs.dtype))
        slack = _ROUNDING + _ERRORS * jnp.minimum(error, _LARGEST_ERROR).astype(logs.dtype)
        return jnp.where(present, gaps, 0).sum() <= slack

    is_square = rows.sum() == columns.sum()
    pairs_off = is_square & is_even(first, rows, 1) & is_even(second, columns, 0)
    costs = jnp.where(allowed, peaks - logs, 0)
    # A forbidden pair is dearer than any matching without one.
    costs = jnp.where(allowed, costs, jnp.minimum((costs.max() + 1) * len(logs), _DEAREST))
    best = logs.argmax(1).astype(np.int32)
    found = jnp.where(pairs_off, _cheapest(costs, best, rows & pairs_off, columns), best)
    return jnp.where(rows & jnp.take_along_axis(allowed, found[:, None], 1)[:, 0], found, -1)


class _Matching(NamedTuple):
    """Each matched row has a column for which its cost less the price is least. -1 is none."""

    column_of: Int[Array, "n"]
    row_of: Int[Array, "m"]
    prices: Float[Array, "m"]


class _Search(NamedTuple):
    """Dijkstra's search from one row, which has just come to `column`."""

    distances: Float[Array, "m"]
    reached_from: Int[Array, "m"]
    is_open: Bool[Array, "m"]
    column: Int[Array, ""]


def _cheapest(
    costs: Float[Array, "n m"],
    best: Int[Array, "n"],
    rows: Bool[Array, "n"],
    columns: Bool[Array, "m"],
) -> Int[Array, "n"]:
    """Match some rows with as many columns. A row's costs are 0 at `best`, and nowhere less."""
    (n, m), numbers = costs.shape, jnp.arange(len(costs), dtype=np.int32)
    # Of the rows that want one column, the last gets it.
    row_of = jnp.full(m, -1, np.int32).at[best].max(jnp.where(rows, numbers, -1))
    column_of = jnp.where(row_of[best] == numbers, best, -1)

    def waiting(matching: _Matching) -> Int[Array, ""]:
        return jnp.where(rows & (matching.column_of < 0), numbers, n).min()

    def add(matching: _Matching) -> _Matching:
        return _augmented(matching, _search(matching, costs, waiting(matching), columns))

    start = _Matching(column_of, row_of, jnp.zeros(m, costs.dtype))
    return while_loop(lambda matching: waiting(matching) < n, add, start).column_of


def _search(
    matching: _Matching, costs: Float[Array, "n m"], row: Int[Array, ""], columns: Bool[Array, "m"]
) -> _Search:
    """The shortest way to a free column, on which each row gives up its column for another."""
    m = len(columns)
    numbers = jnp.arange(m, dtype=np.int32)
    # Among ties a free column comes first, since it ends the search.
    ranks = jnp.where(matching.row_of < 0, numbers, numbers + m)

    def nearest(distances: Array, is_open: Array) -> Int[Array, ""]:
        distances = jnp.where(is_open, distances, jnp.inf)
        rank = jnp.where(distances == distances.min(), ranks, 2 * m).min()
        return jnp.where(rank < m, rank, rank - m)

    def step(search: _Search) -> _Search:
        owner = take(matching.row_of, search.column)
        reduced = take(costs, owner) - matching.prices
        onward = take(search.distances, search.column) + (reduced - take(reduced, search.column))
        is_open = search.is_open & (numbers != search.column)
        is_shorter = is_open & (onward < search.distances)
        distances = jnp.where(is_shorter, onward, search.distances)
        reached_from = jnp.where(is_shorter, owner, search.reached_from)
        return _Search(distances, reached_from, is_open, nearest(distances, is_open))

    # Under `vmap` a member that has finished still comes here, with no row and no free column.
    is_needed, distances = row < len(costs), take(costs, row) - matching.prices
    start = _Search(distances, jnp.full(m, row), columns, nearest(distances, columns))
    found = while_loop(lambda s: is_needed & (take(matching.row_of, s.column) >= 0), step, start)
    return found._replace(column=jnp.where(is_needed, found.column, -1))


def _augmented(matching: _Matching, search: _Search) -> _Matching:
    """Move each row on the way that was found, and lower the prices that the search passed."""

    def move(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        column_of, row_of, column = state
        row = take(search.reached_from, column)
        return column_of.at[row].set(column), row_of.at[column].set(row), take(column_of, row)

    start = matching.column_of, matching.row_of, search.column
    column_of, row_of, _ = while_loop(lambda state: state[2] >= 0, move, start)
    lead = search.distances - take(search.distances, search.column)
    is_passed = ~search.is_open & (matching.row_of >= 0)
    return _Matching(column_of, row_of, matching.prices + jnp.where(is_passed, lead, 0))
