"""Particles cross between snapshots that show no identities. Which went where?

A cost on two times links each particle to a near one, so paths turn back where they meet. A cost on
three times charges for bending, and follows them through.
"""

import argparse
import itertools

import jax
import matplotlib.pyplot as plt
import numpy as np

import jaxmot as jm


def snapshots(times, count):
    """Heights `(times, particles)` on curves that cross, sorted so that identities are lost."""
    starts, ends = np.linspace(0, 1, count), np.random.default_rng(3).permutation(count)
    share = np.linspace(0, 1, times)[:, None]
    arcs = 0.25 * np.cos(2.0 * np.arange(count)) * share * (1 - share)
    paths = (1 - share) * starts + share * ends / (count - 1) + arcs
    return np.sort(paths, 1), paths


def likeliest_paths(heights, span):
    """From each first particle, the most likely way on, under a cost on `span` times."""
    times, count = heights.shape
    costs = {}
    for t in range(times - span + 1):
        x = np.meshgrid(*heights[t : t + span], indexing="ij")
        costs[tuple(range(t, t + span))] = np.diff(x, span - 1, 0)[0] ** 2
    problem = jm.Problem(costs, dict.fromkeys(range(times), jm.Fixed(1 / count)), 1e-4)
    drawn = jm.solve(problem, throw=True).sample(jax.random.key(0), 2000)
    paths, votes = np.unique(
        np.stack([drawn[t] for t in range(times)], 1), axis=0, return_counts=True
    )
    best = [paths[np.where(paths[:, 0] == k, votes, 0).argmax()] for k in range(count)]
    return np.take_along_axis(heights, np.transpose(best), 1)


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--small", action="store_true", help="few particles")
    parser.add_argument("--output", default="smooth_paths.png")
    args = parser.parse_args(argv)
    heights, truth = snapshots(*((4, 3) if args.small else (6, 7)))
    found = {
        "Cost on two times (distance):\npaths turn back where they meet": likeliest_paths(
            heights, 2
        ),
        "Cost on three times (bending):\npaths cross": likeliest_paths(heights, 3),
    }
    figure, axes = plt.subplots(1, 3, figsize=(11, 3.8), sharey=True, layout="constrained")
    titles = itertools.chain(["The true paths,\nof which only the dots are seen"], found)
    for panel, title, paths in zip(axes, titles, (truth, *found.values()), strict=True):
        panel.plot(paths, lw=2)
        panel.plot(heights, "o", color="black", ms=4)
        panel.set(title=title, xlabel="snapshot")
    axes[0].set_ylabel("position")
    figure.savefig(args.output, dpi=90)
    plt.close(figure)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    main()
