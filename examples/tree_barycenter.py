"""Barycenters of four dithered shapes on a seven-node tree, after Ba and Quellmalz (2022), 6.2.

The shapes are the leaves. Each inner node is the average of its neighbours, on a lattice of points.
Below the tree is the middle node at a larger epsilon, by direct sums and by `NFFT`.
"""

import argparse
import functools

import jax
import matplotlib.pyplot as plt
import numpy as np

import jaxmot as jm

SHAPES = {
    "heart": lambda x, y: x**2 + (1.25 * y + 0.3 - np.sqrt(np.abs(x))) ** 2 < 0.8,
    "ring": lambda x, y: np.abs(np.hypot(x, y) - 0.7) < 0.22,
    "cross": lambda x, y: (np.abs(np.abs(x) - np.abs(y)) < 0.3) & (np.hypot(x, y) < 1.1),
    "star": lambda x, y: np.hypot(x, y) < 0.65 + 0.3 * np.cos(5 * np.arctan2(x, y)),
}
EDGES = [
    ("left", "heart"),
    ("left", "ring"),
    ("middle", "left"),
    ("middle", "right"),
    ("right", "cross"),
    ("right", "star"),
]
PLACES = {
    "heart": (0, 1.3),
    "ring": (0, -1.3),
    "left": (1.3, 0),
    "middle": (2.7, 0),
    "right": (4.1, 0),
    "cross": (5.4, 1.3),
    "star": (5.4, -1.3),
}
TITLES = {"left": "mostly heart and ring", "middle": "all four", "right": "mostly cross and star"}


def dither(inside, count):
    """The first points of a low-discrepancy sequence in the unit square that fall in a shape."""
    points = np.arange(8 * count)[:, None] * np.array([[0.7548776662, 0.5698402910]]) % 1
    return points[inside(*(2 * points.T - 1))][:count]


def averages(count, side, cost, weights, epsilon):
    """The shapes' points, and the inner nodes' masses as images. `weights` are (leaf, inner)."""
    shapes = {name: dither(inside, count) for name, inside in SHAPES.items()}
    lattice = (np.indices((side, side))[::-1].reshape(2, -1).T + 0.5) / side
    points = dict.fromkeys(PLACES, lattice) | shapes
    costs = [cost(points[a], points[b]) for a, b in EDGES]
    each = [weights[b not in shapes] for _, b in EDGES]
    masses = dict.fromkeys(shapes, np.full(count, 1 / count))
    solution = jm.tree_barycenter(masses, EDGES, costs, each, epsilon=epsilon, tol=1e-3, throw=True)
    return shapes, {name: np.reshape(solution.marginal(name), (side, side)) for name in TITLES}


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--small", action="store_true", help="few points")
    parser.add_argument("--output", default="tree_barycenter.png")
    args = parser.parse_args(argv)
    many, few, side, epsilon = (10, 10, 3, 0.05) if args.small else (10_000, 1000, 48, 6e-4)
    fast = functools.partial(jm.FastGauss, min_epsilon=epsilon, extent=1, tol=1e-5)
    shapes, images = averages(many, side, fast, (1.0, 0.5), epsilon)
    direct, nfft = (
        averages(few, side, cost, (0.25, 1.0), max(epsilon, 0.012))[1]["middle"]
        for cost in (jm.PointCloud, functools.partial(jm.NFFT, modes=128))
    )
    print(f"NFFT and the direct sums differ by {np.abs(nfft - direct).sum():.0e} in L1")

    figure, axes = plt.subplots(figsize=(10, 6.2), layout="constrained")
    for a, b in EDGES:
        axes.plot(*zip(PLACES[a], PLACES[b], strict=True), color="0.6", zorder=0)
    panels = [
        (PLACES[name], 0.58, TITLES.get(name, name), shapes.get(name), images.get(name))
        for name in PLACES
    ]
    panels += [
        ((2.2, -1.5), 0.38, "by direct sums", None, direct),
        ((3.2, -1.5), 0.38, "by NFFT", None, nfft),
    ]
    for (x, y), half, title, points, image in panels:
        panel = axes.inset_axes((x - half, y - half, 2 * half, 2 * half), transform=axes.transData)
        if image is None:
            panel.plot(*points.T, ".", color="navy", ms=1.5, mew=0)
        else:
            top = np.quantile(image, 0.97)
            panel.imshow(
                image,
                origin="lower",
                extent=(0, 1, 0, 1),
                cmap="Oranges",
                vmax=top,
                interpolation="bicubic",
            )
        panel.set(xlim=(0, 1), ylim=(0, 1), xticks=[], yticks=[])
        panel.set_title(title, fontsize=10)
    caption = "Blue shapes are given. Each orange one is\nthe average of its neighbours."
    axes.text(2.7, 1.5, caption, ha="center")
    axes.text(2.7, -2.1, "a check: the middle node at a larger epsilon", ha="center")
    axes.set(xlim=(-0.6, 6), ylim=(-2.2, 2.05), aspect="equal")
    axes.set_axis_off()
    figure.savefig(args.output, dpi=90)
    plt.close(figure)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    main()
