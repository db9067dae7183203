"""Local searches that match a scan's points to a surface and move the pose, in turns."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ..._core.arrays import constant, dot
from ..._core.loop import fori_loop, iterate
from ..._core.options import Options
from ..._costs.points import Points
from .poses import Pose, Scalar, perturbed
from .surface import Surface

Partners = Int[Array, "n"]
Weights = Float[Array, "n"]
Square = Float[Array, "changes changes"]

# The distance within which points count shrinks over these steps, from this many source radii.
_ROUNDS, _WIDEST = 24, 0.3
# It ends at this many times the median distance, or at this share of a neighbourhood's radius.
_NOISE, _NARROWEST = 5, 0.03
# A motion is loose if less than this share of its square goes across the surface.
LOOSE = 3e-3


class Match(NamedTuple):
    pose: Pose
    partners: Partners
    weights: Weights  # of the points that move
    loss: Scalar
    error: Scalar
    steps: Int[Array, ""]


def changed(pose: Pose, change: Array) -> Pose:
    return perturbed(pose, change, jnp.zeros_like(pose.translation), jnp.ones_like(pose.scale))


def loss_of(source: Points, surface: Surface, pose: Pose, match: Match) -> Scalar:
    """In the source's units, so that shrinking gains nothing."""
    return dot(match.weights, surface.costs(pose.apply(source), match.partners)) / pose.scale**2


def _shares(weights: Array, dtype: np.dtype) -> Weights:
    weights = weights.astype(dtype)
    return weights / jnp.maximum(weights.sum(), np.finfo(dtype).tiny)


def _equations(
    source: Points, surface: Surface, match: Match, limits: Array
) -> tuple[Array, Square, Square]:
    """Gauss-Newton's gradient and matrix, and the matrix of the points' whole motion."""

    def gaps(change: Array) -> Points:
        pose = changed(match.pose, change)
        return (pose.apply(source) - surface.points[match.partners]) / pose.scale

    zero = jnp.zeros_like(limits)
    slopes = jax.jacfwd(gaps)(zero)
    weighted = match.weights[:, None, None] * slopes
    pulled = dot(surface.metrics[match.partners], weighted)
    pulled, weighted, slopes = (x.reshape(-1, len(limits)) for x in (pulled, weighted, slopes))
    return dot(gaps(zero).ravel(), pulled), dot(pulled.T, slopes), dot(weighted.T, slopes)


def _ridged(matrix: Square) -> Square:
    info, identity = np.finfo(matrix.dtype), np.eye(len(matrix), dtype=matrix.dtype)
    return matrix + (10 * float(info.eps) * jnp.trace(matrix) + float(info.tiny) ** 0.5) * identity


def _moved(match: Match, change: Array, limits: Array) -> Match:
    change /= jnp.maximum(jnp.abs(change / limits).max(), 1)
    pose, error = changed(match.pose, change), jnp.linalg.norm(change)
    return match._replace(pose=pose, error=error, steps=match.steps + 1)


def _is_open(match: Match, options: Options) -> Bool[Array, ""]:
    return (match.error > options.tol) | (options.tol == 0)


def trimmed(
    source: Points, surface: Surface, start: Pose, share: Scalar, limits: Array, options: Options
) -> Match:
    """Each step matches the closest share of the points anew, and takes a Gauss-Newton step."""
    count = jnp.clip(jnp.round(share * len(source)), 1, len(source))

    def step(last: Match) -> Match:
        points = last.pose.apply(source)
        choices = last.partners, surface.nearest(points)
        old, new = (surface.costs(points, partners) for partners in choices)
        partners, costs = jnp.where(new < old, choices[1], choices[0]), jnp.minimum(old, new)
        weights = _shares(costs <= jnp.sort(costs)[count.astype(np.int32) - 1], costs.dtype)
        loss = dot(weights, costs) / last.pose.scale**2
        match = last._replace(partners=partners, weights=weights, loss=loss)
        gradient, hessian, _ = _equations(source, surface, match, limits)
        return _moved(match, -jnp.linalg.solve(_ridged(hessian), gradient), limits)

    infinity, partners = constant(np.inf, limits.dtype), jnp.zeros(len(source), np.int32)
    first = Match(
        start, partners, jnp.zeros_like(source[:, 0]), infinity, infinity, constant(0, np.int32)
    )
    return iterate(step, first, lambda x: _is_open(x, options), options)


