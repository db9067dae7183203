"""A density recovered from a few of its shadows, as the most even one that casts them.

Each bin of each shadow is one feature of a `Moments` penalty. They depend on each other, since
every shadow has the same total.
"""

import argparse

import jax
import matplotlib.pyplot as plt
import numpy as np

import jaxmot as jm


def shadows(x, y, count, bins):
    """For each of `count` directions and each bin, the share of every cell that falls into it."""
    angles, centres = np.pi * np.arange(count) / count, np.linspace(-1.45, 1.45, bins)
    offsets = np.multiply.outer(np.cos(angles), x) + np.multiply.outer(np.sin(angles), y)
    distances = np.abs(offsets[:, None] - centres[None, :, None, None]) / (centres[1] - centres[0])
    return np.maximum(1 - distances, 0).reshape(count * bins, -1)


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--small", action="store_true", help="few cells")
    parser.add_argument("--output", default="projections.png")
    args = parser.parse_args(argv)
    side, counts = (6, [2]) if args.small else (48, [2, 4, 8])
    x, y = np.meshgrid(*[np.linspace(-1, 1, side)] * 2)
    eyes = np.exp(-((np.abs(x) - 0.35) ** 2 + (y - 0.4) ** 2) / 0.025)
    smile = np.exp(-((np.hypot(x, y - 0.1) - 0.65) ** 2) / 0.012) / (1 + np.exp(12 * (y + 0.1)))
    truth = (eyes + smile + 1e-3) / (eyes + smile + 1e-3).sum()

    images = {"the density": truth}
    for count in counts:
        features = shadows(x, y, count, side)
        seen = jm.Moments(features, features @ truth.ravel())
        solution = jm.solve(jm.Problem({}, {"cell": seen}, epsilon=1.0), throw=True)
        found = np.asarray(solution.marginal("cell")).reshape(side, side)
        images[
            title := f"from {count} shadows: {np.abs(found - truth).sum() / 2:.0%} misplaced"
        ] = found
        print(title)

    figure, axes = plt.subplots(1, len(images), figsize=(10, 2.8), layout="constrained")
    for panel, (title, image) in zip(axes, images.items(), strict=True):
        panel.imshow(image, origin="lower", cmap="magma", vmin=0, vmax=truth.max())
        panel.set_title(title, fontsize=10)
        panel.set_axis_off()
    figure.savefig(args.output, dpi=90)
    plt.close(figure)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    main()
