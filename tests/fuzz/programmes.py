"""Random linear programmes over trees and cycles, solved with `epsilon=0` and checked by HiGHS.

Masses are multiples of 1/4096 and costs fit float32, so that both dtypes state the same programme.
"""

import functools

import jax
import numpy as np

import jaxmot as jm
from tests.programmes import optimum

FAMILIES = ["tree", "cycle", "pair", "star", "chain"]
KINDS = ["Fixed", "Fixed", "Box", "L1", "Shortfall", ""]
UNITS = 4096


def structure(seed):
    rng, family = np.random.default_rng(seed), FAMILIES[seed % len(FAMILIES)]
    count = {"pair": 2, "cycle": int(rng.integers(3, 5))}.get(family, int(rng.integers(3, 9)))
    size = int(rng.integers(*{"pair": (10, 60), "cycle": (4, 9)}.get(family, (4, 25))))
    edges = {
        "tree": [(int(rng.integers(t)), t) for t in range(1, count)],
        "star": [(0, t) for t in range(1, count)],
        "cycle": [(t, (t + 1) % count) for t in range(count)],
    }.get(family, [(t, t + 1) for t in range(count - 1)])
    kinds = rng.choice([*rng.choice(KINDS, 2), "Fixed"], count).tolist()
    # Some structures fix no total.
    kinds = [
        x.replace("Fixed", "Shortfall") if seed % 4 == 3 else x for x in [*kinds[:-1], "Fixed"]
    ]
    return family, edges, size, kinds, np.float32 if seed % 3 == 2 else np.float64


def describe(seed):
    family, *_, dtype = structure(seed)
    return f"{family}, {dtype.__name__}"


def _optimum(seed, problem):
    family, edges, *_ = structure(seed)
    return optimum(problem, None if family == "cycle" else edges)


@functools.lru_cache(maxsize=1)
def draw(seed, case):
    """A problem, its optimum, and its mass times the sum of its largest costs and weights."""
    _, edges, size, kinds, dtype = structure(seed)
    rng = np.random.default_rng([seed, case])
    has_ties, has_zeros, forbids, is_negative, is_free = rng.random(5) < [0.4, 0.4, 0.3, 0.3, 0.15]
    scale, total = 2.0 ** rng.integers(-6, 7), 2.0 ** rng.choice([0, 0, -5, 8])
    points = rng.random((len(kinds), size, rng.integers(1, 4)))
    points = points[[0] * len(kinds)] if is_free else points

    def cost(i, j):
        values = np.linalg.norm(points[i][:, None] - points[j], axis=2) ** rng.choice([1, 2])
        values = values if is_free or rng.random() < 0.7 else rng.random(values.shape)
        values = np.round(4 * values) if has_ties else values
        values -= rng.choice([0.25, 3]) * (is_negative and not is_free)
        is_barred = (rng.random(values.shape) < 0.3 * forbids) & ~np.eye(size, dtype=bool)
        return np.where(is_barred, np.inf, scale * values).astype("f").astype(dtype)

    def masses():
        shares = rng.uniform(rng.choice([0, 0.5, 1]), 1, size) * (
            rng.random(size) > 0.3 * has_zeros
        )
        shares[0] += 0.1
        return total * rng.multinomial(UNITS, shares / shares.sum()) / UNITS

    def penalty(kind, common):
        mass, weight = common if is_free else masses(), scale * 2.0 ** rng.integers(-3, 4)
        if kind == "Box":
            return jm.Box(
                *np.array([rng.choice([0, 0.5]) * mass, rng.choice([1, 2]) * mass], dtype)
            )
        return getattr(jm, kind)(mass.astype(dtype), *[dtype(weight)][: kind != "Fixed"])

    costs, common = {edge: cost(*edge) for edge in edges}, masses()
    penalties = {node: penalty(kind, common) for node, kind in enumerate(kinds) if kind}
    problem = jm.Problem(costs, penalties, 0)
    best = _optimum(seed, problem)
    if "Fixed" in kinds and has_ties and np.isfinite(best) and rng.random() < 0.3:
        # An optimum of zero, to which costs of both signs add up.
        costs[edges[0]] = (costs[edges[0]] - best / total).astype(dtype)
        best = _optimum(seed, problem := jm.Problem(costs, penalties, 0))
    prices = [abs(x[x < np.inf]).max() for x in costs.values()]
    prices += [getattr(x, "weight", 0) for x in penalties.values()]
    return problem, best, total * float(sum(prices) or scale)


@jax.jit
def _solve(problem):
    solution = jm.solve(problem)
    return solution.status, solution.objective, solution.lower_bound


def check(seed, case):
    (problem, best, size), is_single = draw(seed, case), structure(seed)[-1] == np.float32
    status, objective, lower = map(float, _solve(problem))
    status = jm.Status(int(status))
    assert status != jm.Status.INVALID_INPUT
    if best == np.inf:
        assert status != jm.Status.CONVERGED
        return f"no plan: {status.name}"
    assert status != jm.Status.INFEASIBLE
    # HiGHS rounds too.
    assert lower <= best + 1e-12 * size, (lower, best)
    if status == jm.Status.CONVERGED:
        gap, zero = (1e-3, 1e-4) if is_single else (1e-4, 1e-6)
        allowed = zero * size if abs(best) < zero * size else gap * abs(best)
        assert abs(objective - best) <= allowed, (objective, best)
    return status


def should_converge(seed, case):
    return draw(seed, case)[1] < np.inf
