"""A Markov process through snapshots of a population that may grow."""

import contextlib
import itertools
import sys
from collections import OrderedDict
from collections.abc import Hashable, Sequence
from typing import Any, Unpack

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray

from .._core.arrays import cast, common_dtype, is_traced, on_host
from .._core.logdomain import safe_log
from .._core.result import require_single
from .._core.status import non_negative, positive, report, require
from .._costs.point_cloud import PointCloud
from .._costs.points import Points, as_points
from .._inputs.arrays import as_array, as_scalar, in_order_of
from .._inputs.labels import Axis, Labelled, as_pandas, axes_of
from .._inputs.relative import DEFAULT_EPSILON, Relative
from .._inputs.uniform import is_uniform
from .._penalties.closed_form import KL, Fixed
from .._problem.epsilon import for_costs
from .._problem.problem import Problem, layout_of
from .._results.reader import next_states
from .._results.solution import Solution, each_member
from .._solve.several import solve_each, with_room
from .._solve.solve import SolveOptions, checked_request
from .._solve.solvers import job_for
from .inputs import as_count, require_entropy
from .result import AbstractSeveral

# Over epsilon, Waddington-OT's weights on the earlier and on the later snapshot of a pair.
_GROWTH_WEIGHTS = 20, 1000
# Beyond this many pairs of cells, no matrix is stored.
_LARGE, _BLOCK = 2**26, 256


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


def trajectories(
    snapshots: Sequence[Any],
    *,
    epsilon: Any = DEFAULT_EPSILON,
    times: Any = None,
    growth: Any = None,
    masses: Any = None,
    marginal_weights: tuple[Any, Any] | None = None,
    block_size: int | None = None,
    **options: Unpack[SolveOptions],
) -> Trajectories:
    """Link snapshots of a population, of any sizes, into one Markov process.

    Each snapshot is transported to the next, at the cost of the squared distance over the time
    between them. With `growth`, this is the method of Waddington-OT (Schiebinger et al., 2019).

    Args:
        snapshots: A list of point clouds `(cells, dimension)`.
        epsilon: The weight of the entropy. Cells that diffuse with variance `v` per coordinate and
            unit of time have `epsilon = 2 v`. A `Relative` one is measured on the costs of all
            steps together, as in a chain, and that number serves each.
        times: The increasing times of the snapshots, by default 0, 1, 2 and so on.
        growth: For each snapshot but the last, the factor by which each of its cells multiplies in
            a unit of time. The next snapshot is scaled to the grown total.
        masses: For each snapshot, the weights of its cells, by default equal. They are scaled to 1.
        marginal_weights: The weights of `KL` penalties on the earlier and the later snapshot of
            each step. `None` in the pair fixes that side. By default both are fixed, and with
            `growth`, which is an estimate, the weights are `20 * epsilon` and `1000 * epsilon`.
        block_size: As in `PointCloud`. Beyond 67 million pairs of cells, no matrix is stored.
        **options: The solver and keywords of `solve`. `init` takes an earlier result.

    ```python
    import jaxmot as jm

    snapshots = [[0.0], [-1.0, 1.0], [-2.0, -1.8, 2.0, 2.1]]
    result = jm.trajectories(snapshots, epsilon=0.1, times=[0, 1, 3])
    fates = result.fates(["left", "left", "right", "right"], source=1)
    assert fates["left"][0] > 0.99
    ```
    """
    require_entropy(epsilon, "trajectories", "It is the cells' noise. For none, use chain.")
    given = list(snapshots)
    if len(given) < 2:
        raise ValueError(f"trajectories needs at least two snapshots, but got {len(given)}.")
    times = _times(times, len(given))
    clouds = [as_points(given[0], x, "trajectories")[1] for x in given]
    masses = None if is_uniform(masses, "masses") else masses
    if isinstance(masses, list | tuple):
        masses = [1.0 if is_uniform(x, "A member of masses") else x for x in masses]
    shares = _by_cell(masses, given, clouds, "masses", len(given))
    rates = _by_cell(growth, given, clouds, "growth", len(given) - 1)
    if isinstance(epsilon, Relative):
        pairs = zip(itertools.pairwise(clouds), np.diff(times).tolist(), strict=True)
        epsilon = for_costs(epsilon, [PointCloud(*pair, scale=1 / gap) for pair, gap in pairs])
    epsilon = as_scalar(epsilon, "epsilon")
    if marginal_weights is None:
        marginal_weights = (
            (None, None) if growth is None else tuple(epsilon * x for x in _GROWTH_WEIGHTS)
        )  # pyright: ignore[reportAssignmentType]
    if not isinstance(marginal_weights, tuple | list) or len(marginal_weights) != 2:
        raise ValueError("marginal_weights must be a pair: for the earlier and the later snapshot.")
    dtype = common_dtype(
        (clouds, epsilon, None if masses is None else shares, None if growth is None else rates)
    )
    clouds, (shares, rates) = (
        cast(clouds, dtype),
        on_host(cast((shares, rates), dtype, to_host=True)),
    )
    require([positive(x.sum(), "The sum of a snapshot's masses") for x in shares])
    shares = [x / x.sum() for x in shares]

    def step(t: int) -> Problem:
        gap, (x, y) = times[t + 1] - times[t], (_with_rows(clouds[k], given[k]) for k in (t, t + 1))
        is_large = block_size is None and len(clouds[t]) * len(clouds[t + 1]) > _LARGE
        cost = PointCloud(x, y, scale=1 / gap, block_size=_BLOCK if is_large else block_size)
        grown = shares[t] * rates[t] ** gap
        sides = zip((grown, shares[t + 1] * grown.sum()), marginal_weights, strict=True)
        return Problem(
            {(0, 1): cost},
            dict(
                enumerate(
                    Fixed(m) if w is None else KL(m, cast(as_array(w), dtype)) for m, w in sides
                )
            ),
            epsilon,
        )

    keywords: dict[str, Any] = dict(options)
    throw, init = keywords.pop("throw", False), keywords.pop("init", None)
    if init is not None and not (isinstance(init, Trajectories) and len(init.times) == len(times)):
        raise ValueError("init must be earlier trajectories through as many snapshots, or None.")
    problems = with_room([step(t) for t in range(len(given) - 1)])
    solver, request = checked_request(problems[0], **keywords)
    starts = [None] * len(problems) if init is None else init.solutions
    jobs = [
        job_for(solver, x, request._replace(init=start))
        for x, start in zip(problems, starts, strict=True)
    ]
    result = Trajectories(tuple(solve_each(jobs)), tuple(map(as_array, shares)), times)
    return report(result, result.status, result.error, throw=throw, tol=options.get("tol"))


