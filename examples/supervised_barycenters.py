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

    @jax.jit
    def run(measures, cutoff):
        penalties = [jm.Shortfall(measure, 0.5) for measure in measures]
        cost, weights = jm.PointCloud(x, x, cutoff=cutoff), [0.99, 0.01]
        result = jm.barycenter(penalties, cost, weights, epsilon=3e-4, formulation="pairwise")
        return result.barycenter, [result.solution.marginal(k) for k in range(2)], result.converged

    spare = np.stack([measures[0], 1.6 * (np.abs(x - 0.8) < 0.15) / (3 * tenth)])
    rows = {
        "Any move is allowed: the barycenter is nearly the heavy measure": (measures, np.inf),
        "No move beyond 0.3: it takes the shape of the light measure": (measures, 0.3),
        "The orange measure has more mass: only its nearest part, shaded, is used": (spare, np.inf),
    }
    figure, axes = plt.subplots(3, figsize=(8, 6.2), sharex=True, sharey=True, layout="constrained")
    for panel, (title, (masses, reach)) in zip(axes, rows.items(), strict=True):
        found, used, converged = run(masses, (reach + 1e-6) ** 2)
        print(f"{title}; converged {converged}")
        panel.fill_between(x, found, step="mid", color="0.3", alpha=0.8, label="barycenter")
        names = "heavy measure, weight 0.99", "light measure, weight 0.01"
        for mass, part, colour, name in zip(masses, used, ("C0", "C1"), names, strict=True):
            panel.plot(x, np.where(mass > 0, mass, np.nan), color=colour, lw=3, label=name)
            panel.fill_between(x, part, step="mid", color=colour, alpha=0.25, lw=0)
        panel.set(title=title, yticks=[], ylabel="mass")
    axes[-1].set_xlabel("position")
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=3)
    figure.savefig(args.output, dpi=90)
    plt.close(figure)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    main()
