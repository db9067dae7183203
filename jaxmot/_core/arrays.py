"""Small operations on pytrees of arrays."""

import functools
import operator
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.core import Tracer, eval_context
from jax.extend.core import get_opaque_trace_state
from jaxtyping import Array, ArrayLike, Bool, PyTree

T = TypeVar("T")

# Up to this many entries, a copy from an accelerator takes less time than compiling there.
_WORTH_COPYING = 2**18


def is_traced(tree: PyTree) -> bool:
    """Whether any leaf is a tracer, whose value Python cannot read."""
    return any(isinstance(leaf, Tracer) for leaf in jax.tree.leaves(tree))


with eval_context():
    _NO_TRACE = get_opaque_trace_state()


def trace_state() -> Any:
    """The present trace, or None while JAX passes from one to another, where it may flatten."""
    try:
        return get_opaque_trace_state()
    except (AssertionError, AttributeError):
        return None


def is_eager(tree: PyTree = None) -> bool:
    """Whether no transformation is under way, so that Python can read what it computes."""
    return trace_state() == _NO_TRACE and not is_traced(tree)


def frozen(tree: T) -> T:
    """The tree without derivatives. Concrete leaves stay as they are."""
    return jax.tree.map(lambda x: jax.lax.stop_gradient(x) if isinstance(x, Tracer) else x, tree)


def constant(value: Any, dtype: Any) -> Any:
    """A NumPy scalar in place of a JAX one, which takes no operation to trace or to compile."""
    return np.array(value, dtype)


def is_floating(leaf: Any) -> bool:
    # NumPy does not count bfloat16 as floating.
    return isinstance(leaf, float) or (eqx.is_array(leaf) and _is_inexact(leaf.dtype))


@functools.cache
def _is_inexact(dtype: Any) -> bool:
    return jnp.issubdtype(dtype, jnp.inexact)


def common_dtype(tree: PyTree) -> np.dtype:
    """The promoted dtype of all floating leaves, and at least float32."""
    leaves = [x for x in jax.tree.leaves(tree) if is_floating(x) and type(x) is not float]
    strong = {x.dtype for x in leaves if not getattr(x, "weak_type", False)}
    if not strong:
        return jax.dtypes.canonicalize_dtype(float)
    wide = any(dtype == np.float64 for dtype in strong)
    return jax.dtypes.canonicalize_dtype(np.float64 if wide else np.float32)


def on_device(array: Any, device: Any = None) -> Array:
    """A concrete JAX array, also inside a trace. Unlike `jnp.asarray`, this compiles nothing."""
    with eval_context():
        return jax.device_put(array, device)


def cast(tree: T, dtype: np.dtype, *, to_host: bool = False) -> T:
    """Give every floating leaf the strong type `dtype`. `to_host` allows NumPy arrays."""

    def convert(x: Any) -> Any:
        if not is_floating(x):
            return x
        if isinstance(x, jax.Array) and x.dtype == dtype and not x.weak_type:
            return x
        x = on_host(x) if isinstance(x, jax.Array) else x
        if isinstance(x, jax.Array):
            return jax.lax.convert_element_type(x, dtype)
        return np.asarray(x, dtype) if to_host else on_device(np.asarray(x, dtype))

    return jax.tree.map(convert, tree)


def is_local(leaf: Any) -> bool:
    """Whether this is a concrete JAX array on one device."""
    concrete = isinstance(leaf, jax.Array) and not isinstance(leaf, Tracer)
    return concrete and len(leaf.sharding.device_set) == 1


def _shares_memory(array: Array) -> bool:
    return all(device.platform == "cpu" for device in array.sharding.device_set)


def on_host(tree: T) -> T:
    """View concrete leaves as NumPy arrays, so that work on them compiles nothing.

    A large array on an accelerator stays there, like one that is traced or sharded.
    """

    def view(x: Any) -> Any:
        is_near = is_local(x) and (x.size <= _WORTH_COPYING or _shares_memory(x))
        return np.asarray(x) if is_near else x

    with jax.transfer_guard_device_to_host("allow"):
        return jax.tree.map(view, tree)


def device_of(tree: PyTree) -> Any:
    """The device that a leaf is committed to, if there is one."""
    return next((x.device for x in jax.tree.leaves(tree) if is_local(x) and x.committed), None)


def through_host(fn: Callable[[Any], Any], array: Any, device: Any = None) -> Array:
    """`fn(array)` for a function that only rearranges. NumPy does it, unless copies take long."""
    result = fn(on_host(array) if array.size <= 2**22 else array)
    return (
        result if isinstance(result, jax.Array) else on_device(result, device or device_of(array))
    )


def joined_on_host(vectors: Sequence[Any], device: Any = None) -> Array:
    """The vectors as one. NumPy joins them if all are concrete."""
    vectors = on_host(list(vectors))
    if any(isinstance(x, jax.Array) for x in vectors):
        return jnp.concatenate(vectors)
    return on_device(np.concatenate(vectors), device)


def stack(trees: Sequence[T]) -> T:
    """Stack pytrees of equal structure along a new first axis."""

    def join(*leaves: Any) -> Any:
        leaves = on_host(leaves)
        if not any(isinstance(x, jax.Array) for x in leaves):
            return np.stack(leaves)
        with jax.numpy_dtype_promotion("standard"):
            return jnp.stack(leaves)

    return jax.tree.map(join, *trees)


def join_vectors(pieces: Sequence[Array]) -> Array:
    if sum(x.size for x in pieces) <= 2**16:
        return jnp.concatenate(pieces)
    # XLA joins rows by plain copies, but long vectors in a fused loop that does not vectorise.
    return jnp.concatenate([x[None] for x in pieces], 1)[0]


def take(tree: T, index: Any) -> T:
    """One member of a stacked pytree."""

    def pick(x: Array) -> Array:
        return jax.lax.dynamic_index_in_dim(x, index, 0, False, allow_negative_indices=False)

    return jax.tree.map(pick, tree)


def select(condition: ArrayLike, if_true: T, if_false: T) -> T:
    """`jnp.where` with a scalar condition, on pytrees."""
    return jax.tree.map(lambda a, b: a if a is b else jnp.where(condition, a, b), if_true, if_false)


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


def module_of(*arrays: Any) -> Any:
    """`numpy`, which compiles nothing, unless one of the arrays is JAX's."""
    return jnp if any(isinstance(x, jax.Array) for x in arrays) else np


def total(arrays: Sequence[Array]) -> Array:
    return functools.reduce(operator.add, arrays)
