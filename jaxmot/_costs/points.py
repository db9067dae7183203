"""Point sets and the metrics between them."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from .._core.arrays import any_member, common_dtype, dot, through_host
from .._core.loop import cond, scan
from .._core.paired import halves, power_below
from .._inputs.arrays import warn_of_rounding, with_same_columns
from .._inputs.functions import Function

Points = Float[Array, "count dimension"]
Matrix = Float[Array, "n m"]
METRICS = ("sqeuclidean", "euclidean", "cosine")

# Up to this dimension, differences are as fast as a matrix product.
_LOW = 8
# A product loses more digits than differences where a square is below this share of the norms.
_CLOSE = 1 / 16


def as_points(x: Any, y: Any, owner: str) -> tuple[Points, Points]:
    """Two point sets of one dimension. A vector is a set of points on a line."""
    given = x, y
    x, y = with_same_columns(x, y, f"a point set of {owner}")
    x, y = (_as_column(points) if points.ndim == 1 else points for points in (x, y))
    if x.ndim != 2 or y.ndim != 2 or x.shape[1] != y.shape[1] or 0 in x.shape + y.shape:
        raise ValueError(
            f"{owner} got points of shapes {x.shape} and {y.shape}. "
            "Pass non-empty arrays (n, d) and (m, d)."
        )
    warn_of_rounding(given, common_dtype((x, y)), owner, axis=0)
    return x, y


def _as_column(points: Array) -> Points:
    if points.weak_type:
        with jax.ensure_compile_time_eval():
            return points[:, None]
    return through_host(lambda x: x[:, None], points)


def as_metric(metric: Callable[[Array, Array], Array], x: Points, y: Points) -> Function:
    """A user's function of two points, with the parameters that it closes over as leaves."""
    function = Function.of(metric)
    point = jax.ShapeDtypeStruct(x.shape[1:], common_dtype((x, y, function)))
    function = function.snapshot(point, point)
    shape = jax.eval_shape(lambda a, b: function(a, b), point, point).shape
    if shape != ():
        raise ValueError(
            f"The metric returns shape {shape}. It must take two points and return one number."
        )
    return function


def squared_distances(x: Points, y: Points, slack: ArrayLike = 0.0) -> Matrix:
    """Each as accurate as a sum of squared differences, or else to within `slack`."""
    if x.shape[1] <= _LOW:
        total = (x[:, None, 0] - y[None, :, 0]) ** 2
        for k in range(1, x.shape[1]):
            total += (x[:, None, k] - y[None, :, k]) ** 2
        return total

    centre = lax.stop_gradient(x.mean(0, keepdims=True) + y.mean(0, keepdims=True)) / 2
    first, second = x - centre, y - centre
    rows, columns = (first * first).sum(1), (second * second).sum(1)
    rounding = 2 * float(np.finfo(rows.dtype).eps)

    # Outside the branches, the solver and the results share this product under `jit`.
    squares = jnp.maximum(rows[:, None] + columns[None] - dot(2 * first, second.T), 0)

    def mended() -> Matrix:
        """A point's nearest neighbour is often itself. More close pairs take differences."""
        norms, numbers = rows[:, None] + columns[None], np.arange(len(y), dtype=np.int32)[None]
        # Two plain reductions are faster than argmin.
        least = lax.stop_gradient(squares).min(1, keepdims=True)
        nearest = jnp.where(squares == least, numbers, len(y) - 1).min(1)
        is_nearest = numbers == nearest[:, None]
        is_doubtful = (squares < _CLOSE * norms) & (rounding * norms > slack) & ~is_nearest
        return cond(
            any_member(is_doubtful),
            lambda: jax.checkpoint(lambda x, y: jnp.sum((x[:, None] - y[None]) ** 2, 2))(x, y),
            lambda: jnp.where(is_nearest, ((x - y[nearest]) ** 2).sum(1)[:, None], squares),
        )

    worst = lax.stop_gradient(rounding * (rows.max() + columns.max()))
    return cond(any_member(worst > slack), mended, lambda: squares)


