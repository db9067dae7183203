"""The mean and the standard deviation of a cost's finite entries, without its matrix.

Each formula takes the module of its arrays first. That is NumPy for concrete inputs, so that a new
size compiles nothing.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from .._core.arrays import cast, common_dtype, is_traced, on_host
from .._core.compiled import compiled, compiled_with
from .._inputs.functions import lifted
from .._inputs.labels import unlabelled
from .base import AbstractCost, Multiple, Scalar, is_given_by_kernel, sizes_of, within
from .dense import Dense
from .fast_gauss.cost import FastGauss
from .grid.cost import Grid
from .nfft.cost import NFFT
from .per_state import PerState
from .point_cloud import PointCloud
from .points import Points
from .sparse import Sparse
from .tabulated import Tabulated

# The states that a sample takes from each node. A user's metric may be a whole network.
_STATES, _STATES_FOR_FUNCTIONS = 1024, 256
# Each row of a cost that only multiplies takes a product.
_FEWEST_ROWS = 32
# NumPy works on this many entries at a time, which stay in the cache.
_CHUNK = 2**16


class Statistics(NamedTuple):
    """Of a cost's finite entries, or with a first axis, of several costs."""

    entries: Float[Array, "*costs"]
    mean: Float[Array, "*costs"]
    deviation: Float[Array, "*costs"]


def _is_on_host(tree: Any) -> bool:
    return not any(isinstance(x, jax.Array) for x in jax.tree.leaves(tree))


def computed(formula: Callable[..., Any], *arrays: Any) -> Any:
    """`formula(numpy, *arrays)` in float64 if they are concrete, and else compiled with JAX's."""
    arrays = on_host(arrays)
    if not _is_on_host(arrays):
        dtype = common_dtype([x for x in jax.tree.leaves(arrays) if isinstance(x, jax.Array)])
        return _with_jax(formula, cast(arrays, dtype, to_host=True))
    with np.errstate(all="ignore"):  # Bad values are named by the problem's checks.
        return formula(np, *jax.tree.map(lambda x: np.asarray(x, float), arrays))


@compiled_with(0)
def _with_jax(formula: Callable[..., Any], arrays: tuple) -> Any:
    with jax.default_matmul_precision("highest"):
        return formula(jnp, *arrays)


def statistics(cost: Any) -> Statistics:
    """For an array or a cost object."""
    if not isinstance(cost, AbstractCost):
        return _of_array(cost)
    if _is(cost, Dense, Tabulated, Sparse):
        return _of_array(cost.values)  # pyright: ignore[reportAttributeAccessIssue]
    if isinstance(cost, Multiple):
        return computed(_times, statistics(cost.cost), cost.factor)
    if isinstance(cost, PerState):
        return computed(_pooled, each_statistics(cost.costs))
    if isinstance(cost, Grid) and _is(cost, Grid):
        return computed(_of_grid, cost.axes, cost.scale)
    if isinstance(cost, NFFT) and _is(cost, NFFT):
        return statistics(cost._cloud)
    if _is(cost, PointCloud, FastGauss) and (found := cost._squared_distance()) is not None:
        return computed(_of_squares, *found)
    if isinstance(cost, PointCloud) and _is(cost, PointCloud):
        return _of_array(_cloud_sample(cost, 1))
    if is_given_by_kernel(cost):
        raise ValueError(
            "A cost that is given by its kernel, such as LowRank, grows with epsilon, so epsilon "
            "cannot be relative to it. Pass a number, such as epsilon=1.0."
        )
    return _of_any(_prepared(cost))


def each_statistics(stack: Any) -> Statistics:
    """For each member of a cost or an array whose leaves are stacked on a first axis."""
    stack = on_host(stack)
    if not _is_on_host(stack):
        return jax.vmap(statistics)(stack)
    count = len(jax.tree.leaves(stack)[0])
    members = (jax.tree.map(lambda x, k=k: x[k], stack) for k in range(count))
    return joined([statistics(member) for member in members])


def joined(parts: Sequence[Statistics]) -> Statistics:
    return computed(_joined, list(parts))


