"""Random inputs to every model, each compared with an optimum from cvxpy.

A model is a function of a `Draw`. It returns the model's call, that call's arguments, and a judge.
The judge takes what the call read, and asserts that it is feasible and as cheap as the optimum.
Inputs are always feasible, and have ragged sizes, concentrated masses and epsilons down to 1e-3.
"""

import functools
import itertools
import warnings

import cvxpy as cp
import jax
import numpy as np
import scipy.special

import jaxmot as jm
from tests.oracle import NoOptimum, Tensor, minimise


class Draw:
    """The sizes depend on the structure alone, and the numbers on the case too."""

    def __init__(self, seed, case):
        turn = seed // len(MODELS)
        self.dtype, self.is_jitted = (np.float64, np.float32)[turn % 2], turn % 4 >= 2
        self.tol = 1e-6 if self.dtype == np.float64 else 1e-4
        self.sizes = np.random.default_rng(seed).permutation([2, 3, 4, 5, 7]).tolist()
        self.rng = np.random.default_rng([seed, case])
        self.epsilon = self.rounded(10 ** self.rng.uniform(-3, 0))

    def rounded(self, values):
        """Numbers that both dtypes hold exactly."""
        return np.asarray(values, np.float32).astype(float)

    def masses(self, size, total=1.0):
        """Even, concentrated or one-hot, with a total that is exact."""
        weights = self.rng.random(size) ** self.rng.choice([1, 1, 8, 200])
        return (
            total
            * self.rng.multinomial(2**16, (weights + 1e-300) / (weights + 1e-300).sum())
            / 2**16
        )

    def points(self, size):
        return self.rounded(self.rng.random(size))

    def weights(self, count):
        return (
            self.masses(count) / 2 + 0.5 / count
            if count in (2, 4)
            else self.rounded(self.rng.uniform(0.1, 1, count))
        )

    def assert_optimal(self, value, optimum, scale=1.0):
        """An error of `tol` in the masses moves the value by that times the potentials."""
        slack = 10 * self.tol * scale * (1 + 10 * self.epsilon)
        assert abs(value - optimum) <= slack, (value, optimum, slack)

    def assert_close(self, found, expected, scale=1.0):
        assert np.abs(found - expected).sum() <= 4 * self.tol * scale, (found, expected)


def squares(x, y):
    return (x[:, None] - y) ** 2


def entropy(plan):
    return (scipy.special.xlogy(plan, plan) - plan).sum()


def ot(a, b, cost, epsilon):
    """The plan and the value, on the states that have mass."""
    rows, columns = np.flatnonzero(a > 0), np.flatnonzero(b > 0)
    penalties = {0: jm.Fixed(a[rows]), 1: jm.Fixed(b[columns] * (a.sum() / b.sum()))}
    small, value = Tensor(
        jm.Problem({(0, 1): cost[np.ix_(rows, columns)]}, penalties, epsilon)
    ).optimise()
    plan = np.zeros(cost.shape)
    plan[np.ix_(rows, columns)] = small
    return plan, value


def judge_plan(draw, costs, penalties, scale=1.0, epsilon=None):
    """The judge of a whole plan and its objective, for a problem that is written out by hand."""
    tensor = Tensor(jm.Problem(costs, penalties, draw.epsilon if epsilon is None else epsilon))

    def judge(plan, objective):
        plan, optimum = plan.reshape(tensor.sizes), tensor.optimise()[1]
        value = tensor.entropic_value(plan)
        for key, penalty in tensor.penalties:
            marginal = tensor.marginal(plan, key)
            within = np.clip(marginal, *(np.asarray(x, float) for x in penalty.bounds()))
            draw.assert_close(marginal, within, max(plan.sum(), 1e-3))
            value += float(penalty.value(within).sum())
        draw.assert_optimal(value, optimum, scale)
        draw.assert_optimal(objective, optimum, scale)

    return judge, tensor.names


def star(draw, formulation):
    support = draw.points(draw.sizes[0]) if formulation != "debiased" else np.arange(8) / 8
    points = [
        draw.points(n) if formulation != "debiased" else support[:n] + 0.125 * k
        for k, n in enumerate(draw.sizes[1:3])
    ]
    measures, weights = [draw.masses(len(x)) for x in points], draw.weights(2)

    def call(support, points, measures, weights, epsilon):
        costs = [jm.PointCloud(support, x) for x in points]
        found = jm.barycenter(measures, costs, weights, epsilon=epsilon, formulation=formulation)
        whole = found.solution.marginal("barycenter", 0, 1)
        return found.status, whole, found.objective

    return (
        call,
        (support, points, measures, weights, draw.epsilon),
        [squares(support, x) for x in points],
    )


