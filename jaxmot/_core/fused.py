"""Forms of small computations that compile to few kernels.

XLA compiles each fused kernel apart, for about as long whatever it does. On a CPU, a reduction
takes three and every scalar result one. Here several share a kernel. Nothing has a derivative.
"""

import math
from collections.abc import Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

T = TypeVar("T")
Axes = int | tuple[int, ...] | None

# A joint reduction takes one term at a time, which is slow beyond this many in all.
_FEW = 2**11
# The rounding error of such a sum grows with its terms. In float32, this many lose at most 2e-6.
_SHORT = 64
# XLA splits a lone reduction only along an axis that is longer than this.
_WINDOW = 32


def reduced(
    sums: Sequence[Array] = (),
    maxima: Sequence[Array] = (),
    axis: Axes = -1,
    *,
    is_rough: bool = False,
) -> list[Array]:
    """The sums of some arrays, then the maxima of others. All have one shape.

    Rough sums take one kernel less, and may lose two digits in float32.
    """
    arrays = [*sums, *maxima]
    shape = arrays[0].shape
    given = range(len(shape)) if axis is None else (axis,) if isinstance(axis, int) else axis
    axes = tuple(k % len(shape) for k in given)
    length = math.prod(shape[k] for k in axes)
    if length == 1:
        return [lax.squeeze(x, axes) for x in arrays]
    is_whole = len(arrays) == 1 and all(shape[k] <= _WINDOW for k in axes)
    if is_whole or arrays[0].size > _FEW:
        return _plainly(sums, maxima, axes)
    if length <= _WINDOW:
        return _in_few_kernels(sums, maxima, axes, is_rough)

    @jax.custom_batching.custom_vmap
    def alone(sums: list[Array], maxima: list[Array]) -> list[Array]:
        return _in_few_kernels(sums, maxima, axes, is_rough)

    @alone.def_vmap
    def batched(size: int, is_batched: Any, *given: list[Array]) -> tuple[list[Array], list[bool]]:
        """A batch has too many terms to take one at a time."""
        flags = [flag for part in is_batched for flag in part]
        pairs = zip([x for part in given for x in part], flags, strict=True)
        steps = [jnp.sum] * len(given[0]) + [jnp.max] * len(given[1])
        return [
            fn(x, [k + flag for k in axes]) for fn, (x, flag) in zip(steps, pairs, strict=True)
        ], flags

    return alone(*lax.stop_gradient((list(sums), list(maxima))))


def _plainly(sums: Sequence[Array], maxima: Sequence[Array], axes: tuple[int, ...]) -> list[Array]:
    return [*(x.sum(axes) for x in sums), *(x.max(axes) for x in maxima)]


def _in_few_kernels(
    sums: Sequence[Array], maxima: Sequence[Array], axes: tuple[int, ...], is_rough: bool
) -> list[Array]:
    arrays = [*sums, *maxima]
    length = math.prod(arrays[0].shape[k] for k in axes)
    if length > _SHORT and not is_rough and any(x.dtype != np.float64 for x in sums):
        runs = (
            [_in_runs(x, axes, np.zeros((), x.dtype)) for x in sums],
            [_in_runs(x, axes, _lowest(x)) for x in maxima],
        )
        partial = reduced(*runs)
        return reduced(partial[: len(sums)], partial[len(sums) :])

    if len(arrays) > 1:
        return _jointly(sums, maxima, axes)
    # A lone array is reduced twice, and both results are used, or XLA would split it after all.
    return [_larger(*_jointly([*sums, *sums], [*maxima, *maxima], axes))]


def _in_runs(x: Array, axes: tuple[int, ...], fill: np.ndarray) -> Array:
    """The entries along `axes` as a table on the last two axes, with rows of `_WINDOW`."""
    kept = [k for k in range(x.ndim) if k not in axes]
    lead, length = [x.shape[k] for k in kept], math.prod(x.shape[k] for k in axes)
    x = lax.reshape(x, (*lead, length), (*kept, *axes))
    x = lax.pad(x, fill, [(0, 0, 0)] * len(lead) + [(0, -length % _WINDOW, 0)])
    return x.reshape(*lead, -1, _WINDOW)


def largest(x: Array, axis: Axes = None) -> Array:
    return reduced(maxima=[x], axis=axis)[0]


def together(tree: T) -> T:
    """The same pytree. One kernel computes its scalars, and their readers repeat nothing."""
    leaves, structure = jax.tree.flatten(tree)
    arrays = {k: x.dtype for k, x in enumerate(leaves) if isinstance(x, jax.Array) and not x.ndim}
    # XLA allows one floating dtype in a reduction.
    places = [k for k, x in arrays.items() if x != np.float32 or np.float64 not in arrays.values()]
    if len(places) > 1:
        pairs = [
            lax.pad(lax.reshape(leaves[k], (1,)), _lowest(leaves[k]), [(0, 1, 0)]) for k in places
        ]
        for k, x in zip(places, _jointly([], pairs, (0,)), strict=True):
            leaves[k] = x
    return jax.tree.unflatten(structure, leaves)


def _lowest(x: Array) -> np.ndarray:
    kind = x.dtype.kind
    return np.array(
        False if kind == "b" else -np.inf if kind == "f" else np.iinfo(x.dtype).min, x.dtype
    )


def _larger(a: Array, b: Array) -> Array:
    return lax.bitwise_or(a, b) if a.dtype == bool else lax.max(a, b)


def _jointly(sums: Sequence[Array], maxima: Sequence[Array], axes: tuple[int, ...]) -> list[Array]:
    steps = [lax.add] * len(sums) + [_larger] * len(maxima)
    starts = [*(np.zeros((), x.dtype) for x in sums), *map(_lowest, maxima)]

    def combine(left: Sequence[Array], right: Sequence[Array]) -> list[Array]:
        return [step(a, b) for step, a, b in zip(steps, left, right, strict=True)]

    return lax.reduce(lax.stop_gradient([*sums, *maxima]), starts, combine, axes)
