"""The barycenter of three point clouds, with the blur of an epsilon and without any.

It lives on a lattice. With `epsilon=0` it is the solution of a linear programme, and uses few of
the lattice's points.
"""

import argparse
import math

import jax
import matplotlib.pyplot as plt
import numpy as np

import jaxmot as jm


def outlines(count):
    """Points along a circle, a flower and an ellipse."""
    angle = 2 * np.pi * (np.arange(count) + 0.3) / count
    circle = np.stack([np.cos(angle), np.sin(angle)], 1)
    flower = circle * (0.7 + 0.3 * np.cos(5 * angle))[:, None]
    return 0.9 * circle, flower, circle * [1.0, 0.45]


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--small", action="store_true", help="few points")
    parser.add_argument("--output", default="exact_barycenter.png")
    args = parser.parse_args(argv)
    count, side = (6, 4) if args.small else (80, 40)
    clouds, axis = outlines(count), np.linspace(-1, 1, side)
    lattice = np.stack(np.meshgrid(axis, axis), -1).reshape(-1, 2)
    costs = [jm.PointCloud(lattice, cloud) for cloud in clouds]

    figure, axes = plt.subplots(1, 3, figsize=(10, 4.3), layout="constrained")
    for cloud, colour in zip(clouds, ("C0", "C2", "C4"), strict=True):
        axes[0].plot(*cloud.T, "o", color=colour, ms=3)
    axes[0].set_title(f"three clouds of {count} points", fontsize=11)
    for panel, name, epsilon in zip(axes[1:], ("blurred", "exact"), (0.005, 0), strict=True):
        result = jm.barycenter(["uniform"] * 3, costs, epsilon=epsilon, throw=True)
        least = math.floor(1e5 * result.lower_bound) / 1e5
        title = (
            f"{name} barycenter, epsilon={epsilon}\n"
            f"costs {result.transport_cost:.5f}; none is below {least:.5f}"
        )
        panel.scatter(*lattice.T, s=2500 * np.asarray(result.barycenter), color="C3", lw=0)
        panel.set_title(title, fontsize=11)
        print(title.replace("\n", ": "))
    for panel in axes:
        panel.set(xlim=(-1.1, 1.1), ylim=(-1.1, 1.1), xticks=[], yticks=[], aspect=1)
    figure.supxlabel("The area of a red dot is the mass on that point of the lattice.", fontsize=10)
    figure.savefig(args.output, dpi=90)
    plt.close(figure)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    main()
