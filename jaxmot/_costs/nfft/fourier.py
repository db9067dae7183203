"""A kernel of `x - y` as a Fourier series, and its sums by non-uniform FFTs.

A period has `2 * modes` cells along each axis. Locations are angles: a period is `2 pi`.
"""

import dataclasses
import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Complex, Float

from ..._core.arrays import dot
from ..._core.logdomain import finite_or, map_blocks
from ..euclidean import sum_chunks
from ..points import Points

# Entries of the temporaries for one chunk of points.
_CHUNK_ENTRIES = 2**19

# In the layout of `rfftn` on the cells, with zeros beyond the modes.
Spectrum = Complex[Array, "..."]


@dataclasses.dataclass(frozen=True)
class Period:
    """Along each axis: the modes, and the cells and smoothness of the blend between two periods."""

    modes: tuple[int, ...]
    blends: tuple[int, ...]
    smoothness: tuple[int, ...]

    @staticmethod
    def of(modes: Sequence[int], boundary: float | None, smoothness: int | None) -> "Period":
        # The blend's error falls exponentially with its cells, and reaches rounding at about 72.
        halves = [
            min(36, round(0.4 * count)) if boundary is None else math.ceil(boundary * count)
            for count in modes
        ]
        halves = [min(half, count - 2) for half, count in zip(halves, modes, strict=True)]
        orders = [smoothness or max(1, round(0.8 * half)) for half in halves]
        return Period(tuple(modes), tuple(2 * half for half in halves), tuple(orders))

    @property
    def cells(self) -> tuple[int, ...]:
        return tuple(2 * count for count in self.modes)

    @property
    def reach(self) -> tuple[int, ...]:
        """How many cells from the centre the kernel is unchanged."""
        return tuple(m - blend // 2 for m, blend in zip(self.modes, self.blends, strict=True))


def _fade(offsets: np.ndarray, reach: int, blend: int, smoothness: int) -> np.ndarray:
    """The Hermite polynomial from 1 at `reach` to 0 at `reach + blend`, flat at both ends."""
    t = np.clip((np.abs(offsets) - reach) / blend, 0, 1)
    degree = 2 * smoothness - 1
    terms = (
        float(math.comb(degree, k)) * t**k * (1 - t) ** (degree - k) for k in range(smoothness)
    )
    return functools.reduce(np.add, terms)


def _along(vector: np.ndarray, axis: int, array: Array) -> Array:
    shape = [-1 if k == axis else 1 for k in range(array.ndim)]
    return jnp.asarray(vector.reshape(shape), array.dtype)


def _frequencies(period: Period) -> list[np.ndarray]:
    """The absolute frequency of each entry of a spectrum, axis by axis."""
    full = [np.minimum(np.arange(cells), cells - np.arange(cells)) for cells in period.cells]
    return [*full[:-1], full[-1][: period.modes[-1] + 1]]


def series(
    period: Period, log_kernel: Callable[[Points], Array], dtype: Any
) -> tuple[Spectrum, Float[Array, ""], Float[Array, ""]]:
    """The series of `exp(log_kernel(offsets in cells) - shift)`, the shift, and the series' error.

    The error is absolute and measured within reach, on the modes' grid and halfway between.
    """
    ends = [reach + blend for reach, blend in zip(period.reach, period.blends, strict=True)]
    offsets = [np.arange(-end, end) for end in ends]
    mesh = jnp.meshgrid(*(jnp.asarray(x, dtype) for x in offsets), indexing="ij")
    logs = log_kernel(jnp.stack([x.ravel() for x in mesh], 1)).reshape(mesh[0].shape)
    shift = finite_or(lax.stop_gradient(logs).max())
    samples = jnp.exp(logs - shift)
    for axis, (end, cells) in enumerate(zip(ends, period.cells, strict=True)):
        fade = _fade(
            offsets[axis], period.reach[axis], period.blends[axis], period.smoothness[axis]
        )
        padding = [(cells - end,) * 2 if k == axis else (0, 0) for k in range(samples.ndim)]
        left, right = jnp.split(jnp.pad(samples * _along(fade, axis, samples), padding), 2, axis)
        samples = left + right

    spectrum = jnp.fft.rfftn(samples) / math.prod(period.cells)
    for axis, frequencies in enumerate(_frequencies(period)):
        spectrum *= _along(2 * frequencies < period.modes[axis], axis, spectrum)
    errors = jnp.abs(_synthesis(spectrum, period) - samples)
    for axis, cells in enumerate(period.cells):
        distances = np.minimum(np.arange(cells), cells - np.arange(cells))
        errors *= _along(distances <= period.reach[axis], axis, errors)
    # The factor allows for the places between the samples.
    return spectrum, shift, lax.stop_gradient(2 * errors.max() + rounding_error(dtype))


def rounding_error(dtype: Any) -> float:
    """What `product` adds to the error of a kernel whose entries are at most 1."""
    return 2e-14 if dtype == np.float64 else 1e-6


def _synthesis(spectrum: Spectrum, period: Period) -> Array:
    axes = tuple(range(-len(period.cells), 0))
    return jnp.fft.irfftn(spectrum, period.cells, axes) * math.prod(period.cells)


def _width(dtype: Any) -> int:
    """The cells along each axis that a point is spread over."""
    return 15 if dtype == np.float64 else 8


def _window(offsets: Any, width: int, xp: Any = jnp) -> Any:
    """The exponential of a semicircle. Its ends are flattened, where it has no derivative."""
    beta = 2.3 * width
    return xp.exp(beta * (xp.sqrt(xp.maximum(1 - (2 * offsets / width) ** 2, beta**-2)) - 1))


def _deconvolved(spectrum: Spectrum, period: Period, width: int) -> Spectrum:
    """Undo the window twice: once for the sources and once for the targets."""
    offsets = np.arange(-2 * width, 2 * width + 1) / 4
    window = _window(offsets, width, np) / 4
    for axis, frequencies in enumerate(_frequencies(period)):
        angles = np.minimum(2 * frequencies / period.cells[axis], 0.5) * np.pi
        spectrum *= _along((np.cos(np.outer(angles, offsets)) @ window) ** -2, axis, spectrum)
    return spectrum


def _off_the_edges(angles: Points, period: Period, width: int) -> Points:
    """Move the points at which rounding would decide the first cell of their window.

    The compiler finds that cell twice, for the weights and for the indices. Were it to round the
    two differently, the point would land a whole cell away.
    """
    cells = np.array(period.cells, angles.dtype)[None]
    per_angle, margin = cells / (2 * math.pi), 2 * float(jnp.finfo(angles.dtype).eps) * cells
    place = lax.stop_gradient(angles) * per_angle
    edge = jnp.floor(place) + 0.5 if width % 2 else jnp.round(place)
    near = (place > edge - margin) & (place < edge + margin)
    return angles + jnp.where(near, (edge + margin - place) / per_angle, 0)


def product(
    period: Period,
    spectrum: Spectrum,
    targets: Points,
    sources: Points,
    vectors: Float[Array, "batch m"],
) -> Float[Array, "batch n"]:
    """`sum_j series(targets[i] - sources[j]) * vectors[b, j]`."""
    batch, modes = vectors.shape[0], period.modes
    if len(modes) == 1 and batch >= 16 and modes[0] <= 1024:
        return _by_matrices(period, spectrum, targets, sources, vectors)

    # Importing nufftax starts JAX's backend, which importing jaxmot must leave to the user.
    from nufftax.core import Kernel, spread

    # These, unlike the transforms built on them, take real numbers and have every derivative.
    scatter, gather = (
        (spread.spread_1d_impl, spread.interp_1d_impl),
        (spread.spread_2d_impl, spread.interp_2d_impl),
        (spread.spread_3d_impl, spread.interp_3d_impl),
    )[len(modes) - 1]
    width, cells = _width(vectors.dtype), math.prod(period.cells)
    window = Kernel(width, functools.partial(_window, width=width))
    spectrum = _deconvolved(spectrum, period, width)
    targets, sources = (_off_the_edges(x, period, width) for x in (targets, sources))
    # Every chunk adds a whole grid, which must not outweigh its points.
    entries = max(_CHUNK_ENTRIES, cells)

    def call(fn: Callable[..., Array], angles: Points, *arguments: Any) -> Array:
        with jax.numpy_dtype_promotion("standard"):
            return fn(*angles.T[::-1], *arguments, window)

    @jax.checkpoint
    def to_grid(angles: Points, vectors: Array) -> Array:
        return call(scatter, angles, vectors, *period.cells[::-1])

    def block(vectors: Array) -> Array:
        chunk = max(1, entries // width ** len(modes))
        grid = sum_chunks(to_grid, sources, vectors, chunk)
        grid = jnp.fft.rfftn(grid, axes=tuple(range(1, grid.ndim)))
        grid = _synthesis(grid * spectrum[None], period)
        return map_blocks(lambda angles: call(gather, angles, grid).T, targets, chunk).T

    return map_blocks(block, vectors, max(1, min(4, 2**22 // cells)))


def waves(period: Period, angles: Points) -> Float[Array, "count modes"]:
    """On a line: the Fourier matrix, as its cosines beside its sines."""
    phases = angles * np.arange(period.modes[0] // 2, dtype=angles.dtype)[None]
    return jnp.hstack([jnp.cos(phases), jnp.sin(phases)])


def weighted(spectrum: Spectrum, sums: Float[Array, "batch modes"]) -> Float[Array, "batch modes"]:
    """From the sums over the sources' `waves` to the weights of the targets' `waves`."""
    cosines, sines = jnp.split(sums, 2, 1)
    spectrum = spectrum[None, : cosines.shape[1]]
    twice = np.where(np.arange(cosines.shape[1]) == 0, 1, 2).astype(sums.dtype)[None]
    real, imaginary = spectrum.real * twice, spectrum.imag * twice
    return jnp.hstack([real * cosines + imaginary * sines, real * sines - imaginary * cosines])


def _by_matrices(
    period: Period, spectrum: Spectrum, targets: Points, sources: Points, vectors: Array
) -> Array:
    """The same sums by plain Fourier matrices, whose entries a large batch repays."""
    chunk = 2**22 // period.modes[0]
    to_modes = jax.checkpoint(lambda angles, vectors: dot(vectors, waves(period, angles)))
    weights = weighted(spectrum, sum_chunks(to_modes, sources, vectors, chunk))
    return map_blocks(lambda angles: dot(weights, waves(period, angles).T).T, targets, chunk).T
