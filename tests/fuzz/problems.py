"""Random problems, checked against the optimality conditions on the full tensor."""

import warnings

import jax
import numpy as np
import scipy.optimize
import scipy.sparse
import scipy.special

import jaxmot as jm
from tests.oracle import Tensor, nodes_of
from tests.problems import growth

GRAPHS = [
    [(0, 1)],
    [(0, 1), (1, 2)],
    [(1, 0), (1, 2), (3, 1)],
    [(0, 1), (1, 2), (2, 0)],
    [(0, 1), (2, 3)],
    [(0, 1), (1, 2), (2, 3), (3, 4)],
    [(t, t + 1) for t in range(13)],  # long enough to run as a scan
]
COSTS = ["array", "points", "blocked", "grid", "sparse", "low rank", "large", "gauss", "nfft"]
PENALTIES = ["Fixed", "Box", "KL", "Quadratic", "Power", "L1", "Shortfall", "Congestion", "Convex"]
SOLVERS = [jm.Sinkhorn()] * 4 + [
    jm.Newton(),
    jm.Sinkhorn(acceleration=None),
    jm.Sinkhorn(schedule="greedy"),
]


# From this structure on, problems take the paths for large costs, or extended precision.
FIRST_LARGE = 81
LARGE = ["sketched", "fine grid", "extended"]


def is_extended(seed):
    return seed >= FIRST_LARGE and LARGE[seed % len(LARGE)] == "extended"


def structure(seed):
    if seed < FIRST_LARGE:
        return small_structure(seed)
    turn, kind = seed // len(LARGE), LARGE[seed % len(LARGE)]
    if kind == "extended":
        edges, sizes, cost, kinds, *_ = small_structure(
            len(COSTS) * turn + [0, 1, 2, 3, 4, 6][turn % 6]
        )
        return edges, sizes, cost, kinds, jm.Sinkhorn(), np.float32
    kinds = {0: "Fixed", 1: ["Fixed", "KL", "Box", "Fixed", "L1"][turn % 5]}
    sizes = [512, 520] if kind == "sketched" else [50 * 8] * 2
    return GRAPHS[0], sizes, kind, kinds, jm.Sinkhorn(), [np.float64, np.float32][turn % 2]


def small_structure(seed):
    rng = np.random.default_rng(seed)
    turn, index = divmod(seed, len(COSTS))
    cost, name = COSTS[index], PENALTIES[(index + turn) % len(PENALTIES)]
    edges = GRAPHS[rng.integers({"large": 2, "grid": len(GRAPHS) - 1}.get(cost, len(GRAPHS)))]
    sizes = rng.integers(1, 5 if len(edges) < 5 else 3, 1 + np.max(edges))
    sizes = {"grid": np.full_like(sizes, 4), "large": sizes + 45}.get(cost, sizes).tolist()
    kinds = {node: rng.choice([name, name, "Fixed", ""]) for node in range(len(sizes))}
    kinds[len(sizes) - 1] = name
    if rng.random() < 0.3:
        kinds[[(), edges[0][::-1]][rng.integers(2)]] = name
    solver = SOLVERS[rng.integers(len(SOLVERS))]
    if len(edges) == len(sizes) - 1 and rng.random() < 0.12:
        solver = jm.NormProduct()
    dtype = [np.float64, np.float32][rng.integers(2)]
    return edges, sizes, cost, {k: v for k, v in kinds.items() if v}, solver, dtype


