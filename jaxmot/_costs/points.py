"""Point sets and the metrics between them."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float

from .._core.arrays import any_member, common_dtype, dot, through_host
from .._core.functions import Function
from .._core.inputs import warn_of_rounding, with_same_columns
from .._core.loop import cond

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

    def by_product() -> Matrix:
        return jnp.maximum(rows[:, None] + columns[None] - dot(2 * first, second.T), 0)

    def mended() -> Matrix:
        """A point's nearest neighbour is often itself. More close pairs take differences."""
        squares, norms = by_product(), rows[:, None] + columns[None]
        nearest = squares.argmin(1)
        is_nearest = jnp.arange(len(y), dtype=nearest.dtype)[None] == nearest[:, None]
        is_doubtful = (squares < _CLOSE * norms) & (rounding * norms > slack) & ~is_nearest
        return cond(
            any_member(is_doubtful),
            lambda: jax.checkpoint(lambda x, y: jnp.sum((x[:, None] - y[None]) ** 2, 2))(x, y),
            lambda: jnp.where(is_nearest, ((x - y[nearest]) ** 2).sum(1)[:, None], squares),
        )

    worst = lax.stop_gradient(rounding * (rows.max() + columns.max()))
    return cond(any_member(worst > slack), mended, by_product)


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