def square_sample(cost: Any) -> Float[Array, "states states"]:
    """The entries among some states, for a cost from a node's states to themselves."""
    if not isinstance(cost, AbstractCost):
        cost = on_host(cost)
        return _among(cost) if _is_on_host(cost) else _traced_among(cost)
    if isinstance(cost, PointCloud) and _is(cost, PointCloud):
        return _cloud_sample(cost, 0)
    if (found := cost._squared_distance()) is not None:
        return _cloud_sample(PointCloud(*found[:2], scale=found[2]), 0)
    return square_sample(_matrix(_prepared(cost)))


def root_mean_square(xp: Any, values: Float[Array, "..."], count: Any = None) -> Scalar:
    """Of `count` values and any zeros. Squares of large costs would overflow in float32."""
    unit = _unit(xp, values)
    return unit * xp.sqrt(((values / unit) ** 2).sum() / (values.size if count is None else count))


def of_entries(xp: Any, values: Float[Array, "..."]) -> Statistics:
    allowed = xp.isfinite(values)
    entries = allowed.sum(dtype=values.dtype)
    # Measured from one of the costs, so that a large constant does not swamp the sums.
    least = xp.where(entries > 0, xp.where(allowed, values, np.inf).min(), 0)
    count, excess = xp.maximum(entries, 1), xp.where(allowed, values - least, 0)
    mean = (excess / count).sum()
    deviation = root_mean_square(xp, xp.where(allowed, excess - mean, 0), count)
    return Statistics(entries, least + mean, deviation)


def _is(cost: AbstractCost, *kinds: type[AbstractCost]) -> bool:
    """A subclass counts unless it has other entries."""
    return any(type(cost).matrix is kind.matrix for kind in kinds)


def _prepared(cost: AbstractCost) -> AbstractCost:
    return cast(lifted(unlabelled(cost)), common_dtype(cost), to_host=True)


def _unit(xp: Any, values: Array) -> Scalar:
    top = xp.abs(values).max()
    return xp.where(top > 0, top, 1)


def _joined(xp: Any, parts: list[Statistics]) -> Statistics:
    columns = zip(*parts, strict=True)
    return Statistics(*(xp.concatenate([x.reshape(-1) for x in column]) for column in columns))


def _times(xp: Any, found: Statistics, factor: Scalar) -> Statistics:
    return Statistics(found.entries, found.mean * factor, found.deviation * xp.abs(factor))


def _pooled(xp: Any, parts: Statistics) -> Statistics:
    """Of all the parts' entries together."""
    shares = parts.entries / xp.maximum(parts.entries.sum(), 1)
    first = parts.mean[shares.argmax()]
    mean = first + (shares * (parts.mean - first)).sum()
    spreads = xp.sqrt(shares) * xp.hypot(parts.deviation, parts.mean - mean)
    return Statistics(parts.entries.sum(), mean, root_mean_square(xp, spreads, 1))


def _of_array(values: Float[Array, "..."]) -> Statistics:
    values = on_host(values)
    if not _is_on_host(values):
        return computed(of_entries, values)

    def part(chunk: np.ndarray) -> tuple[float, float, float]:
        kept = chunk[np.isfinite(chunk)].astype(float)
        first = kept[0] if kept.size else 0.0
        kept -= first
        return (kept.size, first + kept.mean(), kept.std()) if kept.size else (0, 0, 0)

    flat = np.ravel(values, "K")
    with np.errstate(all="ignore"):
        parts = np.array([part(flat[k : k + _CHUNK]) for k in range(0, flat.size, _CHUNK)])
    return computed(_pooled, Statistics(*parts.T))


def _of_squares(xp: Any, x: Points, y: Points, scale: Scalar) -> Statistics:
    """Between centred points, the terms in `x`, in `y` and in both are uncorrelated."""
    (n, dimension), m = x.shape, len(y)
    x, y = x - x[:1], y - x[:1]
    unit = xp.maximum(xp.abs(x).max(), xp.abs(y).max())
    x, y = (points / xp.where(unit > 0, unit, 1) for points in (x, y))
    first, second = x.mean(0, keepdims=True), y.mean(0, keepdims=True)
    u, v, gap = x - first, y - second, first - second
    rows, columns = (u * (u + 2 * gap)).sum(1), (v * (v - 2 * gap)).sum(1)
    if (n + m) * dimension < n * m:
        mixed = xp.maximum(((u.T @ u / n) * (v.T @ v / m)).sum(), 0)
    else:
        mixed = ((u @ v.T) ** 2).mean()
    mean = rows.mean() + columns.mean() + (gap * gap).sum()
    deviation = xp.sqrt(rows.var() + columns.var() + 4 * mixed)
    return _times(
        xp, Statistics(xp.full_like(mean, float(n * m)), mean, deviation), scale * unit**2
    )


