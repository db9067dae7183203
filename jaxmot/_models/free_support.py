"""Barycenters whose points move."""

from typing import Any, Literal, TypedDict, Unpack

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from .._core.arrays import cast, common_dtype, dot, on_host, stack
from .._core.compiled import compiled_with
from .._core.options import Options, default_tol, make_options, own_solver
from .._core.result import AbstractOutcome
from .._core.status import Remedies, Status, holds, report, require, spoil, worst_status
from .._costs.base import Scalar
from .._costs.point_cloud import PointCloud
from .._costs.points import Points, as_points
from .._inputs.arrays import as_array, in_order_of
from .._inputs.labels import axes_of
from .._inputs.relative import DEFAULT_EPSILON, Relative
from .._inputs.uniform import is_uniform
from .._loop.state import State
from .._numerics.implicit import stationary, stationary_point
from .._numerics.lbfgs import Vector, minimise
from .._pairwise.system import weight_conditions
from .._penalties.closed_form import Fixed
from .._problem.epsilon import for_costs
from .._problem.problem import Problem
from .._solve.solve import checked_request
from .._solve.solvers import AbstractSolver, Job, job_for
from .inputs import as_weights, require_entropy


class FreeSupport(AbstractOutcome):
    """The result of `free_support_barycenter`.

    If epsilon was `Relative` or left out, the result also has the number used, as `epsilon`.

    Attributes:
        points: The barycenter's points, which have equal masses.
        objective: The weighted sum of the transports' objectives.
        error: The estimated distance to a local minimum, over the spread of the clouds.
    """

    points: Points
    objective: Float[Array, ""]
    status: Int[Array, ""]
    error: Float[Array, ""]
    steps: Int[Array, ""]

    def _remedies(self) -> Remedies:
        return Remedies("a larger epsilon")


class RelativeFreeSupport(FreeSupport):
    """One more leaf, which results that users stored for a number as epsilon do not have."""

    epsilon: Float[Array, ""]


class InnerOptions(TypedDict, total=False):
    solver: AbstractSolver | None
    memory_limit: int | None
    entry_tol: float | None
    precision: Literal["extended"] | None


@own_solver(*InnerOptions.__annotations__)
def free_support_barycenter(
    clouds: Any,
    support: Any,
    weights: Any = None,
    *,
    epsilon: Any = DEFAULT_EPSILON,
    masses: Any = None,
    tol: Any = None,
    max_steps: Any = None,
    init: FreeSupport | None = None,
    throw: bool = False,
    progress: Any = None,
    **options: Unpack[InnerOptions],
) -> FreeSupport:
    """Move points of equal mass to minimise `sum_j w_j OT(points, cloud_j)`, by (L-)BFGS.

    `OT` is the objective of `transport` for the squared distance. The minimum is a local one.

    Args:
        clouds: A list of arrays `(n_j, d)`, or one array `(clouds, n, d)`.
        support: The first points `(k, d)`, or their number, to take them from the clouds.
        weights: One non-negative number per cloud, by default `1 / len(clouds)` each.
        epsilon: The weight of the entropy. A `Relative` one is measured on the squared distances
            within each cloud, so it depends neither on the start nor on where the clouds lie.
        masses: One vector per cloud, with equal totals. By default they are `"uniform"`.
        tol: The bound on `error`, with the defaults of `solve`.
        max_steps: The limit on gradient steps, 1,000 by default.
        init: An earlier result, whose points replace `support`.
        throw: As in `solve`.
        progress: As in `solve`.
        **options: The `solver`, `memory_limit`, `entry_tol` and `precision` of each transport.

    ```python
    import jaxmot as jm

    result = jm.free_support_barycenter([[0.0, 1.0], [2.0, 5.0]], 2, epsilon=0.1)
    assert abs(result.points.mean() - 2) < 1e-2
    ```
    """
    require_entropy(epsilon, "free_support_barycenter", "On fixed points, barycenter takes 0.")
    given = list(clouds)
    masses = None if is_uniform(masses, "masses") else masses
    if not given or (masses is not None and len(masses) != len(given)):
        raise ValueError("Give at least one cloud, and if masses are given, one vector for each.")
    if masses is not None:
        masses = [
            in_order_of(*pair, "A vector of masses") for pair in zip(given, masses, strict=True)
        ]
    clouds = [as_points(given[0], x, "free_support_barycenter")[1] for x in given]
    if axes_of(support) is not None:
        support = as_points(given[0], support, "free_support_barycenter")[1]
    start = _first_points(clouds, support if init is None else init.points)
    weights = as_weights(weights, len(clouds), "cloud")
    weights = as_array(np.ones(len(clouds), int)) / len(clouds) if weights is None else weights
    require(weight_conditions(on_host(weights)))
    if masses is None:
        masses = [as_array(np.ones(len(cloud), int)) / len(cloud) for cloud in clouds]
    if is_relative := isinstance(epsilon, Relative):
        epsilon = for_costs(epsilon, [PointCloud(cloud, cloud) for cloud in clouds])
    # As a star, the input meets all the checks of a problem.
    costs = {("start", j): PointCloud(start, cloud) for j, cloud in enumerate(clouds)}
    star = Problem(costs, {j: Fixed(mass) for j, mass in enumerate(masses)}, epsilon)
    dtype = common_dtype((star, weights))
    found = [(costs["start", j].y, p.target) for j, p in enumerate(star.penalties.values())]
    found, start, weights, epsilon = cast((found, start, weights, star.epsilon), dtype)
    outer = make_options(dtype, tol, max_steps, progress, default_steps=1_000)
    result = _descend(found, start, weights, epsilon, outer, tuple(options.items()))
    result = RelativeFreeSupport(**vars(result), epsilon=epsilon) if is_relative else result
    return report(result, result.status, result.error, throw=throw, tol=tol)


