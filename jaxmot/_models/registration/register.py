"""Registration of point clouds by minimising a transport cost over poses."""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from ..._core.arrays import cast, common_dtype, frozen, on_host
from ..._core.compiled import compiled_with
from ..._core.functions import Function, lifted
from ..._core.implicit import stationary_point
from ..._core.inputs import as_array, as_scalar, in_order_of
from ..._core.lbfgs import Minimum, minimise
from ..._core.options import Options, default_tol, make_options
from ..._core.result import AbstractOutcome
from ..._core.status import (
    Condition,
    Status,
    finite,
    holds,
    positive,
    report,
    require,
    spoil,
    worst_status,
)
from ..._costs.point_cloud import PointCloud
from ..._costs.points import Points, as_points
from ..._variable_mass.annealing import Annealed, Start
from ..._variable_mass.solve import (
    DEFAULT_STEPS,
    Inputs,
    annealed,
    as_tau,
    mass_conditions,
    read_inputs,
    result_of,
    unsolved,
)
from ..inputs import as_count
from .poses import Pose, Scalar, moments, perturbed, starting_poses, step_limits, thinned
from .scans import aligned

_LOSSES = ("variable_mass", "balanced")
_BLUR = 1e-4  # the default `n m / beta`, in squared radii of the source
_SEARCH_POINTS = 64  # of a large source, on which the starts are compared


class Registration(AbstractOutcome):
    """The result of `register`: the pose `x -> scale * rotation @ x + translation`.

    Attributes:
        points: The moved source.
        loss: The loss at this pose.
        losses: The loss that each start reached.
        transport: What the loss returned at this pose. With `overlap` it is `None`.
    """

    rotation: Float[Array, "d d"]
    translation: Float[Array, "d"]
    scale: Scalar
    points: Points
    loss: Scalar
    losses: Float[Array, "positions orientations"]
    transport: Any
    status: Int[Array, ""]
    error: Scalar
    steps: Int[Array, ""]

    @property
    def objective(self) -> Scalar:
        """The same as `loss`."""
        return self.loss

    def apply(self, points: Any) -> Float[Array, "... d"]:
        """Move other points, `(..., d)`, as the source was moved."""
        points = as_array(points, "points")
        if points.shape[-1:] != self.translation.shape:
            raise ValueError(
                f"points has shape {points.shape}, and the translation {self.translation.shape}. "
                "Pass (..., d), and use jax.vmap for a batch of registrations."
            )
        pose = Pose(self.rotation, self.translation, self.scale)
        pose, points = cast((pose, points), common_dtype((pose, points)))
        return pose.apply(points)


class _Inputs(NamedTuple):
    source: Points
    target: Points
    masses: tuple[Array, ...]
    tau: tuple[Scalar, ...] | None
    beta: Scalar | None
    pose: Pose

    def conditions(self) -> list[Condition]:
        conditions = [finite(self.source, "source"), finite(self.target, "target")]
        conditions += mass_conditions(self.masses, ("masses[0]", "masses[1]"))
        conditions += [positive(tau, "tau") for tau in self.tau or ()]
        conditions += [] if self.beta is None else [positive(self.beta, "beta")]
        rotation, translation, scale = self.pose
        identity = np.eye(len(rotation), dtype=rotation.dtype)
        gram = (rotation[:, None] * rotation[None]).sum(2)
        message = "init's rotation is not orthogonal. Pass a rotation matrix, and a scale apart."
        conditions.append(((abs(gram - identity) < 1e-2).all(), message))
        return [*conditions, finite(translation, "init's translation"), positive(scale, "scale")]


def _as_pose(init: Any, dimension: int) -> Pose:
    if init is None:
        init = np.eye(dimension, dtype=int), np.zeros(dimension, int)
    if isinstance(init, Registration):
        init = init.rotation, init.translation, init.scale
    if isinstance(init, tuple | list) and len(init) in (2, 3):
        pose = Pose(*(as_array(x, "init") for x in (*init, 1.0)[:3]))
        if [x.shape for x in pose] == [(dimension, dimension), (dimension,), ()]:
            return pose
    raise ValueError(
        "init must be an earlier result, (rotation, translation) or (rotation, translation, scale),"
        f" of shapes ({dimension}, {dimension}), ({dimension},) and ()."
    )


