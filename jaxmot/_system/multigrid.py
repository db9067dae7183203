"""Corrections from coarser grids, for the smooth errors that a sweep hardly sees.

A sweep removes only about `epsilon k^2 / 2` of an error of wave number `k`. So the residual is
averaged over ever larger patches, and each average is added back in proportion to its area.
It applies between two penalised nodes on one fine `Grid`, where it saves most of the steps.
"""

import functools
import math
from collections.abc import Callable, Sequence

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._core.arrays import constant, dot, total
from .._costs.base import AbstractCost, Scalar
from .._costs.extended import Extended
from .._costs.grid.cost import Grid
from .._graph.graph import by_group
from .._messages.field import Field, Flat

# With patches that double in width, a gain of 0.46 would undo the sweep's factor on even masses.
# Where the map stretches that is too much, and too little does less harm.
_GAIN = 0.2
# With fewer cells along every axis, mixing finds the smooth errors by itself.
_FINE = 48


@functools.cache
def _hats(side: int) -> np.ndarray:
    """Linear interpolation to `side` points from about half as many."""
    coarse = np.linspace(0, side - 1, min(side, side // 2 + 1))
    return np.stack([np.interp(np.arange(side), coarse, x) for x in np.eye(len(coarse))], 1)


def _each_axis(table: Array, matrices: Sequence[np.ndarray]) -> Array:
    for matrix in matrices:
        table = dot(jnp.moveaxis(table, 0, -1), constant(matrix, table.dtype))
    return table


def _from_coarser(
    excess: Float[Array, "*shape"], mass: Float[Array, "*shape"], blur: Scalar
) -> Float[Array, "*shape"]:
    """`excess` is the residual times the `mass`, and `blur` is epsilon in squared cells."""

    def coarser(excess: Array, mass: Array, width: int) -> Array:
        hats = list(map(_hats, mass.shape))
        excess, mass = _each_axis(excess, hats), _each_axis(mass, hats)
        step = excess / (mass + math.sqrt(np.finfo(mass.dtype).tiny)) * (_GAIN * width**2 / blur)
        if max(mass.shape) > 2:
            step += coarser(excess, mass, 2 * width)
        return _each_axis(step, [x.T for x in hats])

    return coarser(excess, mass, 2)


def _grid(cost: AbstractCost) -> Grid | None:
    """A subclass may have another kernel."""
    cost = cost.cost if isinstance(cost, Extended) else cost
    return cost if type(cost) is Grid else None


def _blur(cost: AbstractCost, epsilon: Scalar) -> Scalar:
    """Epsilon in squared cells, along the axis with the smallest."""
    grid = _grid(cost)
    assert grid is not None
    cells = [jnp.ptp(x) / (len(x) - 1) for x in grid.axes if len(x) > 1]
    return epsilon / (grid.scale * functools.reduce(jnp.minimum, cells) ** 2)


def correction(
    field: Field, unread: slice, residual: Callable[[], Array], weight: Flat
) -> Array | None:
    """The step on the entries that a sweep reads, or None if the problem has no such grids."""
    graph = field.graph
    rows = by_group((x.group, x.row) for x in graph.costs if len(x.scope) > 1)
    grids = [field.costs[k].outline for k in rows]
    shapes = {graph.shape(x.scope) for x in graph.blocks} | {x.shapes[0] for x in grids}
    is_pair = len({x.scope for x in graph.blocks}) == len(graph.blocks) == 2
    if not (is_pair and grids and all(map(_grid, grids)) and len(shapes) == 1):
        return None
    if max(shape := shapes.pop()) < _FINE:
        return None
    start = math.prod(shape) if unread.start == 0 else 0
    roots = weight[start : start + math.prod(shape)].reshape(shape)
    excess = roots * residual()[:-1].reshape(shape).astype(roots.dtype)
    blurs = {k: field.costs[k].map(lambda x: _blur(x, field.epsilon)) for k in rows}
    blur = total([blurs[k][np.array(chosen)].sum(0) for k, chosen in rows.items()])
    return jnp.pad(_from_coarser(excess, roots * roots, blur).ravel(), (0, 1))
