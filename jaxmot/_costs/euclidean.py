"""What the two fast summations share: points in up to three dimensions, and their settings."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from .._core.arrays import is_traced
from .._core.loop import scan
from .base import Scalar
from .points import Points, as_points

# Entries that the iteration may keep for one cost.
STORED_ENTRIES = 2**23


def as_low_dimensional(x: Any, y: Any, owner: str) -> tuple[Points, Points]:
    x, y = as_points(x, y, owner)
    if x.shape[1] > 3:
        raise ValueError(
            f"{owner} works in 1 to 3 dimensions, but the points have {x.shape[1]}. "
            "Use PointCloud, with block_size if the matrix is too large."
        )
    return x, y


def as_setting(value: Any, name: str, *, below: float = np.inf, axes: int = 1) -> np.ndarray:
    """A positive number, or one per axis, that decides the sizes of arrays."""
    if is_traced(value):
        raise ValueError(f"{name} sets the sizes of arrays and cannot be traced. Pass a number.")
    array = np.asarray(value)
    valid = array.dtype.kind in "iuf" and array.shape in ((), (axes,))
    if not (valid and ((array > 0) & (array < below)).all()):
        limit = "finite" if below == np.inf else f"below {below:g}"
        what = "one number" + (", or one per axis," if axes > 1 else "")
        raise ValueError(f"{name} must be {what} that is positive and {limit}, not {value!r}.")
    return np.broadcast_to(array.astype(float), (axes,))


def box(points: Points) -> tuple[Float[Array, "dimension"], Float[Array, "dimension"]]:
    """The centre and the widths of the bounding box, as constants."""
    points = lax.stop_gradient(points)
    low, high = points.min(0), points.max(0)
    return (low + high) / 2, high - low


def centred(x: Points, y: Points) -> tuple[Points, Points, Float[Array, "n"], Float[Array, "m"]]:
    """Both clouds moved to the origin, and what that takes from each row and column of `|x - y|^2`.

    A fast summation then needs no more range for clouds far apart than for clouds that overlap.
    """
    first, second = box(x)[0][None], box(y)[0][None]
    x, y, gap = x - first, y - second, first - second
    return x, y, jnp.sum(gap * (2 * x + gap), 1), jnp.sum(-2 * gap * y, 1)


def squared_diameter(x: Points, y: Points) -> Scalar:
    """An upper bound on `|x[i] - y[j]|^2`."""
    return jnp.sum(jnp.maximum(x.max(0) - y.min(0), y.max(0) - x.min(0)) ** 2)


def sum_chunks(
    fn: Callable[[Array, Array], Array], rows: Array, vectors: Float[Array, "batch m"], chunk: int
) -> Array:
    """`fn(rows, vectors)` for a sum over the points, one row each, `chunk` points at a time."""
    batch, count = vectors.shape
    if count <= chunk:
        return fn(rows, vectors)
    chunks = -(-count // chunk)
    padding = (0, -count % chunks)
    rows = jnp.pad(rows, [padding, (0, 0)]).reshape(chunks, -1, rows.shape[1])
    parts = jnp.pad(vectors, [(0, 0), padding]).reshape(batch, chunks, -1).swapaxes(0, 1)
    zero = jnp.zeros_like(jax.eval_shape(fn, rows[0], parts[0]))
    return scan(lambda total, part: (total + fn(*part), None), zero, (rows, parts))[0]
