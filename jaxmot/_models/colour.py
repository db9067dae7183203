"""Colour transfer between images, which can forbid large changes of colour."""

from typing import Any, Unpack

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from .._core.arrays import cast, dot, on_host
from .._core.compiled import compiled, compiled_with
from .._core.logdomain import map_blocks, safe_log
from .._core.loop import fori_loop
from .._core.status import positive, require, warn
from .._costs.point_cloud import PointCloud
from .._costs.points import Points, squared_distances
from .._inputs.arrays import as_image, as_scalar
from .._results.solution import Solution
from .._solve.solve import SolveOptions
from .inputs import as_count
from .result import AbstractResult, solve_options
from .supervised import supervised

# Clusters are fitted to at most this many pixels.
_SAMPLE = 16_384
_LAYOUT = "The channels go on the last axis, so pass a grey image as image[..., None]."


class ColourTransfer(AbstractResult):
    """The result of `colour_transfer`.

    Attributes:
        image: The recoloured source. Values can lie a little outside [0, 1].
        solution: The supervised transport from the source's palette to the target's.
    """

    image: Float[Array, "*pixels channels"]
    solution: Solution

    def coupling(self) -> Float[Array, "colours target_colours"]:
        """The share of the pixels that goes from each source colour to each target colour."""
        return self.solution.coupling()

    def table(self) -> Any:
        """The coupling as a `DataFrame`."""
        return self.solution.table(0, 1)


def colour_transfer(
    source: Any,
    target: Any,
    *,
    epsilon: Any,
    cutoff: Any = None,
    gamma: Any = 2.0,
    colours: int = 256,
    smoothing: Any = None,
    **options: Unpack[SolveOptions],
) -> ColourTransfer:
    """Give `source` the palette of `target`, as far as no colour moves by more than a cutoff.

    Both palettes are found by k-means. A pixel is shifted by the mean displacement of its cluster,
    in which blocked mass counts as staying in place (Cang et al., 2022, equation 5.3).

    Args:
        source: An image with its channels on the last axis: floats in [0, 1], or integers of
            8 bits, or a PIL image. A grey array needs that axis too: `image[..., None]`.
        target: An image of any size with as many channels.
        epsilon: The weight of the entropy, beside squared distances between colours, or 0.
        cutoff: The largest allowed squared distance, or `None` for no limit.
        gamma: The price of blocked mass, as in `supervised`.
        colours: The number of clusters in each palette.
        smoothing: If given, a pixel takes the mean shift of the clusters within about this distance
            of its colour. With a cutoff, 0.1 avoids blotches where one colour moves and the next
            does not.
        **options: The solver and keywords of `solve`.

    ```python
    import jax
    import jaxmot as jm

    source, target = jax.random.uniform(jax.random.key(0), (2, 8, 8, 3))
    image = jm.colour_transfer(source, target / 2, epsilon=0.01, cutoff=0.1, colours=8).image
    ```
    """
    source, target = as_image(source, "source"), as_image(target, "target")
    if source.shape[-1] != target.shape[-1]:
        raise ValueError(
            f"source has {source.shape[-1]} channels and target has {target.shape[-1]}. "
            f"Convert them to one colour space. {_LAYOUT}"
        )
    is_odd = any(x.ndim == 2 or x.shape[-3] in (3, 4) for x in (source, target))
    if is_odd and source.shape[-1] > 4:
        warn(
            f"The images have the shapes {source.shape} and {target.shape}, so each pixel is taken "
            f"to have {source.shape[-1]} channels. {_LAYOUT} If it has that many, pass the shape "
            "(1, pixels, channels)."
        )
    colours = as_count(colours, "colours", least=1)
    x, a, labels = _palette(source.reshape(-1, source.shape[-1]), colours)
    y, b, _ = _palette(target.reshape(-1, target.shape[-1]), colours)
    cost = PointCloud(x, y, cutoff=cutoff)
    solution = supervised(a, b, cost, epsilon=epsilon, gamma=gamma, **solve_options(options))
    arrival = solution.apply(y, 0, 1).astype(x.dtype)
    moved = solution.marginal(0).astype(x.dtype) / jnp.where(a > 0, a, 1)
    shifts = moved[:, None] * (arrival - x)
    if smoothing is not None:
        width = as_scalar(smoothing, "smoothing")
        require([positive(on_host(width), "smoothing")])
        shifts = _blended(source.reshape(-1, x.shape[1]), x, a, shifts, cast(width, x.dtype))
    shifts = shifts[labels] if smoothing is None else shifts
    return ColourTransfer(image=source + shifts.reshape(source.shape), solution=solution)


@compiled
def _blended(
    pixels: Points, centres: Points, masses: Array, shifts: Points, width: Array
) -> Points:
    def block(pixels: Points) -> Points:
        logs = safe_log(masses)[None] - squared_distances(pixels, centres) / (2 * width**2)
        return dot(jax.nn.softmax(logs, 1), shifts)

    return map_blocks(block, pixels, 2048)


@compiled_with(1)
def _palette(pixels: Points, count: int) -> tuple[Points, Float[Array, "count"], Int[Array, "n"]]:
    """Cluster centres, their shares of the pixels, and each pixel's cluster."""
    rng = np.random.default_rng(0)
    sample = lax.stop_gradient(pixels)[rng.permutation(len(pixels))[:_SAMPLE]]

    def nearest(points: Points, centres: Points) -> Array:
        return map_blocks(lambda block: squared_distances(block, centres).argmin(1), points, 2048)

    def means(points: Points, labels: Array, centres: Points) -> tuple[Points, Array]:
        sizes = jax.ops.segment_sum(jnp.ones_like(points[:, :1]), labels, len(centres))
        sums = jax.ops.segment_sum(points, labels, len(centres))
        return jnp.where(sizes > 0, sums / jnp.maximum(sizes, 1), centres), sizes[:, 0]

    def improve(_: int, centres: Points) -> Points:
        return means(sample, nearest(sample, centres), centres)[0]

    centres = fori_loop(0, 10, improve, sample[:count])
    labels = nearest(lax.stop_gradient(pixels), centres)
    centres, sizes = means(pixels, labels, centres)
    return centres, sizes / len(pixels), labels
