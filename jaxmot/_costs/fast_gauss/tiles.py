"""The quadrature of the Gaussian in the log domain, between tiles of points and tiles of nodes.

Each pair of tiles has a shift of its own, so nothing underflows. A pair is skipped when its share
in every sum is provably negligible. Which pairs those are depends on the values, so the window
around a point follows its mass however far that travels.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from ..._core.arrays import any_member, dot, take
from ..._core.compiled import compiled_with
from ..._core.logdomain import finite_or, logsumexp, map_blocks, safe_log
from ..._core.loop import cond, fori_loop, scan
from ..points import Points
from .quadrature import Rule, collect, mesh, spread

# Sums held as `exp(shift) * scaled`, which lets them be added without taking logarithms.
_Sums = tuple[Float[Array, "batch size"], Float[Array, "batch size"]]
_Planes = tuple[Float[Array, "tiles batch"], Float[Array, "tiles batch dimension"]]


class Tiles(eqx.Module):
    """Locations in boxes: each is `centre + offset`, with `abs(offset) <= radius` on every axis."""

    centre: Float[Array, "tiles dimension"]
    radius: Float[Array, "tiles dimension"]
    offsets: Float[Array, "tiles dimension size"]


class TiledPoints(eqx.Module):
    tiles: Tiles
    order: Int[Array, "tiles size"]  # indices from `count` on are padding
    count: int = eqx.field(static=True)


def node_side(rule: Rule, dtype: Any) -> int:
    """Nodes along a tile's side. Large tiles multiply faster, but need a wider range of numbers."""
    side = (64, 32, 16)[len(rule.sides) - 1]
    return side if dtype == np.float64 else min(16, side // 2)


def _log_range(dtype: Any) -> float:
    """How far terms can be scaled down before those that underflow start to matter."""
    info = jnp.finfo(dtype)
    return -math.log(info.tiny / info.eps) - 8


def tile_counts(rule: Rule, count: int, dtype: Any) -> list[int]:
    """Tiles of points along each axis: narrow ones, as long as each holds enough points."""
    dimension = len(rule.sides)
    width = min(8, 0.6 * _log_range(dtype) / (node_side(rule, dtype) * rule.step * dimension))
    cells = math.prod(side * rule.step / width for side in rule.sides)
    remaining = count / np.clip(count / cells, 32, 512)
    counts = [1] * dimension
    axes = sorted(range(dimension), key=lambda axis: rule.sides[axis])
    for position, axis in enumerate(axes):
        sides = [rule.sides[k] for k in axes[position:]]
        density = (remaining / math.prod(sides)) ** (1 / len(sides))
        counts[axis] = max(1, round(density * rule.sides[axis]))
        remaining /= counts[axis]
    return counts


@compiled_with(0)
def tile_points(rule: Rule, points: Points) -> TiledPoints:
    """Cut the points into equal slabs along one axis, each slab along the next, and so on."""
    count = points.shape[0]
    counts = tile_counts(rule, count, points.dtype)
    order = jnp.arange(count + -count % math.prod(counts), dtype=jnp.int32)[None]
    for axis, parts in enumerate(counts):
        keys = lax.stop_gradient(points)[jnp.minimum(order, count - 1), axis]
        order = lax.sort((keys, order), num_keys=1)[1].reshape(order.shape[0] * parts, -1)
    tiled = points[jnp.minimum(order, count - 1)].swapaxes(1, 2)
    low, high = lax.stop_gradient((tiled.min(2), tiled.max(2)))
    centre = (low + high) / 2
    return TiledPoints(Tiles(centre, (high - low) / 2, tiled - centre[:, :, None]), order, count)


def _tile_nodes(rule: Rule, dtype: Any) -> tuple[Tiles, list[np.ndarray]]:
    """A grid at least as large as the rule's, and the offsets along each axis of a tile."""
    counts = [-(-side // node_side(rule, dtype)) for side in rule.sides]
    sides = [-(-side // count) for side, count in zip(rule.sides, counts, strict=True)]
    axes = [rule.nodes(side).astype(dtype) for side in sides]
    centres = [rule.nodes(count) * side for count, side in zip(counts, sides, strict=True)]
    centre, offsets = mesh(centres, dtype).T, mesh(axes, dtype)
    radius = jnp.broadcast_to(offsets[None, :, -1], centre.shape)
    return Tiles(centre, radius, jnp.broadcast_to(offsets, (len(centre), *offsets.shape))), axes


@compiled_with(0)
def log_product(rule: Rule, targets: TiledPoints, sources: TiledPoints, values: Array) -> Array:
    """`log(kernel @ exp(values))` for each row of values, without `rule.log_weight`."""
    nodes, axes = _tile_nodes(rule, values.dtype)

    def factors(points: Tiles) -> list[Array]:
        return [
            jnp.exp(2 * u[:, None] * z[None]) for u, z in zip(points.offsets, axes, strict=True)
        ]

    def block(values: Array) -> Array:
        values = jnp.take(values, sources.order, 1, mode="fill", fill_value=-np.inf).swapaxes(0, 1)
        grid = _log_sums(nodes, sources.tiles, values, lambda x, _, y: spread(x, factors(y)), rule)
        sums = _log_sums(targets.tiles, nodes, grid, lambda x, y, _: collect(x, factors(y)), rule)
        sums = sums.swapaxes(0, 1)
        result = jnp.zeros((sums.shape[0], targets.order.size), sums.dtype)
        return result.at[:, targets.order].set(sums, unique_indices=True)[:, : targets.count]

    largest = max(math.prod(rule.sides), sources.count, targets.count)
    return map_blocks(block, values, min(32, max(1, 2**21 // largest)))


def _log_sums(
    targets: Tiles,
    sources: Tiles,
    values: Float[Array, "tiles batch size"],
    multiply: Callable[[Array, Tiles, Tiles], Array],
    rule: Rule,
) -> Float[Array, "tiles batch size"]:
    """`log sum exp(values - |target - source|^2)` over all sources, for each target.

    `multiply(vectors, target, source)` applies `exp(2 target.offsets . source.offsets)`.
    """
    negligible = math.log(rule.tol / (16 * values.shape[0] * values.shape[2]))

    def add_tile(target: Tiles, total: _Sums, source: Tiles, values: Array) -> _Sums:
        terms = _terms(target, source, values)

        def by_product() -> _Sums:
            top = jnp.max(lax.stop_gradient(terms), 1, keepdims=True)
            sums = multiply(jnp.exp(terms - finite_or(top)), target, source)
            return jnp.broadcast_to(top, sums.shape), sums

        def term_by_term() -> _Sums:
            cross = 2 * dot(target.offsets.T, source.offsets)
            sums = lax.map(jax.checkpoint(lambda x: logsumexp(x[None] + cross, 1)), terms)
            return sums, jnp.ones_like(sums)

        wide = 4 * jnp.sum(target.radius * source.radius) > _log_range(values.dtype)
        shift, sums = cond(any_member(wide), term_by_term, by_product)
        tilt = 2 * jnp.sum((source.centre - target.centre)[:, None] * target.offsets, 0)
        return _add(total, (shift + tilt[None], sums))

    def all_sums(
        fold: Callable[..., _Sums], targets: Tiles, sources: Tiles, values: Array
    ) -> Array:
        fixed = lax.stop_gradient((sources, values))
        planes = _planes_above(*fixed)

        def sums_at(target: Tiles) -> Array:
            needed = _needed(lax.stop_gradient(target), *fixed, planes, negligible)
            empty = jnp.zeros((values.shape[1], target.offsets.shape[1]), values.dtype)
            add = functools.partial(add_tile, target)
            shift, sums = fold(add, (empty - jnp.inf, empty), needed, sources, values)
            return safe_log(sums) + shift - jnp.sum(target.offsets**2, 0)[None]

        return lax.map(jax.checkpoint(sums_at), targets)

    # Reverse mode cannot run a loop of unknown length, so derivatives pass by every tile.
    sums = jax.custom_jvp(functools.partial(all_sums, _fold_needed))
    sums.defjvp(functools.partial(jax.jvp, functools.partial(all_sums, _fold_in_groups)))
    return sums(targets, sources, values)


def _terms(target: Tiles, source: Tiles, values: Float[Array, "batch size"]) -> Array:
    """One tile's terms of the sum at the target's centre."""
    gaps = (source.centre - target.centre)[:, None] + source.offsets
    return values - functools.reduce(jnp.add, [gap**2 for gap in gaps])[None]


def _planes_above(sources: Tiles, values: Float[Array, "tiles batch size"]) -> _Planes:
    """For each tile and vector, `values <= height + slope . offsets`, with a fitted slope."""
    present = values > -jnp.inf
    count = jnp.maximum(present.sum(2, keepdims=True), 1).astype(values.dtype)
    slopes, rest = [], values
    for k in range(sources.centre.shape[1]):
        offsets = sources.offsets[:, None, k]
        mean = jnp.where(present, offsets, 0).sum(2, keepdims=True) / count
        deviations = jnp.where(present, offsets - mean, 0)
        # The 1 keeps the slope moderate where the points nearly coincide.
        slope = (deviations * finite_or(rest)).sum(2) / ((deviations**2).sum(2) + 1)
        rest -= slope[:, :, None] * offsets
        slopes.append(slope)
    return rest.max(2), jnp.stack(slopes, 2)


def _needed(
    target: Tiles, sources: Tiles, values: Array, planes: _Planes, negligible: float
) -> Bool[Array, "tiles"]:
    """The tiles with a term that, somewhere in the target, may come near one large term."""
    heights, slopes = planes
    centres, radii = (sources.centre - target.centre[None])[:, None], sources.radius[:, None]

    def ceiling(location: Array) -> Array:
        """Each axis's part of a bound on a tile's terms at a location in the target."""
        gaps = location[None, None] - centres
        offsets = jnp.clip(gaps + slopes / 2, -radii, radii)
        return slopes * offsets - (gaps - offsets) ** 2

    def largest(tile: Array, values: Array) -> tuple[Array, Array]:
        source, values = take((sources, values), tile)
        entry = _terms(target, source, values[None])[0].argmax()
        return values[entry], source.centre - target.centre + source.offsets[:, entry]

    promising = (heights + ceiling(jnp.zeros_like(target.radius)).sum(2)).argmax(0)
    value, location = jax.vmap(largest, (0, 1))(promising, values)
    # The difference of two terms is linear in the target, so its maximum is at a corner.
    low, high = (
        ceiling(corner) + ((corner[None] - location) ** 2)[None]
        for corner in (-target.radius, target.radius)
    )
    excess = heights + jnp.maximum(low, high).sum(2) - finite_or(value)[None]
    # Negated, so that a NaN is kept and shows in the result.
    return ~jnp.all(excess < negligible, 1)


def _fold_needed(add: Callable[..., _Sums], total: _Sums, needed: Array, *items: Any) -> _Sums:
    """Add the items that are needed, one after the other."""
    (indices,) = jnp.nonzero(needed, size=needed.size)
    return fori_loop(0, needed.sum(), lambda k, x: add(x, *take(items, indices[k])), total)


def _fold_in_groups(add: Callable[..., _Sums], total: _Sums, needed: Array, *items: Any) -> _Sums:
    """The same by loops of fixed length, which skip whole groups where they can."""

    def fold(add: Callable[..., _Sums], total: _Sums, needed: Array, *items: Any) -> _Sums:
        @jax.checkpoint
        def step(total: _Sums, item: Any) -> tuple[_Sums, None]:
            return cond(any_member(item[0]), lambda: add(total, *item[1]), lambda: total), None

        return scan(step, total, (needed, items))[0]

    groups = max(k for k in range(1, math.isqrt(needed.size) + 1) if needed.size % k == 0)
    grouped = jax.tree.map(lambda x: x.reshape(groups, -1, *x.shape[1:]), (needed, *items))
    return fold(functools.partial(fold, add), total, grouped[0], *grouped)


def _add(first: _Sums, second: _Sums) -> _Sums:
    shift = lax.stop_gradient(jnp.maximum(first[0], second[0]))
    base = finite_or(shift)
    return shift, first[1] * jnp.exp(first[0] - base) + second[1] * jnp.exp(second[0] - base)
