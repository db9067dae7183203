"""Users' functions as pytrees that pass through plain `jit`.

A function is traced into a *snapshot*: its code, and the values that it captures just then. Two
snapshots are equal if both are, whatever the Python objects. Captured tracers become leaves. Other
captured values stay out of the leaves, which users store, until `lifted` hands them to the solver.
"""

import dataclasses
import hashlib
import os
from collections.abc import Callable, Hashable, Sequence
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.core import eval_jaxpr
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal, Var, jaxprs_in_params
from jaxtyping import Array

from .._core.arrays import is_floating, is_traced, on_host

T = TypeVar("T")
_JAX = os.path.dirname(jax.__file__) + os.sep


@dataclasses.dataclass(frozen=True)
class _Source:
    """A callable without its arrays."""

    layout: Any
    rest: tuple[Any, ...]
    # The callable itself, which may change in place, and the arrays that were taken from it.
    origin: Any = dataclasses.field(default=None, compare=False)
    taken: tuple[Any, ...] = dataclasses.field(default=(), compare=False)

    def __reduce__(self) -> tuple:
        return _Source, (self.layout, self.rest)

    def __call__(self, arrays: Sequence[Array], *args: Any) -> Any:
        given = iter(arrays)
        leaves = [next(given) if x is None else x for x in self.rest]
        return jax.tree.unflatten(self.layout, leaves)(*args)


@dataclasses.dataclass(frozen=True)
class _Snapshot:
    """The jaxpr takes the captured values, then the function's own arrays, then its arguments."""

    code: Hashable
    values: Hashable
    jaxpr: Jaxpr = dataclasses.field(compare=False, repr=False)
    captured: tuple[Any, ...] = dataclasses.field(compare=False, repr=False)  # not among the leaves
    examples: Any = dataclasses.field(compare=False, repr=False)
    outputs: Any = dataclasses.field(compare=False, repr=False)
    source: _Source | None = dataclasses.field(compare=False, repr=False)  # to trace again

    def __deepcopy__(self, memory: Any) -> "_Snapshot":
        return self

    def __reduce__(self) -> tuple:
        """A jaxpr cannot be pickled, so the source is traced again."""
        inputs = [jax.ShapeDtypeStruct(x.aval.shape, x.aval.dtype) for x in self.jaxpr.invars]  # pyright: ignore[reportAttributeAccessIssue]
        own = inputs[len(self.captured) : len(inputs) - len(jax.tree.leaves(self.examples))]
        return _unpickled, (self.source, own, self.examples, self.captured)

    def __call__(self, arrays: Sequence[Array], *args: Any) -> Any:
        given = [*self.captured, *arrays, *jax.tree.leaves(args)]
        # The caller may have cast them since, and a jaxpr is fixed in its dtypes.
        pairs = zip(given, self.jaxpr.invars, strict=True)
        inputs = [x if x.dtype == v.aval.dtype else x.astype(v.aval.dtype) for x, v in pairs]  # pyright: ignore[reportAttributeAccessIssue]
        return jax.tree.unflatten(self.outputs, eval_jaxpr(self.jaxpr, [], *inputs))


