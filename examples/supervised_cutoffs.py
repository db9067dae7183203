"""Supervised transport between two bumps as the longest allowed move grows, in one vmap.

After Cang, Nie and Zhao (2022), section 5.
"""

import argparse

import jax
import matplotlib.pyplot as plt
import numpy as np

import jaxmot as jm


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--small", action="store_true", help="few cells")
    parser.add_argument("--output", default="supervised_cutoffs.png")
    args = parser.parse_args(argv)
    x = np.linspace(0, 1, 20 if args.small else 150)
    a, b = (np.exp(-(((x - centre) / 0.1) ** 2)) for centre in (0.25, 0.75))
    a, b, reaches = a / a.sum(), 0.8 * b / b.sum(), np.array([0.25, 0.35, 0.45, 0.6])

    def run(reach):
        return jm.supervised(a, b, jm.PointCloud(x, x, cutoff=reach**2), epsilon=2e-3)

    results = jax.jit(jax.vmap(run))(reaches)
    plans, (left_a, left_b) = results.marginal(0, 1), results.blocked
    print("converged:", results.converged, "gamma:", results.gamma)

    figure, axes = plt.subplots(1, 4, figsize=(11, 3.4), layout="constrained")
    for k, (panel, plan) in enumerate(zip(axes, np.asarray(plans), strict=True)):
        # The supply stands above, the demand hangs below, and each line carries 2% of the supply.
        for mass, left, way, colour in ((a, left_a[k], 1, "C0"), (b, left_b[k], -1, "C1")):
            panel.plot(x, way * (0.5 + mass / a.max()), color=colour)
            panel.fill_between(
                x, way * 0.5, way * (0.5 + (mass - left) / a.max()), color=colour, alpha=0.6
            )
        levels = np.arange(0.01, plan.sum(), 0.02)
        ends = [np.interp(levels, plan.sum(axis).cumsum(), x) for axis in (1, 0)]
        panel.plot(ends, [0.5, -0.5], color="0.2", lw=0.7)
        panel.set(
            title=f"moves up to {reaches[k]}:\n{plan.sum():.0%} of the supply goes",
            xticks=[0, 0.5, 1],
            yticks=[],
        )
    axes[0].set_yticks([1, -1], ["supply", "demand"], rotation=90, va="center")
    figure.savefig(args.output, dpi=90)
    plt.close(figure)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    main()
