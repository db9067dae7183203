"""Rigid motions with scale in two and three dimensions, and sets of them to start a search from."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..._core.arrays import dot, like
from ..._core.loop import fori_loop
from ..._costs.points import Points, farthest_indices, squared_distances

Scalar = Float[Array, ""]
Weights = Float[Array, "count"]


class Pose(NamedTuple):
    """The map `x -> scale * rotation @ x + translation`."""

    rotation: Float[Array, "d d"]
    translation: Float[Array, "d"]
    scale: Scalar

    def apply(self, points: Float[Array, "... d"]) -> Float[Array, "... d"]:
        turned = self.scale * dot(points, self.rotation.T)
        return turned + like(self.translation, turned)

    def orthogonal(self) -> "Pose":
        """With the nearest orthogonal matrix as its rotation, by Newton's iteration."""
        turn = self.rotation
        for _ in range(3):
            turn = 1.5 * turn - 0.5 * dot(turn, dot(turn.T, turn))
        return self._replace(rotation=turn)

    def about(self, pivot: Array, rotation: Array, scale: Scalar | float, place: Array) -> "Pose":
        """Turn and scale this pose further, and send the point `pivot` to `place`."""
        rotation, size = dot(rotation, self.rotation), self.scale * scale
        return Pose(rotation, place - size * dot(rotation, pivot), size)


def moments(points: Points, weights: Weights) -> tuple[Float[Array, "d"], Scalar]:
    """The centre, and the mean squared distance from it."""
    shares = weights / weights.sum()
    centre = points[0] + dot(shares, points - points[:1])  # exact if the points coincide
    return centre, dot(shares, squared_distances(points, centre[None])[:, 0])


def step_limits(dimension: int, scale: bool) -> list[float]:
    """For each coordinate of `perturbed`, the largest change that a search should try at once."""
    return [np.inf] * dimension + [0.5] * (dimension * (dimension - 1) // 2) + [0.25] * scale


def _rotation(angles: Array, dimension: int) -> Float[Array, "d d"]:
    """A squared Cayley transform: the exponential map to second order, and smooth at zero."""
    quarter = angles / 4
    planes = np.zeros((len(angles), dimension, dimension), angles.dtype)
    planes[(range(len(angles)), *np.triu_indices(dimension, 1))] = 1
    skew = (quarter[:, None, None] * (planes.mT - planes)).sum(0)
    half = 2 * (skew + dot(skew, skew)) / (1 + dot(quarter, quarter))
    half += np.eye(dimension, dtype=angles.dtype)
    return dot(half, half)


def perturbed(pose: Pose, change: Array, pivot: Array, radius: Scalar) -> Pose:
    """`pose` after a shift in units of `radius`, a turn about `pivot`, and perhaps a log-scale."""
    dimension = len(pivot)
    shift, angles, growth = jnp.split(change, [dimension, dimension * (dimension + 1) // 2])
    place = pose.apply(pivot) + radius * shift
    return pose.about(pivot, _rotation(angles, dimension), jnp.exp(growth.sum()), place)


def spread_rotations(count: int, dimension: int) -> Float[np.ndarray, "count d d"]:
    """Rotations that lie far from each other, of which the first is the identity."""
    if dimension == 2:
        angles = 2 * np.pi * np.arange(count) / count
        cos, sin = np.cos(angles), np.sin(angles)
        return np.moveaxis(np.array([[cos, -sin], [sin, cos]]), 2, 0)
    pool = np.random.default_rng(0).normal(size=(max(4096, 8 * count), 4))
    pool /= np.linalg.norm(pool, axis=1, keepdims=True)
    quaternions, nearness = [np.array([1.0, 0, 0, 0])], np.zeros(len(pool))
    while len(quaternions) < count:
        nearness = np.maximum(nearness, np.abs(pool @ quaternions[-1]))
        quaternions.append(pool[nearness.argmin()])
    real, vector = np.split(np.array(quaternions), [1], axis=1)
    skew = np.cross(np.eye(3), vector[:, None])
    return np.eye(3) + 2 * (real[:, None] * skew + skew @ skew)


def _shares(centres: Points, points: Points, weights: Weights) -> Float[Array, "centres count"]:
    """The weights, each in the row of the centre that is nearest to its point."""
    owner = squared_distances(centres, points).argmin(0)
    return jnp.where(jnp.arange(len(centres))[:, None] == owner[None], weights[None], 0)


def thinned(points: Points, weights: Weights, count: int) -> tuple[Points, Weights]:
    """Some points, each the farthest from those before, with the weight that is nearest to it."""
    chosen = points[farthest_indices(points, weights > 0, count)]
    return chosen, _shares(chosen, points, weights).sum(1)


def _clusters(points: Points, weights: Weights, count: int) -> Points:
    """The centres of k-means."""

    def settle(_: int, centres: Points) -> Points:
        shares = _shares(centres, points, weights)
        mass = shares.sum(1, keepdims=True)
        return jnp.where(mass > 0, dot(shares, points) / mass, centres)

    return fori_loop(0, 8, settle, thinned(points, weights, count)[0])


def starting_poses(
    pose: Pose,
    pivot: Array,
    radius: Scalar,
    target: Points,
    weights: Weights,
    grid: tuple[int, int],
) -> Pose:
    """Stacked poses: `pivot` where `pose` puts it and on parts of `target`, each turned."""
    positions, orientations = grid
    # From far away the pull on the position swamps the turn, so such a start moves closer.
    centre, place = moments(target, weights)[0], pose.apply(pivot)
    extent = jnp.where(weights > 0, squared_distances(target, centre[None])[:, 0], 0).max()
    excess = jnp.linalg.norm(place - centre) / (jnp.sqrt(extent) + 3 * radius)
    places = jnp.where(excess > 1, centre + (place - centre) / excess, place)[None]
    if positions > 1:
        places = jnp.concatenate([places, _clusters(target, weights, positions - 1)])
    turns = spread_rotations(orientations, len(pivot)).astype(pivot.dtype)
    return jax.vmap(lambda turn, place: pose.about(pivot, turn, 1.0, place))(
        np.tile(turns, (positions, 1, 1)), jnp.repeat(places, orientations, 0)
    )


def tilted(poses: Pose) -> Pose:
    """Each of the stacked poses, and then its turns about the origin by 35 degrees."""
    dimension, golden = poses.translation.shape[1], (1 + 5**0.5) / 2
    corners = [np.roll([0, a, b * golden], k) for a in (1, -1) for b in (1, -1) for k in range(3)]
    axes = np.array(corners if dimension == 3 else [[1], [-1]])
    angles = np.radians(35) * np.concatenate([0 * axes[:1], axes / np.linalg.norm(axes[0])])
    turns = jax.vmap(lambda x: _rotation(x, dimension))(angles.astype(poses.scale.dtype))
    rotations = dot(turns[None], poses.rotation[:, None]).reshape(-1, dimension, dimension)
    return Pose(rotations, *(jnp.repeat(x, len(turns), 0) for x in poses[1:]))