def multimarginal(draw):
    call, arguments, costs = star(draw, "multimarginal")
    scaled = {
        ("barycenter", j): w * c for j, (w, c) in enumerate(zip(arguments[3], costs, strict=True))
    }
    return (
        call,
        arguments,
        judge_plan(draw, scaled, dict(enumerate(map(jm.Fixed, arguments[2]))))[0],
    )


def pairwise(draw):
    call, arguments, costs = star(draw, "pairwise")
    (*_, measures, weights, epsilon) = arguments

    def judge(whole, objective):
        plans, centre = [cp.Variable(c.shape, nonneg=True) for c in costs], cp.Variable(len(whole))
        terms = [
            cp.sum(cp.multiply(c, p) - epsilon * (cp.entr(p) + p))
            for c, p in zip(costs, plans, strict=True)
        ]
        sums = [cp.sum(p, 1) == centre for p in plans]
        sums += [cp.sum(p, 0) == q for p, q in zip(plans, measures, strict=True)]
        optimum, value = minimise(weights @ cp.hstack(terms), sums), 0
        for plan, cost, q, w in zip(
            (whole.sum(2), whole.sum(1)), costs, measures, weights, strict=True
        ):
            draw.assert_close(plan.sum(0), q)
            value += w * ((plan * cost).sum() + epsilon * entropy(plan))
        draw.assert_optimal(value, optimum)
        draw.assert_optimal(objective, optimum)

    return call, arguments, judge


def debiased(draw):
    call, arguments, costs = star(draw, "debiased")
    support, _, measures, weights, epsilon = arguments
    own = squares(support, support)

    def judge(whole, objective):
        # The dual, in which the debiasing factor is eliminated through a root of its kernel.
        values, vectors = np.linalg.eigh(np.exp(-own / epsilon))
        root, y = vectors * np.sqrt(values.clip(0)), cp.Variable(len(own))
        pull, gain = 0, 0
        for cost, q, w in zip(costs, measures, weights, strict=True):
            v = cp.Variable((1, np.count_nonzero(q)))
            pull += w * cp.log_sum_exp(v - cost[:, q > 0] / epsilon, axis=1)
            gain += w * (v[0] @ q[q > 0])
        optimum = -epsilon * minimise(cp.sum_squares(y) / 2 - gain, [pull <= cp.log(root @ y)])
        p = whole.sum((1, 2))
        p = np.where(p > 1e-9, p, 0) / p.sum()
        value = sum(
            w * ot(p, q, c, epsilon)[1] for c, q, w in zip(costs, measures, weights, strict=True)
        )
        draw.assert_optimal(value - ot(p, p, own, epsilon)[1] / 2, optimum)
        draw.assert_optimal(objective, optimum)

    return call, arguments, judge


def tree(draw):
    edges = [(0, 1), (1, 2), (1, 3), (3, 4)]
    points = [draw.points(min(n, 4 + (k == 1))) for k, n in enumerate(draw.sizes)]
    measures, weights = {k: draw.masses(len(points[k])) for k in (0, 2, 4)}, draw.weights(4)

    def call(points, measures, weights, epsilon):
        costs = [jm.PointCloud(points[i], points[j]) for i, j in edges]
        found = jm.tree_barycenter(measures, edges, costs, weights, epsilon=epsilon)
        return found.status, found.marginal(*range(5)), found.objective

    costs = {
        (i, j): w * squares(points[i], points[j]) for (i, j), w in zip(edges, weights, strict=True)
    }
    judge, _ = judge_plan(draw, costs, {k: jm.Fixed(x) for k, x in measures.items()})
    return call, (points, measures, weights, draw.epsilon), judge


def free_support(draw):
    # Few distinct values make symmetric starts likely.
    clouds = [np.round(4 * draw.points(n)) / 4 for n in draw.sizes[:2]]
    measures, epsilon = [draw.masses(len(x)) for x in clouds], max(draw.epsilon, np.float32(0.01))

    def call(clouds, measures, epsilon):
        found = jm.free_support_barycenter(clouds, 3, masses=measures, epsilon=epsilon)
        return found.status, found.points[:, 0], found.objective

    def value(points):
        pairs = zip(clouds, measures, strict=True)
        return (
            sum(ot(np.ones(3) / 3, q, squares(points, x), float(epsilon))[1] for x, q in pairs) / 2
        )

    def judge(points, objective):
        least = value(points)
        draw.assert_optimal(objective, least)
        for step in (*(0.01 * (np.eye(3) - np.roll(np.eye(3), 1, 0))), 0.01, -0.01):
            assert value(points + step) >= least - draw.tol

    return call, (clouds, measures, np.asarray(epsilon, float)), judge


