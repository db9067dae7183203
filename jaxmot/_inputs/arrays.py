"""The one place that turns what users pass into arrays. It imports none of their packages."""

import sys
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, NamedSharding
from jaxtyping import Array, Float

from .._core.arrays import is_traced, on_device, on_host
from .._core.compiled import compiled, is_split
from .._core.status import warn
from .labels import Labelled, axes_of
from .order import Order
from .relative import Relative


def as_array(value: Any, name: str = "an array argument") -> Array:
    """A floating JAX array from a JAX, NumPy, pandas or sparse object, a list or a number.

    Integers become weakly typed floats, so that they follow the dtype of the other inputs.
    Concrete input stays concrete inside `jit`, so that its values can still be checked.
    """
    value = value.array if isinstance(value, Labelled) else value
    if isinstance(value, Relative):
        raise ValueError(
            f"{name} cannot be Relative here, since no transport cost sets its scale. "
            "Pass a number."
        )
    if isinstance(value, str):
        raise ValueError(f"{name} is the word {value!r}, which has no meaning here. Pass numbers.")
    if hasattr(value, "obsm") and hasattr(value, "var_names"):
        raise ValueError(
            f"{name} is an AnnData, which holds several arrays. Pass the one that you mean, such "
            'as adata.obsm["X_pca"] or adata.X.'
        )
    if _is_sparse(value):
        value = value.toarray() if hasattr(value, "toarray") else value.todense()
    if isinstance(value, jax.Array):
        value = _freely_sharded(value)
        if jnp.issubdtype(value.dtype, jnp.floating):
            return value
    with (
        jax.ensure_compile_time_eval(),
        jax.numpy_dtype_promotion("standard"),
        jax.transfer_guard("allow"),
    ):
        try:
            if is_traced(value):
                array = jnp.array(value)
            elif type(value) in (int, float, bool):
                array = on_device(float(value))
            elif (value := _on_host(value)).dtype.kind in "iub":
                return _weak_floats(value)
            else:
                array = on_device(value)
        except (TypeError, ValueError) as error:
            raise ValueError(
                f"{name} must be a rectangular array of real numbers, "
                f"but got {type(value).__name__}: {error}"
            ) from None
        if jnp.issubdtype(array.dtype, jnp.complexfloating):
            raise ValueError(f"{name} is complex. Pass real numbers.")
        return array if jnp.issubdtype(array.dtype, jnp.floating) else array * 1.0


def _on_host(value: Any) -> np.ndarray:
    """A copy in this machine's byte order, since the user may go on to change the original."""
    if _any_part(lambda x: isinstance(x, np.ma.MaskedArray) and np.ma.is_masked(x), value):
        raise ValueError("it has masked entries; fill them first")
    if _any_part(lambda x: getattr(x, "requires_grad", None) is True, value):
        raise ValueError(
            "PyTorch's gradients cannot pass through JAX. Pass tensor.detach().cpu(), and take "
            "derivatives with jax.grad"
        )
    array = np.asarray(value)
    is_exotic = array.dtype in (object, np.longdouble)
    return array.astype(
        float
        if is_exotic
        else array.dtype
        if array.dtype.isnative
        else array.dtype.newbyteorder("=")
    )


def _any_part(holds: Callable[[Any], bool], value: Any) -> bool:
    if isinstance(value, list | tuple):
        return any(_any_part(holds, x) for x in value if not isinstance(x, int | float))
    return holds(value)


def _is_sparse(value: Any) -> bool:
    scipy, own = (sys.modules.get(x) for x in ("scipy.sparse", "jax.experimental.sparse"))
    return bool(scipy and scipy.issparse(value)) or bool(own and isinstance(value, own.JAXSparse))


def as_cost_array(value: Any, name: str) -> Array:
    if _is_sparse(value):
        raise ValueError(
            f"{name} is a sparse matrix, whose missing entries could mean a cost of zero or a "
            "forbidden pair. Pass its dense form for the first, or jaxmot.Sparse(rows, cols, "
            "values, shape) for the second."
        )
    array = as_array(value, name)
    warn_of_rounding([value], array.dtype, name)
    return array


