"""Barycenters of four shapes for a grid of weights, in one vmap, with and without debiasing."""

import argparse

import jax
import matplotlib.pyplot as plt
import numpy as np
from scipy.ndimage import gaussian_filter

import jaxmot as jm

TITLES = {"pairwise": "blurred by epsilon", "debiased": "the blur is undone"}


def shapes(side):
    """A ring, a cross, two discs and a star, each with total mass 1."""
    y, x = np.meshgrid(*[np.linspace(-1, 1, side)] * 2, indexing="ij")
    radius, angle = np.hypot(x, y), np.arctan2(x, -y)
    masks = [
        np.abs(radius - 0.6) < 0.17,
        (np.abs(np.abs(x) - np.abs(y)) < 0.25) & (radius < 0.95),
        np.hypot(np.abs(x + y) / 2**0.5 - 0.55, (x - y) / 2**0.5) < 0.33,
        radius < 0.55 + 0.28 * np.cos(5 * angle),
    ]
    return np.stack([mask / mask.sum() for mask in masks])


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--small", action="store_true", help="few pixels")
    parser.add_argument("--output", default="shape_barycenters.png")
    args = parser.parse_args(argv)
    side, count, epsilon = (8, 2, 0.02) if args.small else (64, 4, 2e-3)
    # Debiasing undoes a blur, and rings at edges that are much sharper than that blur.
    measures, axis = gaussian_filter(shapes(side), (0, 1, 1)), np.linspace(0, 1, side)
    shares = [(1 - t, t) for t in np.linspace(0, 1, count)]
    weights = np.array([np.outer(down, across).ravel() for down in shares for across in shares])

    figure, axes = plt.subplots(1, 2, figsize=(10, 5.6), layout="constrained")
    for panel, formulation in zip(axes, TITLES, strict=True):

        def run(weights, formulation=formulation):
            options = {"epsilon": epsilon, "formulation": formulation, "tol": 1e-2}
            options["solver"] = jm.Sinkhorn(acceleration=None)
            result = jm.barycenter(measures, jm.Grid([axis, axis]), weights, **options)
            return result.barycenter, result.converged

        images, converged = jax.jit(jax.vmap(run))(weights)
        print(f"{formulation}: {converged.sum()} of {len(weights)} converged")
        images = np.asarray(images) / np.quantile(images, 0.98, axis=(1, 2), keepdims=True)
        tiles = images.reshape(count, count, side, side).swapaxes(1, 2).reshape(count * side, -1)
        panel.imshow(tiles, cmap="Blues", vmax=1.2)
        panel.set(title=f"{formulation}: {TITLES[formulation]}", xticks=[], yticks=[])
    caption = "The corners are the given shapes. The nearer a corner, the more weight it has."
    figure.supxlabel(caption, size="medium")
    figure.savefig(args.output, dpi=90)
    plt.close(figure)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    main()
