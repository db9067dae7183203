"""A Markov process through snapshots of a population that may grow."""

import itertools
from collections.abc import Sequence
from typing import Any, Unpack

import jax.numpy as jnp
import numpy as np

from .._core.arrays import cast, common_dtype, is_traced, on_host
from .._core.status import non_negative, positive, report, require
from .._costs.point_cloud import PointCloud
from .._costs.points import Points, as_points
from .._inputs.arrays import as_array, as_scalar, in_order_of
from .._inputs.labels import Labelled, axes_of
from .._inputs.relative import DEFAULT_EPSILON, Relative
from .._inputs.uniform import is_uniform
from .._penalties.closed_form import KL, Fixed
from .._problem.epsilon import for_costs
from .._problem.problem import Problem
from .._solve.several import solve_each, with_room
from .._solve.solve import SolveOptions, checked_request
from .._solve.solvers import job_for
from .inputs import require_entropy
from .lineages import Trajectories

# Over epsilon, Waddington-OT's weights on the earlier and on the later snapshot of a pair.
_GROWTH_WEIGHTS = 20, 1000
# Beyond this many pairs of cells, no matrix is stored.
_LARGE, _BLOCK = 2**26, 256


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
