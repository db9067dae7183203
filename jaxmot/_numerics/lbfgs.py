"""Quasi-Newton descent from several starts, for a costly function.

The search along a direction is part of the outer loop, so each step is exactly one evaluation, and
the function is compiled once.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PyTree

from .._core.arrays import cast, constant, like, select, take
from .._core.fused import together
from .._core.loop import iterate, while_loop
from .._core.options import Options, default_tol
from .._core.progress import finish
from .._core.status import Status, first_status, has_status

Scalar = Float[Array, ""]
Vector = Float[Array, "size"]

# From a point and a context to the value, and then the status of its computation and the context
# for the next evaluation, which can hold a warm start.
Objective = Callable[[Vector, PyTree], tuple[Scalar, tuple[Int[Array, ""], PyTree]]]

_LBFGS: Any = optax.scale_by_lbfgs(memory_size=12)
# Up to this many parameters, the whole inverse Hessian compiles faster than a memory of steps.
_FEW = 12
_FIRST_STEP = 0.25
_LONG_STEP = 0.01  # over which a change of the gradient is curvature, and not noise or a kink
_NUDGE, _NUDGES = 0.03, 8
_PATIENCE = 12  # rejections in a row that end a search


class Minimum(NamedTuple):
    """Where the best start ended."""

    point: Vector
    context: Any  # that the function returned there
    status: Int[Array, ""]
    error: Scalar
    steps: Int[Array, ""]
    values: Float[Array, "starts"]  # `inf` where the function failed at the start


class _Search(NamedTuple):
    point: Vector
    value: Scalar
    gradient: Vector
    context: PyTree
    move: Vector  # the next one to try
    memory: Any
    stiffness: Scalar  # the change of the gradient per distance, over the last long step
    rejected: Int[Array, ""]
    failure: Int[Array, ""]  # the status of the last evaluation
    steps: Int[Array, ""]

    @property
    def error(self) -> Scalar:
        """The gradient as a distance, so that the units of the function do not matter."""
        size = _norm(self.gradient)
        return jnp.where(size == 0, 0, size / self.stiffness)

    def blur(self, noise: Scalar) -> Scalar:
        """The difference of values that their errors can explain."""
        return noise * self.stiffness + 16 * jnp.finfo(noise.dtype).eps * jnp.abs(self.value)


def _norm(x: Vector) -> Scalar:
    largest = jnp.abs(x).max()
    return largest * jnp.sqrt(jnp.sum((x / jnp.where(largest > 0, largest, 1)) ** 2))


def _inner(a: Array, b: Array) -> Array:
    return (a * like(b, a)).sum(-1)


def _direction(search: _Search, gradient: Vector, previous: Vector) -> tuple[Vector, Any]:
    """The inverse Hessian's estimate times the gradient, and the memory that includes this move."""
    if gradient.size > _FEW:
        memory = search.memory._replace(updates=previous)
        with jax.numpy_dtype_promotion("standard"):  # optax mixes integer widths
            return _LBFGS.update(gradient, memory, search.point + search.move)
    move, change, identity = (
        search.move,
        gradient - previous,
        np.eye(gradient.size, dtype=gradient.dtype),
    )
    size = _norm(change)
    change = change / size
    curvature = _inner(move, change)
    inverse = jnp.where(search.memory.any(), search.memory, identity * (curvature / size))
    image = _inner(inverse, change)
    along = move * ((1 / size + _inner(change, image) / curvature) / 2) - image
    updated = inverse + (move[:, None] * along[None] + along[:, None] * move[None]) / curvature
    inverse = jnp.where((curvature > 0) & (search.value < jnp.inf), updated, search.memory)
    return _inner(inverse, gradient), inverse


def _accepted(search: _Search, value: Scalar, gradient: Vector, limits: Vector) -> _Search:
    first = search.value == jnp.inf
    point = search.point + search.move
    # Where the function is not convex enough, a damped pair keeps the estimate positive definite,
    # and makes the next step longer.
    ratio = _inner(gradient, search.move) / _inner(search.gradient, search.move)
    previous = search.gradient * (1 + jnp.where(ratio > 0.75, ratio - 0.75, 0))
    direction, memory = _direction(search, gradient, previous)
    steepest = gradient * jnp.where(_norm(gradient) > 0, _FIRST_STEP / _norm(gradient), 0)
    move = -jnp.where(first | ~(_inner(direction, gradient) > 0), steepest, direction)
    move /= jnp.maximum(jnp.abs(move / limits).max(), 1)
    return search._replace(
        point=point, value=value, gradient=gradient, move=move, memory=memory, rejected=jnp.int32(0)
    )