def draw_cost(rng, kind, n, m, scale):
    x, y, holes = rng.random((n, 2)), rng.random((m, 2)), rng.choice([0, 0.15])
    values = scale * rng.random((n, m)) + scale * rng.choice([0, 0, 5, -1])
    values[rng.random((n, m)) < holes] = np.inf
    match kind:
        case "fine grid":
            return jm.Grid([np.sort(x[:50, 0]), y[:8, 0]], scale=scale)
        case "points" | "blocked" | "sketched":
            block = {"blocked": 2, "sketched": 64}.get(kind)
            return jm.PointCloud(x, y, scale=scale, cutoff=0.6 if holes else 9, block_size=block)
        case "grid":
            return jm.Grid(list(x.T[:, :2]), scale=scale)
        case "sparse":
            rows, cols = np.divmod(rng.permutation(n * m)[: max(1, n * m - 1)], m)
            return jm.Sparse(rows, cols, values[rows, cols], (n, m))
        case "low rank":
            return jm.LowRank(x * (x > holes), y)
        case "gauss":
            return jm.FastGauss(x[:, 0], y[:, 0], scale=scale, min_epsilon=1e-4 * scale, extent=1)
        case "nfft":
            return jm.NFFT(x[:, 0], y[:, 0], scale=scale, modes=128)
    return values


def draw_penalty(rng, kind, target, mass, scale):
    shape = np.shape(target)
    weight = scale * 10 ** rng.uniform(-2, 2) * (rng.random(shape) > 0.1)
    near = target * rng.uniform(0.5, 1.5, shape)
    match kind:
        case "Fixed":
            return jm.Fixed(target)
        case "Box":
            upper = np.where(rng.random(shape) < 0.2, np.inf, 1.6 * near)
            return jm.Box(near * rng.choice([0, 0.6]), upper)
        case "Quadratic":
            return jm.Quadratic(near, weight / mass)
        case "Power":
            p = rng.choice([1.3, 2, 3])
            return jm.Power(near, weight / mass ** (p - 1), p=p)
        case "Congestion":
            return jm.Congestion(np.where(rng.random(shape) < 0.1, np.inf, 2 * near), weight * mass)
        case "Convex":
            return jm.Convex(growth)
    return getattr(jm, kind)(near, weight)


def draw_problem(seed, case):
    """A problem, epsilon over the scale of its costs, and the plan that its targets come from."""
    edges, sizes, cost, kinds, _, dtype = structure(seed)
    rng = np.random.default_rng([seed, case])
    scale = 10 ** rng.uniform(-2, 2)
    epsilon = scale * 10 ** rng.uniform(*((-6, -2) if is_extended(seed) else (-4, 2)))
    mass = 1.0 if "Convex" in kinds.values() else 10 ** rng.choice([0, rng.uniform(-12, 12)])
    costs = {(i, j): draw_cost(rng, cost, sizes[i], sizes[j], scale) for i, j in edges}
    tensor = Tensor(jm.Problem(costs, {}, epsilon))
    # The targets are marginals of one plan, which mostly keeps off the forbidden states.
    plan = rng.random(tensor.sizes) * (np.isfinite(tensor.cost) | (rng.random() < 0.1))
    for node, size in enumerate(sizes):
        plan = plan * tensor.spread(rng.random(size) > rng.choice([0, 0.3]), node)
    plan *= mass / (plan.sum() or 1)
    penalties = {
        key: draw_penalty(rng, kind, tensor.marginal(plan, key), mass, scale)
        for key, kind in kinds.items()
    }
    problem = jm.Problem(costs, penalties, epsilon)
    return cast(problem, dtype), epsilon / scale, plan


def cast(tree, dtype):
    return jax.tree.map(lambda x: np.asarray(x, dtype) if x.dtype.kind == "f" else x, tree)


def parameters(penalty, shape):
    found = {k: v for k, v in vars(penalty).items() if not k.startswith("_")}
    return {k: np.broadcast_to(np.asarray(v, float), shape) for k, v in found.items()}


def bounds(penalty, shape):
    p, zero = parameters(penalty, shape), np.zeros(shape)
    match type(penalty).__name__:
        case "Fixed":
            return p["target"], p["target"]
        case "Box":
            return p["lower"], p["upper"]
        case "Shortfall":
            return zero, p["target"]
        case "Congestion":
            return zero, p["capacity"]
        case "KL":
            return zero, np.where((p["target"] == 0) & (p["weight"] > 0), 0, np.inf)
    return zero, zero + np.inf


