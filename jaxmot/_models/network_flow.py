"""Many commodities that share the links of a network over time."""

import itertools
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray

from .._core.arrays import cast, common_dtype, is_traced, on_host
from .._core.inputs import as_array
from .._core.labels import Axis, Labelled, aligned
from .._core.status import non_negative, require
from .._costs.sparse import Sparse
from .._penalties.closed_form import Box
from .._penalties.smooth import Congestion
from .._solve.solution import Solution
from .inputs import as_count
from .mean_field_game import mean_field_game
from .population import Paths, Population
from .result import AbstractResult


class NetworkFlow(AbstractResult):
    """Flows by time step, computed when they are asked for.

    The nodes of `solution` are `"species"` for the commodity, and the times 0 to `horizon + 1`.
    The first states are the links. Then come the later parts of slow links, the origins (not yet
    departed) and the destinations (arrived).
    """

    solution: Solution
    _horizon: int = eqx.field(static=True)
    _links: int = eqx.field(static=True)
    _origins: tuple[int, int] = eqx.field(static=True)  # the range of their states

    @property
    def _population(self) -> Population:
        return Population(self.solution, None, self._horizon + 2)

    @property
    def flow(self) -> Float[Array, "horizon links"]:
        """The amount that enters each link in each step."""
        return self._population.density[..., 1:-1, : self._links]

    @property
    def commodity_flow(self) -> Float[Array, "horizon commodities links"]:
        """The amount of each commodity that enters each link in each step."""
        return self._population.species_density[..., 1:-1, :, : self._links]

    @property
    def waiting(self) -> Float[Array, "horizon commodities"]:
        """The amount that spends each step at its origin."""
        return self._population.species_density[..., 1:-1, :, slice(*self._origins)].sum(-1)

    @property
    def arrived(self) -> Float[Array, "horizon commodities"]:
        """The amount that has arrived by the end of each step."""
        return self._population.species_density[..., 2:, :, self._origins[1] :].sum(-1)

    def paths(self, key: PRNGKeyArray, n: int) -> Paths:
        """`n` draws: `states` is the link entered in each step or -1, `species` the commodity."""
        states, commodity = self._population.paths(key, n)
        states = states[..., 1:-1]
        return Paths(jnp.where(states < self._links, states, -1), commodity)


def network_flow(
    links: Any,
    origins: Any,
    destinations: Any,
    amounts: Any,
    *,
    horizon: int,
    epsilon: Any,
    cost: Any = 1.0,
    capacity: Any = np.inf,
    congestion: Any = None,
    duration: Any = 1,
    waiting_cost: Any = 0.0,
    **options: Any,
) -> NetworkFlow:
    """Route each commodity from its origin to its destination within `horizon` time steps.

    This minimises the cost plus `epsilon * sum M (log M - 1)` over the amounts `M` on all timed
    routes. Goods may wait at their origin. To let them wait elsewhere, add a link from a junction
    to itself. `links`, `origins`, `destinations` and `duration` must be known under `jit`.

    Args:
        links: Directed links as integer pairs `(links, 2)` of junctions. They may be parallel.
        origins: The junction where each commodity starts, `(commodities,)`.
        destinations: The junction where each must end, `(commodities,)`.
        amounts: How much there is of each, `(commodities,)` or one number for all.
        horizon: The number of time steps.
        epsilon: The weight of the entropy.
        cost: The price per unit of using a link. It broadcasts to `(commodities, links)`, and
            `+inf` bars a commodity from a link.
        capacity: The most that may enter a link in a step. It broadcasts to `(horizon, links)`.
        congestion: A weight on `flow / (capacity - flow)`, one number or `(links,)`.
        duration: The whole steps that a link takes, one number or `(links,)`.
        waiting_cost: The price per unit and step before departure, one or `(commodities,)`.
        **options: The solver and keywords of `solve`.

    Returns:
        A result with `flow`, `commodity_flow`, `waiting`, `arrived` and `paths()`.

    ```python
    import jaxmot as jm

    # The direct link from 0 to 2 is narrow, so part of the goods goes by way of 1.
    links, capacity = [[0, 1], [1, 2], [0, 2]], [9, 9, 1]
    result = jm.network_flow(links, [0], [2], [3.0], horizon=2, epsilon=0.2, capacity=capacity)
    assert abs(result.flow[0, 0] - 1) < 0.01
    ```
    """
    horizon = as_count(horizon, "horizon", least=1)
    named = {
        "links": (links, ("link", "end")),
        "origins": (origins, ("commodity",)),
        "destinations": (destinations, ("commodity",)),
        "amounts": (amounts, ("commodity",)),
        "waiting_cost": (waiting_cost, ("commodity",)),
        "cost": (cost, ("commodity", "link")),
        "capacity": (capacity, ("time", "link")),
        "congestion": (congestion, ("link",)),
        "duration": (duration, ("link",)),
    }
    found = aligned(named)
    links, origins, destinations, amounts, waiting_cost, cost, capacity, congestion, duration = (
        found
    )
    links = _integers(links, "links")
    if links.ndim != 2 or links.shape[1] != 2:
        raise ValueError(f"links has shape {links.shape}. Pass pairs of junctions, (links, 2).")
    origins, destinations = _integers(origins, "origins"), _integers(destinations, "destinations")
    if origins.ndim != 1 or origins.shape != destinations.shape:
        raise ValueError(
            f"origins and destinations have shapes {origins.shape} and {destinations.shape}. "
            "Pass two vectors with one junction per commodity."
        )
    duration = _integers(duration, "duration")
    if duration.shape not in ((), (len(links),)) or duration.min() < 1:
        raise ValueError("duration must be at least 1, as one integer or one for each link.")
    duration = np.broadcast_to(duration, len(links))
    moves, first, last, (lowest, highest) = _states(links, duration, origins, destinations)
    size, count = moves.shape[0], len(origins)

    given = {
        "amounts": (amounts, (count,)),
        "cost": (cost, (count, len(links))),
        "capacity": (capacity, (horizon, len(links))),
        "congestion": (0 if congestion is None else congestion, (len(links),)),
        "waiting_cost": (waiting_cost, (count,)),
    }
    arrays = [as_array(value, name) for name, (value, _) in given.items()]
    require([non_negative(on_host(arrays[0]), "amounts")])
    require([((on_host(arrays[2]) >= 0).all(), "capacity is negative or NaN. Make it at least 0.")])
    dtype = common_dtype((arrays, as_array(epsilon, "epsilon")))
    with jax.ensure_compile_time_eval():
        amounts, cost, capacity, weight, waiting_cost = (
            _broadcast(cast(x, dtype), shape, name)
            for x, (name, (_, shape)) in zip(arrays, given.items(), strict=True)
        )
        state, padding = np.arange(size), (0, size - len(links))
        start, end = (jnp.where(state == x[:, None], amounts[:, None], 0) for x in (first, last))
        waits = (lowest <= state[None]) & (state[None] < highest)
        prices = jnp.where(waits, waiting_cost[:, None], jnp.pad(cost, ((0, 0), padding)))
        limits = list(jnp.pad(capacity, ((0, 0), padding), constant_values=jnp.inf))
        weight = jnp.pad(weight, padding)
    if not is_traced(amounts):
        _check_reach(moves, first, last, np.asarray(amounts), horizon)
    steps = range(1, horizon + 1)
    game = mean_field_game(
        Labelled(start, (None, _names(links, duration, origins, destinations))),
        moves,
        times=horizon + 2,
        epsilon=epsilon,
        running={
            t: Box(upper=limit) if congestion is None else Congestion(limit, weight)
            for t, limit in zip(steps, limits, strict=True)
        },
        species_terminal=end,
        state_cost=dict.fromkeys(steps, prices),
        **options,
    )
    return NetworkFlow(game.solution, horizon, len(links), (lowest, highest))


