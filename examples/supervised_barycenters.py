"""When no mass may move far, a barycenter takes the shape of the measure with the smaller weight.

This is the reversal of Cang, Nie and Zhao (2022), Theorem 4.4. With unequal masses, as in their
figure 5, it also chooses which portion of the larger measure takes part.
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

    @jax.jit
    def run(measures, cutoff, share):
        penalties = [jm.Shortfall(measure, 0.5) for measure in measures]
        cost, weights = jm.PointCloud(x, x, cutoff=cutoff), [1 - share, share]
        result = jm.barycenter(penalties, cost, weights, epsilon=3e-4, formulation="pairwise")
        return result.barycenter, [result.solution.marginal(k) for k in range(2)], result.converged

    unequal = np.stack([measures[0], 1.6 * (np.abs(x - 0.8) < 0.15) / (3 * tenth)])
    rows = {
        "any move": (measures, np.inf),
        "moves up to 0.3": (measures, 0.3),
        "unequal masses:\nthe shaded part is used": (unequal, np.inf),
    }
    figure, axes = plt.subplots(
        3, 3, figsize=(11, 6.4), sharex=True, sharey=True, layout="constrained"
    )
    for row, (name, (masses, reach)) in zip(axes, rows.items(), strict=True):
        for panel, top, share in zip(row, axes[0], shares, strict=True):
            found, used, converged = run(masses, (reach + 1e-6) ** 2, share)
            print(f"reach {reach}, weight {share}: converged {converged}")
            for mass, part, colour in zip(masses, used, ("C0", "C1"), strict=True):
                panel.plot(x, mass, drawstyle="steps-mid", color=colour)
                panel.fill_between(x, part, step="mid", color=colour, alpha=0.25)
            panel.fill_between(x, found, step="mid", color="0.3", alpha=0.7)
            top.set(title=f"weights ({1 - share:.2f}, {share:.2f})", yticks=[])
        row[0].set_ylabel(name)
    figure.savefig(args.output, dpi=90)
    plt.close(figure)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    main()