class Function(eqx.Module):
    arrays: tuple[Array, ...]
    code: _Source | _Snapshot = eqx.field(static=True, repr=False)

    @staticmethod
    def of(fn: Callable[..., Any]) -> "Function":
        leaves, layout = jax.tree.flatten(fn)
        rest = tuple(None if eqx.is_array(x) else x for x in leaves)
        arrays: Any = tuple(
            x.copy() if isinstance(x, np.ndarray) else x for x in leaves if eqx.is_array(x)
        )
        if is_traced(arrays):
            return Function(arrays, _Source(layout, rest))
        return Function(arrays, _Source(layout, rest, fn, arrays))

    @property
    def _source(self) -> _Source | None:
        return self.code.source if isinstance(self.code, _Snapshot) else self.code

    @property
    def _origin(self) -> Any:
        """The user's callable, unless its arrays have been replaced here, as an optimiser does."""
        source = self._source
        if source is None or list(map(id, self.arrays)) != list(map(id, source.taken)):
            return None
        return source.origin

    def __call__(self, *args: Any) -> Any:
        source = self.code.source if isinstance(self.code, _Snapshot) else None
        # A jaxpr that was traced outside `shard_map` does not have the types that it asks for.
        is_manual = source is not None and jax.sharding.get_abstract_mesh().manual_axes
        return (source if source and is_manual else self.code)(self.arrays, *args)

    @property
    def examples(self) -> Any:
        """The shapes of the arguments, if there is a snapshot."""
        return self.code.examples if isinstance(self.code, _Snapshot) else None

    def snapshot(self, *examples: Any, stacked: bool = False) -> "Function":
        """The function as it is now, for arguments like the examples."""
        now = self if self._origin is None else Function.of(self._origin)
        source, arrays = now._source, now.arrays
        if source is None:
            return self
        dtype = jax.tree.leaves(examples)[0].dtype
        own = [
            jax.ShapeDtypeStruct(x.shape[stacked:], dtype if is_floating(x) else x.dtype)
            for x in arrays
        ]
        # A new lambda, since JAX would remember the trace of an old one.
        traced, outputs = jax.make_jaxpr(lambda *x: source(*x), return_shape=True)(own, *examples)
        # Once more, with the constants as arguments, so that the jaxpr holds on to none of them.
        opened = jax.make_jaxpr(lambda consts, *x: eval_jaxpr(traced.jaxpr, consts, *x))
        jaxpr = opened(list(traced.consts), *jax.tree.leaves((own, examples))).jaxpr
        outputs = jax.tree.structure(outputs)
        if is_traced(traced.consts):
            snapshot = _Snapshot((_code(jaxpr), outputs), None, jaxpr, (), examples, outputs, None)
            return Function((*map(jnp.asarray, traced.consts), *arrays), snapshot)
        jaxpr, numbers = _without_numbers(jaxpr)
        captured = (*numbers, *map(_copied, traced.consts))
        code, values = (_code(jaxpr), outputs), tuple(map(_digest, captured))
        return Function(arrays, _Snapshot(code, values, jaxpr, captured, examples, outputs, source))


def _unpickled(source: _Source, own: Any, examples: Any, captured: tuple[Any, ...]) -> Any:
    new: Any = Function(tuple(own), source).snapshot(*examples).code
    if list(map(np.shape, new.captured)) != list(map(np.shape, captured)):
        return new
    return dataclasses.replace(new, captured=captured, values=tuple(map(_digest, captured)))


def _is_function(x: Any) -> bool:
    return isinstance(x, Function)


def has_functions(tree: Any) -> bool:
    return not isinstance(tree, jax.Array) and any(
        map(_is_function, jax.tree.leaves(tree, _is_function))
    )


def _each_function(change: Callable[[Function], Function], tree: T) -> T:
    return jax.tree.map(lambda x: change(x) if _is_function(x) else x, tree, is_leaf=_is_function)


def refreshed(tree: T, dtype: np.dtype, *, stacked: bool = False) -> T:
    """The tree, with new snapshots of its functions in this dtype."""

    def refresh(function: Function) -> Function:
        if function.examples is None:
            return function
        examples = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape, dtype), function.examples)
        new = function.snapshot(*examples, stacked=stacked)
        # Members of a stack share what they capture, so it cannot become their leaves.
        return function if stacked and len(new.arrays) > len(function.arrays) else new

    return _each_function(refresh, tree)


def reread(tree: T) -> T:
    """The tree, with the arrays that its callables hold now. It must precede any stacking."""

    def read(function: Function) -> Function:
        if not function.arrays or function._origin is None or function.examples is None:
            return function
        return function.snapshot(*function.examples)

    return _each_function(read, tree) if has_functions(tree) else tree


def lifted(tree: T, height: int | None = None) -> T:
    """The tree, with captured values as leaves, so that compiled code does not depend on them."""

    def lift(function: Function) -> Function:
        code = function.code
        if not isinstance(code, _Snapshot) or jax.sharding.get_abstract_mesh().manual_axes:
            return function
        if not all(isinstance(x, np.ndarray) for x in code.captured):
            return function
        values = [
            x if height is None else np.broadcast_to(x, (height, *x.shape)) for x in code.captured
        ]
        bare = dataclasses.replace(code, values=None, captured=(), source=None)
        return Function((*values, *function.arrays), bare)  # pyright: ignore[reportArgumentType]

    return _each_function(lift, tree)