def _inputs(source: Any, target: Any, masses: Any, tau: Any, beta: Any, init: Any) -> _Inputs:
    if isinstance(masses, tuple | list) and len(masses) == 2:
        sides = zip(("source", "target"), (source, target), masses, strict=True)
        masses = [
            in_order_of(points, mass, f"The masses of the {name}") for name, points, mass in sides
        ]
    source, target = as_points(source, target, "register")
    if source.shape[1] not in (2, 3):
        raise ValueError(f"The points have dimension {source.shape[1]}. Pass (n, 2) or (n, 3).")
    masses = (1.0, 1.0) if masses is None else masses
    if not isinstance(masses, tuple | list) or len(masses) != 2:
        raise ValueError("masses must be a pair: those of the source, and those of the target.")
    masses = tuple(as_array(side, "masses") for side in masses)
    for side, points in zip(masses, (source, target), strict=True):
        if side.shape not in ((), points.shape[:1]):
            raise ValueError(
                f"Got masses of shape {side.shape} for {len(points)} points. "
                "Pass one mass per point, or one number for all."
            )
    tau = None if tau is None else as_tau(tau)
    beta = None if beta is None else as_scalar(beta, "beta")
    inputs = _Inputs(source, target, masses, tau, beta, _as_pose(init, source.shape[1]))
    # A start says nothing about the precision that is wanted.
    inputs = cast(inputs, common_dtype(inputs._replace(pose=None)))
    require(on_host(inputs).conditions(), "register")
    return inputs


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


