"""A population that moves over the times 0, 1, ..., as games and filters return it."""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray

from .._core.arrays import cast, like
from .._core.result import require_single
from .._costs.grid.cost import Grid, centres
from .._costs.point_cloud import PointCloud
from .._costs.tabulated import Tabulated
from .._inputs.arrays import as_array, as_scalar
from .._inputs.labels import as_pandas
from .._problem.problem import layout_of
from .._results.solution import Solution
from .result import AbstractResult

SPECIES = "species"


class Paths(NamedTuple):
    """Sampled individuals: the flat index of the state at each time, and the species."""

    states: Int[Array, "n times"]
    species: Int[Array, "n"]


class Population(AbstractResult):
    """Densities, flows, velocities and paths, computed when they are asked for.

    Attributes:
        solution: The plan over all paths. Its nodes are the times `0, 1, ...`, and `"species"` if
            there are several.
        points: The coordinates of the states, if the cost has any.
        times: The number of times.
    """

    solution: Solution
    points: Float[Array, "states dimension"] | None
    times: int = eqx.field(static=True)

    @property
    def density(self) -> Float[Array, "times *state"]:
        """The mass in each state at each time, over all species."""
        return self._over_time(lambda p, t: p.solution.marginal(t), self.times)

    @property
    def species_density(self) -> Float[Array, "times species *state"]:
        """The mass of each species in each state at each time."""
        self._given(True)
        return self._over_time(lambda p, t: p.solution.marginal(SPECIES, t), self.times)

    def flow(self, time: int | None = None, *, by_species: bool = False) -> Float[Array, "..."]:
        """The mass that moves from each state at `time` to each state at `time + 1`.

        The shape is `(*state, *state)`, after an axis of species with `by_species`. Without a
        `time`, all steps are stacked on a first axis. For many states, prefer `velocity`.
        """
        given = self._given(by_species)
        if time is None:
            return self._over_time(
                lambda p, t: p.solution.marginal(*given, t, t + 1), self.times - 1
            )
        return self.solution.marginal(*given, self._step(time), time + 1)

    def coupling(self, time: int, *, by_species: bool = False) -> Float[Array, "..."]:
        """The same as `flow(time)`, under the name that it has in other results."""
        return self.flow(time, by_species=by_species)

    def table(self, time: int | None = None) -> Any:
        """A `DataFrame` of `density` with a row for each time, or else of `coupling(time)`."""
        require_single(self, "table", "density or coupling")
        if time is not None:
            return self.solution.table(self._step(time), time + 1)
        layout = layout_of(self.solution.problem)
        axes = [("time", None), ("state", layout.labels[layout.scope(0)[0]])]
        return as_pandas(np.array(self.density).reshape(self.times, -1), axes)

    def velocity(
        self, points: Any = None, *, dt: Any = 1.0, by_species: bool = False
    ) -> Float[Array, "..."]:
        """`E[x_{t+1} - x_t | x_t] / dt`, and 0 where there is no mass. No flow is formed.

        The shape is `(times - 1, *state, dimension)`, with species as the second axis if
        `by_species`. `points` are the states' coordinates, by default those of the cost.
        """
        given, shape = self._given(by_species), self.solution.problem.shapes[0]
        if points is None and self.points is None:
            raise ValueError("The cost has no coordinates. Pass the states' points to velocity.")
        if points is not None:
            layout = layout_of(self.solution.problem)
            points = as_array(layout.in_order(points, layout.scope(0), "points"), "points")
            if points.shape != shape and points.shape[:-1] not in (shape, (np.prod(shape),)):
                raise ValueError(
                    f"points has shape {points.shape}, but the states have {shape}. "
                    "Give one point for each state."
                )

        def step(population: Population, t: int) -> Array:
            mass = population.solution.marginal(*given, t)[..., None]
            x, interval = cast(
                (population.points if points is None else points, as_scalar(dt, "dt")), mass.dtype
            )
            x = jnp.reshape(x, (*shape, -1))  # pyright: ignore[reportArgumentType]
            arrival = population.solution.apply(x, (*given, t), t + 1)
            return jnp.where(mass == 0, 0, (arrival - like(x, arrival)) / interval)

        return self._over_time(step, self.times - 1)

    def paths(self, key: PRNGKeyArray, n: int) -> Paths:
        """`n` individuals, drawn exactly. `points[paths.states]` are their positions."""
        drawn = self.solution.sample(key, n)
        states = jnp.stack([drawn[t] for t in range(self.times)], -1)
        return Paths(states, drawn.get(SPECIES, jnp.minimum(drawn[0], 0)))

    def _step(self, time: Any) -> int:
        if not isinstance(time, int | np.integer) or not 0 <= time < self.times - 1:
            raise ValueError(f"time must be an integer from 0 to {self.times - 2}, not {time!r}.")
        return int(time)

    def _given(self, by_species: bool) -> tuple[str, ...]:
        if by_species and SPECIES not in self.solution.problem.shapes:
            raise ValueError(
                "This population has no species. Ask for the total, or give the initial density "
                "a first axis of species."
            )
        return (SPECIES,) if by_species else ()

    def _over_time(self, read: Callable[["Population", int], Array], count: int) -> Array:
        if jnp.ndim(self.status):
            return jax.vmap(lambda member: member._over_time(read, count))(self)
        return jnp.stack([read(self, t) for t in range(count)])


def points_of(cost: Any) -> Float[Array, "states dimension"] | None:
    """The coordinates of the states between which a step cost moves, if it holds them."""
    if isinstance(cost, Grid):
        return centres(cost)
    if isinstance(cost, Tabulated):
        return cost.points
    return cost.x if isinstance(cost, PointCloud) else None
