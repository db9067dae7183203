"""What is read from trajectories: fates, ancestors and lineages."""

import contextlib
import sys
from collections import OrderedDict
from collections.abc import Hashable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray

from .._core.arrays import cast, is_traced, on_host
from .._core.logdomain import safe_log
from .._core.result import require_single
from .._core.status import non_negative, positive, require
from .._inputs.arrays import as_array
from .._inputs.labels import Axis, Labelled, as_pandas, axes_of
from .._problem.problem import layout_of
from .._results.reader import next_states
from .._results.solution import Solution, each_member
from .inputs import as_count
from .result import AbstractSeveral


class Trajectories(AbstractSeveral):
    """The result of `trajectories`. Snapshots are named by their position: 0, 1, 2 and so on.

    A step forward takes a cell to one of its descendants, in proportion to the coupling's row. A
    step back takes it to its ancestor, in proportion to the column.

    Attributes:
        solutions: For each snapshot but the last, its transport to the next, on nodes 0 and 1.
        masses: Each snapshot's shares, before growth.
        times: The time of each snapshot.
    """

    solutions: tuple[Solution, ...]
    masses: tuple[Float[Array, "cells"], ...]
    times: tuple[float, ...] = eqx.field(static=True)

    @property
    def objective(self) -> Float[Array, ""]:
        """The sum over the steps."""
        return self._all("objective").sum(-1)

    @property
    def transport_cost(self) -> Float[Array, ""]:
        """The sum over the steps."""
        return self._all("transport_cost").sum(-1)

    def coupling(self, t: int) -> Float[Array, "cells later"]:
        """The mass that goes from each cell of snapshot `t` to each cell of the next."""
        return self.solutions[_position(t, len(self.solutions), "t")].marginal(0, 1)

    def table(self, t: int) -> Any:
        """`coupling(t)` as a `DataFrame`, with the labels of the cells."""
        return self.solutions[_position(t, len(self.solutions), "t")].table(0, 1)

    def apply(self, values: Any, source: int, target: int) -> Float[Array, "cells ..."]:
        """For each cell of `source`, the mean of `values` over its descendants or its ancestors.

        `values` has a row for each cell of `target`, which may be earlier or later.
        """

        def read(result: Trajectories) -> Array:
            found = result._on(target, values, "values")
            for solution, near, far in reversed(result._steps(source, target)):
                found = solution.apply(found, near, far)
            return found

        return each_member(self, read)

    def fates(
        self, labels: Any, source: int, target: int = -1
    ) -> dict[Hashable, Float[Array, "cells"]]:
        """By label of the cells of `target`, the probability that each cell of `source` has it.

        Cells whose label is missing, as NaN or `None`, come under `None`.
        """
        names, members = _members(labels)
        found = self.apply(members, source, target)
        return OrderedDict((name, found[..., k]) for k, name in enumerate(names))

    def transitions(
        self, early_labels: Any, late_labels: Any, source: int, target: int = -1
    ) -> Any:
        """A `DataFrame` of the probability that a type at `source` leads to a type at `target`.

        It has a row for each early label and a column for each late one. A row is the mean of
        `fates` over its cells, weighted by `masses`, so it sums to 1. Without mass it is NaN.

        ```python
        import jaxmot as jm

        result = jm.trajectories([[-1.0, 1.0], [-2.0, -1.8, 2.0, 2.1]])
        table = result.transitions(["west", "east"], ["left", "left", "right", "right"], 0)
        assert table.loc["west", "left"] > 0.99
        ```
        """
        require_single(self, "transitions", "fates")
        if any(far < near for _, near, far in self._steps(source, target)):
            raise ValueError("transitions lead forward in time. Swap source and target.")
        (early, starts), (late, ends) = _members(early_labels), _members(late_labels)
        for name, members in (("early_labels", starts), ("late_labels", ends)):
            if members.ndim != 2:
                raise ValueError(f"{name} has shape {members.shape[:-1]}. Give one for each cell.")
        masses = np.asarray(self._on(source, starts, "early_labels")).T * np.asarray(
            self.masses[source]
        )
        fates = self.apply(self._on(target, ends, "late_labels"), source, target)
        with np.errstate(invalid="ignore"):
            table = masses @ np.asarray(fates) / masses.sum(1, keepdims=True)
        return as_pandas(table, [("from", Axis(tuple(early))), ("to", Axis(tuple(late)))])

    def descendants(self, cells: Any, source: int, target: int) -> Float[Array, "cells"]:
        """Where some cells of `source`, a mask or weights, are at a later `target`. Sums to 1."""
        return self._follow(cells, source, target, "descendants", 1)

    def ancestors(self, cells: Any, source: int, target: int) -> Float[Array, "cells"]:
        """Where some cells of `source`, a mask or weights, were at an earlier `target`."""
        return self._follow(cells, source, target, "ancestors", -1)

    def sample(self, key: PRNGKeyArray, n: int) -> dict[int, Int[Array, "n"]]:
        """`n` lineages, drawn forward: for each snapshot, the index of their cells."""
        n, keys = as_count(n, "n", least=1), jax.random.split(key, len(self.times))

        def draw(result: Trajectories) -> dict[int, Array]:
            cells = [_choice(keys[0], result.solutions[0].marginal(0), n)]
            for solution, own in zip(result.solutions, keys[1:], strict=True):
                cells.append(next_states(solution, own, cells[-1]))
            return OrderedDict(enumerate(cells))

        return each_member(self, draw)

    def interpolate(self, time: float, key: PRNGKeyArray, n: int) -> Float[Array, "n dimension"]:
        """`n` draws from the population at any `time` within `times`.

        Cells move in straight lines to their descendants, and count with their growth so far.
        """
        if is_traced(time) or np.ndim(time) or not self.times[0] <= time <= self.times[-1]:
            raise ValueError(
                f"time must be a number from {self.times[0]:g} to {self.times[-1]:g} that is known "
                f"under jit, not {time!r}."
            )
        t = min(int(np.searchsorted(self.times, time, "right")), len(self.solutions)) - 1
        share = (float(time) - self.times[t]) / (self.times[t + 1] - self.times[t])
        n, keys = as_count(n, "n", least=1), jax.random.split(key)

        def draw(result: Trajectories) -> Array:
            solution = result.solutions[t]
            cost, ends = (
                solution.problem.costs[0, 1],
                (safe_log(result.masses[t]), _log_grown(solution)),
            )
            logs = sum(w * x for w, x in zip((1 - share, share), ends, strict=True) if w)
            start = _choice(keys[0], jax.nn.softmax(logs), n)
            end = next_states(solution, keys[1], start)
            return jnp.where(
                end[:, None] < 0, jnp.nan, (1 - share) * cost.x[start] + share * cost.y[end]
            )

        return each_member(self, draw)

    def _names(self) -> list[str]:
        return [f"From snapshot {t} to {t + 1}" for t in range(len(self.solutions))]

    def _steps(self, source: int, target: int) -> list[tuple[Solution, int, int]]:
        """From `source` to `target`: each solution, with its nearer and its farther node."""
        source, target = (_position(x, len(self.times), "A snapshot") for x in (source, target))
        if source <= target:
            return [(self.solutions[t], 0, 1) for t in range(source, target)]
        return [(self.solutions[t], 1, 0) for t in reversed(range(target, source))]

    def _on(self, t: int, values: Any, name: str) -> Array:
        t = _position(t, len(self.times), "A snapshot")
        layout, node = layout_of(self.solutions[max(t - 1, 0)].problem), min(t, 1)
        array = as_array(layout.in_order(values, (node,), name), name)
        if array.shape[:1] != layout.shapes[node]:
            raise ValueError(
                f"{name} has shape {array.shape}, but snapshot {t} has {layout.shapes[node][0]} "
                "cells. Give a row for each."
            )
        return cast(array, self.masses[0].dtype)

    def _follow(self, cells: Any, source: int, target: int, name: str, way: int) -> Array:
        if any((far - near) != way for _, near, far in self._steps(source, target)):
            raise ValueError(
                f"{name} lie {'later' if way > 0 else 'earlier'}. Swap source and target."
            )

        def read(result: Trajectories) -> Array:
            mass = result._on(source, cells, "cells")
            if mass.ndim > 1:
                raise ValueError(f"cells has shape {mass.shape}. Pass a mask or weights, one each.")
            require(
                [
                    non_negative(on_host(mass), "cells"),
                    positive(on_host(mass).sum(), "The sum of cells"),
                ]
            )
            for solution, near, far in result._steps(source, target):
                mass = _carried(solution, mass, near, far)
            message = "The cells have no mass, so they lead nowhere. Choose others."
            require([(on_host(mass).sum() != 0, message)])
            return mass / mass.sum()

        return each_member(self, read)


