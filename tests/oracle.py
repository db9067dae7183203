"""Independent answers on the full tensor: NumPy for plans and scaling, cvxpy for optima."""

import contextlib
import warnings

import cvxpy as cp
import jax
import numpy as np
import scipy.sparse
from numpy.testing import assert_allclose

import jaxmot as jm


def nodes_of(key):
    return key if isinstance(key, tuple) else (key,)


def listed(value):
    return value if isinstance(value, list) else [value]


class Tensor:
    """A problem written out with one flat axis per node."""

    def __init__(self, problem):
        self.problem = problem
        self.names = list(problem.shapes)
        self.sizes = [int(np.prod(shape)) for shape in problem.shapes.values()]
        self.epsilon = float(problem.epsilon)
        self.cost = np.zeros(self.sizes)
        for key, costs in problem.costs.items():
            for cost in listed(costs):
                self.cost = self.cost + self.spread(matrix(cost, self.epsilon), key)
        self.penalties = [(k, p) for k, found in problem.penalties.items() for p in listed(found)]

    def shape(self, key):
        return tuple(side for node in nodes_of(key) for side in self.problem.shapes[node])

    def spread(self, table, key):
        axes = [self.names.index(node) for node in nodes_of(key)]
        table = np.asarray(table, float).reshape([self.sizes[axis] for axis in axes])
        table = table.transpose(np.argsort(axes))
        return table.reshape([n if axis in axes else 1 for axis, n in enumerate(self.sizes)])

    def marginal(self, plan, key):
        axes = [self.names.index(node) for node in nodes_of(key)]
        return np.einsum(plan, range(plan.ndim), axes).reshape(self.shape(key))

    def plan(self, potentials):
        total = sum(self.spread(f, key) for key, f in potentials.items())
        return np.exp((total - self.cost) / self.epsilon)

    def transport_cost(self, plan):
        return (np.where(plan > 0, self.cost, 0) * plan).sum()

    def entropic_value(self, plan):
        entropy = (plan * (np.log(np.where(plan > 0, plan, 1)) - 1)).sum()
        return self.transport_cost(plan) + self.epsilon * entropy

    def scale(self, sweeps=20_000):
        """The optimal plan for fixed marginals, by iterative proportional fitting."""
        plan = np.exp((self.cost.min() - self.cost) / self.epsilon)
        for _ in range(sweeps):
            error = 0.0
            for key, penalty in self.penalties:
                have = self.marginal(plan, key)
                want = np.broadcast_to(np.asarray(penalty.target, float), have.shape)
                error = max(error, np.abs(have - want).sum() / want.sum())
                plan = plan * self.spread(want / np.where(have > 0, have, 1), key)
            if error < 1e-13:
                return plan
        raise AssertionError("the reference did not converge")

    def optimise(self, custom=None):
        """The optimal plan and value for any penalties. `custom(m)` states a user's penalty."""
        allowed = np.flatnonzero(np.isfinite(self.cost))
        x = cp.Variable(len(allowed), nonneg=True)
        value = self.cost.ravel()[allowed] @ x - self.epsilon * cp.sum(cp.entr(x) + x)
        constraints = []
        for key, penalty in self.penalties:
            shape = self.shape(key)
            size = int(np.prod(shape))
            rows = np.broadcast_to(self.spread(np.arange(size), key), self.sizes).ravel()[allowed]
            entries = (np.ones(len(allowed)), (rows.astype(int), np.arange(len(allowed))))
            m = scipy.sparse.csr_array(entries, (size, len(allowed))) @ x
            term, more = penalise(penalty, m, shape, custom)
            value, constraints = value + term, constraints + more
        optimum = minimise(value, constraints)
        plan = np.zeros(self.cost.size)
        plan[allowed] = x.value
        return plan.reshape(self.sizes), optimum


class NoOptimum(Exception):
    """cvxpy found none."""


