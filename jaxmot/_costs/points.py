"""Point sets and the metrics between them."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._core.arrays import common_dtype, dot, through_host
from .._core.functions import Function
from .._core.inputs import warn_of_rounding, with_same_columns

Points = Float[Array, "count dimension"]
METRICS = ("sqeuclidean", "euclidean", "cosine")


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


def squared_distances(x: Points, y: Points) -> Float[Array, "n m"]:
    # Differences, and not |x|^2 + |y|^2 - 2 x.y, which cancels for points that lie close together.
    if x.shape[1] > 8:
        difference = jax.checkpoint(lambda x, y: jnp.sum((x[:, None] - y[None]) ** 2, 2))
        return difference(x, y)
    total = (x[:, None, 0] - y[None, :, 0]) ** 2
    for k in range(1, x.shape[1]):
        total += (x[:, None, k] - y[None, :, k]) ** 2
    return total


def _root(squares: Array) -> Array:
    """The square root, with the subgradient 0 at 0."""
    return jnp.where(squares == 0, 0, jnp.sqrt(jnp.where(squares == 0, 1, squares)))


def _directions(points: Points) -> Points:
    squares = jnp.sum(points**2, 1, keepdims=True)
    return points / jnp.sqrt(jnp.where(squares == 0, 1, squares))


def pairwise(metric: str | Function, x: Points, y: Points) -> Float[Array, "n m"]:
    if isinstance(metric, Function):
        return jax.vmap(lambda a: jax.vmap(lambda b: metric(a, b))(y))(x).astype(x.dtype)
    if metric == "cosine":
        return 1 - dot(_directions(x), _directions(y).T)
    squares = squared_distances(x, y)
    return _root(squares) if metric == "euclidean" else squares
