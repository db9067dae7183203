"""The search for the pose at which a transport loss is least."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Int

from ..._core.arrays import frozen
from ..._core.compiled import compiled_with
from ..._core.options import Options, default_tol, make_options
from ..._core.status import (
    Status,
    holds,
    spoil,
    worst_status,
)
from ..._costs.point_cloud import PointCloud
from ..._costs.points import Points
from ..._inputs.functions import Function
from ..._numerics.implicit import stationary_point
from ..._numerics.lbfgs import Minimum, minimise
from ..._variable_mass.annealing import Annealed, Start
from ..._variable_mass.inputs import Inputs, read_inputs
from ..._variable_mass.solve import DEFAULT_STEPS, annealed, result_of, unsolved
from .clouds import Clouds
from .poses import Pose, Scalar, moments, perturbed, starting_poses, step_limits, thinned
from .result import Registration

_BLUR = 1e-4  # the default `n m / beta`, in squared radii of the source
_SEARCH_POINTS = 64  # of a large source, on which the starts are compared


def _value(outcome: Any, dtype: Any) -> tuple[Scalar, Int[Array, ""]]:
    """The number to minimise in what a loss returned, and its status."""
    names = (name for name in ("objective", "value", "free_energy") if hasattr(outcome, name))
    value = next((getattr(outcome, name) for name in names), outcome)
    if not eqx.is_array_like(value) or jnp.shape(value) != ():
        raise ValueError(
            f"The loss returned {jax.tree.map(jnp.shape, outcome)!r:.200}. It must return one "
            "number, or a result with an `objective`, a `value` or a `free_energy`."
        )
    status = getattr(outcome, "status", int(Status.CONVERGED))
    return jnp.asarray(value, dtype), jnp.asarray(status, jnp.int32)


class _BuiltIn(NamedTuple):
    """A named loss. Its context is the state of the solver."""

    masses: tuple[Array, Array]
    tau: tuple[Scalar, ...]
    beta: Scalar
    balanced: bool
    tol: Scalar

    def _inputs(self, cost: PointCloud) -> Inputs:
        return read_inputs(cost, *self.masses, self.tau, self.beta, self.balanced)

    def blank(self, cost: PointCloud) -> Annealed:
        return unsolved(self._inputs(cost))

    def advanced(self, cost: PointCloud, last: Annealed) -> tuple[Any, Annealed]:
        options = make_options(self.tol.dtype, self.tol, None, None, default_steps=DEFAULT_STEPS)
        inputs, start = self._inputs(cost), Start(last.potentials, last.beta)
        found = annealed(inputs, start, options, "auto", is_checked=True)
        return result_of(inputs, found, moves=False), found

    def at(self, cost: PointCloud, found: Annealed) -> Any:
        return result_of(self._inputs(cost), found)


class _Given(NamedTuple):
    """A user's loss, which has no context."""

    function: Function

    def blank(self, cost: PointCloud) -> None:
        return None

    def advanced(self, cost: PointCloud, last: None) -> tuple[Any, None]:
        return self.function(cost), None

    def at(self, cost: PointCloud, found: None) -> Any:
        return self.function(cost)


def _built_in(inputs: Clouds, variance: Scalar, balanced: bool, tol: Scalar) -> _BuiltIn:
    """A loss whose defaults follow the units of the points and of the masses."""
    first, second = inputs.masses
    squares = [jnp.sum(side * side) for side in inputs.masses]
    counts = [jnp.sum(side > 0, dtype=side.dtype) for side in inputs.masses]
    tau = inputs.tau or (variance * squares[0], variance * squares[1] / counts[1])
    beta = counts[0] * counts[1] / (_BLUR * variance) if inputs.beta is None else inputs.beta
    if balanced:
        first, second = first / first.sum(), second / second.sum()
    loosest = default_tol(tol.dtype)
    tol = jnp.clip(jnp.where(tol > 0, tol / 10, loosest), 100 * jnp.finfo(tol.dtype).eps, loosest)
    return _BuiltIn((first, second), tau, beta, balanced, tol)


@compiled_with(3, 4, 5)
def searched(
    inputs: Clouds,
    function: Function | None,
    options: Options,
    balanced: bool,
    scale: bool,
    grid: tuple[int, int],
) -> Registration:
    source, target, dtype = inputs.source, inputs.target, inputs.source.dtype
    valid = holds(inputs.conditions())
    pairs = zip(inputs.masses, (source, target), strict=True)
    masses = tuple(jnp.broadcast_to(side, points.shape[:1]) for side, points in pairs)
    pose, options = lax.stop_gradient((inputs.pose.orthogonal(), options))

    centre, variance = moments(source, masses[0])
    _, fallback = moments(target, masses[1])
    variance = jnp.where(variance > 0, variance * pose.scale**2, fallback)
    variance = jnp.where(variance > 0, variance, 1)
    centre, radius = lax.stop_gradient((centre, jnp.sqrt(variance)))
    fixed, weights = lax.stop_gradient((target, masses[1]))
    starts = starting_poses(pose, centre, radius, fixed, weights, grid)
    limits = jnp.asarray(step_limits(source.shape[1], scale), dtype)

    def search(source: Points, loss: Any, starts: Pose, is_final: bool = True) -> Minimum:
        def evaluate(change: Array, context: tuple[Pose, Any]) -> tuple[Scalar, tuple[Array, Any]]:
            moved = perturbed(context[0], change, centre, radius).apply(lax.stop_gradient(source))
            outcome, state = still.advanced(PointCloud(moved, fixed), context[1])
            value, status = _value(outcome, dtype)
            return value, (status, (context[0], state))

        still, blank = frozen(loss), loss.blank(PointCloud(source, target))
        blanks = jax.tree.map(lambda x: jnp.broadcast_to(x, (len(starts.scale), *x.shape)), blank)
        return minimise(evaluate, (starts, blanks), limits, valid, options, is_final=is_final)

    def loss_for(first: Array) -> Any:
        if function is not None:
            return _Given(function)
        return _built_in(
            inputs._replace(masses=(first, masses[1])), variance, balanced, options.tol
        )

    rough = None
    if function is None and grid != (1, 1) and len(source) > 2 * _SEARCH_POINTS:
        power = 1 if balanced else 2  # variable masses follow the squares of their references
        few, merged = thinned(source, masses[0] ** power, _SEARCH_POINTS)
        rough = search(few, loss_for(merged ** (1 / power)), starts, False)
        starts = jax.tree.map(
            lambda x: x[None], perturbed(rough.context[0], rough.point, centre, radius)
        )
    loss = loss_for(masses[0])
    found = search(source, loss, starts)

    def value_at(parameters: tuple, change: Array, context: tuple) -> Scalar:
        (loss, source, target), (start, state, centre, radius) = parameters, context
        moved = perturbed(start, change, centre, radius).apply(source)
        return _value(loss.at(PointCloud(moved, target), state), dtype)[0]

    context, rtol = (*found.context, centre, radius), default_tol(dtype)
    change = stationary_point((loss, source, target), found.point, context, fn=value_at, rtol=rtol)
    pose = perturbed(found.context[0], change, centre, radius)
    points = pose.apply(source)
    outcome = loss.at(PointCloud(points, target), found.context[1])
    value, last = _value(outcome, dtype)
    status = worst_status(jnp.stack([found.status, last]))
    losses = (found if rough is None else rough).values.reshape(grid)
    steps = found.steps + (0 if rough is None else rough.steps)
    pose, points, value, losses, error = spoil((pose, points, value, losses, found.error), status)
    return Registration(*pose, points, value, losses, outcome, status, error, steps)