def slope(penalty, x):
    """The penalty's derivative at the mass `exp(x)`."""
    p, m = parameters(penalty, x.shape), np.exp(x)
    match type(penalty).__name__:
        case "KL":
            rate = x - np.log(p["target"])
        case "Quadratic":
            rate = 2 * (m - p["target"])
        case "Power":
            rate = p["p"] * np.sign(m - p["target"]) * np.abs(m - p["target"]) ** (p["p"] - 1)
        case "L1":
            rate = np.sign(x - np.log(p["target"]))
        case "Shortfall":
            rate = -1
        case "Congestion":
            rate = 1 / p["capacity"] / np.maximum(1 - np.exp(x - np.log(p["capacity"])), 0) ** 2
        case "Convex":
            return 3 * np.exp(3 * m)
        case _:
            return 0
    return np.where(p["weight"] > 0, p["weight"] * rate, 0)


def asked(penalty, cavity, epsilon):
    """The log-marginal that the penalty's update asks for, by bisection."""
    low, high = np.full(cavity.shape, -40.0), np.full(cavity.shape, 40.0)
    for _ in range(62):
        x = np.sinh(middle := (low + high) / 2)
        above = ~(x - cavity + slope(penalty, x) / epsilon <= 0)
        low, high = np.where(above, low, middle), np.where(above, middle, high)
    lower, upper = bounds(penalty, cavity.shape)
    return np.clip(np.where(cavity == -np.inf, -np.inf, np.sinh(low)), np.log(lower), np.log(upper))


def true_error(tensor, potentials):
    """The error of the plan that the potentials give, and that plan's logarithm."""

    def log_plan(without=None):
        terms = [tensor.spread(f, key) for key, f in potentials.items() if key != without]
        return (sum(terms) - tensor.cost) / tensor.epsilon

    def log_marginal(logs, key):
        axes = [tensor.names.index(node) for node in nodes_of(key)]
        logs = np.moveaxis(logs, axes, range(len(axes))).reshape(*tensor.shape(key), -1)
        return scipy.special.logsumexp(logs, -1)

    logs = log_plan()
    total, errors = np.nan_to_num(log_marginal(logs, ()), neginf=0), [0.0]
    for key, penalty in tensor.penalties:
        want = asked(penalty, np.asarray(log_marginal(log_plan(key), key)), tensor.epsilon)
        errors.append(np.abs(np.exp(log_marginal(logs, key) - total) - np.exp(want - total)).sum())
    return np.max(errors), logs


def violation(tensor):
    """The least relative violation of the bounds by any plan, from a linear programme."""
    allowed, rows, limits = np.isfinite(tensor.cost).ravel(), [], []
    for key, penalty in tensor.penalties:
        shape = tensor.shape(key)
        index = tensor.spread(np.arange(np.prod(shape)), key)
        index = np.broadcast_to(index, tensor.sizes).ravel()[allowed]
        entries = np.ones(len(index)), (index.astype(int), np.arange(len(index)))
        sums = scipy.sparse.csr_array(entries, (int(np.prod(shape)), len(index)))
        lower, upper = (x.ravel() for x in bounds(penalty, shape))
        rows += [-sums, sums[np.flatnonzero(upper < np.inf)]]
        limits += [-lower, upper[upper < np.inf]]
    limits = np.concatenate(limits)
    matrix = scipy.sparse.hstack([scipy.sparse.vstack(rows), -np.ones((len(limits), 1))])
    costs = np.r_[np.zeros(allowed.sum()), 1]
    return scipy.optimize.linprog(costs, matrix, limits / (-limits.min() or 1)).fun


@jax.jit(static_argnums=2)
def _solve(problem, solver, precision):
    solution = jm.solve(problem, solver, max_steps=2000, precision=precision)
    results = solution.potentials, solution.marginal(0), solution.objective
    return solution.status, solution.error, *results, solution._state


