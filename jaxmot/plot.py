"""Pictures of problems and results. They need matplotlib: `pip install 'jaxmot[plot]'`.

A function that takes `ax` draws there and returns it, or makes a figure of its own. The others
return their figure or animation. Arrays on a plane are drawn with their first axis to the right
and their second upwards, as a `Grid([x, y])` orders them.
"""

import importlib
import itertools
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from ._models.population import SPECIES, Population
from ._penalties.closed_form import Fixed
from ._problem.problem import Problem, layout_of, penalty_stores
from ._problem.scopes import Node
from ._results.solution import Solution

if TYPE_CHECKING:
    from matplotlib.animation import FuncAnimation
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

__all__ = ["History", "animation", "convergence", "coupling", "frames", "graph", "marginals"]


class History:
    """Records a solve's estimated errors when it is passed as `progress=`, for `convergence`.

    Each instance compiles the solve anew. A second solve appends to the first.

    Attributes:
        steps: The steps that were reported.
        errors: The estimated error at each.

    ```python
    import jaxmot as jm

    history = jm.plot.History()
    jm.transport([0.5, 0.5], [0.2, 0.8], [[0, 1], [1, 0]], epsilon=0.5, progress=history)
    figure = jm.plot.convergence(history).figure
    ```
    """

    def __init__(self) -> None:
        self.steps: list[int] = []
        self.errors: list[float] = []

    def __call__(self, step: int, error: float) -> None:
        self.steps.append(step)
        self.errors.append(error)


def convergence(history: History | Mapping[str, History], *, ax: "Axes | None" = None) -> "Axes":
    """The error by step on a logarithmic scale, for one `History` or a dict of them by label."""
    jax.effects_barrier()
    ax = _axes(ax)
    for label, run in history.items() if isinstance(history, Mapping) else [(None, history)]:
        if not isinstance(run, History) or not run.steps:
            raise ValueError("There is nothing to draw. Pass a History to solve as progress=.")
        ax.plot(run.steps, run.errors, label=label)
    ax.set(xlabel="step", ylabel="error", yscale="log")
    if isinstance(history, Mapping):
        ax.legend()
    return ax


def graph(problem: Any, *, ax: "Axes | None" = None) -> "Axes":
    """The graph of a `Problem`, or of the problem behind a result.

    Nodes are dark if fixed, tinted if otherwise penalised and white if free. Costs are solid lines
    and penalties on several nodes dashed ones. A scope of three or more nodes meets in a square.

    ```python
    import jaxmot as jm

    costs = {("a", "mid"): [[0, 1], [1, 0]], ("mid", "b"): [[0, 1], [1, 0]]}
    ax = jm.plot.graph(jm.Problem(costs, {"a": jm.Fixed([0.2, 0.8])}, epsilon=0.5))
    ```
    """
    problem = problem if isinstance(problem, Problem) else _solution(problem).problem
    layout, ax = layout_of(problem), _axes(ax)
    scopes = {
        style: list(dict.fromkeys(entry.scope for entry in entries if len(entry.scope) > 1))
        for style, entries in (("-", layout.costs), ("--", layout.penalties))
    }
    places = _positions(len(layout.names), [*scopes["-"], *scopes["--"]])
    for style, colour in (("-", "0.35"), ("--", "C1")):
        for scope in scopes[style]:
            ends = places[list(scope)]
            centre = ends.mean(0)
            line = ends if len(scope) == 2 else np.array([x for e in ends for x in (centre, e)])
            ax.plot(*line.T, style, color=colour, lw=1.2, zorder=1)
            if len(scope) > 2:
                ax.plot(*centre, "s", color=colour, zorder=1)

    fills = ["white"] * len(places)
    for entry in layout.penalties:
        if len(entry.scope) == 1 and fills[entry.scope[0]] != "C0":
            fixed = type(penalty_stores(problem)[entry.store]) is Fixed
            fills[entry.scope[0]] = "C0" if fixed else "lightblue"
    if len(places) > 60:
        ax.scatter(*places.T, s=12, c=fills, edgecolors="0.2", linewidths=0.4, zorder=2)
    else:
        for name, (x, y), fill in zip(layout.names, places, fills, strict=True):
            box = {"boxstyle": "round,pad=0.4", "facecolor": fill, "edgecolor": "0.2"}
            ink = "white" if fill == "C0" else "black"
            ax.text(x, y, str(name), color=ink, bbox=box, ha="center", va="center", size=9)
    ax.update_datalim([places.min(0) - 0.4, places.max(0) + 0.4])
    ax.autoscale_view()
    ax.set_aspect("equal")
    ax.set_axis_off()
    return ax


