"""A morning's trips between all zones of a city, routed and timed within the roads' capacities.

Without files it makes up a city of 24 zones. It also reads a network and a trip table in the TNTP
format, whose capacities are per hour and whose times are in minutes. By default it then sends only
as much of the table as surely fits.
"""

import argparse
import heapq
import math

import jax
import matplotlib.pyplot as plt
import numpy as np
from _city import city
from _files import read_tntp
from matplotlib.collections import LineCollection

import jaxmot as jm


def layout(links):
    """Places that keep the numbers of hops between junctions as well as a plane can."""
    names, ends = np.unique(links, return_inverse=True)
    hops = np.where(np.eye(len(names)), 0, float(len(names)))
    hops[*ends.T] = hops[*ends.T[::-1]] = 1
    for k in range(len(names)):
        hops = np.minimum(hops, hops[:, k, None] + hops[k])
    centring = np.eye(len(names)) - 1 / len(names)
    sizes, directions = np.linalg.eigh(-centring @ hops**2 @ centring / 2)
    return (directions * np.sqrt(np.abs(sizes)))[:, :-3:-1][ends]


def quickest(links, duration, capacity, demand):
    """The steps of the longest trip, and each link's load, if all take their quickest routes."""
    leaving, longest, load = {}, 0, np.zeros(len(links))
    for k in np.flatnonzero(capacity > 0):
        leaving.setdefault(links[k][0], []).append(k)
    for origin in {origin for origin, _ in demand}:
        reached, queue = (
            {origin: (0, [])},
            sorted((duration[k], k) for k in leaving.get(origin, [])),
        )
        while queue:
            steps, k = heapq.heappop(queue)
            tail, head = links[k]
            if head not in reached:
                reached[head] = steps, [*reached[tail][1], k]
                for following in leaving.get(head, []):
                    heapq.heappush(queue, (steps + duration[following], following))
        for end, (steps, route) in reached.items():
            if amount := demand.get((origin, end)):
                longest = max(longest, steps)
                load[route] += amount
    return int(longest), load


def fitting(links, duration, capacity, demand, horizon):
    """A horizon, and a share of the trips that fits if they set out evenly while there is time."""
    longest, load = quickest(links, duration, capacity, demand)
    horizon = max(20, 3 * longest // 2) if horizon is None else horizon
    if horizon < longest:
        raise ValueError(f"the longest trip takes {longest} steps. Raise --horizon above that.")
    share = (horizon - longest + 1) * np.min(capacity[load > 0] / load[load > 0], initial=np.inf)
    return horizon, min(1, float(f"{0.9 * share:.2g}"))


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("files", nargs="*", help="a TNTP network and its trip table")
    parser.add_argument("--share", type=float, help="of the table that sets out")
    parser.add_argument("--step", type=float, default=2, help="minutes")
    parser.add_argument("--horizon", type=int, help="steps; 20, or more if a file's trips need it")
    parser.add_argument("--small", action="store_true", help="a village")
    parser.add_argument("--output", default="road_demand.png")
    args = parser.parse_args(argv)
    if len(args.files) not in (0, 2):
        parser.error("give a network and a trip table, or no file")
    share, horizon, advice = args.share, args.horizon, ""
    try:
        if args.files:
            roads, demand = read_tntp(*args.files)
            links, minutes = roads[["from", "to"]].to_numpy(), roads["minutes"].to_numpy()
            capacity = roads["capacity"].to_numpy() * args.step / 60
            segments = layout(roads[["from", "head"]].to_numpy())
        else:
            places, links, minutes, capacity, demand = city(2, 2) if args.small else city()
            segments = places[links]
        duration = np.maximum(np.ceil(minutes / args.step), 1)
        if args.files:
            horizon, fits = fitting(links, duration, capacity, demand, horizon)
            share = fits if share is None else share
            print(f"Sending {share:g} of the table within {horizon} steps.", flush=True)
            if share > fits:
                advice = (
                    f"--share {fits:g} surely fits, and a longer --horizon makes room for more."
                )
                print(f"That may not fit, which can take minutes to prove. {advice}", flush=True)
            demand = {pair: share * amount for pair, amount in demand.items()}
        else:
            horizon, demand = (
                20 if horizon is None else horizon,
                demand * (1 if share is None else share),
            )
        result = jm.network_flow(
            links,
            demand=demand,
            horizon=horizon,
            epsilon=0.1 * args.step,
            cost=minutes,
            capacity=capacity,
            duration=duration,
            waiting_cost=args.step / 2,
            throw=True,
        )
    except (OSError, ValueError, RuntimeError) as error:
        parser.error(f"{error} {advice}")
    flow, trips = np.asarray(result.flow), float(result.solution.marginal())
    print(f"{trips:,.0f} trips cost {result.transport_cost / trips:.2f} minutes each")
    cost, least = float(result.transport_cost), float(result.lower_bound)
    if least > 0:
        excess = math.ceil(1e4 * max(cost / least - 1, 0)) / 1e4
        print(f"That is proven to be at most {excess:.2%} above the cheapest possible")

    figure, (roads, times) = plt.subplots(
        1, 2, figsize=(10, 4), width_ratios=(3, 2), layout="constrained"
    )
    heading = segments[:, 1] - segments[:, 0]
    right = heading[:, ::-1] * [1, -1] / np.linalg.norm(heading, axis=1, keepdims=True).clip(1e-9)
    widths, full = (
        1 + 5 * flow.sum(0) / flow.sum(0).max(),
        args.step * (flow > 0.99 * capacity).sum(0),
    )
    zoom = min(1, 100 / len(links))
    lines = LineCollection(
        segments + 0.055 * right[:, None], array=full, lw=zoom**0.25 * widths, cmap="coolwarm"
    )
    figure.colorbar(roads.add_collection(lines), label="minutes at capacity")
    roads.plot(*segments.reshape(-1, 2).T, "o", color="white", mec="black", ms=13 * zoom)
    roads.set(title="each direction of each road; wider is busier", aspect=1)
    roads.set_axis_off()
    waiting, arrived = (np.asarray(x).sum(1) for x in (result.waiting, result.arrived))
    parts = {
        "waiting at home": waiting,
        "on the road": trips - waiting - arrived,
        "arrived": arrived,
    }
    times.stackplot(
        args.step * np.arange(1, horizon + 1),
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
