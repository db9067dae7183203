"""The one derivative rule for every solver: differentiate the equations, not the iteration."""

from collections.abc import Callable
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, PyTree

from .._core.arrays import dot
from .cg import checked, conjugate_gradients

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


def stationary_point(
    parameters: Any,
    root: Array,
    extra: Any,
    *,
    fn: Callable[..., Array],
    rtol: float | None,
    is_large: bool = False,
) -> Array:
    """`root`, where the gradient of `fn(parameters, root, extra)` is zero, with its derivatives.

    A direction whose curvature is below `rtol` times the largest is a symmetry, along which nothing
    moves. With `is_large`, the root must be a minimum, and `rtol` is that of conjugate gradients.
    """

    def gradient(parameters: Any, root: Array, extra: Any) -> Array:
        return jax.grad(fn, 1)(parameters, root, extra)

    def invert(hessian: Callable[[Array], Array], rhs: Array) -> Array:
        assert rtol is not None
        found = conjugate_gradients(hessian, rhs, lambda x: x, rtol=rtol, max_steps=1_000)
        return checked(found, 30 * rtol)

    def tangent(parameters: Any, tangents: Any, root: Array, extra: Any) -> Array:
        rhs = -partial_jvp(lambda p: gradient(p, root, extra), parameters, tangents)
        if is_large:
            hessian = jax.linearize(lambda x: gradient(parameters, x, extra), root)[1]
            return lax.custom_linear_solve(hessian, rhs, invert, symmetric=True)
        hessian = jax.jacfwd(gradient, 1)(parameters, root, extra)
        return dot(jnp.linalg.pinv(hessian, rtol=rtol, hermitian=True), rhs)

    return implicit(parameters, root, extra, tangent=tangent)