def _of_grid(xp: Any, axes: tuple[Float[Array, "side"], ...], scale: Scalar) -> Statistics:
    """The terms of the axes are independent."""
    each = _joined(xp, [_of_squares(xp, x[:, None], x[:, None], scale) for x in axes])
    return Statistics(each.entries.prod(), each.mean.sum(), root_mean_square(xp, each.deviation, 1))


@functools.lru_cache(maxsize=64)
def _states(size: int, count: int, seed: int) -> Int[np.ndarray, "count"]:
    """All states, or else some at random, since a stride could follow a pattern in their order."""
    return np.sort(np.random.default_rng(seed).choice(size, min(size, count), replace=False))


def _among(matrix: Float[Array, "n n"]) -> Float[Array, "states states"]:
    states = _states(len(matrix), _STATES, 0)
    return matrix if len(states) == len(matrix) else matrix[np.ix_(states, states)]


_traced_among = compiled(_among)


def _cloud_sample(cost: PointCloud, seed: int) -> Float[Array, "rows columns"]:
    """The rows have the seed 0. With another for the columns, the diagonal has its due share."""
    cost = on_host(cost)
    count = _STATES if cost._function is None else _STATES_FOR_FUNCTIONS
    rows, columns = _states(len(cost.x), count, 0), _states(len(cost.y), count, seed)
    if not _is_on_host(cost):
        return _between(_prepared(cost), rows, columns)
    if cost._function is None:
        return _between_on_host(cost, cost.x[rows].astype(float), cost.y[columns].astype(float))
    # Repeats bring all clouds to one size, for which the function is compiled once.
    x, y = cost.x[np.resize(rows, count)], cost.y[np.resize(columns, count)]
    found = _between(_prepared(within(cost, 0, x=x, y=y)), np.arange(count), np.arange(count))
    return (found if is_traced(found) else on_host(found))[: len(rows), : len(columns)]


@compiled
def _between(
    cost: PointCloud, rows: Int[Array, "rows"], columns: Int[Array, "columns"]
) -> Float[Array, "rows columns"]:
    return cost._between(cost.x[rows], cost.y[columns])


def _between_on_host(cost: PointCloud, x: Any, y: Any) -> Any:
    if cost._name == "cosine":
        x, y = (p / _unit_rows(p) for p in (x, y))
        values = 1 - x @ y.T
    else:
        x, y = x - x[:1], y - x[:1]
        values = np.maximum((x * x).sum(1)[:, None] + (y * y).sum(1) - 2 * x @ y.T, 0)
        values = np.sqrt(values) if cost._name == "euclidean" else values
    scaled = values * float(cost.scale)
    return scaled if cost.cutoff is None else np.where(values > float(cost.cutoff), np.inf, scaled)


def _unit_rows(points: np.ndarray) -> np.ndarray:
    norms = np.linalg.norm(points, axis=1, keepdims=True)
    return np.where(norms == 0, 1, norms)


@compiled
def _matrix(cost: AbstractCost) -> Float[Array, "..."]:
    one = jnp.ones((), common_dtype(cost))
    return cost.matrix(one).astype(one.dtype)


@compiled
def _of_any(cost: AbstractCost) -> Statistics:
    """From the matrix if the solver forms it too, and else from the rows that products give."""
    if len(cost.shapes) != 2:
        return of_entries(jnp, _matrix(cost))
    (n, m), one = sizes_of(cost), jnp.ones((), common_dtype(cost))
    if cost._form.stored_entries:
        return of_entries(
            jnp, _matrix(cost)[np.ix_(_states(n, _STATES, 0), _states(m, _STATES, 1))]
        )
    spread = jnp.asarray(cost.cost_spread(one), one.dtype)
    epsilon = jnp.where(spread > 0, spread, one)
    rows = jnp.asarray(_states(n, max(_FEWEST_ROWS, _CHUNK // m), 0), np.int32)
    return of_entries(jnp, -epsilon * cost._log_slices((rows,), 1, epsilon))