def _with_rows(points: Points, given: Any) -> Any:
    axes = axes_of(given)
    return points if axes is None else Labelled(points, (axes[0], None))


def _times(times: Any, count: int) -> tuple[float, ...]:
    if is_traced(times):
        raise ValueError("times must be known under jit. Pass a list of numbers.")
    array = np.arange(count) if times is None else np.asarray(times)
    is_valid = array.shape == (count,) and array.dtype.kind in "iuf" and np.isfinite(array).all()
    if not is_valid or any(a >= b for a, b in itertools.pairwise(array)):
        raise ValueError(
            f"times must be {count} increasing numbers, one for each snapshot, not {times!r}."
        )
    return tuple(map(float, array))


def _by_cell(
    values: Any, given: Sequence[Any], clouds: Sequence[Points], name: str, count: int
) -> list[Any]:
    """A non-negative number for each cell of the first `count` snapshots."""
    if values is None or (not isinstance(values, list | tuple) and np.ndim(values) == 0):
        values = [1.0 if values is None else values] * count
    if len(values) not in (count, len(clouds)):
        raise ValueError(
            f"{name} has {len(values)} members. Give one for each of {count} snapshots."
        )
    result = []
    for t in range(count):
        label, cells = f"{name}[{t}]", len(clouds[t])
        array = on_host(as_array(in_order_of(given[t], values[t], label, is_mass=False), label))
        if array.shape not in ((), (cells,)):
            raise ValueError(f"{label} has shape {array.shape}. Give one number, or {cells}.")
        require([non_negative(array, label)])
        result.append((jnp if is_traced(array) else np).broadcast_to(array, (cells,)))
    return result
