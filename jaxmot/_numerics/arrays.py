"""Conversion of user input to arrays, and small operations on pytrees of arrays."""

from collections.abc import Sequence
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.core import Tracer
from jax.sharding import Mesh, NamedSharding
from jaxtyping import Array, ArrayLike, Bool, PyTree

T = TypeVar("T")


def is_traced(tree: PyTree) -> bool:
    """Whether any leaf is a tracer, whose value Python cannot read."""
    return any(isinstance(leaf, Tracer) for leaf in jax.tree.leaves(tree))


def is_floating(leaf: Any) -> bool:
    return isinstance(leaf, float) or eqx.is_inexact_array(leaf)


def as_array(value: Any, name: str = "an array argument") -> Array:
    """A floating JAX array from a JAX, NumPy or pandas object, a list or a number.

    Integers become weakly typed floats, so that they follow the dtype of the other inputs.
    Concrete input stays concrete inside `jit`, so that its values can still be checked.
    """
    if isinstance(value, jax.Array):
        value = _freely_sharded(value, name)
        if jnp.issubdtype(value.dtype, jnp.floating):
            return value
    with jax.ensure_compile_time_eval(), jax.numpy_dtype_promotion("standard"):
        try:
            if not (isinstance(value, int | float) or is_traced(value)):
                if np.ma.is_masked(value):
                    raise ValueError("it has masked entries; fill them first")
                value = np.asarray(value)
                if value.dtype.kind in "iub":
                    return _weak_floats(value)
                if value.dtype == object:
                    value = value.astype(float)
            array = jnp.array(float(value) if isinstance(value, int) else value)
        except (TypeError, ValueError) as error:
            raise ValueError(
                f"{name} must be a rectangular array of real numbers, "
                f"but got {type(value).__name__}: {error}"
            ) from None
        if jnp.issubdtype(array.dtype, jnp.complexfloating):
            raise ValueError(f"{name} is complex. Pass real numbers.")
        return array if jnp.issubdtype(array.dtype, jnp.floating) else array * 1.0


def _freely_sharded(array: Array, name: str) -> Array:
    """The compiler chooses how a solve is sharded, which explicit mesh axes do not allow."""
    sharding = jax.typeof(array).sharding
    if all(axis is None for axis in sharding.spec):
        return array
    if isinstance(array, Tracer):
        raise ValueError(
            f"{name} is sharded over an explicit mesh axis. Make the mesh with "
            "axis_types=(jax.sharding.AxisType.Auto, ...), or wrap the call in auto_axes."
        )
    assert isinstance(array.sharding, NamedSharding)
    mesh: Any = array.sharding.mesh
    return jax.device_put(array, NamedSharding(Mesh(mesh.devices, mesh.axis_names), sharding.spec))


def _weak_floats(integers: np.ndarray) -> Array:
    if np.abs(integers.astype(float)).max(initial=0) < 2**31:
        return jnp.asarray(integers.astype(np.int32)) * 1.0
    return jnp.asarray(integers.astype(float))  # would wrap around in int32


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