def _step(objective: Objective, search: _Search, limits: Vector, noise: Scalar) -> _Search:
    evaluate = jax.value_and_grad(objective, has_aux=True)
    (value, (status, context)), gradient = evaluate(search.point + search.move, search.context)
    finite = jnp.isfinite(value) & jnp.isfinite(gradient).all()
    # An evaluation that only missed its tolerance still shows the way.
    usable = finite & ~has_status(status, Status.INVALID_INPUT, Status.INFEASIBLE)
    unexplained = ~finite & has_status(status, Status.CONVERGED)
    status = first_status((unexplained, Status.INVALID_INPUT), default=status)

    length = _norm(search.move)
    secant = _norm(gradient - search.gradient) / length
    stiffness = jnp.where(
        usable & (length > _LONG_STEP) & (search.value < jnp.inf), secant, search.stiffness
    )
    search = search._replace(stiffness=stiffness, failure=status, steps=search.steps + 1)

    before, after = _inner(search.gradient, search.move), _inner(gradient, search.move)
    rise = value - search.value
    # Near the minimum a difference of values drowns in their error, and the slope decides.
    blur = search.blur(noise)
    falls = (rise <= 1e-4 * before) | ((rise <= blur) & (after <= -0.8 * before))
    shrink = jnp.where(rise > blur, before / (2 * (before - rise)), before / (before - after))
    shrink = jnp.where(usable & jnp.isfinite(shrink), jnp.clip(shrink, 0.1, 0.5), 0.25)
    shorter = search._replace(move=shrink * search.move, rejected=search.rejected + 1)
    accepted = _accepted(search._replace(context=context), value, gradient, limits)
    return together(select(usable & falls, accepted, shorter))


def minimise(
    objective: Objective,
    contexts: PyTree,
    limits: Vector,
    valid: Bool[Array, ""],
    options: Options,
    *,
    is_final: bool = True,
) -> Minimum:
    """Descend from zero, once for each of the stacked `contexts`.

    The parameters should be scaled so that 1 is a large change. No step moves one of them by more
    than its entry in `limits`. A symmetric start leads to a saddle as readily as to a minimum. So a
    search that `is_final` is nudged where it ends, and goes on if that leads further down.
    """
    dtype = limits.dtype
    zeros, infinity = jnp.zeros_like(limits), jnp.asarray(jnp.inf, dtype)
    noise = 0.1 * jnp.maximum(options.tol, default_tol(dtype))

    def begin(context: PyTree) -> _Search:
        is_few = zeros.size <= _FEW
        memory = jnp.zeros((zeros.size,) * 2, dtype) if is_few else cast(_LBFGS.init(zeros), dtype)
        none = jnp.int32(0)
        return _Search(
            zeros, infinity, zeros + 1, context, zeros, memory, zeros[0], none, none, none
        )

    def converged(search: _Search) -> Array:
        return search.error <= options.tol

    def stuck(search: _Search) -> Array:
        stillborn = (search.value == jnp.inf) & (search.rejected > 0)
        return stillborn | ((search.rejected >= _PATIENCE) & (options.tol > 0))

    def running(search: _Search) -> Array:
        return ~(converged(search) & (options.tol > 0)) & ~stuck(search)

    step = functools.partial(_step, objective, limits=limits, noise=noise)
    nudges = np.random.default_rng(0).normal(size=(_NUDGES, zeros.size)).astype(dtype)
    nudges *= _NUDGE / np.linalg.norm(nudges, axis=1, keepdims=True)

    def attempt(carry: tuple[_Search, Array, Array]) -> tuple[_Search, Array, Array]:
        best, count, _ = carry
        nudge = jnp.where(count > 0, take(jnp.asarray(nudges), count), 0)
        start = begin(best.context)._replace(point=best.point, move=nudge, steps=best.steps)

        def is_lower(search: _Search) -> Array:
            return (count == 0) | (search.value < best.value - best.blur(noise))

        def unfinished(search: _Search) -> Array:
            is_back = (search.value < jnp.inf) & (_norm(search.point - best.point) < _NUDGE / 50)
            return valid & running(search) & (is_lower(search) | ~is_back)

        found = iterate(step, start, unfinished, options)
        goes_on = is_lower(found) & converged(found) & (options.tol > 0) & (count < _NUDGES - 1)
        return select(is_lower(found), found, best._replace(steps=found.steps)), count + 1, goes_on

    def descend(context: PyTree) -> _Search:
        if not is_final:
            return iterate(step, begin(context), lambda search: valid & running(search), options)
        return while_loop(
            lambda x: x[2], attempt, (begin(context), constant(0, np.int32), constant(True, bool))
        )[0]

    # One after another, no start waits for the slowest, and the code is that of a single search.
    if len(jax.tree.leaves(contexts)[0]) == 1:
        found = descend(jax.tree.map(lambda x: x[0], contexts))
        values, steps = found.value[None], found.steps
    else:
        searches = lax.map(descend, contexts)
        # Of starts that reach the same minimum, one that converged is preferred.
        ranks = jax.vmap(lambda s: s.value + jnp.where(converged(s), 0, s.blur(noise)))(searches)
        found = take(searches, jnp.where(searches.value < jnp.inf, ranks, jnp.inf).argmin())
        values, steps = searches.value, searches.steps.max()
    finish(options.progress, steps >= 0)
    status = first_status(
        (~valid, Status.INVALID_INPUT),
        (converged(found), Status.CONVERGED),
        (~stuck(found), Status.MAX_STEPS),
        (found.value < jnp.inf, Status.INACCURATE),
        default=found.failure,
    )
    return Minimum(found.point, found.context, status, found.error, steps, values)
