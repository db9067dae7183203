"""When no mass may move far, a barycenter takes the shape of the measure with the smaller weight.

This is the reversal of Cang, Nie and Zhao (2022), Theorem 4.4.
"""

import argparse

import jax
import matplotlib.pyplot as plt
import numpy as np

import jaxmot as jm


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--small", action="store_true", help="few cells")
    parser.add_argument("--output", default="supervised_barycenters.png")
    args = parser.parse_args(argv)
    tenth = 2 if args.small else 10
    x = np.arange(10 * tenth) / (10 * tenth)
    ramp = np.arange(1.0, 2 * tenth + 1)
    measures = np.zeros((2, len(x)))
    measures[0, tenth : 3 * tenth], measures[1, 7 * tenth : 9 * tenth] = ramp, ramp[::-1]
    measures /= ramp.sum()
    shares = np.array([0.01, 0.5, 0.99])

    def run(cutoff, share):
        penalties = [jm.Shortfall(measure, 0.5) for measure in measures]
        cost, weights = jm.PointCloud(x, x, cutoff=cutoff), [1 - share, share]
        result = jm.barycenter(penalties, cost, weights, epsilon=3e-4, formulation="pairwise")
        return result.barycenter, result.converged

    run = jax.jit(run)
    figure, axes = plt.subplots(
        2, 3, figsize=(11, 4.6), sharex=True, sharey=True, layout="constrained"
    )
    for row, reach in zip(axes, (np.inf, 0.3), strict=True):
        for panel, share in zip(row, shares, strict=True):
            found, converged = run((reach + 1e-6) ** 2, share)
            print(f"reach {reach}, weight {share}: converged {converged}")
            panel.plot(x, measures.T, drawstyle="steps-mid")
            panel.fill_between(x, found, step="mid", color="0.3", alpha=0.7)
            panel.set(title=f"weights ({1 - share:.2f}, {share:.2f})", yticks=[])
        row[0].set_ylabel("any move" if reach == np.inf else f"moves up to {reach}")
    figure.savefig(args.output, dpi=90)
    plt.close(figure)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    main()
