"""The one place that turns what users pass into arrays."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.core import Tracer
from jax.sharding import Mesh, NamedSharding
from jaxtyping import Array, Float

from .arrays import is_traced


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


def as_scalar(value: Any, name: str) -> Float[Array, ""]:
    array = as_array(value, name)
    if array.ndim:
        raise ValueError(
            f"{name} has shape {array.shape}. Pass one number, or use jax.vmap for several."
        )
    return array