def _carried(solution: Solution, mass: Array, near: int, far: int) -> Array:
    """The mass after one step. No marginal divides it, since a cell's may underflow."""
    mass = jnp.where(solution.potentials[near] == -jnp.inf, 0, mass)
    values = jnp.zeros(solution.problem.shapes[far], mass.dtype)
    means, transposed = jax.vjp(lambda x: solution.apply(x, near, far), values)
    return transposed(mass.astype(means.dtype))[0]


def _log_grown(solution: Solution) -> Array:
    """The logarithm of the earlier marginal, also where that underflows."""
    grown, (f, g) = solution.marginal(0), (solution.potentials[node] for node in (0, 1))
    cost, epsilon = cast((solution.problem.costs[0, 1], solution.problem.epsilon), grown.dtype)
    logs = f / epsilon + cost.log_apply(g[None] / epsilon, epsilon, False)[0]
    return jnp.where(grown > 0, safe_log(grown), logs)


def _members(labels: Any) -> tuple[list[Hashable], Any]:
    """The distinct labels, and for each a column that is 1 at the cells that have it."""
    (names, codes), axes = _classes(labels), axes_of(labels)
    columns = np.equal.outer(codes, np.arange(len(names))).astype(int)
    return names, Labelled(as_array(columns), (*axes, None)) if axes else columns