def marginals(result: Any, nodes: Sequence[Node] | None = None) -> "Figure":
    """One panel for each of `nodes`, by default all: bars, or an image for a grid.

    A grid of more than two dimensions is summed over its later axes.
    """
    solution = _solution(result)
    nodes = list(solution.problem.shapes if nodes is None else nodes)
    if not nodes:
        raise ValueError("nodes is empty. Name at least one node.")
    values = [np.asarray(solution.marginal(node)) for node in nodes]
    columns = min(len(nodes), 6)
    figure, panels = _panels(-(-len(nodes) // columns), columns, 2.2)
    for ax, node, mass in zip(panels.flat, nodes, values, strict=False):
        _draw(ax, mass.sum(tuple(range(2, mass.ndim))), None)
        ax.set_title(str(node))
    for ax in panels.flat[len(nodes) :]:
        ax.remove()
    return figure


def coupling(
    result: Any, source: Node = 0, target: Node = 1, *, ax: "Axes | None" = None
) -> "Axes":
    """The joint marginal of two nodes as a matrix, with the source's flat states as its rows."""
    solution = _solution(result)
    plan = np.asarray(solution.marginal(source, target))
    plan = plan.reshape(np.prod(solution.problem.shapes[source]), -1)
    ax = _axes(ax)
    image = ax.imshow(plan, cmap=_colours(), vmin=0, aspect="auto")
    ax.figure.colorbar(image, ax=ax, label="mass")
    ax.set(xlabel=str(target), ylabel=str(source))
    ax.locator_params(integer=True)
    return ax


def frames(
    density: Any, *, times: Sequence[int] | None = None, labels: Sequence[str] | None = None
) -> "Figure":
    """Densities side by side, with a column for each time and a row for each population.

    Args:
        density: The result of a game or a filter, whose total and species get a row each. Or an
            array `(times, n)`, `(times, x, y)` or `(times, rows, x, y)`, in which NaN is grey.
        times: The times to show. By default up to eight, evenly spaced.
        labels: The name of each row.

    ```python
    import numpy as np
    import jaxmot as jm

    figure = jm.plot.frames(np.arange(24.0).reshape(2, 3, 4))
    ```
    """
    values, labels = _densities(density, labels)
    count = len(values)
    chosen = (
        np.linspace(0, count - 1, min(count, 8)).round().astype(int) if times is None else times
    )
    if not len(chosen) or any(t not in range(count) for t in chosen):
        raise ValueError(f"times must be some of 0 to {count - 1}, not {times!r}.")
    figure, panels = _panels(values.shape[1], len(chosen), 1.6)
    for row, label in enumerate(labels):
        top = _top(values[list(chosen), row])
        for ax, t in zip(panels[row], chosen, strict=True):
            _draw(ax, values[t, row], top)
            ax.set(xticks=[], yticks=[], title="" if row else f"t = {t}")
        panels[row, 0].set_ylabel(label)
    return figure


def animation(
    density: Any, *, labels: Sequence[str] | None = None, interval: float = 150
) -> "FuncAnimation":
    """What `frames` shows, as a film with `interval` milliseconds a time. Try `.save("a.gif")`."""
    values, labels = _densities(density, labels)
    figure, panels = _panels(1, values.shape[1], 2.6)
    artists = []
    for row, (ax, label) in enumerate(zip(panels[0], labels, strict=True)):
        artists.append(_draw(ax, values[0, row], _top(values[:, row])))
        ax.set_title(label)

    def show(t: int) -> list[Any]:
        for artist, mass in zip(artists, values[t], strict=True):
            artist.set_data(mass.T)
        return [*artists, figure.suptitle(f"t = {t}")]

    return _matplotlib("animation").FuncAnimation(figure, show, len(values), interval=interval)


def _matplotlib(module: str) -> Any:
    try:
        return importlib.import_module(f"matplotlib.{module}")
    except ImportError:
        raise ImportError("jaxmot.plot needs matplotlib: pip install 'jaxmot[plot]'.") from None


def _panels(rows: int, columns: int, inches: float) -> tuple["Figure", np.ndarray]:
    size = (inches * columns + 0.4, inches * rows + 0.4)
    subplots = _matplotlib("pyplot").subplots
    return subplots(rows, columns, figsize=size, squeeze=False, layout="constrained")


def _axes(ax: "Axes | None") -> "Axes":
    return _matplotlib("pyplot").subplots(layout="constrained")[1] if ax is None else ax


def _colours() -> Any:
    return _matplotlib("pyplot").get_cmap("Blues").with_extremes(bad="0.45")


def _solution(result: Any) -> Solution:
    solution = getattr(result, "solution", result)
    if not isinstance(solution, Solution):
        raise ValueError(f"Pass a Solution or a model's result, not {type(result).__name__}.")
    if np.ndim(solution.status):
        raise ValueError("This is a batch. Pick a member with jax.tree.map(lambda x: x[k], batch).")
    return solution


def _densities(density: Any, labels: Sequence[str] | None) -> tuple[np.ndarray, Sequence[str]]:
    """An array `(times, rows, *state)` with one or two axes of states, and the rows' names."""
    if isinstance(density, Population):
        shapes = _solution(density).problem.shapes
        values = np.asarray(density.density)[:, None]
        if SPECIES in shapes:
            values = np.concatenate([values, np.asarray(density.species_density)], 1)
        values = values.sum(tuple(range(4, values.ndim)))
        names = ["all", *(f"species {k}" for k in range(values.shape[1] - 1))]
    else:
        values = np.asarray(density, float)
        if values.ndim not in (2, 3, 4) or not values.size:
            raise ValueError(
                f"density has shape {values.shape}. Pass (times, n), (times, x, y) or "
                "(times, rows, x, y)."
            )
        values = values if values.ndim == 4 else values[:, None]
        names = [""] * values.shape[1]
    if labels is not None and len(labels) != len(names):
        raise ValueError(
            f"There are {len(labels)} labels for {len(names)} rows. Give one for each."
        )
    return values, names if labels is None else labels


def _top(values: np.ndarray) -> float:
    return float(values[np.isfinite(values)].max(initial=0)) or 1.0


def _draw(ax: "Axes", mass: np.ndarray, top: float | None) -> Any:
    """Bars or an image, as an artist that has `set_data`."""
    top = _top(mass) if top is None else top
    if mass.ndim == 1:
        ax.set_ylim(0, 1.05 * top)
        ax.locator_params(axis="x", integer=True)
        return ax.stairs(mass, np.arange(len(mass) + 1) - 0.5, fill=True)
    # On a square-root scale, a density stays visible after it has spread.
    norm = _matplotlib("colors").PowerNorm(0.5, 0, top)
    return ax.imshow(mass.T, origin="lower", cmap=_colours(), norm=norm)


def _positions(count: int, scopes: Sequence[Sequence[int]]) -> np.ndarray:
    """Points in the plane whose distances are close to those in the graph (stress majorisation)."""
    neighbours: list[set[int]] = [set() for _ in range(count)]
    for a, b in itertools.chain.from_iterable(itertools.permutations(s, 2) for s in scopes):
        neighbours[a].add(b)
    distances = np.full((count, count), np.inf)
    for start, row in enumerate(distances):
        frontier, hops = {start}, 0
        while frontier:
            row[list(frontier)] = hops
            frontier = {b for a in frontier for b in neighbours[a] if row[b] == np.inf}
            hops += 1
    distances[np.isinf(distances)] = distances[np.isfinite(distances)].max() + 1

    centred = distances**2 - (distances**2).mean(0)
    spectrum, vectors = np.linalg.eigh((centred.mean(1, keepdims=True) - centred) / 2)
    places = (vectors * np.sqrt(np.maximum(spectrum, 0)))[:, [-1, -min(2, count)]]
    # Nodes that the graph cannot tell apart would start in one place and never part.
    places += np.random.default_rng(0).normal(scale=0.02, size=places.shape)
    weights = np.divide(1, distances**2, out=np.zeros_like(distances), where=distances > 0)
    inverse = np.linalg.pinv(np.diag(weights.sum(1)) - weights, hermitian=True)
    for _ in range(min(300, 20_000 // count)):
        apart = np.hypot(*(x[:, None] - x[None] for x in places.T))
        pull = weights * distances / np.maximum(apart, 1e-9)
        places = inverse @ (pull.sum(1, keepdims=True) * places - pull @ places)
    return places
