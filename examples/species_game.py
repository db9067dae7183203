"""Four species share a square, dodge a moving obstacle, gather in a ring and spread out again.

The problem is equation 4.11 of Ringh, Haasler, Chen and Karlsson, with its sizes and weights. The
shapes of the initial densities, the ring and the obstacle are this example's own.
"""

import argparse

import numpy as np
from matplotlib.colors import to_rgba_array
from matplotlib.figure import Figure
from matplotlib.patches import Patch

import jaxmot as jm

NAMES = ("stays in the north", "is free", "pays in the east", "spreads out")
COLOURS = to_rgba_array(["C0", "C1", "C2", "C3"])[:, :3]
STAGES = ("the start", "dodging", "in the ring", "leaving", "spread evenly")


def centres(side):
    return (np.arange(side) + 0.5) * 3 / side


def distance(side, x, y):
    return np.hypot(centres(side)[:, None] - x, centres(side)[None] - y)


def obstacle(side, times, t):
    """A disc that crosses the square from west to east, and is south of the ring halfway."""
    progress = t / (times - 1)
    return distance(side, 0.3 + 2.4 * progress, 1.5 - 1.2 * np.sin(np.pi * progress)) < 0.35


def game(mass=1.0, side=100, times=40, obstacle=obstacle, **options):
    """Solve the game on `side` x `side` cells of [0, 3]^2, where each species has `mass`."""
    x = centres(side)
    corners = [(0.6, 2.4), (2.4, 2.4), (0.6, 0.6), (2.4, 0.6)]
    initial = np.stack([distance(side, *corner) < 0.4 for corner in corners])
    initial = mass * initial / initial.sum((1, 2), keepdims=True)
    ring = abs(distance(side, 1.5, 1.6) - 0.6) < 0.2

    allowed, toll, spread = np.full((4, 1, side), np.inf), np.zeros((4, side, 1)), np.zeros(4)
    allowed[0, :, x < 1.5] = 0
    toll[2, x > 1.5] = 0.009
    spread[3] = 0.1
    return jm.mean_field_game(
        initial,
        jm.Grid([x, x]),
        times=times,
        epsilon=1e-2,
        running=[
            lambda t: jm.Box(upper=np.where(obstacle(side, times, t), 0, np.inf)),
            {(times - 1) // 2: jm.Quadratic(4 * mass * ring / ring.sum(), 3.0)},
        ],
        terminal=jm.Quadratic(np.full((side, side), 4 * mass / side**2), 3.0),
        species_running=[
            jm.Box(upper=allowed),
            jm.Quadratic(mass / side**2, spread[:, None, None]),
        ],
        state_cost=toll,
        **options,
    )


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--small", action="store_true", help="a coarse grid, for a quick check")
    parser.add_argument("--mass", type=float, default=30.0, help="more mass makes it stiffer")
    parser.add_argument("--output", default="species_game.png", help="the picture to write")
    args = parser.parse_args(argv)
    side, times, mass = (12, 3, 0.1) if args.small else (100, 40, args.mass)

    result = game(mass, side, times, tol=1e-4)
    print(f"{result.steps} steps, error {result.error:.1e}")
    density = np.asarray(result.species_density)
    figure = Figure(figsize=(12, 3.2), layout="constrained")
    moments = np.linspace(0, times - 1, 5).astype(int)
    for axes, t, title in zip(figure.subplots(1, 5), moments, STAGES, strict=True):
        total = density[t].sum(0)[..., None]
        hue = np.einsum("sxy,sc->xyc", density[t], COLOURS) / np.maximum(total, 1e-30)
        # Full colour is four times the density of an even spread.
        image = 1 - np.minimum(np.sqrt(total * side**2 / (16 * mass)), 1) * (1 - hue)
        image[obstacle(side, times, t)] = 0.2
        axes.imshow(image.swapaxes(0, 1).clip(0, 1), origin="lower")
        axes.set(title=f"t = {t}: {title}", xticks=[], yticks=[])
    keys = [Patch(color=colour, label=name) for colour, name in zip(COLOURS, NAMES, strict=True)]
    keys.append(Patch(color="0.2", label="moving obstacle"))
    figure.legend(handles=keys, loc="outside lower center", ncols=5, frameon=False)
    figure.savefig(args.output, dpi=90)


if __name__ == "__main__":
    main()
