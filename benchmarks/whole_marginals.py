"""Gromov-Wasserstein beside its peers, and two linear programmes beside HiGHS."""

import warnings
from collections.abc import Iterator
from functools import partial

import jax
import numpy as np
import ot
import scipy.optimize
import scipy.sparse
from ott.geometry.geometry import Geometry
from ott.problems.quadratic.quadratic_problem import QuadraticProblem
from ott.solvers.linear.sinkhorn import Sinkhorn
from ott.solvers.quadratic.gromov_wasserstein import GromovWasserstein
from scipy.sparse.csgraph import shortest_path
from scipy.spatial import KDTree

import jaxmot as jm
from examples._city import city
from tests.roads import programme

from .harness import Row, measure, once, workload
from .peers import compiled


def hops(seed: int, count: int = 1000) -> np.ndarray:
    """Steps on the graph of the 100 nearest neighbours among four cell types, scaled to 1."""
    rng = np.random.default_rng(seed)
    centres = np.array([[0, 0, 0], [4, 0, 0], [5, 4, 0], [1, 3, 4]])
    points = rng.choice(centres, count, p=[0.1, 0.2, 0.3, 0.4]) + rng.normal(size=(count, 3))
    near = KDTree(points).query(points, 100)[1]
    graph = scipy.sparse.csr_array(
        (np.ones(near.size), (np.arange(count).repeat(100), near.ravel()))
    )
    steps = shortest_path(graph, directed=False, unweighted=True)
    return steps / steps.max()


@workload(25)
def gromov() -> Iterator[Row]:
    first, second, mass = hops(0), hops(1), np.full(1000, 1e-3)

    def distortion(plan):
        plan = np.asarray(plan)
        return (first**2).mean() + (second**2).mean() - 2 * (first @ plan @ second * plan).sum()

    def ours(first, second):
        solution = jm.gromov_wasserstein(mass, mass, first, second, epsilon=1e-3)
        return solution.converged, solution.steps, solution.marginal(0, 1)

    def pot(tol):
        return ot.gromov.entropic_gromov_wasserstein(
            first, second, epsilon=1e-3, symmetric=True, tol=tol
        )

    def ott(first, second):
        # Its gradient is half of POT's, so its epsilon is too.
        solver = GromovWasserstein(
            Sinkhorn(lse_mode=False, threshold=1e-6), epsilon=5e-4, threshold=1e-6
        )
        return solver(QuadraticProblem(Geometry(first), Geometry(second))).matrix

    timing = measure(partial(jax.jit(ours), *jax.device_put((first, second))))
    converged, steps, plan = timing.result
    label = "Gromov-Wasserstein, 1,000 points a side"
    # A change of 1e-6 in L1 is one of 1e-9 in POT's norm, which is its default.
    for name, run, target in (
        ("POT", partial(pot, 1e-9), 10),
        ("ott-jax", compiled(ott, first, second), 10),
        ("POT, stopped early", partial(pot, 1e-4), None),
    ):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            seconds, theirs = once(run)
        gap = distortion(plan) / distortion(theirs) - 1
        note = f"one run of the peer; {steps} rounds; our distortion differs by {gap:+.2%}"
        yield Row(
            label, timing, name, seconds, target, holds=bool(converged) and gap < 0.005, note=note
        )


def highs(**programme) -> tuple[str, float, float]:
    """The faster of HiGHS's two methods, its median time and its optimum."""
    run = partial(scipy.optimize.linprog, **programme)
    best = partial(run, method="highs-ipm")
    limit = once(best)[0]
    simplex = run(method="highs-ds", options={"time_limit": limit})
    best = partial(run, method="highs-ds") if simplex.success else best
    timing = measure(best, compiles=False)
    return (
        f"HiGHS, {'simplex' if simplex.success else 'interior point'}",
        timing.seconds,
        timing.result.fun,
    )


@workload(26)
def martingale() -> Iterator[Row]:
    count = 200
    prices = [width * ((2 * np.arange(count) + 1) / count - 1) for width in (1, 1.5, 2)]
    moves = np.stack([prices[t + 1][None] - prices[t][:, None] for t in range(2)])

    def ours(moves):
        penalties = dict.fromkeys(range(3), jm.Fixed(1 / count))
        penalties |= {(t, t + 1): jm.Moments(moves[t][None], 0.0, given=t) for t in range(2)}
        solution = jm.solve(
            jm.Problem({(t, t + 1): -abs(moves[t]) for t in range(2)}, penalties, 0.0065)
        )
        return solution.converged, solution.steps, solution.transport_cost

    identity, ones = scipy.sparse.eye_array(count), np.ones((1, count))
    rows, columns = scipy.sparse.kron(identity, ones), scipy.sparse.kron(ones, identity)
    blocks = [scipy.sparse.vstack([rows, columns, rows.multiply(x.reshape(1, -1))]) for x in moves]
    wanted = np.tile(np.repeat([1 / count, 1 / count, 0], count), 2)
    *beside, optimum = highs(
        c=-abs(moves).ravel(), A_eq=scipy.sparse.block_diag(blocks), b_eq=wanted
    )
    timing = measure(partial(jax.jit(ours), jax.device_put(moves)))
    converged, steps, value = timing.result
    gap = abs(value / optimum - 1)
    yield Row(
        "Martingale through three laws of 200 prices",
        timing,
        *beside,
        5,
        holds=bool(converged) and gap < 0.005,
        note=f"epsilon 0.0065; {steps} steps; {gap:.2%} from the optimum",
    )


@workload(27)
def roads() -> Iterator[Row]:
    _, links, minutes, capacity, demand = city()
    settings = {
        "horizon": 20,
        "duration": np.ceil(minutes / 2).astype(int),
        "cost": minutes,
        "waiting_cost": 1.0,
    }
    *beside, optimum = highs(**programme(links, demand, capacity, **settings))

    def ours(demand):
        result = jm.network_flow(links, demand=demand, capacity=capacity, epsilon=0.135, **settings)
        return result.converged, result.steps, result.transport_cost, result.flow

    timing = measure(partial(jax.jit(ours), jax.device_put(demand)))
    converged, steps, value, flow = timing.result
    gap, load = abs(value / optimum - 1), (np.asarray(flow) / capacity).max()
    yield Row(
        "Road network of 24 zones with a full demand table",
        timing,
        *beside,
        3,
        holds=bool(converged) and gap < 0.001 and load < 1.001,
        note=f"epsilon 0.135; {steps} steps; {gap:.3%} from the optimum",
    )
