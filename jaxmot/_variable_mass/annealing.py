"""Damped Newton on the saddle-point equations, along a rising inverse temperature."""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._core.arrays import any_member, constant, dot, select
from .._core.fused import reduced, together
from .._core.loop import cond, iterate, while_loop
from .._core.options import Options, default_tol
from .._core.progress import finish
from .._core.status import Status, first_status
from .bipartite import Matrix, Vector, factorise, outer_sum, solve_iteratively, sums
from .occupancy import occupancy
from .saddle_point import Saddle, Scalar

# Each potential is the sum of two floats. The slacks that carry mass are of order 1 / beta, and
# one float would lose them to cancellation against the cost.
Potentials = Float[Array, "2 n+m"]

_GROWTH = 8.0  # of beta, from one stage to the next
_PATIENCE = 30  # steps without progress after which rounding is to blame
_WARM_PATIENCE = 10  # short steps in a row after which a warm start is given up
_DIRECT_SIZE = (
    513  # of the shorter side with its border, up to which factorising is always the faster
)


class Start(NamedTuple):
    potentials: Potentials
    beta: Scalar


class Annealed(NamedTuple):
    potentials: Potentials
    beta: Scalar
    status: Int[Array, ""]
    error: Scalar
    steps: Int[Array, ""]


class _Scales(NamedTuple):
    least: Scalar
    largest: Scalar
    spread: Scalar  # the energy above its least, for a plan that ignores the costs
    gap: Scalar  # what a row's second choice typically costs above the least
    penalty: Scalar  # the least that the masses can be charged, which is 0 if they are fixed


class _State(NamedTuple):
    potentials: Potentials
    slack: Matrix
    beta: Scalar
    forecast: Matrix  # the last step's linear prediction of `min(plan, 1 - plan)`
    goal: Scalar
    ready: Bool[Array, ""]  # for the next stage
    iterative: Bool[Array, ""]
    infeasible: Bool[Array, ""]
    best: Scalar  # the least error of this stage
    idle: Int[Array, ""]  # steps since it fell
    waited: Int[Array, ""]  # short steps in a row
    error: Scalar
    steps: Int[Array, ""]


def _two_sum(a: Array, b: Array) -> tuple[Array, Array]:
    """A rounded sum and exactly what the rounding lost."""
    total = a + b
    part = total - a
    return total, (a - (total - part)) + (b - part)


def _moved(potentials: Potentials, step: Vector) -> Potentials:
    high, lost = _two_sum(potentials[0], step)
    return jnp.stack(_two_sum(high, lost + potentials[1]))


def slack_of(problem: Saddle, potentials: Potentials) -> Matrix:
    high, low = potentials
    total, lost = _two_sum(high[: problem.rows, None], high[None, problem.rows :])
    return (problem.cost + total) + (lost + outer_sum(low, problem.rows))


def _by_side(problem: Saddle, values: Vector) -> tuple[Scalar, Scalar]:
    is_row = np.arange(len(values)) < problem.rows
    first, second = reduced([jnp.where(is_row, values, 0), jnp.where(is_row, 0, values)])
    return first, second


def _centred(problem: Saddle, potentials: Potentials) -> Potentials:
    """The same slacks, without an offset between the sides that would use up the precision."""
    shares = problem.compliance + jnp.maximum(problem.targets, 0)
    offset = _by_side(problem, shares * potentials[0])[1] / _by_side(problem, shares)[1]
    step = jnp.where(np.arange(len(shares)) < problem.rows, offset, -offset)
    return _moved(potentials, jnp.where((shares > 0) | (problem.targets < 0), step, 0))