def minimise(value, constraints):
    programme = cp.Problem(cp.Minimize(value), constraints)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # Clarabel often stops just short of these tolerances.
        for tol in (1e-11, 1e-8):
            with contextlib.suppress(cp.SolverError):
                programme.solve(solver=cp.CLARABEL, tol_gap_abs=tol, tol_gap_rel=tol, tol_feas=tol)
                if programme.status.startswith("optimal"):
                    return programme.value
    raise NoOptimum(programme.status)


@jax.jit
def _entries(cost, epsilon):
    return cost.matrix(epsilon)


def matrix(cost, epsilon):
    """The entries of a cost, from its parameters."""
    if isinstance(cost, jm.Grid):
        x = np.stack(np.meshgrid(*map(np.asarray, cost.axes), indexing="ij"), -1)
        x = x.reshape(-1, len(cost.axes)).astype(float)
        return float(cost.scale) * ((x[:, None] - x[None]) ** 2).sum(2)
    if isinstance(cost, jm.AbstractCost):
        wide = jax.tree.map(
            lambda x: np.asarray(x, float) if np.asarray(x).dtype.kind == "f" else x, cost
        )
        return np.asarray(_entries(wide, epsilon))
    return np.asarray(cost, float)


def moment_rows(penalty, shape):
    """The sums of `Moments` as a matrix on the flat marginal, with their bounds and weights."""
    features = np.stack([np.broadcast_to(x, shape) for x in np.asarray(penalty.features, float)])
    start, stop = penalty._axes
    states = shape[start:stop]
    index = np.arange(np.prod(states, dtype=int)).reshape(*states, *[1] * (len(shape) - stop))
    chosen = np.broadcast_to(index, shape).ravel() == np.arange(index.size)[:, None]
    matrix = (features.reshape(len(features), 1, -1) * chosen).reshape(-1, chosen.shape[1])

    def each(x):
        x = np.asarray(x, float)
        x = x.reshape(-1, *[1] * len(states)) if x.shape == features.shape[:1] else x
        return np.broadcast_to(x, (len(features), *states)).ravel()

    ends = (penalty.lower, penalty.upper) if penalty.target is None else [penalty.target] * 2
    return matrix, *map(each, (*ends, penalty.weight))


def penalise(penalty, m, shape, custom=None):
    """A penalty's value and constraints for the flat cvxpy expression `m`."""

    def get(name):
        return np.broadcast_to(np.asarray(getattr(penalty, name), float), shape).ravel()

    match type(penalty).__name__:
        case "Moments":
            matrix, lower, upper, weight = moment_rows(penalty, shape)
            sums, hard, soft = matrix @ m, weight == np.inf, np.where(weight < np.inf, weight, 0)
            lower, upper = np.maximum(lower, -1e3), np.minimum(upper, 1e3)
            slack = cp.Variable(len(lower))
            limits = [sums + slack >= lower, sums + slack <= upper, cp.multiply(hard, slack) == 0]
            return soft @ cp.square(slack), limits
        case "Fixed":
            return 0, [m == get("target")]
        case "Box":
            return 0, [m >= get("lower"), m <= np.minimum(get("upper"), 1e3)]
        case "KL":
            return get("weight") @ cp.kl_div(m, get("target")), []
        case "Quadratic":
            return get("weight") @ cp.square(m - get("target")), []
        case "Power":
            return get("weight") @ cp.power(cp.abs(m - get("target")), float(penalty.p)), []
        case "L1":
            return get("weight") @ cp.abs(m - get("target")), []
        case "Shortfall":
            return get("weight") @ (get("target") - m), [m <= get("target")]
        case "Congestion":
            capacity = get("capacity")
            return get("weight") @ (cp.multiply(capacity, cp.inv_pos(capacity - m)) - 1), []
    return custom(m), []


def masses(rng, *shape):
    values = rng.uniform(0.2, 1, shape)
    return values / values.sum()


def assert_optimal(problem, custom=None, **options):
    tensor, solution = Tensor(problem), jm.solve(problem, tol=1e-10, **options)
    plan, value = tensor.optimise(custom)
    assert solution.converged
    assert_allclose(tensor.plan(solution.potentials), plan, atol=2e-6)
    assert_allclose(solution.objective, value, atol=1e-7)
    return solution
