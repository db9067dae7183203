"""Four streams of traffic cross a river by a narrow bridge in town or a wide one far to the north.

The narrow bridge runs at its capacity. The rest of the traffic waits at home or takes the detour.
"""

import argparse

import numpy as np
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure

import jaxmot as jm

NARROW, WIDE = 2.0, 10.0


def town(width, height):
    """Junctions on a lattice, two-way streets between them, and the two eastbound bridges."""
    places = np.array([(x, y) for x in range(width) for y in range(height)])
    links = np.argwhere(abs(places[:, None] - places[None]).sum(2) == 1)
    x, y = places[links].transpose(2, 0, 1)
    crosses = (x.min(1) == width // 2 - 1) & (x.max(1) == width // 2)
    narrow, wide = (crosses & (y[:, 0] == row) for row in (1, height - 1))
    kept, eastbound = ~crosses | narrow | wide, x[:, 1] > x[:, 0]
    bridges = [np.flatnonzero((bridge & eastbound)[kept])[0] for bridge in (narrow, wide)]
    return places, links[kept], np.where(narrow, NARROW, WIDE)[kept], bridges


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--small", action="store_true", help="a village, for a quick check")
    parser.add_argument("--output", default="road_network.png", help="the picture to write")
    args = parser.parse_args(argv)
    width, height, horizon, amount = (2, 4, 8, 3.0) if args.small else (10, 6, 30, 15.0)

    places, links, capacity, bridges = town(width, height)
    origins = np.arange(4)
    destinations = (width - 1) * height + np.arange(4)
    # The streets along the town's edges and through its centre are a little faster.
    x, y = places[links].transpose(2, 0, 1)
    is_main = np.isin(x, (0, width - 1)).all(1) | np.isin(y, (1, height - 1)).all(1)
    result = jm.network_flow(
        links,
        origins,
        destinations,
        amount,
        horizon=horizon,
        epsilon=0.1,
        cost=np.where(is_main, 1.0, 1.6),
        capacity=capacity,
        waiting_cost=0.5,
    )
    flow = np.asarray(result.commodity_flow)
    crossing = flow[:, :, bridges].sum((0, 1))
    print(f"{crossing[0]:.1f} on the narrow bridge, {crossing[1]:.1f} on the wide")

    figure = Figure(figsize=(11, 4.2), layout="constrained")
    panels = figure.subplot_mosaic("mn;mw", width_ratios=(3, 2))
    roads, colours = panels["m"], ["C0", "C1", "C2", "C3"]
    roads.axvspan(width / 2 - 0.8, width / 2 - 0.2, color="lightblue", lw=0)
    roads.add_collection(LineCollection(places[links], color="0.8", lw=1))
    widths = 9 * flow.sum((0, 1)) / flow.sum((0, 1)).max()
    roads.add_collection(LineCollection(places[links], color="0.25", lw=widths, capstyle="round"))
    for k, colour in enumerate(colours):
        for junction, marker in ((origins[k], "o"), (destinations[k], "*")):
            roads.plot(*places[junction], marker, color=colour, ms=18, mec="black")
    for name, bridge in zip(("narrow", "wide"), bridges, strict=True):
        roads.annotate(f"{name} bridge", places[links[bridge]].mean(0) - [0, 0.45], ha="center")
    roads.annotate("river", (width / 2 - 0.5, height / 2 - 0.5), ha="center", rotation=90)
    title = "each stream goes from its disc to its star\na road's width is its traffic"
    roads.set(title=title, aspect="equal")
    roads.set_axis_off()
    for key, name, bridge in zip("nw", ("narrow", "wide"), bridges, strict=True):
        panels[key].stackplot(range(horizon), flow[:, :, bridge].T, colors=colours, step="mid")
        panels[key].axhline(capacity[bridge], color="black", ls="--", label="capacity")
        panels[key].set(
            title=f"the {name} bridge, by stream",
            ylabel="vehicles",
            ylim=(0, 1.2 * capacity[bridge]),
        )
    panels["w"].set_xlabel("time step")
    panels["w"].legend(loc="center right")
    figure.savefig(args.output, dpi=90)


if __name__ == "__main__":
    main()
