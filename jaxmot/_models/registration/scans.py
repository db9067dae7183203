"""Registration of two scans that each have a part which the other lacks.

A share of the source moves to the target, which takes any amount. Without entropy, that partial
transport sends the closest points to their nearest partners. Distances count mostly across the
target's surface, so that it does not matter where on it the points were sampled. The best
pose is then polished with all the points that fit.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from ..._core.arrays import constant, dot, select, take
from ..._core.options import Options, default_tol
from ..._core.progress import finish
from ..._core.status import Status, first_status
from ..._costs.points import Points
from ..._numerics.implicit import stationary_point
from .matching import Freedom, Match, changed, loss_of, polished, trimmed
from .poses import Pose, Scalar, starting_poses, step_limits, tilted
from .surface import Surface, spread_evenly, surface_of

# The points of the source and of the target on which starts are compared, and those that refine.
_FEW, _MANY = (192, 768), 2048
_SEARCH_STEPS, _FINALISTS = 25, 4
# What a distance along the surface counts in the search, beside one across it.
_SEARCH_ALONG = 0.05
# The stated overlap is an estimate, and its rim is unreliable. This share of it is used.
_CAUTION = 0.85
# Another pose replaces that of the given start only if its loss is below this share.
_BETTER = 0.5


def _trimmed_loss(scans: tuple[Points, Surface], change: Array, match: Match) -> Scalar:
    return loss_of(*scans, changed(match.pose, change), match)


def _polished_loss(
    given: tuple[Points, Surface, Pose], change: Array, fixed: tuple[Match, Array]
) -> Scalar:
    (source, planes, pose), (match, firm) = given, fixed
    return loss_of(source, planes, changed(pose, dot(firm, change)), match)


class Aligned(NamedTuple):
    pose: Pose
    loss: Scalar
    losses: Float[Array, "positions orientations"]
    status: Int[Array, ""]
    error: Scalar
    steps: Int[Array, ""]
    freedom: Freedom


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
    source = spread_evenly((source - centres[0][None]) / radius, _MANY)
    surface = surface_of((target - centres[1][None]) / unit)
    given = Pose(pose.rotation, (pose.apply(centres[0]) - centres[1]) / unit, one)

    (x, whole), share = lax.stop_gradient((source, surface)), _CAUTION * lax.stop_gradient(overlap)
    limits = jnp.asarray(step_limits(x.shape[1], scale), x.dtype)
    blunt = whole.metrics[: _FEW[1]] + _SEARCH_ALONG * np.eye(x.shape[1], dtype=x.dtype)[None]
    rough = Surface(whole.points[: _FEW[1]], blunt, whole.width)
    starts = starting_poses(
        given, jnp.zeros_like(x[0]), one, rough.points, jnp.ones_like(rough.points[:, 0]), grid
    )
    starts = tilted(starts) if grid[0] > 1 and grid[1] == 1 else starts
    quick = Options(constant(2e-3, x.dtype), jnp.where(valid, np.int32(_SEARCH_STEPS), 0), None)
    found = lax.map(lambda start: trimmed(x[: _FEW[0]], rough, start, share, limits, quick), starts)

    order = jnp.argsort(found.loss)[:_FINALISTS]
    finalists = jax.tree.map(
        lambda own, all: jnp.concatenate([own[None], all[order]]), given, found.pose
    )
    options = Options(options.tol, jnp.where(valid, options.max_steps, 0), options.progress)
    refined = lax.map(lambda start: trimmed(x, whole, start, share, limits, options), finalists)
    best = jnp.where(jnp.isnan(refined.loss), jnp.inf, refined.loss).argmin()
    stays = refined.loss[0] * _BETTER <= refined.loss[best] + float(np.finfo(x.dtype).eps)
    match = take(refined, jnp.where(stays, 0, best))
    finish(options.progress, match.steps >= 0)

    silent = dataclasses.replace(options, progress=None)
    fine, freedom, is_fine = polished(x, whole, match, limits, silent)
    is_fine &= (match.error <= options.tol) | (options.tol == 0)
    freedom = jax.tree.map(lambda x: jnp.where(is_fine, x, 0), freedom)

    # Both changes are zero, and carry the derivatives. What polishing left loose follows the first.
    zero, rtol, planes = jnp.zeros_like(limits), default_tol(x.dtype), surface.planes()
    first = stationary_point((source, surface), zero, match, fn=_trimmed_loss, rtol=rtol)
    match = select(is_fine, fine._replace(steps=match.steps), match)
    near = changed(match.pose, first)
    second = stationary_point(
        (source, planes, near), zero, (match, freedom.firm), fn=_polished_loss, rtol=rtol
    )
    best_pose = rotation, place, size = changed(near, dot(freedom.firm, second))
    size *= pose.scale
    moved = Pose(rotation, centres[1] + unit * place - size * dot(rotation, centres[0]), size)
    status = first_status(
        (~valid, Status.INVALID_INPUT),
        (match.error <= options.tol, Status.CONVERGED),
        default=Status.MAX_STEPS,
    )
    losses = found.loss.reshape(*grid, -1).min(2) * radius**2
    loss = loss_of(source, select(is_fine, planes, surface), best_pose, match) * radius**2
    return Aligned(
        moved, loss, losses, status, match.error, match.steps + found.steps.max(), freedom
    )
