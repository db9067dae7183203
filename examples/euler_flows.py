"""Generalised Euler flows on a line, after Ba and Quellmalz (2022), figures 8 and 9.

An incompressible fluid on [0, 1] cannot be reversed or folded by moving its particles in order.
The flow of least action lets them split and cross. `NFFT` gives the same flow as direct sums.
"""

import argparse
import functools
import itertools

import jax
import matplotlib.pyplot as plt
import numpy as np

import jaxmot as jm

MAPS = {
    "reversal: $1 - x$": lambda x: 1 - x,
    r"fold: $\min(2x, 2 - 2x)$": lambda x: np.minimum(2 * x, 2 - 2 * x),
}


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--small", action="store_true", help="few particles and times")
    parser.add_argument("--output", default="euler_flows.png")
    parser.add_argument("--epsilon", type=float, default=0.05)
    args = parser.parse_args(argv)
    count, times = (20, 3) if args.small else (400, 5)
    points = np.sort(np.random.default_rng(0).random(count))
    sums = {"direct sums": jm.PointCloud, "NFFT": functools.partial(jm.NFFT, modes=96)}
    figure, panels = plt.subplots(
        4, times - 1, figsize=(2 * times - 1.5, 8), sharex=True, sharey=True, layout="constrained"
    )
    for row, ((name, sigma), (method, cost)) in zip(
        panels, itertools.product(MAPS.items(), sums.items()), strict=True
    ):
        flow = jm.euler_flow(
            points, sigma, epsilon=args.epsilon, times=times, cost=cost, throw=True
        )
        print(f"{name}, {method}: action {flow.transport_cost:.6f} after {flow.steps} steps")
        for time, axes in enumerate(row, 1):
            axes.pcolormesh(points, points, flow.marginal(0, time).T, cmap="Blues")
            axes.set(aspect="equal", xlim=(0, 1), ylim=(0, 1), xticks=[0, 1], yticks=[0, 1])
            panels[0, time - 1].set_title(f"t = {time}/{times - 1}")
        row[-1].plot(points, sigma(points), "--", color="darkorange", linewidth=1)
        row[0].set_ylabel(f"{name}\n{method}")
    figure.supylabel("position at time t", fontsize="medium")
    figure.supxlabel("position at time 0", fontsize="medium")
    figure.savefig(args.output, dpi=90)
    plt.close(figure)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    main()
