"""Average the colour palettes of photographs, and recolour each through its coupling.

After Haasler et al. (2021), section V-C. Without arguments it takes three of scikit-image's.
"""

import argparse
import time

import jax
import matplotlib.pyplot as plt
import numpy as np
import skimage.data
from PIL import Image, ImageOps

import jaxmot as jm

PHOTOGRAPHS = ("astronaut", "coffee", "chelsea")
BINS = 50
EPSILON = 5e-4


def load(path):
    """Any image as RGBA in [0, 1]."""
    with Image.open(path) as file:
        image = ImageOps.exif_transpose(file)
        if image.mode not in ("I", "F") and not image.mode.startswith("I;16"):
            return np.asarray(image.convert("RGBA")) / 255
        # Converting deep greyscale to RGBA would clip it.
        grey = np.nan_to_num(np.asarray(image, float))
        grey = np.clip(grey / (max(grey.max(), 1) if image.mode == "F" else 65535), 0, 1)
        return np.stack([grey, grey, grey, np.ones_like(grey)], -1)


def cells(image, bins):
    return tuple(np.minimum(image[..., k] * bins, bins - 1).astype(int) for k in range(3))


def histogram(image, bins):
    """The share of the visible pixels in each colour bin."""
    counts = np.zeros((bins,) * 3)
    np.add.at(counts, cells(image, bins), image[..., 3] if image.shape[-1] == 4 else 1)
    return counts / counts.sum()


def centres(bins):
    return (np.arange(bins) + 0.5) / bins


def average(palettes, epsilon):
    axis = centres(palettes.shape[1]).astype(palettes.dtype)
    return jm.barycenter(palettes, jm.Grid([axis] * 3), epsilon=epsilon)


def recolour(image, result, index, bins):
    """Move each pixel by as much as the coupling moves its bin on average."""
    colours = np.stack(np.meshgrid(*[centres(bins)] * 3, indexing="ij"), -1)
    shifts = np.asarray(result.solution.apply(colours, index, "barycenter")) - colours
    moved = np.clip(image[..., :3] + shifts[cells(image, bins)], 0, 1)
    return np.concatenate([moved, image[..., 3:]], -1)


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("images", nargs="*", help="your own files: colour, greyscale or RGBA")
    parser.add_argument("--small", action="store_true", help="few bins")
    parser.add_argument("--output", default="palette.png")
    args = parser.parse_args(argv)
    bins, epsilon = (6, 0.02) if args.small else (BINS, EPSILON)
    images = [] if args.images else [getattr(skimage.data, name)() / 255 for name in PHOTOGRAPHS]
    for path in args.images:
        try:
            images.append(load(path))
        except OSError as error:
            parser.error(f"cannot read {path} as an image: {error}")
        if not images[-1][..., 3].any():
            parser.error(f"{path} is fully transparent, so it has no palette")

    start = time.perf_counter()
    result = average(np.stack([histogram(image, bins) for image in images]), epsilon)
    status = jm.Status(int(result.status))
    print(
        f"{len(images)} palettes on {bins} x {bins} x {bins} bins: {status.name}, error "
        f"{result.error:.1e} after {result.steps} steps, "
        f"{time.perf_counter() - start:.1f} s with compilation"
    )

    widths = [image.shape[1] / image.shape[0] for image in images]
    size = (min(3 * sum(widths), 24), 6.6)
    figure, axes = plt.subplots(
        2, len(images), figsize=size, width_ratios=widths, squeeze=False, layout="constrained"
    )
    for index, image in enumerate(images):
        axes[0, index].imshow(image)
        axes[1, index].imshow(recolour(image, result, index, bins))
    for panel in axes.flat:
        panel.set(xticks=[], yticks=[])
    axes[0, 0].set_ylabel("as taken")
    axes[1, 0].set_ylabel("with the average palette")
    figure.savefig(args.output, dpi=90)
    plt.close(figure)
    print(f"wrote {args.output}")


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    main()
