"""The one derivative rule for every solver: differentiate the equations, not the iteration."""

from collections.abc import Callable
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

P = TypeVar("P")


def partial_jvp(fn: Callable[[P], Array], parameters: P, tangents: P) -> Array:
    """The JVP of `fn`, where a leaf of `tangents` is None if that parameter does not move."""
    value, tangent = eqx.filter_jvp(fn, (parameters,), (tangents,))
    return jnp.zeros_like(value) if tangent is None else tangent


def _frozen(tree: PyTree) -> bool:
    return not jax.tree.leaves(tree)


@eqx.filter_custom_jvp
def implicit(parameters: Any, root: Array, extra: Any, *, tangent: Callable[..., Array]) -> Array:
    """Return `root`, found without derivatives, as a differentiable function of `parameters`.

    `tangent(parameters, tangents, root, extra)` solves the linearised equations. The root that it
    receives carries this rule again, which makes derivatives of every order exact.
    """
    return root


@implicit.def_jvp
def _implicit_jvp(
    primals: tuple, tangents: tuple, *, tangent: Callable[..., Array]
) -> tuple[Array, Array]:
    parameters, _, extra = primals
    root = implicit(*primals, tangent=tangent)
    if _frozen(tangents[0]):
        return root, jnp.zeros_like(root)
    return root, tangent(parameters, tangents[0], root, extra)


@eqx.filter_custom_jvp
def stationary(parameters: Any, root: Any, *, fn: Callable[[Any, Any], Array]) -> Array:
    """`fn(parameters, root)` for a function that is stationary in `root`.

    Its first derivative ignores how the root moves, so it needs no linear solve. The second
    derivative does see the root move.
    """
    return fn(parameters, root)


@stationary.def_jvp
def _stationary_jvp(
    primals: tuple, tangents: tuple, *, fn: Callable[[Any, Any], Array]
) -> tuple[Array, Array]:
    parameters, root = primals
    value = stationary(parameters, root, fn=fn)
    if _frozen(tangents[0]):
        return value, jnp.zeros_like(value)
    return value, partial_jvp(lambda p: fn(p, root), parameters, tangents[0])