def rough_squares(x: Points, y: Points) -> Matrix:
    """Squared distances that only have to tell near from far."""
    if x.shape[1] <= _LOW:
        return squared_distances(x, y)
    return (x * x).sum(1)[:, None] + (y * y).sum(1)[None] - dot(2 * x, y.T)


def farthest_indices(points: Points, allowed: Bool[Array, "n"], count: int) -> Int[Array, "count"]:
    """Some of the allowed points, each the farthest from those before."""
    columns, numbers = points.T, jnp.arange(len(points), dtype=np.int32)

    def pick(nearest: Array, _: None) -> tuple[Array, Array]:
        # Two plain reductions are faster than argmax.
        index = jnp.where(nearest == nearest.max(), numbers, len(points) - 1).min()
        squares = (
            functools.reduce(jnp.add, [(x - x[index]) ** 2 for x in columns])
            if len(columns) <= _LOW
            else ((points - points[index][None]) ** 2).sum(1)
        )
        return jnp.minimum(nearest, squares), index

    return scan(pick, jnp.where(allowed, jnp.inf, -1).astype(points.dtype), length=count)[1]


def squares_in_parts(x: Points, y: Points) -> tuple[Matrix, Matrix]:
    """The exact squared distances between the nearest points of a lattice, and the small rest."""
    both, dimension = lax.stop_gradient(jnp.concatenate([x, y])), x.shape[1]
    low, high = both.min(0, keepdims=True), both.max(0, keepdims=True)
    digits = (np.finfo(both.dtype).nmant - 2 - (dimension - 1).bit_length()) // 2
    extent = (high - low).max()
    unit = power_below(jnp.where(extent > 0, extent, 0.5)) * 2.0**-digits
    centre = jnp.round((low + high) / (2 * unit)) * unit
    nearest = [jnp.round(lax.stop_gradient(points) / unit) * unit for points in (x, y)]
    u, v, x, y = x - nearest[0], y - nearest[1], nearest[0] - centre, nearest[1] - centre
    if dimension <= _LOW:
        gaps = [
            (x[:, None, k] - y[None, :, k], u[:, None, k] - v[None, :, k]) for k in range(dimension)
        ]
        rest = functools.reduce(jnp.add, [fine * (2 * gap + fine) for gap, fine in gaps])
    else:
        rows, columns = (u * (2 * x + u)).sum(1), (v * (2 * y + v)).sum(1)
        rest = rows[:, None] + columns[None] - 2 * (dot(x, v.T) + dot(u, (y + v).T))
    return rough_squares(x, y), rest


def roots_in_parts(high: Matrix, low: Matrix) -> tuple[Matrix, Matrix]:
    root = _root(jnp.maximum(high + low, 0))
    lead = halves(root)[0]
    return lead, jnp.where(
        root > 0, (high - lead * lead + low) / jnp.where(root > 0, root + lead, 1), 0
    )


def _root(squares: Array) -> Array:
    """The square root, with the subgradient 0 at 0."""
    return jnp.where(squares == 0, 0, jnp.sqrt(jnp.where(squares == 0, 1, squares)))


def _directions(points: Points) -> Points:
    squares = jnp.sum(points**2, 1, keepdims=True)
    return points / jnp.sqrt(jnp.where(squares == 0, 1, squares))


def pairwise(metric: str | Function, x: Points, y: Points, slack: ArrayLike = 0.0) -> Matrix:
    """`slack` is an absolute error that does no harm."""
    if isinstance(metric, Function):
        return jax.vmap(lambda a: jax.vmap(lambda b: metric(a, b))(y))(x).astype(x.dtype)
    if metric == "cosine":
        return 1 - dot(_directions(x), _directions(y).T)
    # The root magnifies the error of a small square, and its derivative even more.
    return (
        _root(squared_distances(x, y)) if metric == "euclidean" else squared_distances(x, y, slack)
    )
