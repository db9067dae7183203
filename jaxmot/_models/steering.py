"""Least-energy controls of `x' = f(x) + B(x) v` between pairs of points.

The control is a sum of orthonormal polynomials in time, so its energy is half the squared norm of
their coefficients. Sequential quadratic programming minimises that subject to hitting the target.
"""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.linalg import cho_solve
from jaxtyping import Array, Float

from .._core.arrays import dot
from .._core.compiled import compiled_with
from .._core.loop import scan, while_loop
from .._inputs.functions import Function
from .._numerics.implicit import stationary, stationary_point

Coefficients = Float[Array, "unknowns"]

_MAX_STEPS = 60
_STEP_LENGTHS = (1.0, 0.5, 0.25, 0.1, 0.03, 0.01, 1e-3, 1e-4)


class _Task(eqx.Module):
    system: tuple[Function, Function]
    start: Float[Array, "d"]
    end: Float[Array, "d"]
    dt: Float[Array, ""]
    degree: int = eqx.field(static=True)
    substeps: int = eqx.field(static=True)

    def miss(self, coefficients: Coefficients) -> Float[Array, "d"]:
        """Where the control leads, less the target, by the classical Runge-Kutta method."""
        dtype, h = self.start.dtype, self.dt / self.substeps
        stages = (np.arange(self.substeps)[:, None] + np.array([0, 0.5, 1])) / self.substeps
        basis = np.polynomial.legendre.legvander(2 * stages - 1, self.degree)
        basis = jnp.asarray(basis * np.sqrt(2 * np.arange(self.degree + 1) + 1), dtype)
        controls = dot(basis, coefficients.reshape(self.degree + 1, -1)) / jnp.sqrt(self.dt)

        def rate(x: Array, v: Array) -> Array:
            drift, gain = (jnp.asarray(fn(x)).astype(dtype) for fn in self.system)
            return drift + (gain * v[None]).sum(1)

        def step(x: Array, v: Array) -> tuple[Array, None]:
            k1 = rate(x, v[0])
            k2 = rate(x + h / 2 * k1, v[1])
            k3 = rate(x + h / 2 * k2, v[1])
            return x + h / 6 * (k1 + 2 * k2 + 2 * k3 + rate(x + h * k3, v[2])), None

        return scan(step, self.start, controls)[0] - self.end


def _lagrangian(task: _Task, root: Array) -> Array:
    coefficients, multiplier = root[: -len(task.end)], root[-len(task.end) :]
    return (coefficients**2).sum() / 2 + (multiplier * task.miss(coefficients)).sum()


def _gram_inverse(jacobian: Array) -> Array:
    """`(J J')^-1`, kept finite where the controls cannot move a coordinate."""
    sizes = jnp.linalg.norm(jacobian, axis=1, keepdims=True)
    sizes = jnp.where(sizes > 0, sizes, 1)
    rows, identity = jacobian / sizes, jnp.eye(len(sizes), dtype=sizes.dtype)
    gram = dot(rows, rows.T) + 10 * float(jnp.finfo(sizes.dtype).eps) * identity
    return cho_solve((jnp.linalg.cholesky(gram), True), identity) / sizes / sizes.T


def _improve(miss: Callable[[Array], Array], c: Coefficients) -> tuple[Array, Array, Array]:
    """The next coefficients, and the multiplier and distance from optimality of these."""
    jacobian = jax.jacrev(miss)(c)
    restore = -dot(jacobian.T, _gram_inverse(jacobian))  # from a miss to the least correction
    multiplier, normal = dot(c, restore), dot(restore, miss(c))
    identity = jnp.eye(len(c), dtype=c.dtype)
    along = identity + dot(restore, jacobian)  # the projection on changes that keep the end point
    curvature = jax.hessian(lambda c: (multiplier * miss(c)).sum())(c)
    factor = jnp.linalg.cholesky(identity + dot(dot(along, curvature), along))
    newton = cho_solve((factor, True), dot(along, c + dot(curvature, normal)))
    # Where the curvature is not positive, the projected gradient still descends.
    direction = normal - jnp.where(jnp.isfinite(newton).all(), newton, dot(along, c))
    price = 2 * (jnp.linalg.norm(c) + jnp.linalg.norm(normal))

    def merit(c: Coefficients) -> Array:
        value = (c**2).sum() / 2 + price * jnp.linalg.norm(dot(restore, miss(c)))
        return jnp.where(jnp.isnan(value), jnp.inf, value)

    def trials(length: Array) -> Array:
        # The second trial corrects for the bend of the constraint, which the merit would punish.
        moved = c + length * direction
        return jnp.stack([moved, moved + dot(restore, miss(moved)) - (1 - length) * normal])

    candidates = jax.vmap(trials)(jnp.array(_STEP_LENGTHS, c.dtype)).reshape(-1, len(c))
    distance = jnp.linalg.norm(normal) + jnp.linalg.norm(dot(along, c))
    return candidates[jnp.argmin(jax.vmap(merit)(candidates))], multiplier, distance


def _search(task: _Task) -> tuple[Array, Array]:
    """The coefficients joined with the multiplier, and what to add to their energy."""
    dtype = task.start.dtype
    eps = float(jnp.finfo(dtype).eps)
    inputs = jax.eval_shape(lambda x: jnp.asarray(task.system[1](x)), task.start).shape[1]
    count = (task.degree + 1) * inputs
    zero = jnp.zeros(count, dtype)
    free = jnp.linalg.norm(task.miss(zero))
    size = free + jnp.linalg.norm(task.start) + jnp.linalg.norm(task.end)
    coasts = free <= 10 * eps * size
    # A car at rest cannot move sideways to first order, so the start is slightly off zero.
    gain = jnp.linalg.norm(jax.jacrev(task.miss)(zero))
    pattern = jnp.asarray(np.cos(np.arange(1, count + 1) ** 2) / np.sqrt(count), dtype)
    first = 0.3 * free / jnp.where(gain > 0, gain, 1) * pattern

    def step(state: tuple) -> tuple:
        steps, c, *_ = state
        following, multiplier, distance = _improve(task.miss, c)
        done = ~(distance > 3 * eps**0.5 * jnp.linalg.norm(c)) | (steps == _MAX_STEPS)
        return steps + 1, jnp.where(done, c, following), multiplier, done

    state = 0, first, jnp.zeros_like(task.end), coasts
    _, c, multiplier, _ = while_loop(lambda state: ~state[-1], step, state)
    root = jnp.concatenate([c, multiplier])
    found = (jnp.linalg.norm(task.miss(c)) <= 10 * eps**0.5 * size) & jnp.isfinite(root).all()
    failure = jnp.where(jnp.isnan(free), free, jnp.inf)
    return jnp.where(found & ~coasts, root, 0), jnp.where(found | coasts, 0, failure)


@compiled_with(3, 4)
def least_energies(
    system: tuple[Function, Function],
    points: Float[Array, "n d"],
    dt: Float[Array, ""],
    degree: int,
    substeps: int,
) -> Float[Array, "n n"]:
    """The energy from each point to each other, and `inf` where no control was found."""

    def energy(start: Array, end: Array) -> Array:
        task = _Task(system, start, end, dt, degree, substeps)
        root, failure = _search(lax.stop_gradient(task))
        root = stationary_point(task, root, None, fn=lambda *x: _lagrangian(*x[:2]), rtol=None)
        return jnp.where(failure == 0, stationary(task, root, fn=_lagrangian), failure)

    return lax.map(jax.checkpoint(lambda x: jax.vmap(energy, (None, 0))(x, points)), points)
