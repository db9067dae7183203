"""L-BFGS from several starts at once, for a few parameters and a costly function.

The search along a direction is part of the outer loop, so each step is exactly one evaluation. The
function is then compiled once, and no start waits for the line search of another.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array, Bool, Float, Int, PyTree

from .arrays import cast, dot, select, take
from .loop import iterate
from .options import Options, default_tol
from .progress import finish
from .status import Status, first_status, has_status

Scalar = Float[Array, ""]
Vector = Float[Array, "size"]

# From a point and a context to the value, and then the status of its computation and the context
# for the next evaluation, which can hold a warm start.
Objective = Callable[[Vector, PyTree], tuple[Scalar, tuple[Int[Array, ""], PyTree]]]

_LBFGS: Any = optax.scale_by_lbfgs(memory_size=12)
_FIRST_STEP = 0.25
_LONG_STEP = 0.01  # over which a change of the gradient is curvature, and not noise or a kink
_PATIENCE = 12  # rejections in a row that end a search


class Minimum(NamedTuple):
    """Where the best start ended."""

    point: Vector
    context: Any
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

    @property
    def error(self) -> Scalar:
        """The gradient as a distance, so that the units of the function do not matter."""
        size = _norm(self.gradient)
        return jnp.where(size == 0, 0, size / self.stiffness)

    def blur(self, noise: Scalar) -> Scalar:
        """The difference of values that their errors can explain."""
        return noise * self.stiffness + 16 * jnp.finfo(noise.dtype).eps * jnp.abs(self.value)


class _State(NamedTuple):
    searches: _Search
    error: Scalar
    steps: Int[Array, ""]


def _norm(x: Vector) -> Scalar:
    largest = jnp.abs(x).max()
    return largest * jnp.linalg.norm(x / jnp.where(largest > 0, largest, 1))


def _accepted(search: _Search, value: Scalar, gradient: Vector, limits: Vector) -> _Search:
    first = search.value == jnp.inf
    point = search.point + search.move
    # Where the function is not convex enough, a damped pair keeps the estimate positive definite,
    # and makes the next step longer.
    ratio = dot(gradient, search.move) / dot(search.gradient, search.move)
    previous = search.gradient * (1 + jnp.where(ratio > 0.75, ratio - 0.75, 0))
    with jax.numpy_dtype_promotion("standard"):  # optax mixes integer widths
        direction, memory = _LBFGS.update(gradient, search.memory._replace(updates=previous), point)
    steepest = gradient * jnp.where(_norm(gradient) > 0, _FIRST_STEP / _norm(gradient), 0)
    move = -jnp.where(first | ~(dot(direction, gradient) > 0), steepest, direction)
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
    stiffness = jnp.where(usable & (length > _LONG_STEP), secant, search.stiffness)
    search = search._replace(
        stiffness=stiffness, context=select(usable, context, search.context), failure=status
    )

    before, after = dot(search.gradient, search.move), dot(gradient, search.move)
    rise = value - search.value
    # Near the minimum a difference of values drowns in their error, and the slope decides.
    blur = search.blur(noise)
    falls = (rise <= 1e-4 * before) | ((rise <= blur) & (after <= -0.8 * before))
    shrink = jnp.where(rise > blur, before / (2 * (before - rise)), before / (before - after))
    shrink = jnp.where(usable & jnp.isfinite(shrink), jnp.clip(shrink, 0.1, 0.5), 0.25)
    shorter = search._replace(move=shrink * search.move, rejected=search.rejected + 1)
    return select(usable & falls, _accepted(search, value, gradient, limits), shorter)


def minimise(
    objective: Objective,
    contexts: PyTree,
    limits: Vector,
    valid: Bool[Array, ""],
    options: Options,
) -> Minimum:
    """Descend from zero, once for each of the stacked `contexts`.

    The parameters should be scaled so that 1 is a large change. No step moves one of them by more
    than its entry in `limits`.
    """
    dtype = limits.dtype
    zeros, infinity = jnp.zeros_like(limits), jnp.asarray(jnp.inf, dtype)
    noise = 0.1 * jnp.maximum(options.tol, default_tol(dtype))

    def begin(context: PyTree) -> _Search:
        memory = cast(_LBFGS.init(zeros), dtype)
        none = jnp.int32(0)
        return _Search(zeros, infinity, zeros + 1, context, zeros, memory, zeros[0], none, none)

    def converged(search: _Search) -> Array:
        return search.error <= options.tol

    def stuck(search: _Search) -> Array:
        stillborn = (search.value == jnp.inf) & (search.rejected > 0)
        return stillborn | ((search.rejected >= _PATIENCE) & (options.tol > 0))

    def running(search: _Search) -> Array:
        return ~(converged(search) & (options.tol > 0)) & ~stuck(search)

    def advance(search: _Search) -> _Search:
        return select(running(search), _step(objective, search, limits, noise), search)

    def best(searches: _Search) -> _Search:
        # Of starts that reach the same minimum, one that converged is preferred.
        ranks = jax.vmap(lambda s: s.value + jnp.where(converged(s), 0, s.blur(noise)))(searches)
        return take(searches, jnp.where(searches.value < jnp.inf, ranks, jnp.inf).argmin())

    def step(state: _State) -> _State:
        searches = jax.vmap(advance)(state.searches)
        return _State(searches, best(searches).error, state.steps + 1)

    state = _State(jax.vmap(begin)(contexts), infinity, jnp.int32(0))
    state = iterate(step, state, lambda s: valid & jax.vmap(running)(s.searches).any(), options)
    finish(options.progress, state.steps)
    found = best(state.searches)
    status = first_status(
        (~valid, Status.INVALID_INPUT),
        (converged(found), Status.CONVERGED),
        (~stuck(found), Status.MAX_STEPS),
        (found.value < jnp.inf, Status.INACCURATE),
        default=found.failure,
    )
    values = state.searches.value
    return Minimum(found.point, found.context, status, found.error, state.steps, values)
