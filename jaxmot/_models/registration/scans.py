"""Registration of two scans that each have a part which the other lacks.

A share of the source moves to the target, which takes any amount. Without entropy, that partial
transport sends the closest points to their nearest partners. Distances count mostly across the
target's surface, so that it does not matter where on it the points were sampled.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from ..._core.arrays import constant, dot, take
from ..._core.implicit import stationary_point
from ..._core.logdomain import map_blocks
from ..._core.loop import iterate
from ..._core.options import Options, default_tol
from ..._core.progress import finish
from ..._core.status import Status, first_status
from ..._costs.points import Points, farthest_indices, squared_distances
from .poses import Pose, Scalar, perturbed, starting_poses, step_limits, tilted

# The points of the source and of the target on which starts are compared, and those that refine.
_FEW, _MANY = (192, 768), (2048, 4096)
_SEARCH_STEPS, _FINALISTS = 25, 4
# What a distance along the surface counts, beside one across it: always, and more in the search.
_ALONG, _SEARCH_ALONG = 0.01, 0.05
# The stated overlap is an estimate, and its rim is unreliable. This share of it is used.
_CAUTION = 0.85
# Another pose replaces that of the given start only if its loss is below this share.
_BETTER = 0.5


class Surface(NamedTuple):
    points: Points
    metrics: Float[Array, "count d d"]

    def costs(self, points: Points, partners: Int[Array, "n"]) -> Float[Array, "n"]:
        gaps = points - self.points[partners]
        return (gaps[:, :, None] * self.metrics[partners] * gaps[:, None]).sum((1, 2))

    def nearest(self, points: Points) -> Int[Array, "n"]:
        """To float32's rounding. The index rides in a cost's last bits, since argmin is slow."""
        y, metrics, x = (z.astype(np.float32) for z in (self.points, self.metrics, points))
        pulled = (metrics * y[:, None]).sum(2)
        theirs = [metrics.reshape(len(y), -1), -2 * pulled, (pulled * y).sum(1, keepdims=True)]
        ours = [(x[:, :, None] * x[:, None]).reshape(len(x), -1), x, jnp.ones_like(x[:, :1])]
        columns, mask = jnp.concatenate(theirs, 1).T, np.int32(2 ** len(y).bit_length() - 1)

        def block(rows: Array) -> Array:
            bits = lax.bitcast_convert_type(jnp.abs(dot(rows, columns)), np.int32)
            return ((bits & ~mask) | np.arange(len(y), dtype=np.int32)[None]).min(1) & mask

        return map_blocks(block, jnp.concatenate(ours, 1), 256)


def _thinned(points: Points, count: int) -> Points:
    """Any number of first points is spread evenly."""
    allowed = jnp.ones(len(points), bool)
    return points[farthest_indices(lax.stop_gradient(points), allowed, min(count, len(points)))]


def _surface(points: Points) -> Surface:
    """A point's metric is the inverse spread of its neighbours. In a solid, that is round."""
    few, identity = _thinned(points, _MANY[1]), np.eye(points.shape[1], dtype=points.dtype)[None]

    def gap(block: Points) -> Array:
        squares = squared_distances(block, few)
        return jnp.where(squares > 0, squares, jnp.inf).min(1)

    width = 3 * map_blocks(gap, few[:: -(-len(few) // 512)], 128).mean()
    width = jnp.where(width < jnp.inf, width, 1)
    seen = points[:: -(-len(points) // (4 * _MANY[1]))]
    seen = jnp.concatenate([few, seen]) if len(seen) < len(points) else seen

    def spread(block: Points) -> Array:
        weights = jnp.exp(-squared_distances(block, seen) / width)
        products = (seen[:, :, None] * seen[:, None]).reshape(len(seen), -1)
        sums = dot(weights, jnp.concatenate([jnp.ones_like(seen[:, :1]), seen, products], 1))
        mean, square = jnp.split(sums[:, 1:] / sums[:, :1], [points.shape[1]], 1)
        return square.reshape(len(block), *identity.shape[1:]) - mean[:, :, None] * mean[:, None]

    spreads = map_blocks(spread, few, 64)
    size = jnp.maximum(jnp.trace(spreads, axis1=1, axis2=2), width / 10)[:, None, None]
    metrics = jnp.linalg.inv(spreads / size + _ALONG / 2 * identity)
    return Surface(few, metrics / jnp.trace(metrics, axis1=1, axis2=2)[:, None, None])


class Match(NamedTuple):
    pose: Pose
    partners: Int[Array, "n"]
    weights: Float[Array, "n"]  # of the points that move
    loss: Scalar
    error: Scalar
    steps: Int[Array, ""]


def _changed(pose: Pose, change: Array) -> Pose:
    return perturbed(pose, change, jnp.zeros_like(pose.translation), jnp.ones_like(pose.scale))


def _loss(scans: tuple[Points, Surface], change: Array, match: Match) -> Scalar:
    """In the source's units, so that shrinking gains nothing."""
    pose = _changed(match.pose, change)
    return dot(match.weights, scans[1].costs(pose.apply(scans[0]), match.partners)) / pose.scale**2


def _descend(
    source: Points, surface: Surface, start: Pose, share: Scalar, limits: Array, options: Options
) -> Match:
    """Each step matches anew, and takes a Gauss-Newton step in the pose."""
    count, zero = jnp.clip(jnp.round(share * len(source)), 1, len(source)), jnp.zeros_like(limits)
    identity, eps = np.eye(len(limits), dtype=limits.dtype), float(np.finfo(limits.dtype).eps)

    def step(last: Match) -> Match:
        points = last.pose.apply(source)
        choices = last.partners, surface.nearest(points)
        old, new = (surface.costs(points, partners) for partners in choices)
        partners, costs = jnp.where(new < old, choices[1], choices[0]), jnp.minimum(old, new)
        is_kept = costs <= jnp.sort(costs)[count.astype(np.int32) - 1]
        weights = is_kept.astype(costs.dtype) / is_kept.sum().astype(costs.dtype)

        def gaps(change: Array) -> Points:
            pose = _changed(last.pose, change)
            return (pose.apply(source) - surface.points[partners]) / pose.scale

        slopes = jax.jacfwd(gaps)(zero)
        pulled = weights[:, None, None] * dot(surface.metrics[partners], slopes)
        pulled, slopes = (x.reshape(-1, len(limits)) for x in (pulled, slopes))
        hessian = dot(pulled.T, slopes)
        hessian += 10 * eps * jnp.trace(hessian) * identity
        change = -jnp.linalg.solve(hessian, dot(gaps(zero).ravel(), pulled))
        change /= jnp.maximum(jnp.abs(change / limits).max(), 1)
        loss, error = dot(weights, costs) / last.pose.scale**2, jnp.linalg.norm(change)
        return Match(_changed(last.pose, change), partners, weights, loss, error, last.steps + 1)

    infinity, partners = constant(np.inf, limits.dtype), jnp.zeros(len(source), np.int32)
    first = Match(
        start, partners, jnp.zeros_like(source[:, 0]), infinity, infinity, constant(0, np.int32)
    )
    return iterate(step, first, lambda x: (x.error > options.tol) | (options.tol == 0), options)


class Aligned(NamedTuple):
    pose: Pose
    loss: Scalar
    losses: Float[Array, "positions orientations"]
    status: Int[Array, ""]
    error: Scalar
    steps: Int[Array, ""]


def aligned(
    source: Points,
    target: Points,
    pose: Pose,
    overlap: Scalar,
    valid: Bool[Array, ""],
    options: Options,
    scale: bool,
    grid: tuple[int, int],
) -> Aligned:
    # Both scans are centred, and in units of the moved source's radius.
    centres = lax.stop_gradient([source.mean(0), target.mean(0)])
    radius = lax.stop_gradient(jnp.sqrt(source.var(0).sum()))
    radius = jnp.where(radius > 0, radius, 1)
    unit, one = radius * pose.scale, jnp.ones_like(radius)
    source = _thinned((source - centres[0][None]) / radius, _MANY[0])
    surface = _surface((target - centres[1][None]) / unit)
    given = Pose(pose.rotation, (pose.apply(centres[0]) - centres[1]) / unit, one)

    (x, whole), share = lax.stop_gradient((source, surface)), _CAUTION * lax.stop_gradient(overlap)
    limits = jnp.asarray(step_limits(x.shape[1], scale), x.dtype)
    blunt = whole.metrics[: _FEW[1]] + _SEARCH_ALONG * np.eye(x.shape[1], dtype=x.dtype)[None]
    rough = Surface(whole.points[: _FEW[1]], blunt)
    starts = starting_poses(
        given, jnp.zeros_like(x[0]), one, rough.points, jnp.ones_like(rough.points[:, 0]), grid
    )
    starts = tilted(starts) if grid[0] > 1 and grid[1] == 1 else starts
    quick = Options(constant(2e-3, x.dtype), jnp.where(valid, np.int32(_SEARCH_STEPS), 0), None)
    found = lax.map(
        lambda start: _descend(x[: _FEW[0]], rough, start, share, limits, quick), starts
    )

    order = jnp.argsort(found.loss)[:_FINALISTS]
    finalists = jax.tree.map(
        lambda own, all: jnp.concatenate([own[None], all[order]]), given, found.pose
    )
    options = Options(options.tol, jnp.where(valid, options.max_steps, 0), options.progress)
    refined = lax.map(lambda start: _descend(x, whole, start, share, limits, options), finalists)
    best = jnp.where(jnp.isnan(refined.loss), jnp.inf, refined.loss).argmin()
    stays = refined.loss[0] * _BETTER <= refined.loss[best] + float(np.finfo(x.dtype).eps)
    match = take(refined, jnp.where(stays, 0, best))
    finish(options.progress, match.steps >= 0)

    change = stationary_point(
        (source, surface), jnp.zeros_like(limits), match, fn=_loss, rtol=default_tol(x.dtype)
    )
    rotation, place, size = _changed(match.pose, change)
    size *= pose.scale
    moved = Pose(rotation, centres[1] + unit * place - size * dot(rotation, centres[0]), size)
    status = first_status(
        (~valid, Status.INVALID_INPUT),
        (match.error <= options.tol, Status.CONVERGED),
        default=Status.MAX_STEPS,
    )
    losses = found.loss.reshape(*grid, -1).min(2) * radius**2
    loss = _loss((source, surface), change, match) * radius**2
    return Aligned(moved, loss, losses, status, match.error, match.steps + found.steps.max())