def _classes(labels: Any) -> tuple[list[Hashable], np.ndarray]:
    """The distinct labels, sorted if they can be, and each label's position among them."""
    if is_traced(labels):
        raise ValueError("labels must be known under jit. Pass traced values to apply instead.")
    # In a list of strings, NumPy would turn NaN into text.
    array = np.array(labels, object) if isinstance(labels, list | tuple) else np.asarray(labels)
    pandas = sys.modules.get("pandas")
    plain = [x.item() if hasattr(x, "item") else x for x in array.ravel().tolist()]
    plain = [None if (pandas and x is pandas.NA) or x != x else x for x in plain]
    names: list[Any] = [x for x in dict.fromkeys(plain) if x is not None]
    with contextlib.suppress(TypeError):
        names = sorted(names)
    names += [None] * (None in plain)
    places = {name: k for k, name in enumerate(names)}
    return names, np.reshape([places[x] for x in plain], array.shape)


def _position(index: Any, count: int, name: str) -> int:
    if not isinstance(index, int | np.integer) or not -count <= index < count:
        raise ValueError(f"{name} must be a position from 0 to {count - 1}, not {index!r}.")
    return int(index) % count


def _choice(key: PRNGKeyArray, weights: Array, n: int) -> Int[Array, "n"]:
    drawn = jax.random.choice(key, len(weights), (n,), p=weights / weights.sum()).astype(np.int32)
    return jnp.where(weights.sum() > 0, drawn, -1)
