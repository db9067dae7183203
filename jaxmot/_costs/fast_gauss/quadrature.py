"""The Gaussian kernel as a sum of positive terms over a grid of nodes.

In units where the kernel is `exp(-|x - y|^2 / 2)`, each axis obeys

    exp(-(x - y)^2 / 2) = sqrt(2 / pi) * integral exp(-(x - z)^2) exp(-(z - y)^2) dz.

The integrand is a Gaussian of fixed width around `(x + y) / 2`, so the trapezoid rule has the same
relative error for every pair whose midpoint keeps a margin from the ends of the grid.
"""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..._core.arrays import apply_matrix, dot
from ..._core.logdomain import map_blocks
from ..euclidean import sum_chunks
from ..points import Points

# Entries of the temporaries for one chunk of points, and of the grids for one block of vectors.
_CHUNK_ENTRIES = 2**19
_GRID_ENTRIES = 2**22


@dataclasses.dataclass(frozen=True)
class Rule:
    """Evenly spaced nodes, centred on the origin."""

    step: float
    sides: tuple[int, ...]
    tol: float

    @staticmethod
    def covering(widths: Sequence[float], tol: float) -> "Rule":
        """The rule with a relative error below `tol` for midpoints in a box of these widths."""
        # Half of an axis's share goes to aliasing, and under a quarter to the tails.
        share = tol / len(widths)
        step = math.pi / math.sqrt(2 * math.log(4 / share))
        margin = math.sqrt(math.log(8 / share) / 2)
        sides = tuple(math.ceil((width + 2 * margin) / step) - 1 for width in widths)
        return Rule(step, sides, tol)

    @property
    def log_weight(self) -> float:
        return len(self.sides) * math.log(self.step * math.sqrt(2 / math.pi))

    def nodes(self, count: int) -> np.ndarray:
        return (np.arange(count) - (count - 1) / 2) * self.step


def mesh(axes: Sequence[np.ndarray], dtype: Any) -> Float[Array, "dimension nodes"]:
    grids = jnp.meshgrid(*(jnp.asarray(axis, dtype) for axis in axes), indexing="ij")
    return jnp.stack(grids).reshape(len(axes), -1)


def outer(factors: Sequence[Float[Array, "points _"]]) -> Float[Array, "points product"]:
    """The outer product of the factors, point by point."""
    result = factors[0]
    for factor in factors[1:]:
        result = (result[:, :, None] * factor[:, None, :]).reshape(result.shape[0], -1)
    return result


def _split(batch: int, sides: Sequence[int]) -> tuple[int, int]:
    """How many axes join the batch on one side of a matrix product, and its entries per point."""
    entries = [batch * math.prod(sides[:k]) + math.prod(sides[k:]) for k in range(len(sides))]
    return entries.index(min(entries)), min(entries)


def spread(values: Float[Array, "batch points"], factors: Sequence[Array]) -> Array:
    """`values @ outer(factors)`, without forming more of the outer product than needed."""
    k, _ = _split(values.shape[0], [factor.shape[1] for factor in factors])
    left = outer([values.T, *factors[:k]]).T if k else values
    return dot(left, outer(factors[k:])).reshape(values.shape[0], -1)


def collect(grid: Float[Array, "batch nodes"], factors: Sequence[Array]) -> Array:
    """`grid @ outer(factors).T`, the transpose of `spread`."""
    batch = grid.shape[0]
    k, _ = _split(batch, [factor.shape[1] for factor in factors])
    right = outer(factors[k:])
    if not k:
        return dot(grid, right.T)
    partial = dot(right, grid.reshape(-1, right.shape[1]).T).reshape(right.shape[0], batch, -1)
    return jnp.sum(partial * outer(factors[:k])[:, None], 2).T


def weights(rule: Rule, points: Points) -> list[Float[Array, "count side"]]:
    nodes = (rule.nodes(side).astype(points.dtype) for side in rule.sides)
    return [jnp.exp(-((points[:, k, None] - z[None]) ** 2)) for k, z in enumerate(nodes)]


def store(rule: Rule, points: Points) -> Array:
    """The weights of all axes, laid out for `product`."""
    factors = weights(rule, points)
    return jnp.hstack(factors) if len(factors) > 1 else factors[0].T


def product(rule: Rule, targets: Array, sources: Array, vectors: Array, stored: bool) -> Array:
    """The kernel times each vector, without `rule.log_weight`. Every point meets every node.

    Targets and sources are points or, if `stored`, what `store` made of them.
    """
    if stored and len(rule.sides) == 1:
        grid = apply_matrix(sources, vectors, transpose=False)
        return apply_matrix(targets, grid, transpose=True)
    nodes = math.prod(rule.sides)

    def factors(rows: Array) -> list[Array]:
        return jnp.split(rows, np.cumsum(rule.sides[:-1]), 1) if stored else weights(rule, rows)

    @jax.checkpoint
    def to_grid(rows: Array, vectors: Array) -> Array:
        return spread(vectors, factors(rows))

    def block(vectors: Array) -> Array:
        batch = vectors.shape[0]
        entries = _split(batch, rule.sides)[1] if len(rule.sides) > 1 else nodes
        chunk = max(256, _CHUNK_ENTRIES // entries)
        grid = sum_chunks(to_grid, sources, vectors, chunk)
        return map_blocks(lambda rows: collect(grid, factors(rows)).T, targets, chunk).T

    return map_blocks(block, vectors, max(1, _GRID_ENTRIES // nodes))
