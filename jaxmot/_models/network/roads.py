"""A road network as the states and moves of a Markov chain. All of it is plain NumPy."""

import itertools
from collections.abc import Hashable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Int

from ..._core.arrays import is_traced
from ..._core.status import warn
from ..._inputs.arrays import as_array
from ..._inputs.labels import Axis, axes_of
from ..._inputs.order import oriented, unstacked

Names = Sequence[Hashable]
States = Int[np.ndarray, "count"]


def junctions(value: Any, name: str, *, pairs: bool = False) -> list:
    """Integers or other names, as a list or a list of pairs."""
    array = None if is_traced(value) else np.array(value, dtype=object)
    names = (
        []
        if array is None
        else [x.item() if isinstance(x, np.generic) else x for x in array.ravel()]
    )
    if array is None or not names or any(isinstance(x, float | list) or x is None for x in names):
        raise ValueError(
            f"{name} must hold integers or names that are known under jit, since they decide the "
            "graph."
        )
    if pairs and (array.ndim != 2 or array.shape[1] != 2):
        raise ValueError(f"{name} has shape {array.shape}. Pass pairs of junctions, (links, 2).")
    if not pairs and array.ndim != 1:
        raise ValueError(f"{name} has shape {array.shape}. Pass one junction per commodity.")
    return list(zip(names[::2], names[1::2], strict=True)) if pairs else names


def demand_table(demand: Any, links: Sequence[tuple]) -> tuple[Any, Names, Names]:
    """The amounts, and the junctions of their rows and columns."""
    axes, known = axes_of(demand), set(itertools.chain(*links))
    if isinstance(demand, Mapping):
        if not demand or not all(isinstance(key, tuple) and len(key) == 2 for key in demand):
            raise ValueError("A dict as demand needs keys (origin, destination).")
        keys, demand = Axis(tuple(demand), (None, None), levels=((), ())), list(demand.values())
        axes = (keys,)
    if axes and len(axes) == 2 and (columns := axes[1]) and _is_long(columns, known):
        raise ValueError(
            f"No column of demand is a junction: they are called like {columns.labels[0]!r}, and "
            f"the junctions like {links[0][0]!r}. If it has a row for each trip, pass "
            "demand.groupby([origin, destination])[amount].sum() with the names of its columns."
        )
    table = as_array(demand, "demand")
    if axes:
        found = oriented(table, axes, ends := ("origin", "destination"))
        if len(axes) == 1 and axes[0] and len(axes[0].names) == 2:
            found = unstacked(table, axes[0], ends, "demand", is_mass=True)
        table, axes = found.array, found.axes
    if table.ndim != 2 or not table.size:
        raise ValueError(f"demand has shape {table.shape}. Pass a table, origins by destinations.")
    sides = [x.labels for x in axes if x] if axes else [range(n) for n in table.shape]
    if any(len(set(side)) < len(side) for side in sides):
        raise ValueError("demand names a junction twice. Add those up with groupby().")
    if axes and not is_traced(table) and len(gaps := np.argwhere(np.isnan(np.asarray(table)))):
        raise ValueError(
            f"demand is NaN from {sides[0][gaps[0, 0]]!r} to {sides[1][gaps[0, 1]]!r}. "
            "If nobody makes such trips, call fillna(0)."
        )
    _check_zones(table, sides, links, is_labelled=bool(axes))
    return table, list(sides[0]), list(sides[1])


def _is_long(columns: Axis, known: set) -> bool:
    """Whether a table's columns are named for what they hold, and not for destinations."""
    texts = {str(x) for x in known}
    is_text = all(isinstance(x, str) and x.strip() not in texts for x in columns.labels)
    return is_text and bool(columns.labels)


def _check_zones(table: Any, sides: list, links: Sequence[tuple], *, is_labelled: bool) -> None:
    """A zone may be on no link if nobody has to leave it or to reach it."""
    known = set(itertools.chain(*links))
    strays = [np.array([x not in known for x in side]) for side in sides]
    if not any(x.any() for x in strays):
        return
    if is_traced(table):
        is_needed = [
            np.array([stray.all() or _twin(x, known) is not None for x in side])
            for side, stray in zip(sides, strays, strict=True)
        ]
    else:
        leaves = np.array([[o != d for d in sides[1]] for o in sides[0]])
        is_needed = [((np.asarray(table) != 0) & leaves).any(axis) for axis in (1, 0)]
    for side, stray, needed in zip(sides, strays, is_needed, strict=True):
        if (stray & needed).any():
            zone = side[(stray & needed).argmax()]
            remedy = spelling(zone, known) or (
                f"Those are called like {links[0][0]!r}. Pass a DataFrame with these names as its "
                "index and columns, or add the link."
            )
            raise ValueError(f"demand names the junction {zone!r}, which is on no link. {remedy}")
    if not is_labelled and 0 not in known and len(table) in known:
        warn(
            "The rows and columns of demand are the junctions 0, 1, 2 and so on, but 0 is on no "
            "link. If they start from 1, pass a DataFrame with the junctions as index and columns."
        )


