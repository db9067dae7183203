"""Random problems with `Moments` and convex `Functional`s, against cvxpy on the full tensor."""

import cvxpy as cp
import jax
import numpy as np

import jaxmot as jm
from tests.fuzz.problems import GRAPHS
from tests.oracle import NoOptimum, Tensor, moment_rows

KINDS = ["equal", "bounded", "soft", "functional"]


def structure(seed):
    rng = np.random.default_rng(seed)
    edges = GRAPHS[rng.integers(4)]
    sizes = rng.integers(2, 5, 1 + np.max(edges)).tolist()
    scope = [1, edges[0], edges[0][::-1]][rng.integers(3)]
    given = scope[rng.integers(2)] if isinstance(scope, tuple) and rng.random() < 0.5 else None
    others = {0: rng.choice(["Fixed", "Fixed", "KL"]), 1: rng.choice(["Fixed", "KL", "Box", ""])}
    dtype = [np.float64, np.float32][seed // len(KINDS) % 2]
    return edges, sizes, scope, given, others, KINDS[seed % len(KINDS)], dtype


def squares(rows, centre, m):
    return ((rows @ m.ravel() - centre) ** 2).sum()


def draw_problem(seed, case):
    """The problem, its smooth penalty for cvxpy, the same problem with well-scaled features, and
    whether the targets are those of one plan.
    """
    edges, sizes, scope, given, others, kind, dtype = structure(seed)
    rng = np.random.default_rng([seed, case])
    costs = {(i, j): rng.random((sizes[i], sizes[j])) for i, j in edges}
    epsilon = 10 ** rng.uniform(-3, 0)
    tensor = Tensor(jm.Problem(costs, {}, epsilon))
    plan = rng.random(tensor.sizes) ** rng.choice([1, 6])
    plan *= tensor.spread(np.arange(sizes[0]) >= rng.choice([0, 0, 1]), 0)
    plan /= plan.sum()
    makers = {
        "Fixed": jm.Fixed,
        "KL": lambda t: jm.KL(t + 0.01),
        "Box": lambda t: jm.Box(upper=1.3 * t),
    }
    penalties = {k: [makers[x](tensor.marginal(plan, k))] for k, x in others.items() if x}

    mass = tensor.marginal(plan, scope)
    features = rng.normal(size=(2, *mass.shape)) + rng.choice([0, 0, 10])
    features[1] = features[1] if rng.random() < 0.7 else -2 * features[0]
    sums = (features * mass).sum(
        tuple(1 + k for k in range(mass.ndim) if given is None or scope[k] != given)
    )
    shift = rng.choice([0, 0, 0, 0.5])
    sums = sums + shift * rng.normal(size=sums.shape)
    weight, slack = 10 ** rng.uniform(-1, 3), rng.choice([0, 0.05, np.inf], (2, *sums.shape))
    rows, centre = (
        np.sqrt(weight) * features.reshape(2, -1),
        np.sqrt(weight) * sums.reshape(2, -1).sum(1),
    )

    def posed(scale):
        on_features, on_sums = (scale.reshape(2, *[1] * (x.ndim - 1)) for x in (features, sums))
        ends = {"target": on_sums * sums}
        if kind == "bounded":
            ends = {"lower": on_sums * (sums - slack[0]), "upper": on_sums * (sums + slack[1])}
        stiffness = weight / scale**2 if kind == "soft" else np.inf
        penalty = jm.Moments(on_features * features, **ends, weight=stiffness, given=given)
        if kind == "functional":
            penalty = jm.Functional(jax.tree_util.Partial(squares, rows, centre))
        return jm.Problem(costs, penalties | {scope: [*penalties.get(scope, []), penalty]}, epsilon)

    problem = jax.tree.map(lambda x: np.asarray(x, dtype), posed(10 ** rng.uniform(-4, 4, 2)))
    return problem, lambda m: cp.sum_squares(rows @ m - centre), posed(np.ones(2)), not shift


@jax.jit
def _solve(problem):
    solution = jm.solve(problem, max_steps=2000)
    return solution.status, solution.marginal(*sorted(problem.shapes)), solution.objective


def check(seed, case):
    """Solve one case, assert that its status tells the truth, and return the status."""
    problem, custom, plain, _ = draw_problem(seed, case)
    status, plan, objective = jax.device_get(_solve(problem))
    status, tensor = jm.Status(int(status)), Tensor(plain)
    assert status != jm.Status.INVALID_INPUT
    assert status == jm.Status.INFEASIBLE or not np.isnan(plan).any()
    if status not in (jm.Status.CONVERGED, jm.Status.INFEASIBLE):
        return status
    tol, plan = (
        1e-6 if plan.dtype == np.float64 else 1e-4,
        plan.astype(float).transpose(tensor.names),
    )
    for key, penalty in tensor.penalties if status == jm.Status.CONVERGED else ():
        if isinstance(penalty, jm.Moments):
            matrix, lower, upper, weight = moment_rows(penalty, tensor.shape(key))
            sums = matrix @ tensor.marginal(plan, key).ravel()
            missed = np.abs(sums - np.clip(sums, lower, upper))[weight == np.inf]
            assert (missed <= 3 * tol * np.abs(matrix).max() * plan.sum() + 1e-30).all(), missed
    try:
        expected, optimum = tensor.optimise(custom)
    except NoOptimum:
        return status if status == jm.Status.INFEASIBLE else "CONVERGED, but cvxpy did not"
    assert status == jm.Status.CONVERGED
    assert np.abs(plan - expected).sum() <= max(100 * tol, 1e-3) * (1 + expected.sum()), np.abs(
        plan - expected
    ).sum()
    assert abs(objective - optimum) <= 100 * tol * (1 + abs(optimum)), (objective, optimum)
    return status


def should_converge(seed, case):
    """Targets that one plan meets, with an epsilon of 1e-2 of the costs, or 0.1 in float32."""
    problem, *_, is_met = draw_problem(seed, case)
    return is_met and problem.epsilon >= (1e-2 if problem.epsilon.dtype == np.float64 else 0.1)


def describe(seed):
    *_, kind, dtype = structure(seed)
    return f"{kind}, {dtype.__name__}"