def in_float64(potentials, state, epsilon):
    """The potentials from the two parts that extended precision stores."""
    scalings = state.astype(float).reshape(2, -1)
    scalings = np.where(scalings[0] == -np.inf, -np.inf, scalings.sum(0))
    parts = np.split(epsilon * scalings, np.cumsum([f.size for f in potentials.values()]))
    return {key: x.reshape(f.shape) for (key, f), x in zip(potentials.items(), parts, strict=False)}


def check(seed, case):
    """Solve one case, assert that its status tells the truth, and return the status."""
    *_, solver, dtype = structure(seed)
    problem, *_ = draw_problem(seed, case)
    found = _solve(problem, solver, "extended" if is_extended(seed) else None)
    status, error, potentials, marginal, objective, state = jax.device_get(found)
    status, tensor = jm.Status(int(status)), Tensor(problem)
    assert status != jm.Status.INVALID_INPUT
    if status == jm.Status.INFEASIBLE:
        assert violation(tensor) > 1e-9
        return status
    assert not any(np.isnan(x).any() for x in (error, marginal, *potentials.values()))
    if status == jm.Status.CONVERGED:
        tol, info = 1e-6 if dtype == np.float64 else 1e-4, np.finfo(dtype)
        precision = info.eps
        if is_extended(seed):
            potentials, precision = in_float64(potentials, state, tensor.epsilon), info.eps / 2**9
        with warnings.catch_warnings(), np.errstate(all="ignore"):
            warnings.simplefilter("ignore")
            error, logs = true_error(tensor, potentials)
            expected, share = tensor.marginal(np.exp(logs), 0), scipy.special.softmax(logs)
            # The reference starts from potentials that are themselves rounded.
            sizes = sum(tensor.spread(np.abs(f), key) for key, f in potentials.items())
            rounding = 2 * precision * np.sum(share * sizes, where=share > 0) / tensor.epsilon
        assert error <= tol + rounding, error
        slack = (tol + rounding) * expected.sum() + 100 * info.tiny
        assert np.abs(marginal - expected).sum() <= slack
        if type(first := problem.penalties.get(0)) is jm.Fixed:
            assert np.abs(marginal - first.target).sum() <= 2 * tol * first.target.sum()
        assert np.isfinite(objective)
    return status


def is_feasible(tensor, plan):
    """Whether this plan keeps off the forbidden states, and within the bounds but for rounding."""
    for key, penalty in tensor.penalties:
        (lower, upper), marginal = bounds(penalty, tensor.shape(key)), tensor.marginal(plan, key)
        if ((marginal < lower * (1 - 1e-6)) | (marginal > upper * (1 + 1e-6))).any():
            return False
    return plan.any() and not plan[np.isinf(tensor.cost)].any()


def has_room(tensor):
    """Whether independent nodes are feasible: nothing is forbidden, and one total suits all."""
    if np.isinf(tensor.cost).any() or any(isinstance(key, tuple) for key, _ in tensor.penalties):
        return False
    ends = [bounds(penalty, tensor.shape(key)) for key, penalty in tensor.penalties]
    return max(lower.sum() for lower, _ in ends) <= min(upper.sum() for _, upper in ends) > 0


def should_converge(seed, case):
    """A problem known to be feasible, with an epsilon that is not small beside all its costs.

    The weights reach 100 times the costs, and float32 holds potentials of 1,500 times epsilon.
    Without acceleration, the steps that a solve needs grow with that ratio too.
    """
    edges, *_, solver, dtype = structure(seed)
    problem, share, plan = draw_problem(seed, case)
    least = 1e-3 if is_extended(seed) else 1e-2 if dtype == np.float64 else 0.1
    is_accelerated = solver in (jm.Sinkhorn(), jm.Newton())
    if share / len(edges) < (least if is_accelerated else 1):
        return False
    return is_feasible(tensor := Tensor(problem), plan) or has_room(tensor)


def describe(seed):
    *_, cost, _, _, dtype = structure(seed)
    return f"{cost}, {'extended' if is_extended(seed) else dtype.__name__}"