def _twin(junction: Hashable, known: set) -> Hashable | None:
    return next((x for x in known if str(x).strip() == str(junction).strip()), None)


def spelling(junction: Hashable, known: set) -> str | None:
    """Advice for a junction that is known in another type, such as `'1'` for `1`."""
    if junction in known or (twin := _twin(junction, known)) is None:
        return None
    kind = "int" if isinstance(twin, int) else "str"
    return (
        f"The links call it {twin!r}. Write both alike, as with {kind}(x) for each junction, or "
        f"rename(index={kind}, columns={kind}) for a DataFrame."
    )


def _distinct(names: Names) -> list[Any]:
    found: list[Any] = list(dict.fromkeys(names))
    return sorted(found) if all(type(x) is int for x in found) else found


class Roads(NamedTuple):
    """The states are the links, the later parts of slow links, the origins, the destinations."""

    moves: Int[np.ndarray, "2 moves"]
    names: Axis
    origins: dict[Hashable, int]
    destinations: dict[Hashable, int]

    @staticmethod
    def of(
        links: Sequence[tuple], duration: States, origins: Names, destinations: Names
    ) -> "Roads":
        names = [f"link {k} ({tail} to {head})" for k, (tail, head) in enumerate(links)]
        pairs: list[tuple[int, int]] = []
        entering: dict[Hashable, list[int]] = {}  # by junction, the states that end there
        leaving: dict[Hashable, list[int]] = {}
        for link, ((tail, head), length) in enumerate(zip(links, duration, strict=True)):
            parts = [link, *range(len(names), len(names) + length - 1)]
            names += [f"{names[link]}, step {j}" for j in range(2, length + 1)]
            pairs += itertools.pairwise(parts)
            leaving.setdefault(tail, []).append(link)
            entering.setdefault(head, []).append(parts[-1])
        places: list[dict[Hashable, int]] = [{}, {}]
        ends = zip(
            (origins, destinations), (entering, leaving), ("origin", "destination"), strict=True
        )
        for place, (given, side, kind) in zip(places, ends, strict=True):
            for junction in _distinct(given):
                place[junction] = state = len(names)
                side.setdefault(junction, []).append(state)
                pairs.append((state, state))
                names.append(f"{kind} {junction}")
        for junction, sources in entering.items():
            pairs += itertools.product(sources, leaving.get(junction, []))
        return Roads(np.array(pairs).T, Axis(tuple(names)), *places)

    @property
    def size(self) -> int:
        return len(self.names.labels)

    def least_steps(self, origin: Hashable) -> np.ndarray:
        """For each state, the time steps that it takes to arrive there, or `inf`."""
        steps, (rows, cols) = np.full(self.size, np.inf), self.moves
        steps[self.origins[origin]], count = 0, 0
        while len(new := cols[(steps[rows] < np.inf) & (steps[cols] == np.inf)]):
            steps[new], count = count, count + 1
        return steps


def closed_route(
    moves: Int[np.ndarray, "2 moves"],
    start: Bool[np.ndarray, "states"],
    end: Bool[np.ndarray, "states"],
    is_closed: Bool[np.ndarray, "horizon states"],
) -> list[int] | None:
    """If all routes to an end have closed states, the one with the fewest, as a state per step."""
    rows, cols = moves
    fewest = [np.where(start, 0, np.inf)]
    for closed in (*is_closed, False):
        reached = np.full(len(start), np.inf)
        np.minimum.at(reached, cols, fewest[-1][rows])
        fewest.append(reached + closed)
    if not (is_cut_off := end & (fewest[-1] > 0) & (fewest[-1] < np.inf)).any():
        return None
    route = [int(is_cut_off.argmax())]
    for counts in fewest[-2:0:-1]:
        before = rows[cols == route[-1]]
        route.append(int(before[counts[before].argmin()]))
    return route[:0:-1]
