"""The entry point, and the keywords that all models share."""

import dataclasses
from collections.abc import Mapping
from typing import Any, Literal, TypedDict

import jax.numpy as jnp
import numpy as np

from .._core.arrays import cast, common_dtype, frozen, is_traced, on_host
from .._core.options import make_options
from .._core.progress import Progress
from .._core.status import positive, report, require
from .._inputs.arrays import as_scalar
from .._problem.packing import DEFAULT_MEMORY_LIMIT
from .._problem.problem import Problem, layout_of
from .._results.solution import Solution
from .outer.solve import solution_of
from .recipes import Request
from .solvers import AbstractSolver, Sinkhorn
from .unblurred.reader import UnblurredReader
from .unblurred.rounds import unblurred


class SolveOptions(TypedDict, total=False):
    """The keywords that a model hands on to `solve`."""

    solver: AbstractSolver | None
    tol: Any
    entry_tol: Any
    gap: Any
    max_steps: Any
    init: Any
    throw: bool
    progress: bool | Progress | None
    derivative: Literal["implicit", "unrolled"]
    memory_limit: int | None
    precision: Literal["extended"] | None


def solve(
    problem: Problem,
    solver: AbstractSolver | None = None,
    *,
    tol: Any = None,
    entry_tol: Any = None,
    gap: Any = None,
    max_steps: Any = None,
    init: Solution | Mapping[Any, Any] | None = None,
    throw: bool = False,
    progress: bool | Progress | None = None,
    derivative: Literal["implicit", "unrolled"] = "implicit",
    memory_limit: int | None = None,
    precision: Literal["extended"] | None = None,
) -> Solution:
    """Find the optimal plan. Outside `jit`, this compiles once for each structure.

    Args:
        problem: What to solve.
        solver: `Sinkhorn()` by default, `Newton()` or `NormProduct()`.
        tol: The bound on `Solution.error`: 1e-6 in float64 and 1e-4 in float32 by default. With 0
            the solver runs `max_steps` steps, and that is no failure.
        entry_tol: Also bounds how far each entry, and each sum of `Moments`, is from its fixed mass
            or bound, relative to that. Use it where a small zone would be lost in `tol`.
        gap: With `epsilon=0`, the share of `objective` within which the optimum must be proven to
            lie: 1e-4 in float64 and 1e-3 in float32 by default.
        max_steps: By default 10,000 sweeps, or 1,000 with `Newton()`. `epsilon=0` gets ten times
            as many.
        init: An earlier solution with the same penalised scopes, at any epsilon. Or a dict of
            potentials by scope, like `Solution.potentials`; those left out start at zero.
        throw: Raise on failure, under `jit` too. Otherwise a failure sets `status`, and warns
            outside a trace.
        progress: `True` for a progress bar, or a function of the step and the estimated error.
        derivative: `"implicit"` differentiates the optimum. `"unrolled"` runs exactly `max_steps`
            plain sweeps and differentiates through them.
        memory_limit: The bytes that one table, or all messages together, may take: 4 GiB by
            default. A problem or a marginal that needs more is refused.
        precision: `"extended"` keeps the potentials in two parts, for an epsilon so small that the
            solve ends `INACCURATE`. It needs no float64.

    ```python
    import jaxmot as jm

    penalties = {0: jm.Fixed([0.5, 0.5]), 1: jm.KL([0.2, 0.6], weight=2.0)}
    solution = jm.solve(jm.Problem({(0, 1): [[0, 1], [1, 0]]}, penalties, epsilon=0.1))
    assert solution.converged
    ```
    """
    keywords = (tol, max_steps, init, progress, derivative, memory_limit, entry_tol, precision)
    solver, request = checked_request(problem, solver, *keywords, gap)
    solution = any_solution(problem, solver, request)
    return report(solution, solution.status, solution.error, throw=throw, tol=tol)


def any_solution(problem: Problem, solver: AbstractSolver, request: Request) -> Solution:
    """With entropy or without. Nothing is reported."""
    return (solution_of if layout_of(problem).has_entropy else unblurred)(problem, solver, request)


def checked_request(
    problem: Problem,
    solver: AbstractSolver | None = None,
    tol: Any = None,
    max_steps: Any = None,
    init: Any = None,
    progress: bool | Progress | None = None,
    derivative: str = "implicit",
    memory_limit: int | None = None,
    entry_tol: Any = None,
    precision: str | None = None,
    gap: Any = None,
) -> tuple[AbstractSolver, Request]:
    if not isinstance(problem, Problem):
        raise ValueError(f"solve needs a jaxmot.Problem, not {type(problem).__name__}.")
    if init is not None and not isinstance(init, Solution | Mapping):
        raise ValueError(
            f"init must be an earlier Solution, a dict of potentials by scope or None, not "
            f"{type(init).__name__}."
        )
    if np.ndim(problem.epsilon) or (isinstance(init, Solution) and jnp.ndim(init.status)):
        raise ValueError("The problem or init is a batch. Solve a batch with jax.vmap.")
    solver = as_solver(solver)
    if isinstance(init, Solution) and not layout_of(init.problem).has_entropy:
        init = UnblurredReader.last(frozen(init))
    has_entropy, dtype = layout_of(problem).has_entropy, common_dtype(problem)
    default_steps = solver._default_steps(problem) * (1 if has_entropy else 10)
    options = make_options(dtype, tol, max_steps, progress, entry_tol, default_steps=default_steps)
    if not has_entropy:
        options = dataclasses.replace(options, gap=as_gap(gap, dtype))
    elif gap is not None:
        raise ValueError(
            "gap applies only to epsilon=0. Pass that, or drop gap and compare with lower_bound."
        )
    steps = unrolled_steps(derivative, max_steps)
    if precision not in (None, "extended"):
        raise ValueError(f'precision must be "extended" or None, not {precision!r}.')
    if precision and steps is not None:
        raise ValueError('precision="extended" has implicit derivatives only. Drop one of the two.')
    limit, is_extended = as_limit(memory_limit), precision is not None
    return solver, Request(options, init, steps, limit, is_extended, not has_entropy)


def as_gap(gap: Any, dtype: np.dtype) -> Any:
    if gap is None:
        gap = 1e-4 if dtype == np.float64 else 1e-3
    gap = cast(as_scalar(gap, "gap"), dtype, to_host=True)
    require([positive(on_host(gap), "gap")])
    return gap


def as_solver(solver: Any) -> AbstractSolver:
    if solver is not None and not isinstance(solver, AbstractSolver):
        raise ValueError(
            f"solver must be an instance such as Sinkhorn() or Newton(), not {solver!r}."
        )
    return Sinkhorn() if solver is None else solver


def unrolled_steps(derivative: str, max_steps: Any) -> int | None:
    if derivative not in ("implicit", "unrolled"):
        raise ValueError(f'derivative must be "implicit" or "unrolled", not {derivative!r}.')
    if derivative == "unrolled" and (max_steps is None or is_traced(max_steps)):
        raise ValueError('derivative="unrolled" needs max_steps as a Python integer.')
    return int(max_steps) if derivative == "unrolled" else None


def as_limit(memory_limit: Any) -> int:
    if memory_limit is None:
        return DEFAULT_MEMORY_LIMIT
    if not isinstance(memory_limit, int | float | np.number) or not memory_limit > 0:
        raise ValueError(f"memory_limit must be a positive number of bytes, not {memory_limit!r}.")
    return int(min(memory_limit, 2**62))
