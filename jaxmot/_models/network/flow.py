"""Many commodities that share the links of a network over time."""

import dataclasses
from collections.abc import Mapping
from typing import Any, Unpack

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from ..._core.arrays import cast, common_dtype, is_traced, on_host
from ..._core.result import diagnosis
from ..._core.status import Status, non_negative, report, require
from ..._costs.sparse import Sparse
from ..._inputs.arrays import as_array
from ..._inputs.labels import Axis, Labelled, Tags, as_pandas, axes_of
from ..._inputs.order import aligned
from ..._penalties.closed_form import Box
from ..._penalties.smooth import Congestion
from ..._results.solution import Solution
from ..._solve.solve import SolveOptions, checked_request
from ..inputs import as_count, is_whole
from ..mean_field_game import game_problem
from ..population import SPECIES, Paths, Population
from ..result import AbstractResult, solve_options
from .proof import Trips, solved_or_refuted
from .roads import Roads, closed_route, demand_table, junctions, spelling

_ENTRY_TOL = 1e-3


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
    _names: Tags = eqx.field(repr=False)  # of the links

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

    def table(self) -> Any:
        """`flow` as a `DataFrame`, with a row for each step and a column for each link."""
        if is_traced(self) or jnp.ndim(self.status):
            raise ValueError("table needs one concrete result. Use flow under jit and vmap.")
        return as_pandas(np.asarray(self.flow), [("step", None), ("link", self._names[0])])

    def _places(self) -> list[str]:
        """The links whose capacities the solve presses on, if it failed."""
        if not self._names:  # different networks were stacked
            return diagnosis(self.solution).places()
        last = dataclasses.replace(self.solution, status=np.int32(Status.MAX_STEPS))
        if not self.converged and (cut := self._cut_off()):
            return [cut]
        prices, limits = last.potentials, last.problem.penalties
        steps, links = range(1, self._horizon + 1), self._names[0].labels
        flow = np.stack([np.asarray(last.marginal(t))[: len(links)] for t in steps])
        capacity = np.stack([np.asarray(limits[t].bounds()[1])[: len(links)] for t in steps])
        with np.errstate(all="ignore"):
            price = -np.stack([np.asarray(prices[t])[: len(links)] for t in steps])
            pressure = np.nan_to_num(price * capacity, posinf=0, neginf=0).sum(0)
            load = np.nan_to_num(flow / capacity, posinf=0).max(0)
        worst = [k for k in np.argsort(-pressure)[:5] if pressure[k] > 0.05 * pressure.max() > 0]
        if self.converged or not worst:
            return diagnosis(self.solution).places()
        names = "; ".join(
            f"link {k} ({links[k][0]} to {links[k][1]})"
            + f", at {load[k]:.1%}" * bool(load[k] > 1.001)
            for k in worst
        )
        return [
            f"The capacities that press hardest are those of {names}. If the demand cannot pass, "
            f"raise them, or the horizon of {self._horizon} steps."
        ]

    def _cut_off(self) -> str | None:
        """A trip that no capacity of the open links would let through, and what closes its way."""
        problem, links = self.solution.problem, self._names[0].labels
        costs, penalties, count = problem.costs, problem.penalties, len(links)
        start, end = (np.asarray(penalties[SPECIES, t].target) > 0 for t in (0, self._horizon + 1))
        is_shut = np.stack(
            [np.asarray(penalties[t].bounds()[1]) == 0 for t in range(1, self._horizon + 1)]
        )
        is_barred = (np.asarray(costs[SPECIES, 1]) == np.inf) & (np.arange(start.shape[1]) < count)
        moves = np.array([costs[0, 1].rows, costs[0, 1].cols])
        for k in range(len(start)):
            if route := closed_route(moves, start[k], end[k], is_shut | is_barred[k]):
                driven = [state for state in route if state < count]
                closed = "; ".join(
                    f"link {x} ({links[x][0]} to {links[x][1]}), whose "
                    + ("cost is inf" if is_barred[k, x] else "capacity is 0")
                    for t, x in enumerate(route)
                    if is_barred[k, x] or is_shut[t, x]
                )
                return (
                    f"The trip from {links[driven[0]][0]!r} to {links[driven[-1]][1]!r} has no "
                    f"open route within {self._horizon} steps. It would need {closed}. Open that, "
                    "drop the trip, or raise the horizon if there is a longer way."
                )
        return None

    def paths(self, key: PRNGKeyArray, n: int) -> Paths:
        """`n` draws: `states` is the link entered in each step or -1, `species` the commodity."""
        states, commodity = self._population.paths(key, n)
        states = states[..., 1:-1]
        return Paths(jnp.where(states < self._links, states, -1), commodity)


