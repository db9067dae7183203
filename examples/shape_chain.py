"""Four poses of a figure, each turned and perhaps mirrored, are matched in one Gromov problem.

Only distances within each pose are used. The first pose's colours travel along the chain.
"""

import argparse

import matplotlib.pyplot as plt
import numpy as np

import jaxmot as jm


def pose(bend, count, rng):
    """Points on three limbs of different lengths, which curl up as `bend` grows."""
    lengths, headings = np.array([1.0, 0.7, 0.4]), np.array([0.0, 2.0, 4.2])
    place = (np.arange(count) + rng.random(count)) * lengths.sum() / count
    limb = np.searchsorted(lengths.cumsum(), place)
    along, curl = lengths.cumsum()[limb] - place, bend * np.array([1.0, -1.0, 2.0])[limb]
    points = np.exp(1j * headings[limb]) * np.expm1(1j * curl * along) / (1j * curl)
    points = points * np.exp(4j * bend) + 0.02 * rng.normal(size=(count, 2)) @ [
        1,
        1j,
    ]
    colours = np.array([[0.1, 0.4, 0.8], [0.9, 0.4, 0.0], [0.1, 0.6, 0.2]])[limb]
    shade = (0.25 + 0.75 * along / lengths[limb])[:, None]
    return np.stack([points.real, rng.choice([-1, 1]) * points.imag], 1), 1 - shade * (1 - colours)


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--small", action="store_true", help="few points")
    parser.add_argument("--output", default="shape_chain.png")
    args = parser.parse_args(argv)
    rng, counts = np.random.default_rng(1), [10, 12] if args.small else [200, 170, 220, 190]
    shapes, colours = zip(
        *(pose(0.05 + 0.6 * t, n, rng) for t, n in enumerate(counts)), strict=True
    )

    within = [jm.PointCloud(x, x, metric="euclidean") for x in shapes]
    penalties = {t: jm.Fixed(1 / count) for t, count in enumerate(counts)}
    penalties |= {(t, t + 1): jm.Gromov(*within[t : t + 2]) for t in range(len(shapes) - 1)}
    solution = jm.solve(jm.Problem({}, penalties, epsilon=3e-3), tol=1e-3)
    print(solution.explain().splitlines()[0])

    figure, axes = plt.subplots(1, len(shapes), figsize=(10, 3), layout="constrained")
    for t, (panel, x) in enumerate(zip(axes, shapes, strict=True)):
        carried = np.clip(solution.apply(colours[0], t, 0), 0, 1) if t else colours[0]
        panel.scatter(*(x - (x.min(0) + x.max(0)) / 2).T, c=carried, s=22)
        title = f"{len(x)} points, " + ("matched" if t else "coloured by limb")
        panel.set(xlim=(-0.85, 0.85), ylim=(-0.85, 0.85), xticks=[], yticks=[], aspect=1)
        panel.set_title(title, fontsize=10)
    figure.savefig(args.output, dpi=90)
    plt.close(figure)


if __name__ == "__main__":
    main()
