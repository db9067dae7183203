"""`jax.jit` for the library's own functions, whatever mesh or transfer guard the caller has set."""

import functools
from collections.abc import Callable
from typing import Any

import jax
from jax.core import Tracer
from jax.sharding import NamedSharding, PartitionSpec, auto_axes, reshard, use_abstract_mesh

from .arrays import is_local


def is_split(leaf: Any) -> bool:
    """Whether an array is sharded over an explicit mesh axis."""
    return (
        isinstance(leaf, jax.Array) and not is_local(leaf) and any(jax.typeof(leaf).sharding.spec)
    )


def is_spread(leaf: Any) -> bool:
    """Whether an array is known to lie on several devices."""
    is_concrete = isinstance(leaf, jax.Array) and not isinstance(leaf, Tracer)
    return is_split(leaf) or (is_concrete and not is_local(leaf))


def _explicit_mesh(leaves: list[Any]) -> Any:
    arrays = (x for x in leaves if isinstance(x, jax.Array) and not is_local(x))
    meshes = (jax.sharding.get_abstract_mesh(), *(jax.typeof(x).sharding.mesh for x in arrays))
    return next((mesh for mesh in meshes if mesh.explicit_axes), None)


def compiled(fn: Callable[..., Any], *static: int, **options: Any) -> Callable[..., Any]:
    """`static` are the positions of the static arguments. All arguments are positional."""
    jitted = jax.jit(fn, static_argnums=static, **options)

    @functools.partial(jax.jit, static_argnums=(0, 1))
    def on_mesh(mesh: Any, fixed: tuple, *args: Any) -> Any:
        def call(*args: Any) -> Any:
            moving, constants = iter(args), iter(fixed)
            return fn(
                *(next(constants if k in static else moving) for k in range(len(args) + len(fixed)))
            )

        whole = NamedSharding(mesh, PartitionSpec())
        with use_abstract_mesh(mesh):
            if any(map(is_split, jax.tree.leaves(args))):
                # The compiler chooses how one problem is spread, which explicit axes do not allow.
                return auto_axes(call, out_sharding=whole)(*args)
            return call(*reshard(args, whole))

    @functools.wraps(fn)
    def dispatch(*args: Any) -> Any:
        moving = [x for k, x in enumerate(args) if k not in static]
        # Small arguments are NumPy arrays on purpose.
        with jax.transfer_guard_host_to_device("allow"):
            if (mesh := _explicit_mesh(jax.tree.leaves(moving))) is None:
                return jitted(*args)
            return on_mesh(mesh, tuple(args[k] for k in sorted(static)), *moving)

    return dispatch


def compiled_with(*static: int) -> Callable[[Callable[..., Any]], Callable[..., Any]]:
    return lambda fn: compiled(fn, *static)
