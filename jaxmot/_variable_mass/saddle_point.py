"""The saddle-point equations of transport at finite temperature, and their derivatives.

The n x m problem gets a border of one more row and column. With a potential on each row and
column, the slack is `cost + u[:, None] + v`, and an allowed pair carries the flow
`phi(beta * slack)`. The border's slacks are Koehl et al.'s multipliers: lambda in the last column,
mu in the last row and -x in the corner. A border entry carries `-compliance * slack`, which is
minus its point's mass. The equations then say that the flow has given row and column sums, for
variable and for fixed masses alike.
"""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from .._core.loop import scan
from .._numerics.implicit import implicit, partial_jvp, stationary
from .bipartite import Matrix, Vector, accurate_solver, outer_sum, sums
from .occupancy import entropy, occupancy

Scalar = Float[Array, ""]

# Passes of iterative refinement in a derivative.
_PASSES = 6


class Saddle(eqx.Module):
    """A bordered problem of total mass 1."""

    cost: Matrix  # zero on the border and where not allowed
    allowed: Bool[Array, "n m"]
    compliance: Vector  # rho^2 / (2 tau), or zero for fixed masses
    targets: Vector
    is_balanced: bool = eqx.field(static=True)

    @property
    def rows(self) -> int:
        return self.cost.shape[0]

    @property
    def pairs(self) -> Scalar:
        """How many are allowed."""
        return jnp.maximum(self.allowed.astype(self.cost.dtype).sum(), 1)

    @property
    def border(self) -> Matrix:
        """The compliances in their places in the last column and row."""
        rows, columns = self.compliance[: self.rows, None], self.compliance[None, self.rows :]
        last_row, last_column = (np.arange(n) == n - 1 for n in self.cost.shape)
        return jnp.where(last_column[None], rows, 0) + jnp.where(last_row[:, None], columns, 0)

    def plan(self, slack: Matrix, beta: Scalar) -> Matrix:
        return jnp.where(self.allowed, occupancy(beta * slack), 0)

    def flow(self, slack: Matrix, beta: Scalar) -> Matrix:
        return self.plan(slack, beta) - self.border * slack

    def weights(self, slack: Matrix, beta: Scalar) -> Matrix:
        """How fast each flow falls as its slack grows."""
        return -jax.jvp(lambda s: self.flow(s, beta), (slack,), (jnp.ones_like(slack),))[1]


def _multipliers(slack: Matrix) -> Vector:
    """Lambda and mu, in the layout of the potentials."""
    return jnp.concatenate([slack[:, -1].at[-1].set(0), slack[-1].at[-1].set(0)])


def _lagrangian(problem: Saddle, plan: Matrix, slack: Matrix) -> Scalar:
    """The energy, plus the multipliers times what the plan leaves unmet."""
    multipliers = _multipliers(slack)
    unmet = sums(plan) - problem.targets - problem.compliance * multipliers / 2
    value = jnp.sum(problem.cost * plan) + jnp.sum(multipliers * unmet)
    return value - slack[-1, -1] * (plan.sum() - 1)


@jax.custom_jvp
def energy(problem: Saddle, plan: Matrix, slack: Matrix) -> Scalar:
    """The transport cost plus the penalties on the masses, at the solution."""
    multipliers = _multipliers(slack)
    penalty = jnp.sum(problem.compliance * multipliers * multipliers) / 2
    return jnp.sum(problem.cost * plan) + penalty


@energy.defjvp
def _energy_jvp(primals: tuple, tangents: tuple) -> tuple[Scalar, Scalar]:
    # The plan's change counts at the price of its slack. Pricing it at the cost is the same in
    # exact arithmetic, but leaves large terms to cancel at low temperature.
    problem, plan, slack = primals
    direct = jax.jvp(lambda p: _lagrangian(p, plan, slack), (problem,), tangents[:1])[1]
    return energy(*primals), direct + jnp.sum(slack * tangents[1])


def free_energy(problem: Saddle, beta: Scalar, slack: Matrix, *, cold: bool) -> Scalar:
    """The free energy, or with `cold` its limit at zero temperature, which has no entropy."""

    def value(parameters: tuple[Saddle, Scalar], slack: Matrix) -> Scalar:
        problem, beta = parameters
        heat = 0 if cold else jnp.where(problem.allowed, entropy(beta * slack), 0).sum() / beta
        return _lagrangian(problem, problem.plan(slack, beta), slack) - heat

    return stationary((problem, beta), slack, fn=value)


def differentiable(problem: Saddle, beta: Scalar, slack: Matrix) -> Matrix:
    """The solution's slack as a function of the problem and beta."""
    return implicit((problem, beta), slack, None, tangent=_slack_tangent)


def _slack_tangent(
    parameters: tuple[Saddle, Scalar], tangents: Any, slack: Matrix, _: None
) -> Matrix:
    problem, beta = parameters
    weights = problem.weights(slack, beta)
    solve = accurate_solver(lax.stop_gradient(weights))
    forced = partial_jvp(
        lambda p: sums(p[0].flow(slack, p[1])) - p[0].targets, parameters, tangents
    )

    def matvec(values: Vector) -> Vector:
        return sums(weights * outer_sum(values, problem.rows))

    # At low temperature the slacks that carry mass barely move, so their tangents are small
    # differences. Refining the matrix, and not the potentials, keeps them accurate.
    def refine(change: Matrix, _: None) -> tuple[Matrix, None]:
        rhs = forced - sums(weights * change)
        step = lax.custom_linear_solve(matvec, rhs, lambda _, b: solve(b), symmetric=True)
        return change + outer_sum(step, problem.rows), None

    change = partial_jvp(lambda p: p[0].cost, parameters, tangents)
    return scan(refine, change, length=_PASSES)[0]
