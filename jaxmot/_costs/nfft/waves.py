"""A line's Fourier matrix, stored as two thin factors.

Frequency `k = stride * a + b` has `exp(i k x) = exp(i stride a x) * exp(i b x)`. So about
`2 * sqrt(modes)` rows stand for all the modes, which pays because memory limits a product's speed.
"""

import math

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from ..._core.arrays import dot
from ..points import Points


def _rows(angles: Points, highest: int) -> Float[Array, "rows count"]:
    """The cosines of the frequencies from 0 to `highest`, then the sines from 1."""
    phases = np.arange(highest + 1, dtype=angles.dtype)[:, None] * angles.T
    return jnp.vstack([jnp.cos(phases), jnp.sin(phases[1:])])


def _exponentials(frequencies: np.ndarray, rows: int) -> Complex[np.ndarray, "frequencies rows"]:
    """The weights of `_rows` in `exp(i * frequency * angle)`."""
    unit, size = np.eye(rows), np.abs(frequencies)
    return unit[size] + 1j * np.sign(frequencies)[:, None] * unit[rows // 2 + size]


class Waves(eqx.Module):
    """The matrix of `fourier.waves`, transposed."""

    coarse: Float[Array, "rows count"]
    fine: Float[Array, "stride count"]
    modes: int = eqx.field(static=True)

    def __init__(self, modes: int, angles: Points):
        half = math.isqrt(modes) // 2
        stride = 2 * half + 1
        self.coarse = _rows(stride * angles, (modes // 2 - 1 + half) // stride)
        self.fine = _rows(angles, half)
        self.modes = modes

    def _mixture(self) -> Float[Array, "modes pairs"]:
        """Each wave as a sum of `_pairs`."""
        rows, stride = len(self.coarse), len(self.fine)
        a, b = np.divmod(np.arange(self.modes // 2) + stride // 2, stride)
        pairs = _exponentials(a, rows)[:, :, None] * _exponentials(b - stride // 2, stride)[:, None]
        mixture = np.vstack([np.real(pairs), np.imag(pairs)]).reshape(self.modes, -1)
        return jnp.asarray(mixture, self.fine.dtype)

    def _pairs(self) -> Float[Array, "pairs count"]:
        """Every coarse row times every fine row. Only a batch repays forming them."""
        return (self.coarse[:, None] * self.fine[None]).reshape(-1, self.fine.shape[1])

    def analyse(self, vectors: Float[Array, "batch count"]) -> Float[Array, "batch modes"]:
        """Each vector's sum against each wave."""
        if len(vectors) > 1:
            sums = dot(vectors, self._pairs().T)
        else:
            sums = dot(self.coarse, (self.fine * vectors).T).reshape(1, -1)
        return dot(sums, self._mixture().T)

    def synthesise(self, weights: Float[Array, "batch modes"]) -> Float[Array, "batch count"]:
        """The weighted sum of the waves at each point."""
        weights = dot(weights, self._mixture())
        if len(weights) > 1:
            return dot(weights, self._pairs())
        sums = dot(weights.reshape(len(self.coarse), -1).T, self.coarse)
        # Written out, the sum over rows is vectorised. The first fine row is constant.
        return sum((sums[k] * self.fine[k] for k in range(1, len(sums))), sums[0])[None]
