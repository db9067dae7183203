"""Koehl, Delarue and Orland's transport with variable masses at finite temperature."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool

from .._core.arrays import cast, is_eager, on_host, select
from .._core.compiled import compiled_with
from .._core.options import Options, make_options, own_solver
from .._core.status import (
    Status,
    first_status,
    holds,
    report,
    require,
    spoil,
)
from .._costs.base import sizes_of
from . import room
from .annealing import Annealed, Start, anneal, slack_of
from .inputs import Inputs, in_one_order, read_inputs
from .result import VariableMassResult, with_labels
from .saddle_point import Saddle, differentiable, energy, free_energy

DEFAULT_STEPS = 500
_LINEAR_SOLVERS = ("auto", "direct", "cg")


def _check(inputs: Inputs, init: Any, linear_solver: str) -> None:
    if linear_solver not in _LINEAR_SOLVERS:
        raise ValueError(f"Unknown linear_solver {linear_solver!r}. Pass one of {_LINEAR_SOLVERS}.")
    if init is not None and not (
        isinstance(init, VariableMassResult)
        and init._balanced == inputs.balanced
        and tuple(m.shape for m in init.masses) == inputs.cost.shapes
    ):
        raise ValueError(
            "init must be an earlier result for the same shapes and the same `balanced`."
        )
    host = on_host(inputs)
    require(host.conditions(), "variable_mass")
    if inputs.balanced and all(isinstance(rho, np.ndarray) for rho in host.rho):
        first, second = host.totals()
        message = (
            f"rho1 sums to {first:.8g} and rho2 to {second:.8g}. "
            "Normalise them, or drop balanced=True."
        )
        require([(host.totals_agree(), message)], "variable_mass")


def _bordered(inputs: Inputs, matrix: Array) -> Saddle:
    pairs = zip(inputs.rho, inputs.cost.shapes, strict=True)
    rho = [jnp.broadcast_to(rho, shape).ravel() for rho, shape in pairs]
    zeros = [jnp.zeros_like(side) for side in rho]

    def join(sides: list[Array], last: float) -> Array:
        return jnp.concatenate([jnp.pad(side, (0, 1), constant_values=last) for side in sides])

    if inputs.balanced:
        sides = [side / side.sum() for side in rho]
        compliance, targets = join(zeros, 0), join(sides, 0)
    else:
        sides = [side * side / (2 * tau) for side, tau in zip(rho, inputs.tau, strict=True)]
        compliance, targets = join(sides, 0), join(zeros, -1)
    allowed = (matrix < jnp.inf) & (sides[0] > 0)[:, None] & (sides[1] > 0)[None]
    cost = jnp.pad(jnp.where(allowed, matrix, 0), (0, 1))
    return Saddle(cost, jnp.pad(allowed, (0, 1)), compliance, targets, inputs.balanced)


def _has_room(inputs: Inputs, problem: Saddle) -> Bool[Array, ""]:
    """The infeasibility that shows without solving."""
    if not inputs.balanced:
        return problem.allowed.any()
    linked = jnp.concatenate([problem.allowed.any(1), problem.allowed.any(0)])
    stranded = jnp.where(linked, 0, problem.targets).sum()
    return inputs.totals_agree() & (stranded <= jnp.finfo(stranded.dtype).eps)


def annealed(
    inputs: Inputs,
    init: Start | None,
    options: Options,
    linear_solver: str,
    *,
    is_checked: bool = False,
) -> Annealed:
    """The iteration, without derivatives. `is_checked` vouches for a valid, feasible problem."""
    inputs, init, options = lax.stop_gradient((inputs, init, options))
    matrix = inputs.matrix()
    problem = _bordered(inputs, matrix)
    if is_checked:
        return anneal(problem, inputs.beta, init, jnp.array(True), options, linear_solver)
    valid = holds([*inputs.conditions(), (matrix > -jnp.inf, "")])
    usable = valid & _has_room(inputs, problem)
    # An empty problem stands in for a void one, whose NaN would slow the rest of a batch.
    problem = select(usable, problem, jax.tree.map(jnp.zeros_like, problem))
    found = anneal(problem, inputs.beta, init, usable, options, linear_solver)
    cases = (~valid, Status.INVALID_INPUT), (~usable, Status.INFEASIBLE)
    return found._replace(status=first_status(*cases, default=found.status))


def unsolved(inputs: Inputs) -> Annealed:
    """Zeros in the shapes of a result. With beta = 0 they are no warm start."""
    zero, count = jnp.zeros((), inputs.rho[0].dtype), jnp.int32(0)
    return Annealed(
        jnp.zeros((2, sum(sizes_of(inputs.cost)) + 2), zero.dtype), zero, count, zero, count
    )


def result_of(inputs: Inputs, found: Annealed, *, moves: bool = True) -> VariableMassResult:
    """Unless the solution `moves`, only the free energy has a derivative, and only the first."""
    problem, beta, status = _bordered(inputs, inputs.matrix()), found.beta, found.status
    if inputs.beta is not None:
        beta = jnp.where(beta == inputs.beta, inputs.beta, beta)
    slack = slack_of(lax.stop_gradient(problem), found.potentials)
    slack = differentiable(problem, beta, slack) if moves else slack
    free = free_energy(problem, beta, slack, cold=inputs.beta is None)
    total = sum(inputs.totals()) / 2 if inputs.balanced else 1
    unit = problem.plan(slack, beta)
    plan = total * unit[:-1, :-1]
    first, second = inputs.cost.shapes
    values = (
        plan.reshape(first + second),
        (plan.sum(1).reshape(first), plan.sum(0).reshape(second)),
        total * (free if inputs.beta is None else energy(problem, unit, slack)),
        total * free,
    )
    overflow = (status == int(Status.CONVERGED)) & ~jnp.isfinite(values[2] + values[3])
    status = first_status((overflow, Status.INACCURATE), default=status)
    return VariableMassResult(
        *spoil(values, status),
        beta,
        status,
        spoil(found.error, status),
        found.steps,
        found.potentials,
        inputs.balanced,
    )


@compiled_with(3)
def _solve(
    inputs: Inputs, init: Start | None, options: Options, linear_solver: str
) -> VariableMassResult:
    return result_of(inputs, annealed(inputs, init, options, linear_solver))


def solved(inputs: Inputs, init: Any, linear_solver: str, *stopping: Any) -> VariableMassResult:
    _check(inputs, init, linear_solver)
    dtype = inputs.rho[0].dtype
    start = None if init is None else cast(Start(init._potentials, init.beta), dtype)
    options = make_options(dtype, *stopping, default_steps=DEFAULT_STEPS)
    sizes = room.sizes_for(inputs) if is_eager((inputs, start, options)) else None
    if sizes is None:
        return _solve(inputs, start, options, linear_solver)
    result = _solve(*room.padded(inputs, start, sizes), options, linear_solver)
    return room.cropped(result, sizes_of(inputs.cost))


@own_solver()
def variable_mass(
    cost: Any,
    rho1: Any,
    rho2: Any,
    *,
    tau: Any = (1.0, 1.0),
    beta: Any = None,
    balanced: bool = False,
    linear_solver: str = "auto",
    tol: Any = None,
    max_steps: Any = None,
    init: VariableMassResult | None = None,
    throw: bool = False,
    progress: Any = None,
) -> VariableMassResult:
    """Transport one unit of mass, and choose which points send and receive it.

    The energy of a plan `G >= 0` with `sum G = 1`, row sums `m1` and column sums `m2` is

        U = <cost, G> + tau[0] * sum (m1 / rho1)^2 + tau[1] * sum (m2 / rho2)^2.

    At inverse temperature `beta` the plan is `phi(beta * (cost + lambda + mu + x))`, with
    `phi(t) = 1 / t - 1 / (exp(t) - 1)` and multipliers that make it consistent (Koehl, Delarue and
    Orland, 2021). Its energy exceeds the least by at most `n * m / beta`.

    Args:
        cost: An array `(n, m)`, where `+inf` forbids a pair, or a cost such as `PointCloud`. Its
            matrix is formed.
        rho1: Reference masses `(n,)`, or one number for all. A zero excludes that point.
        rho2: Reference masses `(m,)`, or one number.
        tau: The positive weights of the two penalties, or one for both. A large weight holds the
            masses near `rho^2 / sum(rho^2)`, and a small one lets them gather on cheap pairs.
        beta: The inverse temperature. `None` anneals until the energy has reached its limit to the
            relative accuracy `tol`.
        balanced: Fix the masses at `rho1` and `rho2`, whose totals must agree. The energy is then
            `<cost, G>`, and `tau` has no effect.
        linear_solver: `"direct"`, `"cg"`, or `"auto"`, which uses conjugate gradients on large
            problems for as long as they are the faster.
        tol: The bound on `error`, the L1 residual of the masses relative to their total. The
            default is 1e-6 in float64 and 1e-4 in float32.
        max_steps: The limit on Newton steps over all temperatures, by default 500.
        init: An earlier result to start from, also for another beta, cost or masses.
        throw: Raise if the solve fails, under `jit` too.
        progress: `True` for a progress bar, or a function of `(step, error)`.

    Returns:
        A pytree with `plan` `(n, m)`, `masses` `((n,), (m,))`, `energy`, `free_energy`, the `beta`
        that was reached, `status`, `converged`, `error` and `steps`. With `beta=None` the free
        energy equals the energy. The first four have derivatives of every order.

    ```python
    import jaxmot as jm

    cost = jm.PointCloud([0.0, 1.0], [0.0, 1.0, 5.0])
    result = jm.variable_mass(cost, 1.0, 1.0, tau=0.1)
    assert result.masses[1][2] < 1e-3  # the far point is left out
    ```
    """
    sets, labels = in_one_order(cost, rho1, rho2)
    inputs = read_inputs(*sets, tau, beta, balanced)
    result = with_labels(solved(inputs, init, linear_solver, tol, max_steps, progress), labels)
    return report(result, result.status, result.error, throw=throw, tol=tol)
