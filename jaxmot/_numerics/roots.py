"""Elementwise roots of increasing functions."""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from .._core.loop import while_loop
from .implicit import implicit, partial_jvp

P = TypeVar("P")


def increasing_root(fn: Callable[[Array], Array], low: Array, high: Array, start: Array) -> Array:
    """Newton's method inside a bracket, which bisects whenever a step leaves it or gains little.

    NaN counts as positive: it marks the end of a function's domain.
    """
    eps = float(jnp.finfo(start.dtype).eps)

    def improve(state: tuple) -> tuple:
        x, low, high, last, done, count = state
        value, slope = jax.jvp(fn, (x,), (jnp.ones_like(x),))
        low, high = jnp.where(value <= 0, x, low), jnp.where(value < 0, high, x)
        newton = x - value / slope
        step = jnp.abs(newton - x)
        rounding = 2 * eps * jnp.maximum(jnp.abs(x), 1)
        good = (newton >= low) & (newton <= high) & (2 * step <= last) & (slope < jnp.inf)
        # Halving on the scale of asinh crosses the whole range of a float in a few steps.
        middle = jnp.sinh((jnp.arcsinh(low) + jnp.arcsinh(high)) / 2)
        middle = jnp.where(high - low > 1, middle, (low + high) / 2)
        new = jnp.where(done, x, jnp.where(good, newton, middle))
        # A tiny step at a steep point proves nothing unless the value is small too.
        settled = good & (step <= rounding) & (jnp.abs(value) <= 1e3 * rounding)
        done |= settled | ~(high - low > rounding)
        stuck = good & (step <= rounding) & ~done
        new = jnp.where(stuck, jnp.clip(x - jnp.sign(value) * rounding, low, high), new)
        return new, low, high, jnp.where(stuck, -1, jnp.abs(new - x)), done, count + 1

    state = (start, low, high, jnp.full_like(start, jnp.inf), jnp.zeros(start.shape, bool), 0)
    return while_loop(lambda s: ~s[4].all() & (s[5] < 200), improve, state)[0]


def log_omega(u: Array) -> Array:
    """The root of `y + exp(y) = u`, the logarithm of Wright's omega function."""
    large = jnp.maximum(u, 1)
    # This guess is within 0.04, and each of Halley's steps cubes the error.
    y = jnp.where(
        u > 1, jnp.log(large) * (large / (1 + large)), u - jnp.maximum(u + 4.5, 0) ** 3 / 166
    )
    for _ in range(2):
        growth = jnp.exp(y)
        value, slope = y + growth - u, 1 + growth
        y -= value / (slope - value * (growth / slope) / 2)
    return y


def differentiable_root(
    residual: Callable[[P, Array], Array], find: Callable[[P], Array], parameters: P
) -> Array:
    """The root `find(parameters)` of the elementwise `residual`, with derivatives of any order."""

    def tangent(parameters: P, tangents: P, root: Array, _: None) -> Array:
        slope = jax.jvp(lambda x: residual(parameters, x), (root,), (jnp.ones_like(root),))[1]
        return partial_jvp(lambda p: residual(p, root), parameters, tangents) * (-1 / slope)

    return implicit(parameters, find(lax.stop_gradient(parameters)), None, tangent=tangent)
