"""The cheapest flow over a time-expanded road network, as a linear programme for HiGHS."""

import numpy as np
import scipy.optimize
import scipy.sparse


def programme(links, demand, capacity, *, horizon, duration, cost, waiting_cost):
    """`linprog`'s arguments. For each origin: what enters each link, what waits, what arrives."""
    zones, times = len(demand), horizon + 1
    link, start = np.nonzero(duration[:, None] + np.arange(horizon) <= horizon)
    places, steps = np.arange(zones * times), np.arange(horizon)
    sizes = np.cumsum([0, len(link), horizon, zones * times])
    moves, waits, exits = (np.arange(*sizes[k : k + 2]) for k in range(3))

    def balances(origin):
        """What comes to each junction at each time, less what goes. Then what arrives at each."""
        entries = [
            (links[link, 1] * times + start + duration[link], moves, 1),
            (links[link, 0] * times + start, moves, -1),
            (origin * times + steps + 1, waits, 1),
            (origin * times + steps, waits, -1),
            (places, exits, -1),
            (zones * times + places // times, exits, 1),
        ]
        rows, columns, signs = (
            np.concatenate(x) for x in zip(*(np.broadcast_arrays(*x) for x in entries), strict=True)
        )
        wanted = np.r_[-demand[origin].sum() * (places == origin * times), demand[origin]]
        return scipy.sparse.coo_array((signs, (rows, columns))), wanted

    matrices, wanted = zip(*map(balances, range(zones)), strict=True)
    return {
        "c": np.tile(np.r_[cost[link], np.full(horizon, waiting_cost), 0 * exits], zones),
        "A_ub": scipy.sparse.hstack([scipy.sparse.eye_array(len(link), sizes[-1])] * zones),
        "b_ub": capacity[link],
        "A_eq": scipy.sparse.block_diag(matrices),
        "b_eq": np.concatenate(wanted),
    }


def cheapest(*arguments, **settings):
    return scipy.optimize.linprog(**programme(*arguments, **settings)).fun
