"""Generalised Euler flows on a line, after Ba and Quellmalz (2022), figures 8 and 9.

An incompressible fluid on [0, 1] cannot be reversed or folded by moving its particles in order.
In the flow of least action, particles from one place take different paths, and cross others.
"""

import argparse
import functools

import jax
import matplotlib.pyplot as plt
import numpy as np

import jaxmot as jm

MAPS = {
    "reversed": lambda x: 1 - x,
    "stretched and folded": lambda x: np.minimum(2 * x, 2 - 2 * x),
}


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--small", action="store_true", help="few particles and times")
    parser.add_argument("--output", default="euler_flows.png")
    parser.add_argument("--nfft", action="store_true", help="fast sums, at the paper's epsilon")
    args = parser.parse_args(argv)
    count, times, epsilon = (20, 3, 0.05) if args.small else (64, 11, 4e-4)
    points, options = (np.arange(count) + 0.5) / count, {"epsilon": epsilon, "weight": 20}
    if args.nfft:
        options = {"epsilon": 0.05, "cost": functools.partial(jm.NFFT, modes=96)}

    figure, panels = plt.subplots(1, 2, figsize=(11, 4.6), sharey=True, layout="constrained")
    clock, colours = np.linspace(0, 1, times), plt.get_cmap("coolwarm")
    for axes, (name, sigma) in zip(panels, MAPS.items(), strict=True):
        flow = jm.euler_flow(points, sigma, times=times, throw=True, **options)
        print(f"{name}: action {flow.transport_cost:.6f} after {flow.steps} steps")
        paths = points[np.stack(list(flow.sample(jax.random.key(0), 500).values()), 1)]
        for path in paths:
            axes.plot(clock, path, color=colours(path[0]), lw=0.8, alpha=0.5)
        for path in paths[np.argsort(abs(paths[:, 0] - 0.25))[:6]]:
            (line,) = axes.plot(clock, path, color="black", lw=1.5)
        axes.set(title=f"the fluid is {name}", xlabel="time", xlim=(0, 1), ylim=(0, 1))
    panels[0].set_ylabel("position; the colour tells where a particle began")
    figure.legend([line], ["six particles from one place"], loc="outside lower center")
    figure.savefig(args.output, dpi=90)
    plt.close(figure)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    main()
