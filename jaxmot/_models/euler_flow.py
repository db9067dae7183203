"""Generalised flows of an incompressible fluid."""

from collections.abc import Callable
from typing import Any, Unpack

import jax
import numpy as np

from .._core.arrays import common_dtype
from .._costs.point_cloud import PointCloud
from .._inputs.arrays import as_array
from .._penalties.closed_form import Fixed
from .._problem.problem import Problem
from .._results.solution import Solution
from .._solve.solve import SolveOptions, solve
from .inputs import as_count


def euler_flow(
    points: Any,
    sigma: Any,
    *,
    epsilon: Any,
    times: int = 5,
    weight: Any = 1.0,
    mass: Any = None,
    cost: Callable[..., Any] = PointCloud,
    **options: Unpack[SolveOptions],
) -> Solution:
    """The least-action paths of a fluid that keeps its density and is rearranged by `sigma`.

    A path `x_0, ..., x_last` through the points costs

        sum_t |x_{t+1} - x_t|^2 + weight * |x_last - sigma(x_0)|^2,

    and the marginal at every time is `mass`. Particles may split and cross. The graph is a cycle,
    so a sweep applies each cost to `n` vectors and stores `n x n` tables.

    Args:
        points: Where the particles can be, `(n, d)`, or `(n,)` on a line.
        sigma: Where each point should end: an array like `points`, or a function that maps the
            whole array `points` to one. It need not preserve the mass.
        epsilon: The weight of the entropy, or 0 for none.
        times: The number of times, with the first and the last. At least 2.
        weight: How firmly paths are held to their ends.
        mass: The fluid at each point, `(n,)`. By default `1 / n` everywhere.
        cost: Builds each term as `cost(x, y, scale=scale)`. For many points pass
            `functools.partial(jm.FastGauss, min_epsilon=epsilon)`.
        **options: The keywords of `solve`.

    Returns:
        A `Solution` on the nodes `0, ..., times - 1`. Its `marginal(0, t)[i, j]` is the mass that
        starts at point `i` and is at point `j` at time `t`.

    ```python
    import jax.numpy as jnp
    import jaxmot as jm

    flow = jm.euler_flow(jnp.linspace(0, 1, 20), lambda x: 1 - x, epsilon=0.05, times=3)
    halfway = flow.coupling(0, 1)
    ```
    """
    last = as_count(times, "times", least=2) - 1
    points = as_array(points, "points")
    if points.ndim not in (1, 2) or not points.size:
        raise ValueError(f"points has shape {points.shape}. Pass a non-empty (n,) or (n, d).")
    # Concrete points keep concrete ends inside `jit`, so that a cost can still measure them.
    with jax.ensure_compile_time_eval():
        ends = as_array(sigma(points) if callable(sigma) else sigma, "sigma")
    if ends.shape != points.shape:
        raise ValueError(
            f"sigma gives shape {ends.shape}, but the points have {points.shape}. "
            "It must give one end for each point."
        )
    if mass is None:
        mass = np.full(len(points), 1 / len(points), common_dtype((points, ends)))

    step = cost(points, points, scale=1.0)
    costs: dict[Any, Any] = {(t, t + 1): step for t in range(last)}
    closure = cost(ends, points, scale=weight)
    costs[0, last] = [step, closure] if last == 1 else closure
    penalties = dict.fromkeys(range(last + 1), Fixed(mass))
    return solve(Problem(costs, penalties, epsilon), **options)
