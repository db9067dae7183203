"""Follow 10,000 migrating agents across a 20 x 20 grid from the counts of 16 sensors.

The model is that of Haasler, Singh, Zhang, Karlsson and Chen, section V-B, with its weights. The
unit of length, the wind and the sensors' range are this example's own. The filter knows how agents
move, and only that they start somewhere in the south. The counts tell it where.
"""

import argparse

import matplotlib.pyplot as plt
import numpy as np

import jaxmot as jm

AGENTS = 10_000
WIND = np.array([0.0, 1.0])


def normalised(weights):
    return weights / weights.sum(-1, keepdims=True)


def lattice(side):
    x = (np.arange(side) + 0.5) / side
    return np.stack(np.meshgrid(x, x, indexing="ij"), -1).reshape(-1, 2)


def angle(u, v):
    """The angle between vectors, and a right angle if one of them is zero."""
    lengths = np.linalg.norm(u, axis=-1) * np.linalg.norm(v, axis=-1)
    return np.arccos(np.clip((u * v).sum(-1) / np.maximum(lengths, 1e-12), -1, 1))


def movement(cells, wind):
    """Agents like short moves, with the wind and towards the last cell, and like to stay."""
    move = cells[None] - cells[:, None]
    length = 5 * np.linalg.norm(move, axis=-1)
    homeward = (cells[-1] - cells)[:, None]
    score = 5 * length + 3 * angle(move, wind) + 3 * angle(move, homeward) - (length == 0)
    return normalised(np.exp(-score))


def draw(probabilities, rng):
    return (probabilities.cumsum(1)[:, :-1] < rng.uniform(size=(len(probabilities), 1))).sum(1)


def misplaced(estimate, truth):
    """The share of the agents that an estimate puts in the wrong place, as a mean over time."""
    return abs(np.asarray(estimate) - truth).sum() / (2 * truth.sum())


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--small", action="store_true", help="a coarse grid, for a quick check")
    parser.add_argument("--output", default="migration.png", help="the picture to write")
    args = parser.parse_args(argv)
    side, times = (5, 3) if args.small else (20, 15)

    rng, cells, sensors = np.random.default_rng(0), lattice(side), lattice(4)
    initial = normalised(
        sum(np.exp(-((cells - at) ** 2).sum(1) / 0.01) for at in ([0.12, 0.1], [0.62, 0.1]))
    )
    emission = normalised(np.exp(-15 * np.linalg.norm(cells[:, None] - sensors[None], axis=-1)))
    true_model = movement(cells, WIND)
    paths = [rng.choice(len(cells), AGENTS, p=initial)]
    while len(paths) < times:
        paths.append(draw(true_model[paths[-1]], rng))
    counts = np.array([np.bincount(draw(emission[x], rng), minlength=16) for x in paths])
    density = np.array([np.bincount(x, minlength=len(cells)) for x in paths])
    prior = normalised(np.exp(-((cells[:, 1] - 0.1) ** 2) / 0.02))
    forecast = [AGENTS * prior]
    while len(forecast) < times:
        forecast.append(forecast[-1] @ true_model)
    result = jm.aggregate_filter(prior, true_model, emission, counts)

    rows = {"the agents, and the\nsensors' counts": density}
    for name, estimate in (
        ("with the counts", result.density),
        ("without them", np.array(forecast)),
    ):
        rows[title := f"{name}:\n{misplaced(estimate, density):.0%} misplaced"] = np.asarray(
            estimate
        )
        print(title.replace("\n", " "))
    shown = [0, 2] if args.small else [0, 2, 4, 6, 9]
    figure, panels = plt.subplots(3, len(shown), figsize=(10, 6), layout="constrained")
    for column, t in zip(panels.T, shown, strict=True):
        for panel, values in zip(column, rows.values(), strict=True):
            image = values[t].reshape(side, side).T
            panel.imshow(
                image,
                origin="lower",
                extent=(0, 1, 0, 1),
                cmap="Blues",
                vmin=0,
                vmax=density[t].max(),
            )
            panel.set(xticks=[], yticks=[])
        column[0].scatter(*sensors.T, s=6 + counts[t] / 8, fc="none", ec="C3")
        column[0].set_title(f"time {t}")
    for panel, name in zip(panels[:, 0], rows, strict=True):
        panel.set_ylabel(name)
    figure.savefig(args.output, dpi=90)
    plt.close(figure)


if __name__ == "__main__":
    main()