def divergence(draw):
    x, y = (draw.points(n) for n in draw.sizes[:2])
    a, b = draw.masses(len(x)), draw.masses(len(y))

    def call(x, y, a, b, epsilon):
        found = jm.divergence(a, b, jm.PointCloud(x, y), epsilon=epsilon)
        return found.status, found.value

    def judge(value):
        pairs = (((a, x), (b, y)), ((a, x), (a, x)), ((b, y), (b, y)))
        between, *within = (ot(p, q, squares(u, v), draw.epsilon)[1] for (p, u), (q, v) in pairs)
        draw.assert_optimal(value, between - sum(within) / 2)

    return call, (x, y, a, b, draw.epsilon), judge


def supervised(draw):
    n, m = draw.sizes[:2]
    a, b, gamma = draw.masses(n), draw.masses(m, draw.rng.choice([0.5, 1, 2])), draw.points(()) * 2
    cost = np.where(draw.rng.random((n, m)) < 0.3, np.inf, draw.points((n, m)))
    cost[a.argmax(), b.argmax()] = 0.25

    def call(a, b, cost, gamma, epsilon):
        found = jm.supervised(a, b, cost, epsilon=epsilon, gamma=gamma)
        return found.status, found.marginal(0, 1), found.objective

    penalties = {0: jm.Shortfall(a, gamma), 1: jm.Shortfall(b, gamma)}
    return (
        call,
        (a, b, cost, gamma, draw.epsilon),
        judge_plan(draw, {(0, 1): cost}, penalties, 4)[0],
    )


def game(draw):
    n = min(draw.sizes[0] + 1, 4)
    x, start = np.arange(n) / 4, np.stack([draw.masses(n, 0.5) for _ in range(2)])
    end, price = draw.masses(n), draw.points(n)
    room = draw.rounded(draw.masses(n) + draw.rng.choice([0.05, 0.5]))

    def call(start, end, room, price, epsilon):
        terms = {
            "running": jm.Box(upper=room),
            "terminal": jm.Quadratic(end, 3),
            "state_cost": price,
        }
        found = jm.mean_field_game(
            start, jm.Grid([x.astype(start.dtype)]), times=4, epsilon=epsilon, **terms
        )
        return found.status, found.solution.marginal(0, 1, 2, 3, "species"), found.objective

    costs = {(t, t + 1): squares(x, x) + price for t in range(3)}
    penalties = {("species", 0): jm.Fixed(start), **dict.fromkeys((1, 2), jm.Box(upper=room))}
    penalties[3] = [jm.Box(upper=room), jm.Quadratic(end, 3.0)]
    return call, (start, end, room, price, draw.epsilon), judge_plan(draw, costs, penalties, 8)[0]


def flow(draw):
    links, ends, horizon = [(0, 1), (1, 2), (0, 2), (1, 3), (2, 3)], [(0, 3), (0, 2)], 3
    amounts, cost = draw.masses(2) + 1 / 64, draw.points(5)
    capacity = draw.rounded(draw.rng.uniform(0.55, 1, 5) * [1, 0.1, 1, 1, 0.3])

    def call(amounts, cost, capacity, epsilon):
        terms = {"horizon": horizon, "epsilon": epsilon, "cost": cost, "capacity": capacity}
        found = jm.network_flow(links, *zip(*ends, strict=True), amounts, **terms)
        return found.status, found.flow, found.objective

    def judge(found, objective):
        routes = [
            (k, wait, path)
            for k, (origin, goal) in enumerate(ends)
            for length in range(1, horizon + 1)
            for path in itertools.product(range(5), repeat=length)
            if [origin, *(links[j][1] for j in path)] == [*(links[j][0] for j in path), goal]
            for wait in range(horizon - length + 1)
        ]
        uses, owners = np.zeros((horizon, 5, len(routes))), np.eye(2)[[k for k, *_ in routes]].T
        for r, (_, wait, path) in enumerate(routes):
            uses[wait + np.arange(len(path)), path, r] = 1
        x = cp.Variable(len(routes), nonneg=True)
        value = cost @ uses.sum(0) @ x - draw.epsilon * cp.sum(cp.entr(x) + x)
        optimum = minimise(value, [owners @ x == amounts, *(step @ x <= capacity for step in uses)])
        draw.assert_optimal(objective, optimum, 3)
        draw.assert_close(found, np.minimum(found, capacity), 3)
        assert np.abs(found - uses @ x.value).max() < 100 * draw.tol + 1e-3

    return call, (amounts, cost, capacity, draw.epsilon), judge