def _scales(problem: Saddle) -> _Scales:
    costs = jnp.where(problem.allowed, problem.cost, jnp.inf)
    first = costs.min(1, keepdims=True)
    least = first.min()
    second = jnp.where(costs > first, costs, jnp.inf).min(1)
    gap = jnp.sort(second)[jnp.isfinite(second).sum() // 2] - least
    spread = jnp.where(problem.allowed, problem.cost - least, 0).sum() / problem.pairs
    penalty = jnp.add(
        *(jnp.where(x > 0, 0.5 / x, 0) for x in _by_side(problem, problem.compliance))
    )
    spread = jnp.where(spread + penalty > 0, spread + 2 * penalty, 1)
    largest = jnp.where(problem.allowed, problem.cost, -jnp.inf).max()
    return _Scales(least, largest, spread, jnp.where(jnp.isfinite(gap), gap, spread), penalty)


def _on_rows(problem: Saddle, value: Scalar) -> Vector:
    """A change of the potentials that adds `value` to the slack of every pair."""
    index = np.arange(len(problem.targets))
    variable = not problem.is_balanced
    corner = jnp.where(variable & (index == len(index) - 1), -value, 0)
    return jnp.where(index < problem.rows - 1, value, corner)


def _cold(problem: Saddle, scales: _Scales, limit: Scalar) -> Start:
    """A temperature at which the plan is nearly uniform, and potentials that make it so."""
    # Betas from a fixed ladder do not change under a small change of the problem.
    rung = jnp.floor(jnp.log(problem.pairs / scales.spread) / math.log(_GROWTH))
    beta = jnp.minimum(limit, _GROWTH**rung)
    zeros = jnp.zeros((2, len(problem.targets)), beta.dtype)
    level = _moved(zeros, _on_rows(problem, -scales.least))
    return Start(_moved(level, _on_rows(problem, problem.pairs / beta)), beta)


def _residual(problem: Saddle, flow: Matrix) -> tuple[Vector, Scalar]:
    """The gradient of the free energy, and the larger of its two sides' L1 norms."""
    residual = sums(flow) - problem.targets
    return residual, jnp.maximum(*_by_side(problem, jnp.abs(residual)))


def _warm(problem: Saddle, init: Start, cold: Start, limit: Scalar) -> Start:
    """Earlier potentials, at the largest beta at which they still make a rough plan."""
    slack = slack_of(problem, init.potentials)
    beta = jnp.minimum(init.beta, limit)
    fits = (_residual(problem, problem.flow(slack, beta))[1] < 0.95) & (beta >= cold.beta)
    least = jnp.where(problem.allowed, slack, jnp.inf).min()

    def shift(beta: Scalar) -> Scalar:
        return max(slack.shape) / beta - least

    def starved(beta: Scalar) -> Array:
        plan = problem.plan(slack + shift(beta), beta)
        residual = _residual(problem, plan - problem.border * slack)[0]
        return ~fits & (beta > cold.beta) & ~(jnp.maximum(-residual, 0).sum() < 1)

    beta = while_loop(starved, lambda beta: beta / _GROWTH, beta)
    shifted = _moved(init.potentials, _on_rows(problem, jnp.where(fits, 0, shift(beta))))
    return select(fits | (beta > cold.beta), Start(shifted, beta), cold)


def _direction(
    weights: Matrix, residual: Vector, iterative: Array, method: str
) -> tuple[Vector, Bool[Array, ""]]:
    """Newton's direction, and whether conjugate gradients are worth trying again."""

    def direct() -> Vector:
        return factorise(weights, float(jnp.finfo(weights.dtype).eps))(residual)

    size = min(weights.shape)
    if method == "direct" or (method == "auto" and size <= _DIRECT_SIZE):
        return direct(), iterative
    if method == "cg":
        return solve_iteratively(weights, residual, rtol=1e-4, max_steps=10 * size).value, iterative
    # The system stiffens as beta grows. Beyond this many products a factorisation costs less.
    budget = jnp.where(iterative, size // 24, 0)
    found = solve_iteratively(weights, residual, rtol=1e-3, max_steps=budget)
    solved = found.residual <= 1e-3
    value = cond(
        any_member(~solved), lambda: jnp.where(solved, found.value, direct()), lambda: found.value
    )
    return value, solved


def _step_length(
    problem: Saddle, slack: Matrix, beta: Scalar, flow: Matrix, change: Matrix, slope: Scalar
) -> Scalar:
    """A step that raises the free energy, and lets no mass grow more than about twentyfold."""
    room = 0.95 * jnp.abs(slack) + 2 / beta
    inward = jnp.where(slack > 0, -change, change)
    first = 1 / jnp.maximum(jnp.where(problem.allowed, inward / room, 0).max(), 1)

    def too_long(length: Scalar) -> Array:
        # Simpson's rule on the slope. A difference of free energies would drown in rounding.
        middle, end = (problem.flow(slack + (length * x) * change, beta) for x in (0.5, 1))
        loss = jnp.sum((4 * (flow - middle) + (flow - end)) * change) / 6
        return (loss > 0.95 * slope) & (length > 1e-3 * first)

    def halve(state: tuple[Scalar, Array]) -> tuple[Scalar, Array]:
        return state[0] / 2, too_long(state[0] / 2)

    return while_loop(lambda state: state[1], halve, (2 * first, jnp.array(True)))[0]


def anneal(
    problem: Saddle,
    beta: Scalar | None,
    init: Start | None,
    valid: Bool[Array, ""],
    options: Options,
    method: str,
) -> Annealed:
    """Solve at `beta`, or with `None` where the energy is within `tol` of its limit."""
    dtype = problem.cost.dtype
    scales, count = _scales(problem), problem.pairs
    accuracy = jnp.where(options.tol > 0, options.tol, default_tol(dtype))
    limit = jnp.asarray(jnp.inf, dtype) if beta is None else beta
    # Between equal sets the transport cost tends to zero, so its accuracy needs another scale.
    floor = jnp.where(
        scales.penalty > 0, jnp.minimum(scales.penalty, scales.gap), scales.gap * accuracy**0.5
    )

    def assess(state: _State) -> _State:
        flow = problem.flow(state.slack, state.beta)
        error = _residual(problem, flow)[1]
        if beta is None:
            plan = jnp.where(problem.allowed, flow, 0)
            excess = jnp.sum(plan * (problem.cost - scales.least)) / plan.sum()
            # The duality gap is at most count / beta.
            needed = count / jnp.maximum(excess, floor)
            remaining = needed / state.beta
            goal = 2 ** jnp.ceil(jnp.log2(needed / accuracy))
        else:
            goal, remaining = beta, 1 - state.beta / beta
        progress = error < 0.98 * state.best
        assessed = state._replace(
            goal=goal,
            ready=(state.ready & (error < 1)) | (error < 0.01),
            infeasible=_is_infeasible(problem, scales, state),
            best=jnp.where(progress, error, state.best),
            idle=jnp.where(progress, 0, state.idle + 1),
            error=jnp.maximum(error, remaining),
        )
        return together(assessed)

    def step(state: _State) -> _State:
        cool = state.ready & (state.beta < state.goal)
        beta = jnp.where(cool, jnp.minimum(_GROWTH * state.beta, state.goal), state.beta)
        (cool, beta), slack = together((cool, beta)), state.slack
        flow = problem.flow(slack, beta)
        residual, _ = _residual(problem, flow)
        # Primal-dual Newton: the curvature follows the forecast plan. After a rise of beta this
        # steps along the path of solutions, and at the solution it is the exact Hessian.
        tail = occupancy(beta * jnp.abs(slack))
        trust = jnp.where(problem.allowed, jnp.clip(state.forecast / tail, 0.01, 100), 1)
        weights = problem.weights(slack, beta) * trust
        direction, iterative = _direction(weights, residual, state.iterative, method)
        change = outer_sum(direction, problem.rows)
        length = _step_length(problem, slack, beta, flow, change, dot(residual, direction))
        potentials = _centred(problem, _moved(state.potentials, length * direction))
        forecast = tail - weights * jnp.where(slack > 0, change, -change)
        forecast = jnp.maximum(forecast, 0.1 * tail * trust)
        return assess(
            state._replace(
                potentials=potentials,
                slack=slack_of(problem, potentials),
                beta=beta,
                forecast=jnp.minimum(forecast, 0.5),
                ready=length > 0.5,
                waited=jnp.where(length > 0.5, 0, state.waited + 1),
                iterative=iterative,
                best=jnp.where(cool, jnp.inf, state.best),
                steps=state.steps + 1,
            )
        )

    def converged(state: _State) -> Array:
        return (state.error <= options.tol) & (state.beta >= state.goal)

    def stalled(state: _State) -> Array:
        return ((state.idle >= _PATIENCE) & (options.tol > 0)) | ~jnp.isfinite(state.error)

    def unfinished(state: _State) -> Array:
        done = converged(state) & (options.tol > 0)
        return valid & ~(done | stalled(state) | state.infeasible)

    def blank(start: Start, steps: Array) -> _State:
        slack = jnp.zeros_like(problem.cost)
        no, infinity = jnp.array(False), jnp.asarray(jnp.inf, dtype)
        return _State(
            potentials=start.potentials,
            slack=slack,
            beta=start.beta,
            forecast=slack,
            goal=limit,
            ready=no,
            iterative=~no,
            infeasible=no,
            best=infinity,
            idle=jnp.int32(0),
            waited=jnp.int32(0),
            error=infinity,
            steps=steps,
        )

    def begin(start: Start, steps: Array) -> _State:
        slack = slack_of(problem, start.potentials)
        forecast = occupancy(start.beta * jnp.abs(slack))
        return assess(blank(start, steps)._replace(slack=slack, forecast=forecast))

    cold = _cold(problem, scales, limit)
    if init is None:
        state = iterate(step, begin(cold, jnp.int32(0)), unfinished, options)
    else:
        # Far from the path of solutions, steps at a large beta are so short that it pays to
        # start again.
        def attempt(
            carry: tuple[Start, Array, Array, _State],
        ) -> tuple[Start, Array, Array, _State]:
            start, is_warm, _, last = carry

            def is_lost(state: _State) -> Array:
                is_slow = (state.waited >= _WARM_PATIENCE) | stalled(state)
                return is_warm & is_slow & (state.error > accuracy) & (state.steps > 0)

            state = iterate(
                step, begin(start, last.steps), lambda x: unfinished(x) & ~is_lost(x), options
            )
            return cold, jnp.array(False), is_lost(state), state

        start = _warm(problem, init, cold, limit)
        first = (start, start.beta != cold.beta, jnp.array(True), blank(start, jnp.int32(0)))
        state = while_loop(lambda carry: carry[2], attempt, first)[3]
    finish(options.progress, state.steps >= 0)
    status = first_status(
        (~valid, Status.INVALID_INPUT),
        (converged(state), Status.CONVERGED),
        (state.infeasible, Status.INFEASIBLE),
        (stalled(state), Status.INACCURATE),
        default=Status.MAX_STEPS,
    )
    return Annealed(state.potentials, state.beta, status, state.error, state.steps)


def _is_infeasible(problem: Saddle, scales: _Scales, state: _State) -> Bool[Array, ""]:
    """Whether the potentials prove that every plan would cost more than the dearest pair."""
    if not problem.is_balanced:
        return constant(False, bool)
    terms = problem.targets * state.potentials[0]
    gain, size = reduced([terms, jnp.abs(terms)])
    bound = jnp.where(problem.allowed, state.slack, jnp.inf).min().clip(max=0) - gain
    margin = 64 * jnp.finfo(terms.dtype).eps * size + scales.spread
    return bound > scales.largest + margin
