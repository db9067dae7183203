"""Potential mean-field games of one or many species."""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Unpack

import jax
import jax.numpy as jnp
from jaxtyping import Array

from .._costs.base import AbstractCost, Shape, sizes_of
from .._costs.dense import Dense, as_cost
from .._costs.per_state import per_state
from .._inputs.arrays import as_array, as_scalar
from .._inputs.labels import axes_of, labelled, tags_of
from .._inputs.order import Order
from .._inputs.uniform import as_masses, with_states
from .._penalties.base import AbstractPenalty
from .._penalties.closed_form import Fixed
from .._problem.alignment import LabelledCosts, aligned_terms
from .._problem.epsilon import for_costs
from .._problem.problem import Problem
from .._solve.solve import SolveOptions, solve
from .inputs import as_count, as_penalty, is_pairwise, listed
from .population import SPECIES, Population, points_of
from .result import solve_options


def mean_field_game(
    initial: Any,
    cost: Any,
    *,
    times: int,
    epsilon: Any,
    running: Any = None,
    terminal: Any = None,
    species_running: Any = None,
    species_terminal: Any = None,
    state_cost: Any = None,
    **options: Unpack[SolveOptions],
) -> Population:
    """The equilibrium of agents who pay to move, and whose density is penalised.

    Over the masses `M` of all paths that start from `initial`, this minimises

        <cost of the steps + state costs, M> + epsilon * sum M (log M - 1)
            + sum_{t >= 1} (running_t(total_t) + species_running_t(density_t))
            + terminal(total_last) + species_terminal(density_last)

    `running`, `species_running` and `state_cost` act at the times `1, ..., times - 1`. Each may be
    one value for all of them, a function of the time, or a dict by time. A list of penalties, such
    functions and such dicts is their sum. Nothing is multiplied by a time step.

    Args:
        initial: The masses at time 0: `(*state)`, `"uniform"`, or `(species, *state)`.
        cost: The cost of one step: a cost object (see `step_cost`) or an array `(n, n)`. A list of
            them gives each species its own dynamics, and a function of `t` returns the cost from
            `t` to `t + 1`.
        times: The number of times, the first included.
        epsilon: The weight of the entropy, which is the variance of the noise per unit of time.
            With 0 there is no noise.
        running: Penalties on the total density, such as `Box(upper=...)` for capacities and
            obstacles, `Congestion`, or a `Functional` for attraction and repulsion at a distance.
        terminal: More penalties on the last total density, or an array that fixes it.
        species_running: Penalties on the densities `(species, *state)`. A zero weight or an
            infinite bound exempts a species.
        species_terminal: More of these at the last time, or an array that fixes the densities.
        state_cost: The price of one time in a state. It broadcasts against `initial`.
        **options: The solver and keywords of `solve`.

    Returns:
        A result with `density`, `species_density`, `flow()`, `velocity()` and `paths()`.

    ```python
    import jax.numpy as jnp
    import jaxmot as jm

    line = jm.Grid([jnp.linspace(0, 1, 4)])
    start, end = [[1, 0, 0, 0], [0, 0, 0, 1]], [[0, 0, 0, 1], [1, 0, 0, 0]]
    game = jm.mean_field_game(
        start, line, times=4, epsilon=0.2, running=jm.Congestion(1.5), species_terminal=end
    )
    assert game.species_density.shape == (4, 2, 4)
    ```
    """
    times = as_count(times, "times", least=2)
    penalties = running, terminal, species_running, species_terminal
    problem, points = game_problem(initial, cost, times, epsilon, *penalties, state_cost)
    return Population(solve(problem, **solve_options(options)), points, times)


def game_problem(
    initial: Any,
    cost: Any,
    times: int,
    epsilon: Any,
    running: Any,
    terminal: Any,
    species_running: Any,
    species_terminal: Any,
    state_cost: Any,
) -> tuple[Problem, Array | None]:
    """The problem of a game, and the coordinates of its states if the cost has any."""
    first, initial = initial, as_masses(initial, "initial")
    if isinstance(cost, Mapping) or cost is None:
        raise ValueError("cost must be a cost, a list with one per species, or a function of time.")
    moves = [cost(t) if callable(cost) else cost for t in range(times - 1)]
    states = _states(first, moves)
    given = _each_once(lambda x: _members(x, states), moves)
    shape = max((member.shapes[0] for member in given[0]), key=len)
    if isinstance(first, str):
        with jax.ensure_compile_time_eval():
            initial = jnp.broadcast_to(with_states(initial, math.prod(shape)), shape)
    if len(shape) == 1 and (axes := axes_of(first)) is not None:
        initial = states.arranged(
            initial, axes, (SPECIES, "state")[-len(axes) :], "initial", is_mass=True
        )
    if initial.shape != shape and (initial.shape[1:] != shape or not initial.size):
        raise ValueError(
            f"initial has shape {initial.shape}, but the cost has states of shape {shape}. "
            "Give it that shape, after a first axis of species if there are several."
        )
    species = () if initial.shape == shape else (SPECIES,)
    count = len(initial) if species else 1
    steps = _each_once(lambda members: _step(members, count, shape, epsilon), given)
    costs: dict[Any, Any] = {
        (*species, t, t + 1)[-len(step.shapes) :]: step for t, step in enumerate(steps)
    }

    penalties: dict[Any, list[Any]] = {(*species, 0): [Fixed(initial)]}
    for nodes, name, along, at_end in (
        ((), "running", running, terminal),
        (species, "species_running", species_running, species_terminal),
    ):
        schedule = _penalties_by_time(along, times, name)
        schedule[times - 1] += listed(as_penalty(at_end))
        for t, found in schedule.items():
            if found:
                penalties.setdefault((*nodes, t), []).extend(found)

    prices = {t: x for t, x in _by_time(state_cost, times, "state_cost").items() if x is not None}
    tables = _each_once(lambda x: _prices(x, initial.shape, shape), list(prices.values()))
    for t, table in zip(prices, tables, strict=True):
        costs[(t,) if table.shape == shape else (SPECIES, t)] = table

    # A scope of one node is written as the node, which is how users look up its potential.
    costs, penalties = (
        {scope if len(scope) > 1 else scope[0]: x for scope, x in terms.items()}
        for terms in (costs, penalties)
    )
    known: dict[Any, Any] = (
        dict.fromkeys(range(times), states.axes["state"]) if states.axes and len(shape) == 1 else {}
    )
    if species and (axes := axes_of(first)) and len(axes) == 2:
        known[SPECIES] = axes[0]
    problem = Problem(LabelledCosts(costs, known), penalties, epsilon)
    return problem, next((x for x in map(points_of, given[0]) if x is not None), None)