def filtering(draw):
    n, m = (min(size, 3 + k) for k, size in enumerate(draw.sizes[:2]))
    # Epsilon is 1, so a sharp model stands for a small one.
    sharp = min(60, 0.1 / draw.epsilon)
    first, move, emit = (
        scipy.special.softmax(sharp * draw.rng.random(x), -1) for x in (n, (n, n), (n, m))
    )
    first, move, emit = map(draw.rounded, (first, move, emit))
    counts = np.stack([draw.masses(m) for _ in range(3)])

    def call(first, move, emit, counts):
        found = jm.aggregate_filter(first, move, emit, counts)
        nodes = (0, 1, 2, "symbol 0", "symbol 1", "symbol 2")
        return found.status, found.solution.marginal(*nodes), found.objective

    costs = {0: -np.log(first), (0, 1): -np.log(move), (1, 2): -np.log(move)}
    costs |= {(t, f"symbol {t}"): -np.log(emit) for t in range(3)}
    penalties = {f"symbol {t}": jm.Fixed(x) for t, x in enumerate(counts)}
    return (
        call,
        (first, move, emit, counts),
        judge_plan(draw, costs, penalties, 10 + 3 * sharp, 1.0)[0],
    )


def variable_mass(draw):
    x, y = (draw.points(n) for n in draw.sizes[:2])
    a, b, tau = draw.masses(len(x)), draw.masses(len(y)), draw.epsilon
    a, b = (np.where(side > 0, side + 1 / 16, 0) for side in (a, b))

    def call(x, y, a, b, tau):
        found = jm.variable_mass(jm.PointCloud(x, y), a, b, tau=tau)
        return found.status, found.plan, found.energy

    def judge(found, energy):
        rows, columns = a > 0, b > 0
        plan, cost = (
            cp.Variable((rows.sum(), columns.sum()), nonneg=True),
            squares(x[rows], y[columns]),
        )
        sides = (cp.sum(plan, 1) / a[rows], cp.sum(plan, 0) / b[columns])
        value = cp.sum(cp.multiply(cost, plan)) + tau * sum(map(cp.sum_squares, sides))
        optimum = minimise(value, [cp.sum(plan) == 1])
        plan.value = found[np.ix_(rows, columns)]
        draw.assert_close(plan.value.sum(), 1)
        draw.assert_optimal(value.value, optimum, 1 + optimum)
        draw.assert_optimal(energy, optimum, 1 + optimum)

    return call, (x, y, a, b, tau), judge


MODELS = [
    multimarginal,
    pairwise,
    debiased,
    tree,
    free_support,
    divergence,
    supervised,
    game,
    flow,
    filtering,
    variable_mass,
]


def should_converge(seed, case):
    """Every case in float64, and in float32 those with an epsilon of 1e-2 of the costs or more."""
    draw = Draw(seed, case)
    return draw.dtype == np.float64 or draw.epsilon >= 1e-2


def describe(seed):
    return f"{MODELS[seed % len(MODELS)].__name__}, {Draw(seed, 0).dtype.__name__}"


@functools.lru_cache(maxsize=1)
def _call(seed):
    """The first case's call serves all, since it depends on the structure alone."""
    draw = Draw(seed, 0)
    call = MODELS[seed % len(MODELS)](draw)[0]
    return jax.jit(call) if draw.is_jitted else call


def check(seed, case):
    """Solve one case, assert that its status tells the truth, and return the status."""
    draw = Draw(seed, case)
    _, arguments, judge = MODELS[seed % len(MODELS)](draw)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", RuntimeWarning)
        status, *results = _call(seed)(
            *jax.tree.map(lambda x: np.asarray(x, draw.dtype), arguments)
        )
    status, results = jm.Status(int(status)), [np.asarray(x, float) for x in results]
    assert status not in (jm.Status.INVALID_INPUT, jm.Status.INFEASIBLE), status
    assert not any(np.isnan(x).any() for x in results)
    try:
        if status == jm.Status.CONVERGED:
            judge(*results)
    except NoOptimum:
        return "CONVERGED, but cvxpy did not"
    return status
