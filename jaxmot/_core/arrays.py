"""Small operations on pytrees of arrays."""

from collections.abc import Sequence
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.core import Tracer
from jaxtyping import Array, ArrayLike, Bool, PyTree

T = TypeVar("T")


def is_traced(tree: PyTree) -> bool:
    """Whether any leaf is a tracer, whose value Python cannot read."""
    return any(isinstance(leaf, Tracer) for leaf in jax.tree.leaves(tree))


def is_floating(leaf: Any) -> bool:
    return isinstance(leaf, float) or eqx.is_inexact_array(leaf)


def common_dtype(tree: PyTree) -> np.dtype:
    """The promoted dtype of all floating leaves, and at least float32."""
    leaves = [x for x in jax.tree.leaves(tree) if eqx.is_inexact_array(x)]
    strong = {x.dtype for x in leaves if not getattr(x, "weak_type", False)}
    if not strong:
        return jax.dtypes.canonicalize_dtype(float)
    wide = any(dtype == np.float64 for dtype in strong)
    return jax.dtypes.canonicalize_dtype(np.float64 if wide else np.float32)


def cast(tree: T, dtype: np.dtype) -> T:
    """Give every floating leaf the strong type `dtype`."""

    def convert(x: Any) -> Any:
        if not is_floating(x):
            return x
        if isinstance(x, jax.Array) and x.dtype == dtype and not x.weak_type:
            return x
        x = on_host(x)
        if isinstance(x, jax.Array):
            return jax.lax.convert_element_type(x, dtype)
        return jnp.asarray(np.asarray(x, dtype))

    return jax.tree.map(convert, tree)


def on_host(tree: T) -> T:
    """View concrete leaves as NumPy arrays, so that checks on them compile nothing."""

    def view(x: Any) -> Any:
        local = isinstance(x, jax.Array) and not isinstance(x, Tracer)
        return np.asarray(x) if local and len(x.sharding.device_set) == 1 else x

    return jax.tree.map(view, tree)


def stack(trees: Sequence[T]) -> T:
    """Stack pytrees of equal structure along a new first axis."""

    def join(*leaves: Any) -> Any:
        leaves = on_host(leaves)
        if not any(isinstance(x, jax.Array) for x in leaves):
            return np.stack(leaves)
        with jax.numpy_dtype_promotion("standard"):
            return jnp.stack(leaves)

    return jax.tree.map(join, *trees)


def take(tree: T, index: Any) -> T:
    """One member of a stacked pytree."""

    def pick(x: Array) -> Array:
        return jax.lax.dynamic_index_in_dim(x, index, 0, False, allow_negative_indices=False)

    return jax.tree.map(pick, tree)


def select(condition: ArrayLike, if_true: T, if_false: T) -> T:
    """`jnp.where` with a scalar condition, on pytrees."""
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), if_true, if_false)


def like(parameter: ArrayLike, array: Array) -> Array:
    """Broadcast explicitly, which also holds where implicit rank promotion is an error."""
    return jnp.broadcast_to(parameter, array.shape)


def dot(a: Array, b: Array) -> Array:
    """A matrix product in the full precision of the dtype, on accelerators too."""
    return jnp.matmul(a, b, precision="highest")


def apply_matrix(matrix: Array, vectors: Array, transpose: bool) -> Array:
    """The matrix, or its transpose, times each row of `vectors`."""
    if len(vectors) > 1:
        return dot(vectors, matrix if transpose else matrix.T)
    # A single vector is much faster without its axis.
    return (dot(vectors[0], matrix) if transpose else dot(matrix, vectors[0]))[None]


@jax.custom_batching.custom_vmap
def any_member(flag: Bool[Array, "..."]) -> Bool[Array, ""]:
    """`any` over the array and over every enclosing `vmap`.

    The result is not batched, so `lax.cond` on it runs one branch and not both.
    """
    return jnp.any(flag)


@any_member.def_vmap
def _any_member_batched(axis_size: int, in_batched: Any, flag: Array) -> tuple[Array, bool]:
    return any_member(flag), False
