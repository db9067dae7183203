"""Gromov-Wasserstein transport between two spaces that share no coordinates."""

import math
from collections.abc import Mapping
from typing import Any, Unpack

from .._core.arrays import cast, common_dtype, through_host
from .._inputs.arrays import as_array
from .._inputs.functions import lifted
from .._inputs.relative import DEFAULT_EPSILON
from .._penalties.closed_form import Box, Fixed
from .._penalties.gromov import Gromov, potential_at
from .._problem.distortions import with_coupling
from .._problem.problem import Problem, layout_of
from .._results.solution import Solution
from .._solve.solve import SolveOptions, solve
from .inputs import as_penalty, is_penalty


def gromov_wasserstein(
    a: Any,
    b: Any,
    cost_a: Any,
    cost_b: Any,
    *,
    epsilon: Any = DEFAULT_EPSILON,
    cost: Any = None,
    weight: Any = 1.0,
    mass: Any = None,
    **options: Unpack[SolveOptions],
) -> Solution:
    """The coupling `P` of nodes 0 and 1 that best keeps the costs within each.

    This minimises

        weight * sum (A_ik - B_jl)^2 P_ij P_kl + <cost, P> + epsilon * sum P (log P - 1).

    The problem is not convex, so the result is a stationary point that depends on the start.

    Args:
        a: The masses of node 0, which are fixed, or penalties on it, such as `KL(masses, weight)`.
        b: The same for node 1.
        cost_a: `A`, within node 0: an array `(n, n)` or a cost object such as `PointCloud(x, x)`.
        cost_b: `B`, within node 1.
        epsilon: The weight of the entropy. For a `Relative` one, the distortion counts as a cost:
            its gradient at the coupling with equal entries. The deviation of that is taken to be
            at least `weight * std(A) * std(B)` per unit of mass.
        cost: A cost between the nodes, for the fused problem.
        weight: The factor on the distortion.
        mass: For the partial problem, the total that moves. Masses `a` and `b` are then bounds.
        **options: The solver and keywords of `solve`. `init` also takes a coupling `(n, m)`.

    ```python
    import jax.numpy as jnp
    import jaxmot as jm

    x = jnp.array([[0.0, 0.0], [1.0, 0.0], [0.0, 2.0]])
    y = x[::-1, ::-1] + 5  # mirrored, moved and listed backwards
    within = jm.PointCloud(x, x), jm.PointCloud(y, y)
    solution = jm.gromov_wasserstein("uniform", "uniform", *within)
    assert solution.coupling().argmax(1).tolist() == [2, 1, 0]
    ```
    """

    def side(masses: Any) -> Any:
        is_bound = mass is not None and masses is not None and not is_penalty(masses)
        return Box(upper=masses) if is_bound else as_penalty(masses)

    penalties = {0: side(a), 1: side(b), (0, 1): Gromov(cost_a, cost_b, weight)}
    total = {} if mass is None else {(): Fixed(mass)}
    problem = Problem({} if cost is None else {(0, 1): cost}, penalties | total, epsilon)
    init = options.get("init")
    if not (init is None or isinstance(init, Solution | Mapping)):
        layout, dtype = layout_of(problem), common_dtype(problem)
        coupling = as_array(layout.in_order(init, (0, 1), "init"), "init")
        if coupling.size != math.prod(shape := layout.shape((0, 1))) or coupling.shape[0] not in (
            shape[0],
            math.prod(layout.shapes[0]),
        ):
            raise ValueError(f"init has shape {coupling.shape}. Pass a coupling of shape {shape}.")
        distortion = lifted(problem.penalties[0, 1])
        table = through_host(lambda x: x.reshape(shape), cast(coupling, dtype))
        found = potential_at(*with_coupling(cast(distortion, dtype), table))
        options["init"] = {(0, 1): through_host(lambda x: x[tuple(map(slice, shape))], found)}
    return solve(problem, **options)
