"""Two groups swap sides of a square. People who keep their distance from the other group swerve.

The dislike acts at a distance, so it is a `Functional` of both groups' densities at each time.
"""

import argparse

import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np

import jaxmot as jm


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--small", action="store_true", help="a coarse grid")
    parser.add_argument("--output", default="crowd.png")
    args = parser.parse_args(argv)
    side, times, epsilon = (5, 3, 0.1) if args.small else (40, 9, 2e-3)
    x = np.linspace(0, 1, side)
    nearness = np.exp(-((x[:, None] - x[None]) ** 2) / (2 * 0.12**2))

    def group(u, v):
        mass = np.exp(-((x[:, None] - u) ** 2 + (x[None] - v) ** 2) / (2 * 0.07**2))
        return mass / mass.sum()

    def unease(density):
        felt = nearness @ density @ nearness
        return 0.12 * jnp.sum(density[0] * felt[1]) + 0.01 * jnp.sum(density * felt)

    start, end = (np.stack([group(u, 0.52), group(1 - u, 0.48)]) for u in (0.15, 0.85))
    shown = np.linspace(0, times - 1, 5).round().astype(int)
    figure, axes = plt.subplots(2, len(shown), figsize=(10, 4.3), layout="constrained")
    rows = {"indifferent": None, "keeping their distance": jm.Functional(unease)}
    for panels, (name, running) in zip(axes, rows.items(), strict=True):
        game = jm.mean_field_game(
            start,
            jm.Grid([x, x]),
            times=times,
            epsilon=epsilon,
            species_running=running,
            species_terminal=end,
            tol=1e-3,
        )
        print(f"{name}: {jm.Status(int(game.status)).name} after {game.steps} steps")
        for panel, t, density in zip(
            panels, shown, np.asarray(game.species_density)[shown], strict=True
        ):
            ink = np.sqrt(density / density.max()).T @ np.array([[0.9, 0.55, 0.2], [0, 0.5, 0.95]])
            panel.imshow(1 - ink.clip(0, 1), origin="lower", interpolation="bicubic")
            panel.set(title=f"time {t}" if running is None else "", xticks=[], yticks=[])
        panels[0].set_ylabel(name)
    figure.savefig(args.output, dpi=90)
    plt.close(figure)


if __name__ == "__main__":
    main()
