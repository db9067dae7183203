"""The cost of one time step, from the dynamics of an agent."""

import warnings
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import expm, solve_triangular
from jax.tree_util import Partial
from jaxtyping import Array, Float

from .._core.arrays import cast, common_dtype, dot, is_traced, on_host
from .._core.compiled import compiled
from .._core.status import finite, positive, require
from .._costs.base import AbstractCost, Scalar
from .._costs.grid.cost import Grid, centres
from .._costs.point_cloud import PointCloud
from .._costs.points import Points, as_points, squared_distances
from .._costs.tabulated import Tabulated
from .._inputs.arrays import as_array, as_scalar
from .._inputs.functions import Function, lifted
from .inputs import as_count
from .steering import least_energies

# The Gramian is found on a fraction of the step and doubled, so that fast modes do not cancel.
_DOUBLINGS = 5


def step_cost(
    states: Any,
    dt: Any,
    *,
    drift: Any = None,
    control: Any = 1.0,
    degree: int = 5,
    substeps: int = 16,
) -> AbstractCost:
    """The least energy `integral |v|^2 / 2` that steers `x' = f(x) + B(x) v` between two states.

    Without a drift and with a number as `control`, this is `|x - y|^2 / (2 dt B^2)`, and a `Grid`
    stays a `Grid`. All other systems store a `states x states` matrix: linear ones in closed form,
    nonlinear ones by Newton's method for each pair. That finds a local minimum. A pair that it
    cannot connect is forbidden, with a warning outside `jit`.

    Args:
        states: A `Grid`, whose `scale` is ignored, or points `(n, d)`.
        dt: The length of the step.
        drift: `f`: a constant vector `(d,)`, a matrix `(d, d)` for `f(x) = A x`, or a JAX function
            of one point. Parameters that a function holds or closes over get derivatives.
        control: `B`: a multiple of the identity, a matrix `(d, m)`, or a function that returns one.
        degree: For nonlinear systems, the degree of `v` as a polynomial in time.
        substeps: For nonlinear systems, the Runge-Kutta steps within `dt`.

    ```python
    import jaxmot as jm

    # A position and a velocity, of which only the velocity is controlled.
    phase = jm.Grid([[0.0, 1.0], [-1.0, 0.0, 1.0]])
    cost = jm.step_cost(phase, 1.0, drift=[[0, 1], [0, 0]], control=[[0], [1]])
    assert cost.shapes == ((2, 3), (2, 3))
    ```
    """
    degree, substeps = as_count(degree, "degree", least=0), as_count(substeps, "substeps", least=1)
    dt = as_scalar(dt, "dt")
    if not isinstance(states, Grid):
        states = as_points(states, states, "step_cost")[0]
    if not (drift is None or callable(drift)):
        drift = as_array(drift, "drift")
    if not callable(control):
        control = as_array(control, "control")
    given = {"dt": dt, "drift": drift, "control": control}
    require(finite(on_host(x), name) for name, x in given.items() if isinstance(x, jax.Array))
    require([positive(on_host(dt), "dt")])
    dtype = common_dtype((states, given))
    states, dt = cast((states, dt), dtype)
    dt = jnp.where(dt > 0, dt, jnp.nan)
    drift, control = (x if callable(x) else cast(x, dtype) for x in (drift, control))

    if drift is None and isinstance(control, jax.Array) and not control.ndim:
        require([(on_host(control) != 0, "control is 0, so nothing can move. Make it nonzero.")])
        scale = 1 / (2 * dt * control**2)
        if isinstance(states, Grid):
            return Grid(states.axes, scale=scale)
        return PointCloud(states, states, scale=scale)

    points = centres(states) if isinstance(states, Grid) else states
    shape, d = states.shapes[0] if isinstance(states, Grid) else (len(points),), points.shape[1]
    drift = jnp.zeros(d, dtype) if drift is None else drift
    if isinstance(control, jax.Array) and not control.ndim:
        control = control * jnp.eye(d, dtype=dtype)
    point = jax.ShapeDtypeStruct((d,), dtype)
    _check_shapes(drift, control, point)
    if isinstance(drift, jax.Array) and isinstance(control, jax.Array):
        values, controllable = _linear(points, dt, drift, control)
        message = (
            "The linear system is not controllable within the precision of the dtype, so most "
            "states cannot be reached. Add a column to control, or leave out what it cannot steer."
        )
        require([(controllable, message)])
    else:
        if not callable(drift):
            drift = Partial(dot if drift.ndim == 2 else _constant, drift)
        control = control if callable(control) else Partial(_constant, control)
        system = lifted((Function.of(drift).snapshot(point), Function.of(control).snapshot(point)))
        values = least_energies(system, points, dt, degree, substeps)
        if not is_traced(values) and (missed := int(np.isposinf(values).sum())):
            warnings.warn(
                f"jaxmot: step_cost found no control for {missed} of {values.size} pairs of "
                "states, and forbids them. If they can be connected, raise degree or substeps.",
                RuntimeWarning,
                stacklevel=2,
            )
    return Tabulated(values, points, shape)


def _constant(value: Array, point: Array) -> Array:
    return value


def _check_shapes(drift: Any, control: Any, point: jax.ShapeDtypeStruct) -> None:
    (d,) = point.shape
    f, b = (
        jax.eval_shape(lambda x, fn=fn: jnp.asarray(fn(x)), point).shape
        if callable(fn)
        else fn.shape
        for fn in (drift, control)
    )
    if f != (d,) and (callable(drift) or f != (d, d)):
        raise ValueError(
            f"drift gives shape {f} for states of dimension {d}. Pass a vector ({d},), a matrix "
            f"({d}, {d}), or a function from a point to a vector."
        )
    if len(b) != 2 or b[0] != d or not b[1]:
        raise ValueError(
            f"control gives shape {b} for states of dimension {d}. Pass a number, a matrix "
            f"({d}, inputs), or a function from a point to such a matrix."
        )


@compiled
def _linear(
    points: Points, dt: Scalar, drift: Array, control: Float[Array, "d m"]
) -> tuple[Float[Array, "n n"], Array]:
    """`r' W^-1 r / 2`, where `r` is the miss of the free motion and `W` the Gramian."""
    d, noise = points.shape[1], dot(control, control.T)
    if drift.ndim == 1:
        free, gramian = points + dt * drift[None], dt * noise
    else:
        size = jax.lax.stop_gradient(jnp.abs(noise).max()) * dt
        blocks = jnp.block([[drift, noise / size], [jnp.zeros_like(drift), -drift.T]])
        exponential = expm(blocks * (dt / 2**_DOUBLINGS))
        motion = exponential[:d, :d]
        gramian = size * dot(exponential[:d, d:], motion.T)
        for _ in range(_DOUBLINGS):
            gramian, motion = gramian + dot(dot(motion, gramian), motion.T), dot(motion, motion)
        free = dot(points, motion.T)
    factor = jnp.linalg.cholesky(gramian)
    pivots = jnp.diag(factor) ** 2 / jnp.diag(gramian)
    controllable = (pivots > 100 * d * float(jnp.finfo(dt.dtype).eps)).all()
    start, end = (solve_triangular(factor, x.T, lower=True).T for x in (free, points))
    return jnp.where(controllable, squared_distances(start, end) / 2, jnp.nan), controllable