def _is_key(x: Any) -> bool:
    return jnp.issubdtype(x.dtype, jax.dtypes.prng_key)


def _copied(value: Any) -> Any:
    return value if _is_key(value) else np.array(on_host(value))


def _digest(value: Any) -> Hashable:
    if hasattr(value, "dtype") and _is_key(value):
        with jax.ensure_compile_time_eval():
            value = jax.random.key_data(value)
    array = np.asarray(on_host(value))
    return array.shape, array.dtype, hashlib.blake2b(array.tobytes(), digest_size=16).digest()


def _without_numbers(jaxpr: Jaxpr) -> tuple[Jaxpr, list[np.ndarray]]:
    """Floating literals as first arguments. An exponent stays, which the compiler makes use of."""
    variables, numbers = [], []

    def replaced(atom: Any) -> Any:
        if not (isinstance(atom, Literal) and jnp.issubdtype(atom.aval.dtype, jnp.floating)):  # pyright: ignore[reportAttributeAccessIssue]
            return atom
        numbers.append(np.array(atom.val, atom.aval.dtype))  # pyright: ignore[reportAttributeAccessIssue]
        variables.append(Var(atom.aval))
        return variables[-1]

    eqns = [
        x if x.primitive.name == "pow" else x.replace(invars=list(map(replaced, x.invars)))
        for x in jaxpr.eqns
    ]
    info = jaxpr.debug_info.with_unknown_names()
    return jaxpr.replace(invars=[*variables, *jaxpr.invars], eqns=eqns, debug_info=info), numbers


def _code(jaxpr: Jaxpr) -> Hashable:
    """Equal for two traces of the same function with the same derivatives."""
    rules = {name for name in _primitives(jaxpr) if name.startswith("custom_")}
    if not rules:
        return _fingerprint(jaxpr)
    if rules != {"custom_jvp_call"}:
        return object()

    # A rule of JAX's may wrap a user's, as `defjvps` does. Only its trace tells what it captures.
    def slope(fn: Callable[..., Any]) -> Callable[..., Any]:
        return lambda *x: eqx.filter_jvp(fn, x, eqx.filter(x, is_floating))

    inputs = [jax.ShapeDtypeStruct(x.aval.shape, x.aval.dtype) for x in jaxpr.invars]  # pyright: ignore[reportAttributeAccessIssue]
    try:
        traced = jax.make_jaxpr(slope(slope(lambda *x: eval_jaxpr(jaxpr, [], *x))))(*inputs)
        return _fingerprint(jaxpr), _parameter(traced)
    except Exception:  # a function need not have derivatives
        return object()


def _primitives(jaxpr: Jaxpr) -> set[str]:
    inner = (_primitives(x) for eqn in jaxpr.eqns for x in jaxprs_in_params(eqn.params))
    return {eqn.primitive.name for eqn in jaxpr.eqns}.union(*inner)


def _fingerprint(jaxpr: Jaxpr) -> Hashable:
    """Equal for two traces of the same computation."""
    numbers: dict[Any, int] = {}

    def atom(x: Any) -> Hashable:
        if isinstance(x, Literal):
            return _digest(x.val)
        return numbers.setdefault(x, len(numbers)), x.aval.str_short()

    inputs = tuple(map(atom, (*jaxpr.constvars, *jaxpr.invars)))
    steps = tuple(
        (
            x.primitive,
            *map(atom, (*x.invars, *x.outvars)),
            *map(_parameter, sorted(x.params.items())),
        )
        for x in jaxpr.eqns
    )
    return inputs, steps, tuple(map(atom, jaxpr.outvars))


def _parameter(value: Any) -> Hashable:
    if isinstance(value, Jaxpr | ClosedJaxpr):
        inner: Any = getattr(value, "jaxpr", value)
        return _fingerprint(inner), *map(_digest, getattr(value, "consts", ()))
    if isinstance(value, tuple | list):
        return tuple(map(_parameter, value))
    if isinstance(value, np.ndarray):
        return _digest(value)
    # A derivative rule is a new object in each trace. JAX's own are known by their place in the
    # source, and by `_code`. A user's may capture anything, so it is equal to no other.
    if (place := getattr(getattr(value, "debug_info", None), "func_src_info", None)) is not None:
        return place if _JAX in place else object()
    return value if isinstance(value, Hashable) else id(value)