class Freedom(NamedTuple):
    """What the matched surfaces leave open."""

    firm: Square  # its columns span the changes that they fix, and the others are zero
    loose: Int[Array, ""]  # how many they do not fix
    shift: Float[Array, "d"]  # a direction along which the source can slide, or else zero


def _firm(hessian: Square, motion: Square) -> Square:
    """The changes that are not loose, scaled so that the Hessian is the identity on them."""
    root = jnp.linalg.inv(jnp.linalg.cholesky(_ridged(motion)))
    shares, axes = jnp.linalg.eigh(dot(root, dot(hessian, root.T)))
    return (
        dot(root.T, axes) * jnp.where(shares > LOOSE, jnp.maximum(shares, LOOSE) ** -0.5, 0)[None]
    )


def polished(
    source: Points, surface: Surface, start: Match, limits: Array, options: Options
) -> tuple[Match, Freedom, Bool[Array, ""]]:
    """Go on with all points that lie over a flat part, and tell whether that result is to be used.

    Trimming keeps whatever fits already. It can drop the one wall that fixes a direction, and the
    pattern in which a scanner samples a floor then holds the pose. So here only distances across
    the surface count, and far points lose their say gradually.
    """
    planes, plain, dtype = surface.planes(), surface.isotropic(), limits.dtype

    def paired(pose: Pose) -> tuple[Partners, Array]:
        """The squared distances across the surface are infinite for points that miss it."""
        points = pose.apply(source)
        partners = plain.nearest(points)
        across = planes.costs(points, partners)
        is_over = plain.costs(points, partners) - across < surface.width
        return partners, jnp.where(is_over & surface.is_flat[partners], across, jnp.inf)

    def step(match: Match) -> Match:
        gradient, hessian, motion = _equations(source, planes, match, limits)
        firm = _firm(hessian, motion)
        return _moved(match, -dot(firm, dot(gradient, firm)), limits)

    def scatter(costs: Array, is_used: Array) -> Scalar:
        # Even thinning favours stray points, so a mean would be too large.
        noise = jnp.nanmedian(jnp.where(is_used & (costs < jnp.inf), costs, jnp.nan))
        return jnp.fmax(_NOISE**2 * noise, _NARROWEST**2 * surface.width)

    before = paired(start.pose)[1]
    near = scatter(before, start.weights > 0)

    def narrow(k: Array, match: Match) -> Match:
        partners, costs = paired(match.pose)
        last = scatter(costs, costs < near)
        left = 1 - (k.astype(dtype) + 1) / _ROUNDS
        reach = last * jnp.maximum(_WIDEST**2 / last, 1) ** left
        # The last round has sharp weights, which small changes of the points leave as they are.
        weights = jnp.where(
            k == _ROUNDS - 1, (costs < last).astype(dtype), (1 + costs / reach) ** -2
        )
        return step(match._replace(partners=partners, weights=_shares(weights, dtype)))

    match = fori_loop(0, _ROUNDS, narrow, start)._replace(steps=constant(0, np.int32))
    match = iterate(step, match, lambda x: _is_open(x, options), options)

    _, hessian, motion = _equations(source, planes, match, limits)
    firm, dimension = _firm(hessian, motion), source.shape[1]
    shares, axes = jnp.linalg.eigh(hessian[:dimension, :dimension] * match.pose.scale**2)
    loose = (firm == 0).all(0).sum(dtype=np.int32)
    freedom = Freedom(firm, loose, jnp.where(shares[0] < LOOSE, axes[:, 0], 0))
    is_surface = dot(start.weights, surface.is_flat[start.partners].astype(dtype)) > 0.5
    fitting = [x.sum(dtype=dtype) for x in (before < near, paired(match.pose)[1] < near)]
    return match, freedom, is_surface & (fitting[1] > 0.9 * fitting[0])
