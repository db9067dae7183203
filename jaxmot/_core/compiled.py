"""`jax.jit` for the library's own functions, whatever mesh or transfer guard the caller has set.

Each function keeps a bounded number of programs. A solver's takes tens of megabytes and hundreds
of memory maps, of which a process may have only 65,530 on Linux.
"""

import functools
import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable
from typing import Any

import jax
from jax.core import Tracer
from jax.sharding import NamedSharding, PartitionSpec, auto_axes, reshard, use_abstract_mesh

from .arrays import is_local

_KEPT = 32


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


class _Programs:
    """What is compiled of a function for arguments of some shapes. It is freed with this object."""

    def __init__(
        self, fn: Callable[..., Any], static: tuple[int, ...], options: dict, traced: Callable
    ):
        # JAX keeps code for as long as the function lives, so this one is made for the purpose.
        @functools.wraps(fn)
        def own(*args: Any) -> Any:
            traced()
            return fn(*args)

        def on_mesh(mesh: Any, fixed: tuple, *args: Any) -> Any:
            def call(*args: Any) -> Any:
                moving, constants = iter(args), iter(fixed)
                places = range(len(args) + len(fixed))
                return own(*(next(constants if k in static else moving) for k in places))

            whole = NamedSharding(mesh, PartitionSpec())
            with use_abstract_mesh(mesh):
                if any(map(is_split, jax.tree.leaves(args))):
                    # The compiler chooses how one problem is spread, which explicit axes forbid.
                    return auto_axes(call, out_sharding=whole)(*args)
                return call(*reshard(args, whole))

        self.plain = jax.jit(own, static_argnums=static, **options)
        self.on_mesh = jax.jit(on_mesh, static_argnums=(0, 1))
        self.count = 0


class _Store:
    """The programs of one function. Those whose shapes were met longest ago make room."""

    def __init__(self, fn: Callable[..., Any], static: tuple[int, ...], options: dict, most: int):
        self._new, self._most = functools.partial(_Programs, fn, static, options), most
        self._kept: OrderedDict[Hashable, _Programs] = OrderedDict()
        self._lock = threading.Lock()

    def programs(self, shapes: Hashable) -> _Programs:
        with self._lock:
            if shapes not in self._kept:
                self._kept[shapes] = self._new(functools.partial(self._count, shapes))
            self._kept.move_to_end(shapes)
            return self._kept[shapes]

    def _count(self, shapes: Hashable) -> None:
        with self._lock:
            if shapes in self._kept:
                self._kept[shapes].count += 1
            while sum(x.count for x in self._kept.values()) > self._most:
                self._kept.popitem(last=False)


def compiled(
    fn: Callable[..., Any], *static: int, kept: int = _KEPT, **options: Any
) -> Callable[..., Any]:
    """`static` are the positions of the static arguments. All arguments are positional."""
    store = _Store(fn, static, options, kept)

    @functools.wraps(fn)
    def dispatch(*args: Any) -> Any:
        moving = [x for k, x in enumerate(args) if k not in static]
        leaves = jax.tree.leaves(moving)
        programs = store.programs(tuple(getattr(x, "shape", ()) for x in leaves))
        # Small arguments are NumPy arrays on purpose.
        with jax.transfer_guard_host_to_device("allow"):
            if (mesh := _explicit_mesh(leaves)) is None:
                return programs.plain(*args)
            return programs.on_mesh(mesh, tuple(args[k] for k in sorted(static)), *moving)

    return dispatch


def compiled_with(
    *static: int, kept: int = _KEPT
) -> Callable[[Callable[..., Any]], Callable[..., Any]]:
    return lambda fn: compiled(fn, *static, kept=kept)
