"""Which early cells become which late ones, from snapshots in which no cell is seen twice.

Without a file it simulates a population that splits in two, of which one branch grows faster. A CSV
file has a row for each cell, with its time, its features, and perhaps its type and growth.
"""

import argparse

import jax
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from _files import read_cells

import jaxmot as jm


def simulated(count):
    """Cells drift to the right and into one of two valleys. Those in the upper one divide."""
    rng, tables = np.random.default_rng(0), []
    for time, share in ((0, 0.6), (1, 1.0), (1.8, 0.8), (3, 1.2)):
        height, offspring = 0.25 * rng.normal(size=10 * count), 0
        for _ in range(round(time / 0.05)):
            offspring += 0.05 * 0.2 * np.tanh(2 * height)
            height += 0.05 * (height - height**3) + 0.03 * rng.normal(size=len(height))
        weights = np.exp(offspring + 0 * height)
        height = rng.choice(height, int(share * count), replace=False, p=weights / weights.sum())
        table = {
            "time": time,
            "progress": time + 0.12 * rng.normal(size=len(height)),
            "marker": height,
        }
        table |= {
            "growth": np.exp(0.2 * np.tanh(2 * height)),
            "type": np.where(height > 0, "upper", "lower"),
        }
        tables.append(pd.DataFrame(table))
    return pd.concat(tables, ignore_index=True)


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "cells", nargs="?", help="a CSV file; 'type' and 'growth' columns are optional"
    )
    parser.add_argument("--time", default="time", help="the name of the column of times")
    parser.add_argument("--type", help="the name of the column of cell types")
    parser.add_argument("--ignore", action="append", default=[], help="a column that is no feature")
    parser.add_argument("--decimal", default=".", help="the decimal mark")
    parser.add_argument("--blur", type=float, default=0.02, help="epsilon over the typical cost")
    parser.add_argument("--small", action="store_true", help="few cells")
    parser.add_argument("--output", default="cell_fates.png")
    args = parser.parse_args(argv)
    try:
        table = (
            read_cells(args.cells, args.time, args.decimal, args.type, args.ignore)
            if args.cells
            else simulated(20 if args.small else 500)
        )
    except (OSError, ValueError) as error:
        parser.error(f"cannot read {args.cells}: {error}")

    times, groups = zip(*table.groupby("time"), strict=True)
    features = table.columns.drop(["time", "growth", "type"], errors="ignore")
    print(f"{len(features)} features, from {features[0]!r} to {features[-1]!r}")
    if ignored := table.attrs.get("ignored"):
        print(f"Left out, as names or notes: {', '.join(ignored)}")
    snapshots = [group[features].to_numpy() for group in groups]
    growth = [group["growth"].to_numpy() for group in groups] if "growth" in table else None
    epsilon = args.blur * 2 * np.mean([x.var(0).sum() for x in snapshots]) / np.diff(times).mean()
    result = jm.trajectories(snapshots, epsilon=float(epsilon), times=times, growth=growth)

    # Many features are drawn along their two principal axes.
    every = np.concatenate(snapshots)
    axes = (
        np.eye(2, every.shape[1])
        if every.shape[1] <= 2
        else np.linalg.eigh(np.cov(every.T))[1].T[:-3:-1]
    )
    drawn = [x @ axes.T for x in snapshots]
    halves = np.where(drawn[-1][:, 1] > np.median(drawn[-1][:, 1]), "upper", "lower")
    types = groups[-1]["type"].fillna("unknown").to_numpy(str) if "type" in table else halves
    fate = str(pd.Series(types).mode()[0])
    chances = np.concatenate([result.fates(types, t)[fate] for t in range(len(times))])
    print(f"Of {len(drawn[0])} first cells, {chances[: len(drawn[0])].mean():.1%} end as {fate!r}")

    figure, panels = plt.subplots(
        1, 2, figsize=(10, 4), sharex=True, sharey=True, layout="constrained"
    )
    dots = panels[0].scatter(
        *np.concatenate(drawn).T, c=chances, s=9, cmap="coolwarm", vmin=0, vmax=1
    )
    figure.colorbar(dots, ax=panels[0])
    panels[0].set(title=f"each cell's chance to end as {fate!r}", xticks=[], yticks=[])
    keys, between = jax.random.split(jax.random.key(0)), (times[-2] + times[-1]) / 2
    paths = np.stack(
        [drawn[t][np.asarray(cells)] for t, cells in result.sample(keys[0], 40).items()]
    )
    unseen = np.asarray(result.interpolate(between, keys[1], 300)) @ axes.T
    panels[1].scatter(*np.concatenate(drawn).T, color="0.8", s=9, label="measured")
    panels[1].scatter(*unseen.T, color="C2", s=9, label=f"inferred at time {between:g}")
    panels[1].plot(paths[..., 0], paths[..., 1], color="black", lw=0.6, alpha=0.6)
    panels[1].set_title("40 lineages, and a time that was not measured")
    panels[1].legend(loc="upper left")
    figure.savefig(args.output, dpi=90)
    plt.close(figure)


if __name__ == "__main__":
    main()