def _built_in(inputs: _Inputs, variance: Scalar, balanced: bool, tol: Scalar) -> _BuiltIn:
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
def _register(
    inputs: _Inputs,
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


@compiled_with(3, 4)
def _register_scans(
    inputs: _Inputs, overlap: Scalar, options: Options, scale: bool, grid: tuple[int, int]
) -> Registration:
    valid = holds([*inputs.conditions(), _is_share(overlap)])
    pose, options = lax.stop_gradient((inputs.pose.orthogonal(), options))
    found = aligned(inputs.source, inputs.target, pose, overlap, valid, options, scale, grid)
    results = found.pose, found.pose.apply(inputs.source), found.loss, found.losses, found.error
    pose, points, loss, losses, error = spoil(results, found.status)
    return Registration(*pose, points, loss, losses, None, found.status, error, found.steps)


def _is_share(overlap: Any) -> Condition:
    return (overlap > 0) & (overlap <= 1), "overlap must be a share above 0 and at most 1."


def register(
    source: Any,
    target: Any,
    *,
    loss: str | Callable[[PointCloud], Any] = "variable_mass",
    overlap: Any = None,
    scale: bool = False,
    positions: int | None = None,
    orientations: int = 1,
    masses: Any = None,
    tau: Any = None,
    beta: Any = None,
    tol: Any = None,
    max_steps: Any = None,
    init: Any = None,
    throw: bool = False,
    progress: Any = None,
) -> Registration:
    """Find the pose `x -> scale * rotation @ x + translation` that lays `source` on `target`.

    BFGS minimises a transport cost between the moved source and the target. It finds local
    minima, so it runs from `positions * orientations` starts and keeps the best.
    With a named loss and over 128 points, the starts run on 64 and only the best goes on with all.

    Args:
        source: The points to move, `(n, 2)` or `(n, 3)`. In a partial match, the part.
        target: The points that stay, `(m, 2)` or `(m, 3)`.
        loss: `"variable_mass"` matches a part to a whole, and `"balanced"` a whole to a whole. Both
            are the free energy of `variable_mass` with squared distances. Or a function of
            `PointCloud(moved, target)` that returns a number, or a result such as `transport`'s,
            whose `status` and whose `objective`, `value` or `free_energy` are then used.
        overlap: For two scans that each have a part that the other lacks: about what share of the
            source they have in common. If unsure, give less. It replaces `loss`. Scans of any size
            are thinned evenly, and the given pose is kept unless another is clearly better.
        scale: Also fit the scale.
        positions: How many places the source's centre starts from: where it is (moved closer,
            if that is far outside the target), and the centres of clusters of the target. The
            default is 8 for `"variable_mass"` without `init`, and otherwise 1.
        orientations: How many rotations start at each place: the given one, and others far apart.
        masses: For the named losses, a pair of reference masses, by default equal on all points.
            A zero excludes that point. `"balanced"` scales each side to total 1.
        tau: As in `variable_mass`. The default uses nearly all of the source, and any part of the
            target.
        beta: As in `variable_mass`. The default is `1e4 * n * m / radius^2`, with the source's root
            mean square radius.
        tol: The bound on `error`, the gradient divided by the loss's curvature. That estimates the
            distance from the minimum, in radians and source radii. The default is 1e-5 in float64
            and 1e-3 in float32.
        max_steps: The limit on evaluations of the loss in each search, by default 200.
        init: The pose to start from: an earlier result, `(rotation, translation)` or
            `(rotation, translation, scale)`.
        throw: Raise if the search fails, under `jit` too.
        progress: `True` for a progress bar, or a function of `(step, error)`.

    Returns:
        A pytree with `rotation`, `translation`, `scale`, the moved source as `points`, `apply` to
        move other points, `loss`, `transport` (what the loss returned there), the `losses` that
        the starts reached, `status`, `converged`, `error` and `steps`. All up to `transport` have
        derivatives in the points and in the loss's parameters.

    ```python
    import jax.numpy as jnp
    import jaxmot as jm

    whole = jnp.array([[0.0, 0.0], [1.0, 0.0], [1.0, 2.0], [5.0, 5.0]])
    result = jm.register(whole[:3] + 0.2, whole, positions=1)
    assert jnp.allclose(result.points, whole[:3], atol=0.01)
    ```
    """
    if not callable(loss) and not (isinstance(loss, str) and loss in _LOSSES):
        raise ValueError(f"Unknown loss {loss!r}. Pass one of {_LOSSES}, or a function of a cost.")
    if callable(loss) and not (masses is None and tau is None and beta is None):
        raise ValueError(
            "masses, tau and beta belong to the named losses. Set them inside your function."
        )
    if overlap is not None and (
        loss != "variable_mass" or any(x is not None for x in (masses, tau, beta))
    ):
        raise ValueError("overlap has its own loss. Pass it without loss, masses, tau and beta.")
    if not isinstance(scale, bool | np.bool_):
        raise ValueError("scale must be True or False. Give a known scale in init.")
    if positions is None:
        positions = 8 if loss == "variable_mass" and init is None else 1
    counts = {"positions": positions, "orientations": orientations}
    positions, orientations = (as_count(x, name, least=1) for name, x in counts.items())
    inputs = _inputs(source, target, masses, tau, beta, init)
    dtype = inputs.source.dtype
    accuracy = 10 * default_tol(dtype) if tol is None else tol
    options = make_options(dtype, accuracy, max_steps, progress, default_steps=200)
    grid, function = (positions, orientations), None
    if callable(loss):
        example = jax.eval_shape(PointCloud, inputs.source, inputs.target)
        function = lifted(Function.of(loss).snapshot(example))
    if overlap is None:
        result = _register(inputs, function, options, loss == "balanced", bool(scale), grid)
    else:
        share = cast(as_scalar(overlap, "overlap"), dtype)
        require([_is_share(on_host(share))])
        result = _register_scans(inputs, share, options, bool(scale), grid)
    return report(result, result.status, result.error, throw=throw, tol=tol)
