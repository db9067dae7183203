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

    figure, axes = plt.subplots(
        2, 4, figsize=(11, 5), sharex=True, sharey="row", layout="constrained"
    )
    for k, (top, bottom) in enumerate(axes.T):
        for mass, left, colour, name in ((a, left_a, "C0", "a"), (b, left_b, "C1", "b")):
            top.plot(x, mass, color=colour, label=name)
            top.fill_between(x, mass - left[k], color=colour, alpha=0.4, label=f"moved of {name}")
        top.set(title=f"reach {reaches[k]}: {plans[k].sum():.2f} moves", yticks=[])
        bottom.imshow(plans[k].T, origin="lower", extent=(0, 1, 0, 1), cmap="Greys", aspect="auto")
        bottom.fill_between(x, x + reaches[k], 1.7, color="C3", alpha=0.15)
        bottom.set(xlabel="from", ylim=(0, 1))
    figure.legend(*axes[0, 0].get_legend_handles_labels(), loc="outside upper center", ncols=4)
    axes[1, 0].set_ylabel("to (red is forbidden)")
    figure.savefig(args.output, dpi=90)
    plt.close(figure)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    main()