def _each_once(convert: Callable[[Any], Any], values: Sequence[Any]) -> list[Any]:
    """Repeats of one object stay one object, which `Problem` stores once."""
    distinct = {id(value): value for value in values}
    converted = {identity: convert(value) for identity, value in distinct.items()}
    return [converted[id(value)] for value in values]


def _states(initial: Any, moves: Sequence[Any]) -> Order:
    """The labels of the states, which must come in one order at all times."""
    order = Order()
    for cost in listed(moves[0]):
        axes = tags_of(cost)[0] if isinstance(cost, AbstractCost) else axes_of(cost)
        order.declare("state", axes[0] if axes else None)
    order.declare("state", (axes_of(initial) or [None])[-1])
    return order


def _members(cost: Any, states: Order) -> list[AbstractCost]:
    """The step cost of all species, or that of each."""

    def read(cost: Any) -> AbstractCost:
        known = dict.fromkeys((0, 1), states.axes.get("state"))
        is_labelled = axes_of(cost) or tags_of(cost)
        return as_cost(
            aligned_terms(LabelledCosts({(0, 1): cost}, known), {})[0][0, 1]
            if is_labelled
            else cost
        )

    members: list[AbstractCost]
    if isinstance(cost, list | tuple) and any(map(is_pairwise, cost)):
        members = [read(member) for member in cost]
    elif isinstance(cost := read(cost), Dense) and cost.values.ndim == 3:
        members = [Dense(values) for values in cost.values]
    else:
        members = [cost]
    if not members or any(
        sizes_of(x) != sizes_of(members[0])[:1] * 2 or not sizes_of(x) for x in members
    ):
        raise ValueError(
            f"The step costs have the shapes {list(map(sizes_of, members))}. Each must be square, "
            "from the states at one time to the same states at the next."
        )
    return members


def _step(members: list[AbstractCost], species: int, shape: Shape, epsilon: Any) -> AbstractCost:
    if len(members) not in (1, species) or sizes_of(members[0])[0] != math.prod(shape):
        raise ValueError(
            f"cost has {len(members)} members of shape {sizes_of(members[0])} for {species} "
            f"species with states of shape {shape}. Give one cost for all, or one for each "
            "species. For a cost that varies with time, pass a function of the time."
        )
    if all(member is members[0] for member in members):
        return members[0]
    return per_state(members, shape, as_scalar(for_costs(epsilon, members), "epsilon"))


def _by_time(value: Any, times: int, name: str) -> dict[int, Any]:
    later = range(1, times)
    if not isinstance(value, Mapping):
        return {t: value(t) if callable(value) else value for t in later}
    if outside := [t for t in value if t not in later]:
        raise ValueError(f"{name} names the times {outside}. Choose from 1 to {times - 1}.")
    return {t: value.get(t) for t in later}


def _penalties_by_time(value: Any, times: int, name: str) -> dict[int, list[Any]]:
    found: dict[int, list[Any]] = {t: [] for t in range(1, times)}
    for part in listed(value):
        if not (part is None or callable(part) or isinstance(part, AbstractPenalty | Mapping)):
            raise ValueError(
                f"{name} holds a {type(part).__name__}. Pass penalties such as Box(upper=...), a "
                "function of the time that returns some, or a dict of them by time."
            )
        for t, penalties in _by_time(part, times, name).items():
            found[t] += listed(as_penalty(penalties))
    return found


def _prices(value: Any, densities: Shape, state: Shape) -> Any:
    """A state cost with the shape of the states if all species pay alike, else of the densities."""
    prices = as_array(value, "state_cost")
    try:
        with jax.ensure_compile_time_eval():
            table = jnp.broadcast_to(prices, state if prices.ndim <= len(state) else densities)
        return labelled(table, value) if table.shape == prices.shape else table
    except ValueError:
        raise ValueError(
            f"state_cost has shape {prices.shape}, which does not broadcast to the densities' "
            f"{densities}. For prices that vary with time, pass a function of the time."
        ) from None