def warn_of_rounding(values: Any, dtype: Any, name: str, axis: int | None = None) -> None:
    """Warn if float32 spends its digits on a common offset, and loses the differences."""
    if (
        dtype != np.float32
        or is_traced(values)
        or any(isinstance(x, Labelled) or _is_sparse(x) for x in values)
    ):
        return
    given = [
        x if isinstance(x, jax.Array) else np.asarray(x)
        for x in on_host([x for x in values if getattr(x, "dtype", None) != np.float32])
    ]
    if not given or any(x.dtype.itemsize < 4 or not x.size for x in given):
        return
    # A few thousand entries tell as much as all.
    with jax.ensure_compile_time_eval(), jax.transfer_guard("allow"):
        rows = [x.reshape(len(x) if axis == 0 else x.size, -1) for x in given]
        exact = np.concatenate([x[:: -(-x.size // 4096)] for x in rows]).astype(float)
    exact = exact[(np.abs(exact) < 1e38).all(1)]
    rounded = exact.astype(np.float32)
    if not exact.size or not (spread := np.ptp(exact, axis=0).max()):
        return
    error = np.abs(rounded - exact).max()
    if error > 1e-3 * spread or (
        error > 1e-6 * spread
        and len(np.unique(rounded, axis=0)) < 0.9 * len(np.unique(exact, axis=0))
    ):
        warn(
            f"{name} has values near {np.abs(exact).max():.3g} that float32 rounds by up to "
            f"{error:.3g}, which blurs their differences. Subtract the common offset first, or "
            "use float64."
        )


def as_image(image: Any, name: str) -> Array:
    """An image in [0, 1] with its channels last. Integers are of 8 bits, unless they are uint16."""
    pillow = sys.modules.get("PIL.Image")
    if pillow is not None and isinstance(image, pillow.Image):
        is_deep = image.mode.startswith("I;16")
        image = (
            np.repeat(np.asarray(image, np.uint16)[..., None], 3, 2)
            if is_deep
            else image.convert("RGB")
        )
    array = as_array(image, name)
    if array.ndim < 2 or not array.size:
        raise ValueError(f"{name} has shape {array.shape}. Pass an image (..., channels).")
    image = image if isinstance(image, jax.Array) or is_traced(image) else np.asarray(image)
    dtype = np.dtype(getattr(image, "dtype", float))
    if dtype.kind == "u" and dtype.itemsize <= 2:
        return array / (256**dtype.itemsize - 1)
    top = 1 if is_traced(array) else on_host(array).max()
    if dtype.kind in "iu" and 1 < top <= 255:
        return array / 255
    if top > 2:
        warn(
            f"{name} has values up to {top:.3g}, but colours should lie in [0, 1]. "
            f"Divide it by its full scale, such as 255."
        )
    return array


def _freely_sharded(array: Array) -> Array:
    """On automatic mesh axes, results stay sharded too. Only a concrete array can move to them."""
    if not is_split(array) or is_traced(array) or jax.sharding.get_abstract_mesh().explicit_axes:
        return array
    assert isinstance(array.sharding, NamedSharding)
    mesh: Any = array.sharding.mesh
    return jax.device_put(
        array, NamedSharding(Mesh(mesh.devices, mesh.axis_names), array.sharding.spec)
    )


@compiled
def _as_floats(integers: Array) -> Array:
    """Only compiled code can make a weakly typed array. Here, its programs have a bound."""
    return integers * 1.0


def _weak_floats(integers: np.ndarray) -> Array:
    if np.abs(integers.astype(float)).max(initial=0) < 2**31:
        return _as_floats(on_device(integers.astype(np.int32)))
    return jnp.asarray(integers.astype(float))  # would wrap around in int32


def as_scalar(value: Any, name: str) -> Float[Array, ""]:
    array = as_array(value, name)
    if array.ndim:
        raise ValueError(
            f"{name} has shape {array.shape}. Pass one number, or use jax.vmap for several."
        )
    return array


def is_zero(epsilon: Any) -> bool:
    """Whether the user asks for no entropy. An array does not, as `jit` would trace it."""
    return isinstance(epsilon, int | float | np.number) and epsilon == 0


def in_order_of(owner: Any, value: Any, name: str, *, is_mass: bool = True) -> Any:
    """A labelled `value` with its rows in the order of the owner's. Others stay as they are."""
    rows, axes = axes_of(owner), axes_of(value)
    if rows is None or axes is None:
        return value
    order = Order()
    order.declare(0, rows[0])
    return order.arranged(as_array(value, name), axes, [0], name, is_mass=is_mass)


def with_same_columns(first: Any, second: Any, name: str) -> tuple[Array, Array]:
    """Two arrays. If both have labelled columns, the second's come in the order of the first's."""
    x, y, axes = as_array(first, name), as_array(second, name), (axes_of(first), axes_of(second))
    if axes[0] is None or axes[1] is None or len(axes[0]) != 2 or len(axes[1]) != 2:
        return x, y
    order = Order()
    order.declare(1, axes[0][1])
    return x, order.arranged(y, (None, axes[1][1]), (0, 1), name[0].upper() + name[1:])
