"""Barycenters of four dithered shapes on a seven-node tree, after Ba and Quellmalz (2022), 6.2.

The shapes are the leaves. Each inner node may put its mass on any of the shapes' points.
"""

import argparse

import matplotlib.pyplot as plt
import numpy as np

import jaxmot as jm

EPSILON = 5e-3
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


def dither(inside, count):
    """The first points of a low-discrepancy sequence in the unit square that fall in a shape."""
    points = np.arange(8 * count)[:, None] * np.array([[0.7548776662, 0.5698402910]]) % 1
    return points[inside(*(2 * points.T - 1))][:count]


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--small", action="store_true", help="few points")
    parser.add_argument("--output", default="tree_barycenter.png")
    args = parser.parse_args(argv)
    count = 10 if args.small else 10_000
    shapes = {name: dither(inside, count) for name, inside in SHAPES.items()}
    points = dict.fromkeys(PLACES, np.concatenate(list(shapes.values()))) | shapes

    costs = [jm.FastGauss(points[a], points[b], min_epsilon=EPSILON, extent=1) for a, b in EDGES]
    weights = [0.25 if b in shapes else 1.0 for _, b in EDGES]
    masses = dict.fromkeys(shapes, np.full(count, 1 / count))
    solution = jm.tree_barycenter(masses, EDGES, costs, weights, epsilon=EPSILON, throw=True)
    print(f"{count} points per shape: error {solution.error:.1e} after {solution.steps} steps")

    figure, axes = plt.subplots(figsize=(10, 5.8), layout="constrained")
    for a, b in EDGES:
        axes.plot(*zip(PLACES[a], PLACES[b], strict=True), color="0.6", zorder=0)
    for name, (x, y) in PLACES.items():
        panel = axes.inset_axes((x - 0.58, y - 0.58, 1.16, 1.16), transform=axes.transData)
        if name in shapes:
            panel.plot(*points[name].T, ",", color="navy")
        else:
            mass = np.asarray(solution.marginal(name))
            panel.hist2d(*points[name].T, bins=np.linspace(0, 1, 41), weights=mass, cmap="Oranges")
        panel.set(xlim=(0, 1), ylim=(0, 1), xticks=[], yticks=[])
    axes.set(xlim=(-0.6, 6), ylim=(-1.9, 1.9), aspect="equal")
    axes.set_axis_off()
    figure.savefig(args.output, dpi=90)
    plt.close(figure)


if __name__ == "__main__":
    main()