def _first_points(clouds: list[Points], support: Any) -> Points:
    if not isinstance(support, int | np.integer):
        return as_points(support, clouds[0], "free_support_barycenter")[0]
    with jax.numpy_dtype_promotion("standard"):
        points = jnp.concatenate(clouds)
    if not 0 < support <= len(points):
        raise ValueError(f"support must be 1 to {len(points)} points, or an array, not {support}.")
    return points[np.random.default_rng(0).permutation(len(points))[:support]]


class _Loss(eqx.Module):
    clouds: Float[Array, "clouds n d"]
    masses: Float[Array, "clouds n"]
    weights: Float[Array, "clouds"]
    epsilon: Scalar
    origin: Points
    unit: Scalar
    tol: Scalar
    options: tuple = eqx.field(static=True)

    def points(self, change: Vector) -> Points:
        return self.origin + self.unit * change.reshape(self.origin.shape)

    def _job(self, change: Vector, cloud: Points, mass: Array) -> Job:
        own = jnp.full(len(self.origin), mass.sum() / len(self.origin))
        cost = {(0, 1): PointCloud(self.points(change), cloud)}
        problem = Problem(cost, {0: Fixed(own), 1: Fixed(mass)}, self.epsilon)
        solver, request = checked_request(problem, tol=self.tol, **dict(self.options))
        return job_for(solver, problem, request)

    def cold(self, change: Vector) -> State:
        return jax.vmap(lambda *cloud: self._job(change, *cloud).start)(self.clouds, self.masses)

    def __call__(self, change: Vector, earlier: State) -> tuple[Scalar, tuple]:
        def one(cloud: Points, mass: Array, start: State) -> tuple[Scalar, State]:
            job = self._job(change, cloud, mass)
            state = job.advanced(start)
            return job.result(state).objective, lax.stop_gradient(state)

        values, states = jax.vmap(one)(self.clouds, self.masses, earlier)
        return dot(self.weights, values), (worst_status(states.status), states)


@compiled_with(5)
def _descend(
    measures: list[tuple[Points, Array]],
    start: Points,
    weights: Array,
    epsilon: Scalar,
    options: Options,
    inner: tuple,
) -> FreeSupport:
    # Points without mass bring the clouds to one size, so that one batch solves all transports.
    size = max(len(cloud) for cloud, _ in measures)
    clouds = stack([jnp.pad(x, [(0, size - len(x)), (0, 0)], mode="edge") for x, _ in measures])
    masses = stack([jnp.pad(jnp.broadcast_to(m, len(x)), (0, size - len(x))) for x, m in measures])
    spread = jnp.sqrt(clouds.var((0, 1)).sum() + epsilon)
    usual, eps = default_tol(start.dtype), float(np.finfo(start.dtype).eps)
    tol = jnp.clip(options.tol / 100, 100 * eps, usual)
    constants = lax.stop_gradient((start, spread * float(np.sqrt(len(start))), tol))
    loss = _Loss(clouds, masses, weights, epsilon, *constants, inner)

    zero = jnp.zeros(start.size, start.dtype)
    contexts = jax.tree.map(lambda x: x[None], loss.cold(zero))
    valid = holds(weight_conditions(weights))
    found = minimise(lax.stop_gradient(loss), contexts, zero + 1, valid, lax.stop_gradient(options))
    change = stationary_point(
        loss, found.point, found.context, fn=lambda loss, *x: loss(*x)[0], rtol=usual, is_large=True
    )
    value = stationary((loss, found.context), change, fn=lambda p, x: p[0](x, p[1])[0])
    # The transports were asked for more than the usual tolerance, which float32 may not give.
    solved = (found.context.error <= usual).all()
    inner_status = jnp.where(solved, int(Status.CONVERGED), worst_status(found.context.status))
    status = worst_status(jnp.stack([found.status, inner_status]))
    return FreeSupport(
        *spoil((loss.points(change), value), status), status, found.error, found.steps
    )
