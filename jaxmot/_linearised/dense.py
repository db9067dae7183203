"""Newton's linear system on any graph, formed column by column and factorised.

A column is one linearised sweep, and many at once are matrix products. A scaling of `Moments` is a
combination of its features, so its unknowns are their multipliers where those are fewer.

Many bounded sums are not linearised on whichever side of their bounds they happen to be. All other
unknowns are eliminated, and the step then settles which bounds bind.
"""

import functools
import math
from collections.abc import Callable, Iterable, Mapping
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from .._core.arrays import dot, join_vectors
from .._core.logdomain import finite_or
from .._core.loop import varying_like
from .._costs.base import Scalar
from .._messages.field import Flat
from .._messages.machine import Stacked
from .._numerics.interior import bounded_step
from .._penalties.moments import Moments, given_axes, is_crowded
from .._penalties.sums import Sums
from .._problem.groups import Group
from .._problem.packing import Packed
from .._system.base import AbstractLinearisable

Unknowns = Float[Array, "unknowns"]

# The entries of all tables for the columns that are formed at once.
_BATCH_ENTRIES = 2**23
# The share of the mean mass by which the damping also holds back entries without any.
_FLAT = 1e-3


def widths(packed: Packed) -> list[int]:
    """By group, the unknowns of one block."""
    graph, found = packed.graph, []
    for group, blocks, (_, size) in zip(packed.penalties, graph.groups, graph.extents, strict=True):
        if isinstance(penalty := group.outline, Moments):
            rows = math.prod(
                graph.shape(graph.blocks[blocks[0]].scope)[slice(*given_axes(penalty))]
            )
            sums = rows * penalty.features.shape[0]
            size = sums if is_crowded(penalty) else min(size, sums)
        found.append(size)
    return found


class _Unknowns(NamedTuple):
    """The ways between a system's vector and the unknowns. What follows the blocks is in both."""

    system: AbstractLinearisable
    counts: list[int]  # by group
    reduced: dict[int, Group[Sums]]  # the groups whose unknowns are multipliers

    @staticmethod
    def of(system: AbstractLinearisable) -> "_Unknowns":
        groups, sizes = system.instance.blocks.penalties, widths(system.instance.given)
        reduced: dict[int, Any] = {
            k: group
            for k, (group, (_, size)) in enumerate(
                zip(groups, system.field.graph.extents, strict=True)
            )
            if isinstance(group.members, Sums) and (sizes[k] < size or group.members.is_crowded)
        }
        return _Unknowns(system, [x.count * n for x, n in zip(groups, sizes, strict=True)], reduced)

    def among(self, groups: Iterable[int], size: int) -> np.ndarray:
        """Which unknowns belong to these groups."""
        flags = np.repeat(np.isin(range(len(self.counts)), list(groups)), self.counts)
        return np.pad(flags, (0, size - len(flags)))

    def expanded(self, x: Unknowns) -> Flat:
        parts = jnp.split(x, np.cumsum(self.counts))
        for k, group in self.reduced.items():
            parts[k] = group.map(lambda p, x: p.combination(x), parts[k].reshape(group.count, -1))
        return join_vectors([x.ravel() for x in parts])

    def restricted(self, v: Flat, replaced: Mapping[int, Stacked]) -> Unknowns:
        """The transpose, for a vector with other tables for some groups."""
        tables = self.system.field.split(v)
        tail = v[sum(x.size for x in tables) :]
        for k, group in self.reduced.items():
            tables[k] = group.map(lambda p, x: p.overlaps(x), replaced.get(k, tables[k]))
        return join_vectors([*(x.ravel() for x in tables), tail])


def solve(
    system: AbstractLinearisable,
    z: Flat,
    linearised: tuple[Flat, Callable[[Flat], Flat]],
    slope: Callable[[Flat], Flat],
    r: Flat,
    damping: Scalar,
) -> Flat:
    """`dz` with `(1 + damping) dz + slope(couple(dz)) = r`, for the cavities and their `couple`."""
    field, space, (cavities, couple) = system.field, _Unknowns.of(system), linearised
    crowded = [k for k, x in space.reduced.items() if x.members.is_crowded]
    # The rows of these groups are the changes of their sums. Their updates' slopes belong to
    # another plan than the present one, which would hide the directions of least curvature.
    summed = [k for k, x in space.reduced.items() if k in crowded or x.members.is_equality]
    logs, eps = field.split(z + cavities), float(np.finfo(r.dtype).eps)
    log_total = finite_or(system.instance.log_total(logs))

    def column(x: Unknowns) -> Unknowns:
        moved, changes = couple(dz := space.expanded(x)), {}
        for k in summed:
            own, shares = field.split(dz)[k], jnp.exp(logs[k] - log_total)
            held = damping * (shares + _FLAT / own.shape[1]) * own
            changes[k] = shares * (own + field.split(moved)[k]) + held
        return space.restricted((1 + damping) * dz + slope(moved), changes)

    size = len(rhs := space.restricted(r, {}))
    identity = varying_like(jnp.eye(size, dtype=r.dtype), r)
    batch = -(-size // -(-size * 4 * (field.graph.work + len(r)) // _BATCH_ENTRIES))
    matrix = lax.map(column, jnp.pad(identity, [(0, -size % batch), (0, 0)]), batch_size=batch)
    # Features may be zero or depend on each other.
    matrix = matrix[:size].T + 16 * eps * bool(space.reduced) * identity
    if not summed:
        return space.expanded(jnp.linalg.solve(matrix, rhs))

    is_summed, is_bounded = space.among(summed, size), space.among(crowded, size)
    model = functools.partial(
        system.instance.blocks.model, epsilon=system.epsilon, log_total=log_total
    )
    sums, lower, upper, give, x = (
        jnp.zeros_like(rhs).at[is_summed.nonzero()].set(join_vectors([y.ravel() for y in parts]))
        for parts in zip(*(model(k, logs[k], field.split(z)[k]) for k in summed), strict=True)
    )
    sums += give * x
    rhs = jnp.where(is_summed, jnp.clip(sums, lower, upper) - sums, rhs)
    # Among equalities, a sum of weight zero has no bounds and keeps its multiplier.
    matrix += jnp.diag(jnp.where((lower < upper) & ~is_bounded, 1 / eps, give))
    if not crowded:
        return space.expanded(jnp.linalg.solve(matrix, rhs))
    return space.expanded(_within_bounds(matrix, rhs, is_bounded, (sums, x, lower, upper)))


def _within_bounds(
    matrix: Array, rhs: Unknowns, is_bounded: np.ndarray, model: tuple[Unknowns, ...]
) -> Unknowns:
    own, other = np.flatnonzero(is_bounded), np.flatnonzero(~is_bounded)
    known = jnp.concatenate([matrix[np.ix_(other, own)], rhs[other, None]], 1)
    solved = jnp.linalg.solve(matrix[np.ix_(other, other)], known)
    passed = dot(matrix[np.ix_(own, other)], solved)
    sums, *rest = (x[own] for x in model)
    step = bounded_step(matrix[np.ix_(own, own)] - passed[:, :-1], sums + passed[:, -1], *rest)
    steps = jnp.concatenate([step, solved[:, -1] - dot(solved[:, :-1], step)])
    return steps[np.argsort(np.concatenate([own, other]))]
