"""Corrections from coarser grids, for the smooth errors that a sweep hardly sees.

A sweep removes only about `epsilon k^2 / 2` of an error of wave number `k`. So the residual is
averaged over ever larger patches, and each average is added back in proportion to its area.
"""

import functools
import math
from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..._core.arrays import constant, dot
from ..base import Scalar

# With patches that double in width, a gain of 0.46 would undo the sweep's factor on even masses.
# Where the map stretches that is too much, and too little does less harm.
_GAIN = 0.2


@functools.cache
def _hats(side: int) -> np.ndarray:
    """Linear interpolation to `side` points from about half as many."""
    coarse = np.linspace(0, side - 1, min(side, side // 2 + 1))
    return np.stack([np.interp(np.arange(side), coarse, x) for x in np.eye(len(coarse))], 1)


def _each_axis(table: Array, matrices: Sequence[np.ndarray]) -> Array:
    for matrix in matrices:
        table = dot(jnp.moveaxis(table, 0, -1), constant(matrix, table.dtype))
    return table


def correction(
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