def network_flow(
    links: Any,
    origins: Any = None,
    destinations: Any = None,
    amounts: Any = None,
    *,
    demand: Any = None,
    horizon: int,
    epsilon: Any,
    cost: Any = 1.0,
    capacity: Any = np.inf,
    congestion: Any = None,
    duration: Any = 1,
    waiting_cost: Any = 0.0,
    **options: Unpack[SolveOptions],
) -> NetworkFlow:
    """Route each commodity from its origin to its destination within `horizon` time steps.

    This minimises the cost plus `epsilon * sum M (log M - 1)` over the amounts `M` on all timed
    routes. Goods may wait at their origin. To let them wait elsewhere, add a link from a junction
    to itself. `links`, `origins`, `destinations` and `duration` must be known under `jit`.

    Args:
        links: Directed links as pairs of junctions, which are integers or names. They may be
            parallel.
        origins: The junction where each commodity starts, `(commodities,)`.
        destinations: The junction where each must end, `(commodities,)`.
        amounts: How much there is of each, `(commodities,)` or one number for all.
        demand: In place of those three, a table of amounts from origins to destinations: a
            `DataFrame`, a dict by pair, or an array if the junctions are 0, 1, 2 and so on. Each of
            its rows is one commodity, which is far faster than one for each pair.
        horizon: The number of time steps.
        epsilon: The weight of the entropy, or 0 for the cheapest flow.
        cost: The price per unit of using a link. It broadcasts to `(commodities, links)`, and
            `+inf` bars a commodity from a link.
        capacity: The most that may enter a link in a step. It broadcasts to `(horizon, links)`.
        congestion: A weight on `flow / (capacity - flow)`, one number or `(links,)`.
        duration: The whole steps that a link takes, one number or `(links,)`.
        waiting_cost: The price per unit and step before departure, one or `(commodities,)`.
        **options: The solver and keywords of `solve`. With `demand`, `entry_tol` is 0.001 by
            default, so that every link keeps its capacity to 0.1%.

    Returns:
        A result with `flow`, `commodity_flow`, `waiting`, `arrived`, `table()` and `paths()`.

    ```python
    import jaxmot as jm

    # The direct link from 0 to 2 is narrow, so part of the goods goes by way of 1.
    links, capacity = [[0, 1], [1, 2], [0, 2]], [9, 9, 1]
    result = jm.network_flow(links, [0], [2], [3.0], horizon=2, epsilon=0.2, capacity=capacity)
    assert abs(result.flow[0, 0] - 1) < 0.01
    ```
    """
    horizon = as_count(horizon, "horizon", least=1)
    if [x is None for x in (origins, destinations, amounts)] != [demand is not None] * 3:
        raise ValueError("Pass either demand, or all of origins, destinations and amounts.")
    roads = junctions(links, "links", pairs=True)
    keywords, rows = solve_options(options), None
    if demand is not None:
        amounts, origins, destinations = demand_table(demand, roads)
        rows = (
            Axis(tuple(origins), is_keyed=True)
            if axes_of(demand) or isinstance(demand, Mapping)
            else None
        )
        keywords.setdefault("entry_tol", _ENTRY_TOL)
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
    _, origins, destinations, amounts, waiting_cost, cost, capacity, congestion, duration = aligned(
        named, {"commodity": rows}
    )
    if demand is None:
        origins, destinations = (
            junctions(origins, "origins"),
            junctions(destinations, "destinations"),
        )
        if len(origins) != len(destinations):
            raise ValueError(
                f"origins and destinations have {len(origins)} and {len(destinations)} entries. "
                "Pass two vectors with one junction per commodity."
            )
        known = {junction for link in roads for junction in link}
        for junction in dict.fromkeys((*origins, *destinations)):
            if advice := spelling(junction, known):
                raise ValueError(f"The junction {junction!r} is on no link. {advice}")
    network = Roads.of(roads, _durations(duration, len(roads)), origins, destinations)
    size, count = network.size, len(origins)

    given = {
        "amounts" if demand is None else "demand": (
            amounts,
            (count,) if demand is None else amounts.shape,
        ),
        "cost": (cost, (count, len(roads))),
        "capacity": (capacity, (horizon, len(roads))),
        "congestion": (0 if congestion is None else congestion, (len(roads),)),
        "waiting_cost": (waiting_cost, (count,)),
    }
    arrays = [as_array(value, name) for name, (value, _) in given.items()]
    require([non_negative(on_host(arrays[0]), next(iter(given)))])
    require([((on_host(arrays[2]) >= 0).all(), "capacity is negative or NaN. Make it at least 0.")])
    dtype = common_dtype((arrays, as_array(epsilon, "epsilon")))
    amounts, cost, capacity, weight, waiting_cost = (
        _broadcast(on_host(cast(x, dtype)), shape, name)
        for x, (name, (_, shape)) in zip(arrays, given.items(), strict=True)
    )

    # Each commodity has a row of trips. One whose two ends coincide has already arrived.
    trips = [
        [(o, d) for d in ([destinations[k]] if demand is None else destinations)]
        for k, o in enumerate(origins)
    ]
    amounts = amounts.reshape(count, -1)
    if not is_traced(amounts):
        _check_reach(network, trips, amounts, horizon)
    last = np.array([[network.destinations[d] for _, d in row] for row in trips])
    first = np.array(
        [
            [network.origins[o] if o != d else network.destinations[d] for o, d in row]
            for row in trips
        ]
    )
    start, end = (_placed(amounts, states, size) for states in (first, last))
    waits = min(network.origins.values()), min(network.destinations.values())
    state, padding, arrays = (
        np.arange(size)[None],
        (0, size - len(roads)),
        jnp if is_traced((cost, capacity, weight, waiting_cost)) else np,
    )
    is_waiting = (waits[0] <= state) & (state < waits[1])
    prices = arrays.where(is_waiting, waiting_cost[:, None], arrays.pad(cost, ((0, 0), padding)))
    limits = arrays.pad(capacity, ((0, 0), padding), constant_values=np.inf)
    weight, steps = arrays.pad(weight, padding), range(1, horizon + 1)
    running = {
        t: Box(upper=limit) if congestion is None else Congestion(limit, weight)
        for t, limit in zip(steps, limits, strict=True)
    }
    initial, moves = (
        Labelled(as_array(start), (None, network.names)),
        Sparse(network.moves[0], network.moves[1], 0, (size, size)),
    )
    problem, _ = game_problem(
        initial,
        moves,
        horizon + 2,
        epsilon,
        running,
        None,
        None,
        end,
        dict.fromkeys(steps, as_array(prices)),
    )
    throw = keywords.pop("throw", False)
    solver, request = checked_request(problem, **keywords)
    routes = Trips(network.moves, first, last, amounts, prices, limits)  # pyright: ignore[reportArgumentType]
    solution = solved_or_refuted(problem, solver, request, routes)
    result = NetworkFlow(
        solution, horizon, len(roads), waits, Tags([Axis(tuple(roads), ("from", "to"))])
    )
    return report(result, result.status, result.error, throw=throw, tol=keywords.get("tol"))


