"""Follow 10,000 migrating agents across a 20 x 20 grid from the counts of 16 sensors.

The model is that of Haasler, Singh, Zhang, Karlsson and Chen, section V-B, with its weights. The
unit of length, the wind and the sensors' range are this example's own. The filter runs twice: with
the true model, and with one that does not know of the wind.
"""

import argparse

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
        sum(np.exp(-((cells - at) ** 2).sum(1) / 0.01) for at in ([0.1, 0.1], [0.5, 0.1]))
    )
    emission = normalised(np.exp(-15 * np.linalg.norm(cells[:, None] - sensors[None], axis=-1)))
    true_model = movement(cells, WIND)
    paths = [rng.choice(len(cells), AGENTS, p=initial)]
    while len(paths) < times:
        paths.append(draw(true_model[paths[-1]], rng))
    counts = np.array([np.bincount(draw(emission[x], rng), minlength=16) for x in paths])
    density = np.array([np.bincount(x, minlength=len(cells)) for x in paths])
    flows = np.zeros((times - 1, len(cells), len(cells)))
    np.add.at(flows, (np.arange(times - 1)[:, None], paths[:-1], paths[1:]), 1)

    for name, transition in (("true", true_model), ("windless", movement(cells, 0 * WIND))):
        result = jm.aggregate_filter(initial, transition, emission, counts)
        forecast = [AGENTS * initial]
        while len(forecast) < times:
            forecast.append(forecast[-1] @ transition)
        forecast = np.array(forecast)
        print(
            f"The {name} model misplaces {misplaced(result.density, density):.1%} of the agents "
            f"and {misplaced(result.flow(), flows):.1%} of their moves. Without the counts: "
            f"{misplaced(forecast, density):.1%} and "
            f"{misplaced(forecast[:-1, :, None] * transition, flows):.1%}."
        )

    nearest = np.linalg.norm(cells[:, None] - sensors[None], axis=-1).argmin(1)
    rows = {
        "true": density,
        "sensor counts": counts[:, nearest],
        "filter, windless": result.density,
        "forecast, windless": forecast,
    }
    figure = jm.plot.frames(
        np.stack(list(rows.values()), 1).reshape(times, -1, side, side),
        times=[0, 2] if args.small else [1, 3, 5, 8, 11, 14],
        labels=list(rows),
    )
    figure.savefig(args.output, dpi=80)


if __name__ == "__main__":
    main()
