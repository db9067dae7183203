"""Random trees, cycles and ladders of point clouds at a sharp epsilon, with mixed penalties.

Every case has a plan that meets its bounds, so every case should converge. The optimality
conditions are checked with messages of NumPy's own, in float64.
"""

import warnings

import jax
import numpy as np
import scipy.special

import jaxmot as jm
from tests.fuzz.problems import asked, in_float64

FAMILIES = ["tree", "chain", "star", "cycle", "tree", "chain", "ladder", "tree"]
KINDS = ["Fixed", "Fixed", "KL", "Box", "L1", "Shortfall", "Quadratic", ""]
# The entries of all tables that a sweep visits. It keeps a case to seconds.
WORK = {"tree": 3e5, "cycle": 1.5e5}


def structure(seed):
    """Few nodes may have up to 200 states, and many at least 10."""
    rng, family = np.random.default_rng(seed), FAMILIES[seed % len(FAMILIES)]
    is_loopy = family in ("cycle", "ladder")
    count = int(5 * (4 if is_loopy else 12) ** rng.random())
    count += count % 2 * (family == "ladder")
    most = (WORK["cycle"] / count) ** (1 / 3) if is_loopy else (WORK["tree"] / count) ** 0.5
    size = int(rng.uniform(10, min(most, 200)))
    edges = {
        "tree": [(int(rng.integers(t)), t) for t in range(1, count)],
        "chain": [(t, t + 1) for t in range(count - 1)],
        "star": [(0, t) for t in range(1, count)],
        "cycle": [(t, (t + 1) % count) for t in range(count)],
        "ladder": [(t, t + 2) for t in range(count - 2)] + [(t, t + 1) for t in range(0, count, 2)],
    }[family]
    kinds = rng.choice([*rng.choice(KINDS, 2), "Fixed"], count).tolist()
    kinds[-1] = "Fixed"
    return family, edges, size, kinds, seed % 3 == 2


def describe(seed):
    family, *_, is_extended = structure(seed)
    return f"{family}, {'extended' if is_extended else 'float64'}"


def draw_problem(seed, case):
    _, edges, size, kinds, is_extended = structure(seed)
    rng = np.random.default_rng([seed, case])
    shape = len(kinds), size, rng.integers(1, 6)
    points = rng.random(shape) if rng.random() < 0.5 else rng.normal(size=shape)
    power = rng.choice([1, 2, 2])
    costs = {
        (i, j): np.linalg.norm(points[i][:, None] - points[j], axis=2) ** power for i, j in edges
    }
    scale = np.mean(list(costs.values()))

    def penalty(kind):
        mass = rng.uniform(rng.choice([0, 0.2, 1]), 1, size)
        mass, weight = mass / mass.sum(), scale * 10 ** rng.uniform(-1, 1.5)
        match kind:
            case "Fixed":
                return jm.Fixed(mass)
            case "Box":
                return jm.Box(rng.choice([0, 0.5]) * mass, rng.uniform(1.2, 3) * mass)
            case "Shortfall":
                return jm.Shortfall(1.5 * mass, weight)
            case "Quadratic":
                return jm.Quadratic(mass, weight * size)
        return getattr(jm, kind)(mass, weight)

    penalties = {node: penalty(kind) for node, kind in enumerate(kinds) if kind}
    problem = jm.Problem(costs, penalties, scale * 10 ** rng.uniform(-3 if is_extended else -4, -2))
    return jax.tree.map(lambda x: np.asarray(x, np.float32 if is_extended else float), problem)


def log_marginal(factors, keep):
    """Sums out the other nodes, those with the fewest neighbours first."""
    factors = list(factors)
    while nodes := {node for scope, _ in factors for node in scope} - {keep}:
        near = {node: set() for node in nodes | {keep}}
        for scope, _ in factors:
            for node in scope:
                near[node].update(scope)
        node = min(nodes, key=lambda x: len(near[x]))
        clique, table = sorted(near[node]), 0
        for scope, logs in (x for x in factors if node in x[0]):
            shape = [len(logs) if x in scope else 1 for x in clique]
            table = table + logs.transpose(np.argsort(scope)).reshape(shape)
        factors = [x for x in factors if node not in x[0]]
        rest = tuple(x for x in clique if x != node)
        factors.append((rest, scipy.special.logsumexp(table, clique.index(node))))
    return sum(logs for _, logs in factors)


def true_error(problem, potentials, nodes):
    epsilon = float(problem.epsilon)
    factors = [(key, -np.asarray(x, float) / epsilon) for key, x in problem.costs.items()]
    factors += [((key,), np.asarray(f) / epsilon) for key, f in potentials.items()]
    errors = []
    for node in nodes:
        have = log_marginal(factors, node)
        with warnings.catch_warnings(), np.errstate(all="ignore"):
            warnings.simplefilter("ignore")
            want = asked(problem.penalties[node], have - potentials[node] / epsilon, epsilon)
        errors.append(np.abs(np.exp(have) - np.exp(want)).sum() / np.exp(have).sum())
    return max(errors)


@jax.jit(static_argnums=1)
def _solve(problem, precision):
    solution = jm.solve(problem, precision=precision)
    return solution.status, solution.steps, solution.potentials, solution._state


def solved(seed, case):
    """The status and the steps of one case, whose convergence is checked."""
    problem, is_extended = draw_problem(seed, case), structure(seed)[-1]
    found = _solve(problem, "extended" if is_extended else None)
    status, steps, potentials, state = jax.device_get(found)
    assert status not in (jm.Status.INVALID_INPUT, jm.Status.INFEASIBLE)
    if status == jm.Status.CONVERGED:
        if is_extended:
            potentials = in_float64(potentials, state, float(problem.epsilon))
        nodes = np.random.default_rng(case).permutation(list(potentials))[:6].tolist()
        error = true_error(problem, potentials, nodes)
        assert error <= (1.1e-4 if is_extended else 1.01e-6), error
    return jm.Status(int(status)), int(steps)


def check(seed, case):
    return solved(seed, case)[0]


def should_converge(seed, case):
    return True