def _durations(duration: Any, links: int) -> np.ndarray:
    array = None if is_traced(duration) else np.asarray(duration)
    if array is None or not is_whole(array) or array.shape not in ((), (links,)) or array.min() < 1:
        raise ValueError(
            "duration must be at least 1, as one whole number or one for each link, and known "
            "under jit. Round it up with np.maximum(np.ceil(duration), 1)."
        )
    return np.broadcast_to(array.astype(int), links)


def _placed(amounts: Any, states: np.ndarray, size: int) -> Any:
    """For each commodity, its amounts added up by state."""
    index, blank = (
        (np.arange(len(states))[:, None], states),
        np.zeros((len(states), size), amounts.dtype),
    )
    if is_traced(amounts):
        return jnp.asarray(blank).at[index].add(amounts)
    np.add.at(blank, index, amounts)
    return blank


def _check_reach(
    network: Roads, trips: list[list[tuple]], amounts: np.ndarray, horizon: int
) -> None:
    steps = {origin: network.least_steps(origin) for origin in network.origins}
    late = [
        (needed, origin, destination)
        for row, masses in zip(trips, amounts, strict=True)
        for (origin, destination), mass in zip(row, masses, strict=True)
        if mass > 0 and (needed := steps[origin][network.destinations[destination]]) > horizon
    ]
    if late:
        needed, origin, destination = max(late, key=lambda x: x[0])
        remedy = (
            f"It takes {needed:.0f}: raise horizon."
            if needed < np.inf
            else "No horizon would do: check the links' directions."
        )
        raise ValueError(
            f"{len(late)} of the trips have no route within {horizon} steps, such as that from "
            f"{origin!r} to {destination!r}. {remedy}"
        )


def _broadcast(array: Any, shape: tuple[int, ...], name: str) -> Any:
    try:
        return (jnp if is_traced(array) else np).broadcast_to(array, shape)
    except ValueError:
        raise ValueError(
            f"{name} has shape {array.shape}. Pass one that broadcasts to {shape}."
        ) from None
