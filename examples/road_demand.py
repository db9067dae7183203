"""A morning's trips between all zones of a city, routed and timed within the roads' capacities.

Without files it makes up a city of 24 zones. It also reads a network and a trip table in the TNTP
format, whose capacities are per hour and whose times are in minutes.
"""

import argparse

import jax
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from _city import city
from _files import read_tntp
from matplotlib.collections import LineCollection

import jaxmot as jm


def layout(links):
    """Places that keep the numbers of hops between junctions as well as a plane can."""
    names, ends = np.unique(np.abs(links), return_inverse=True)
    hops = np.where(np.eye(len(names)), 0, float(len(names)))
    hops[*ends.T] = hops[*ends.T[::-1]] = 1
    for k in range(len(names)):
        hops = np.minimum(hops, hops[:, k, None] + hops[k])
    centring = np.eye(len(names)) - 1 / len(names)
    sizes, directions = np.linalg.eigh(-centring @ hops**2 @ centring / 2)
    return (directions * np.sqrt(np.abs(sizes)))[:, :-3:-1][ends]


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("files", nargs="*", help="a TNTP network and its trip table")
    parser.add_argument("--share", type=float, default=1, help="of the table that sets out")
    parser.add_argument("--step", type=float, default=2, help="minutes")
    parser.add_argument("--horizon", type=int, default=20, help="steps")
    parser.add_argument("--small", action="store_true", help="a village")
    parser.add_argument("--output", default="road_demand.png")
    args = parser.parse_args(argv)
    if len(args.files) not in (0, 2):
        parser.error("give a network and a trip table, or no file")
    try:
        if args.files:
            roads, demand = read_tntp(*args.files)
            links, minutes = roads[["from", "to"]].to_numpy(), roads["minutes"].to_numpy()
            capacity, segments = roads["capacity"].to_numpy() * args.step / 60, layout(links)
            demand = pd.Series(demand)
        else:
            places, links, minutes, capacity, demand = city(2, 2) if args.small else city()
            segments = places[links]
        result = jm.network_flow(
            links,
            demand=args.share * demand,
            horizon=args.horizon,
            epsilon=0.1 * args.step,
            cost=minutes,
            capacity=capacity,
            duration=np.maximum(np.ceil(minutes / args.step), 1).astype(int),
            waiting_cost=args.step / 2,
            throw=True,
        )
    except (OSError, ValueError, RuntimeError) as error:
        parser.error(str(error))
    flow, trips = np.asarray(result.flow), float(result.solution.marginal())
    print(f"{trips:,.0f} trips cost {result.transport_cost / trips:.2f} minutes each")

    figure, (roads, times) = plt.subplots(
        1, 2, figsize=(10, 4), width_ratios=(3, 2), layout="constrained"
    )
    heading = segments[:, 1] - segments[:, 0]
    right = heading[:, ::-1] * [1, -1] / np.linalg.norm(heading, axis=1, keepdims=True).clip(1e-9)
    widths, full = (
        1 + 5 * flow.sum(0) / flow.sum(0).max(),
        args.step * (flow > 0.99 * capacity).sum(0),
    )
    lines = LineCollection(
        segments + 0.055 * right[:, None], array=full, lw=widths, cmap="coolwarm"
    )
    figure.colorbar(roads.add_collection(lines), label="minutes at capacity")
    roads.plot(*segments.reshape(-1, 2).T, "o", color="white", mec="black", ms=13)
    roads.set(title="each direction of each road; wider is busier", aspect=1)
    roads.set_axis_off()
    waiting, arrived = (np.asarray(x).sum(1) for x in (result.waiting, result.arrived))
    parts = {
        "waiting at home": waiting,
        "on the road": trips - waiting - arrived,
        "arrived": arrived,
    }
    times.stackplot(
        args.step * np.arange(1, args.horizon + 1),
        *parts.values(),
        labels=parts,
        colors=("C3", "C1", "0.85"),
    )
    times.set(title="where the travellers are", xlabel="minutes")
    times.margins(0)
    times.legend()
    figure.savefig(args.output, dpi=90)
    plt.close(figure)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    main()