def _integers(value: Any, name: str) -> np.ndarray:
    array = None if is_traced(value) else np.asarray(value)
    if array is None or array.dtype.kind not in "iu" or not array.size:
        raise ValueError(
            f"{name} must hold integers that are known under jit, since they decide the graph."
        )
    return array


def _broadcast(array: Array, shape: tuple[int, ...], name: str) -> Array:
    try:
        return jnp.broadcast_to(array, shape)
    except ValueError:
        raise ValueError(
            f"{name} has shape {array.shape}. Pass one that broadcasts to {shape}."
        ) from None


def _states(
    links: np.ndarray, duration: np.ndarray, origins: np.ndarray, destinations: np.ndarray
) -> tuple[Sparse, Int[np.ndarray, "commodities"], Int[np.ndarray, "commodities"], tuple[int, int]]:
    """The allowed moves, each commodity's first and last state, and the range of the origins."""
    pairs: list[tuple[int, int]] = []
    entering: dict[int, list[int]] = {}  # by junction, the states that end there
    leaving: dict[int, list[int]] = {}
    size = len(links)
    for link, ((tail, head), length) in enumerate(zip(links, duration, strict=True)):
        parts = [link, *range(size, size + length - 1)]
        size += int(length) - 1
        pairs += itertools.pairwise(parts)
        leaving.setdefault(tail, []).append(link)
        entering.setdefault(head, []).append(parts[-1])
    places = []
    for junctions, side in ((origins, entering), (destinations, leaving)):
        distinct, index = np.unique(junctions, return_inverse=True)
        places.append(size + index)
        for junction in distinct:
            side.setdefault(junction, []).append(size)
            pairs.append((size, size))
            size += 1
    for junction, sources in entering.items():
        pairs += itertools.product(sources, leaving.get(junction, []))
    rows, cols = np.array(pairs).T
    first = np.where(origins == destinations, places[1], places[0])  # already there
    moves = Sparse(rows, cols, 0, (size, size))
    return moves, first, places[1], (int(places[0].min()), int(places[1].min()))


def _names(
    links: np.ndarray, duration: np.ndarray, origins: np.ndarray, destinations: np.ndarray
) -> Axis:
    """What messages call the states."""
    names = [f"link {k} ({tail} to {head})" for k, (tail, head) in enumerate(links)]
    names += [
        f"{names[k]}, step {j}" for k, steps in enumerate(duration) for j in range(2, steps + 1)
    ]
    names += [f"origin {junction}" for junction in np.unique(origins)]
    return Axis((*names, *(f"destination {junction}" for junction in np.unique(destinations))))


def _check_reach(
    moves: Sparse, first: np.ndarray, last: np.ndarray, amounts: np.ndarray, horizon: int
) -> None:
    rows, cols = np.asarray(moves.rows), np.asarray(moves.cols)
    stranded = amounts > 0
    for start in np.unique(first):
        reached = np.arange(moves.shape[0]) == start
        for _ in range(horizon + 1):
            reached[cols[reached[rows]]] = True
        stranded &= (first != start) | ~reached[last]
    if stranded.any():
        raise ValueError(
            f"The commodities {np.flatnonzero(stranded).tolist()} have no route to their "
            f"destinations within {horizon} steps. Raise horizon, or check the links' directions."
        )
