"""One random problem by every route, with equal results.

The first route is checked against the optimality conditions on the full tensor, and the others
against the first. Problems are feasible, and have mixed penalties and 10 to 400 states in a node.
"""

import pickle
import warnings

import jax
import numpy as np
from scipy.spatial.distance import cdist

import jaxmot as jm
from tests.fuzz.problems import GRAPHS, PENALTIES, cast, draw_penalty, true_error
from tests.oracle import Tensor

# A node under `Convex` is never padded.
KINDS = [kind for kind in PENALTIES if kind != "Convex"]
TOL, TOL_32 = 1e-9, 1e-5


class Rigid(jm.AbstractCost):
    """A matrix in a class of the user's, whose nodes are never padded."""

    values: jax.Array

    @property
    def shapes(self):
        return tuple((size,) for size in self.values.shape)

    def matrix(self, epsilon):
        return self.values


def structure(seed):
    rng, edges = np.random.default_rng(seed), GRAPHS[seed % 4]
    count = 1 + np.max(edges)
    sizes = rng.integers(10, {2: 400, 3: 130, 4: 40}[count], count).tolist()
    kinds = [rng.choice(["Fixed", "Fixed", "KL"]), *rng.choice([*KINDS, ""], count - 2)]
    kinds.append(KINDS[(seed + seed // len(KINDS)) % len(KINDS)])
    return edges, sizes, {node: kind for node, kind in enumerate(kinds) if kind}


def draw_parts(seed, case):
    """Points, penalties and epsilon, in numbers that both dtypes hold exactly."""
    _, sizes, kinds = structure(seed)
    rng = np.random.default_rng([seed, case])
    points, penalties = [rng.random((size, 2)) for size in sizes], {}
    for node, kind in kinds.items():
        weights = rng.random(sizes[node]) * (rng.random(sizes[node]) > rng.choice([0, 0.2]))
        target = rng.multinomial(2**16, weights / weights.sum()) / 2**16
        penalties[node] = with_room(draw_penalty(rng, kind, target, 1.0, 1.0), target)
    parts = points, penalties, np.asarray(10 ** rng.uniform(-2.3, 0))
    return cast(cast(parts, np.float32), np.float64)


def with_room(penalty, target):
    """An upper bound that the target meets, which keeps the problem feasible."""
    if type(penalty) is jm.Box:
        return jm.Box(penalty.lower, np.maximum(penalty.upper, 1.05 * target))
    if type(penalty) is jm.Shortfall:
        return jm.Shortfall(np.maximum(penalty.target, 1.05 * target), penalty.weight)
    return penalty


def read(solution):
    """The marginals of the nodes and of the edges, and two values."""
    scopes = [*((node,) for node in solution.problem.shapes), *solution.problem.costs]
    found = {str(scope): solution.marginal(*scope) for scope in scopes}
    found |= {"objective": solution.objective, "cost": solution.transport_cost}
    return solution.status, found


@jax.jit
def _jitted(problem):
    return read(jm.solve(problem, tol=TOL))


def through_pickle(value):
    return pickle.loads(pickle.dumps(value))


def check(seed, case):
    """Solve one case by every route, and assert that all converge to the same results."""
    edges, _, _ = structure(seed)
    points, penalties, epsilon = draw_parts(seed, case)

    def posed(cost):
        return jm.Problem(
            {(i, j): cost(points[i], points[j]) for i, j in edges}, penalties, epsilon
        )

    problem = posed(jm.PointCloud)
    rigid = posed(lambda x, y: Rigid(cdist(x, y, "sqeuclidean")))
    blocked = posed(lambda x, y: jm.PointCloud(x, y, block_size=7))
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore", RuntimeWarning)
        first = jm.solve(problem, tol=TOL)
        assert first.converged, jm.Status(int(first.status))
        error, _ = true_error(Tensor(rigid), jax.device_get(first.potentials))
        assert error <= 2 * TOL, error
        # Pickled before anything is read, so that the copy computes its own results.
        opened = through_pickle(first)
        extended = jm.solve(cast(problem, np.float32), tol=TOL_32, precision="extended")
        routes = {
            "jit": (_jitted(problem), TOL),
            "not padded": (read(jm.solve(rigid, tol=TOL)), TOL),
            "blocked": (read(jm.solve(blocked, tol=TOL)), TOL),
            "extended": (read(extended), TOL_32),
            "pickled solution": (read(opened), 0),
            "pickled problem": (read(jm.solve(through_pickle(problem), tol=TOL)), 0),
        }
    _, expected = jax.device_get(read(first))
    mass = expected["(0,)"].sum()
    for name, (results, tol) in routes.items():
        status, found = jax.device_get(results)
        assert status == jm.Status.CONVERGED, (name, jm.Status(int(status)))
        for key, value in expected.items():
            assert found[key].shape == value.shape, (name, key)
            gap = np.abs(found[key] - value).sum()
            assert gap <= 100 * tol * max(mass, np.abs(value).sum()), (name, key, gap)
    return jm.Status.CONVERGED


def describe(seed):
    edges, _, kinds = structure(seed)
    return f"{len(edges)} costs, {', '.join(kinds.values())}"
