"""Random pairs of measures of 2 to 2,000 states, in float32 and with JAX's defaults.

The first structures of a round lie on both sides of each size at which the code changes its way,
and the others lie anywhere. Even rounds solve eagerly: the cases are pairs of sizes that are padded
alike, and so compile once. Odd rounds solve under `jit`, where the cases keep the exact sizes.
"""

import ast
import math
import pathlib
import warnings
from typing import NamedTuple

import jax
import numpy as np
from scipy.spatial.distance import cdist

import jaxmot as jm
from jaxmot._problem.packing import DEFAULT_MEMORY_LIMIT, pack

FEWEST, MOST, TOL = 2, 2000, 1e-4
# The code that a solve of two measures runs.
SOURCES = [
    "_core/*.py",
    "_costs/dense.py",
    "_costs/point*.py",
    "_messages/*.py",
    "_problem/*.py",
    "_solve/*.py",
]


def thresholds():
    """The powers of two from 32 on that the source writes out, such as `64` or `2**17`."""
    root, found = pathlib.Path(jm.__file__).parent, set()
    for path in (path for pattern in SOURCES for path in root.glob(pattern)):
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            match node:
                case ast.BinOp(ast.Constant(2), ast.Pow(), ast.Constant(int(power))):
                    found.add(2**power)
                case ast.Constant(int(number)) if number.bit_count() == 1:
                    found.add(number)
    return sorted(x for x in found if 32 <= x < MOST**2)


def corners():
    """For each threshold, the pairs whose side or whose matrix has that size, and one row more."""
    pairs = [(x, x) for x in thresholds() if x < MOST]
    for entries in (x for x in thresholds() if x >= MOST):
        rows = 1 << (entries.bit_length() - 1) // 2
        pairs.append((rows, entries // rows) if entries // rows <= MOST else _square(entries))
    return sorted({(n + more, m) for n, m in pairs for more in (0, 1)}, key=math.prod)


def _square(entries):
    return math.isqrt(entries), entries // math.isqrt(entries)


CORNERS = [(FEWEST, FEWEST), *corners(), (MOST, MOST)]
ROUND = max(40, len(CORNERS) + 8)


class Structure(NamedTuple):
    sizes: tuple[int, int]  # of the first case
    dimension: int  # of the points, or 0 for a matrix
    is_scalar: bool  # whether a measure is given as one number
    is_jitted: bool


def structure(seed):
    rng, (turn, index) = np.random.default_rng(seed), divmod(seed, ROUND)
    anywhere = rng.permutation([rng.uniform(FEWEST, MOST), MOST ** rng.uniform(0.1, 1)])
    sizes = CORNERS[index] if index < len(CORNERS) else tuple(map(round, anywhere))
    dimension = int(rng.choice([0, 0, 0, 2, 8, 9]))
    return Structure(sizes, dimension, rng.random() < 0.5, turn % 2 == 1)


def padded(n, m):
    cost = jm.PointCloud(np.zeros(n), np.zeros(m))
    problem = jm.Problem({(0, 1): cost}, {0: jm.Fixed(1 / n), 1: jm.Fixed(1 / m)}, 1.0)
    return pack(problem, DEFAULT_MEMORY_LIMIT).graph.sizes


def draw_sizes(rng, first):
    """Sizes that are padded like `first`. The search narrows down until it finds some."""
    target, reach = padded(*first), 0.5
    while True:
        ends = [(max(FEWEST, n * (1 - reach)), min(MOST, n * (1 + 2 * reach))) for n in first]
        sizes = tuple(round(rng.uniform(*pair)) for pair in ends)
        if padded(*sizes) == target:
            return sizes
        reach *= 0.9


def draw_masses(rng, size):
    """Uneven, and with a few empty states."""
    masses = rng.random(size) ** rng.choice([1, 4]) * (rng.random(size) > 0.05)
    masses[rng.integers(size)] = 0.5
    return masses / masses.sum()


def _solve(a, b, cost, epsilon):
    solution = jm.transport(a, b, cost, epsilon=epsilon)
    return solution.status, solution.marginal(0, 1), solution.potentials


_jitted = jax.jit(_solve)


def check(seed, case):
    """Solve one pair, and assert that the plan has the form and the marginals of the optimum."""
    sizes, dimension, is_scalar, is_jitted = structure(seed)
    rng = np.random.default_rng([seed, case])
    n, m = sizes if is_jitted or not case else draw_sizes(rng, sizes)
    is_uniform = is_scalar or case % 3 < 2
    if is_scalar:
        a, b = 1 / n, 1 / m
    else:
        a, b = (np.full(k, 1 / k) if is_uniform else draw_masses(rng, k) for k in (n, m))
    if dimension:
        x, y = (rng.random((k, dimension), np.float32) / np.float32(dimension**0.5) for k in (n, m))
        cost, matrix = jm.PointCloud(x, y), cdist(x, y, "sqeuclidean")
    else:
        cost = rng.random((n, m), np.float32) * (rng.random() > 0.1)
        matrix = cost.astype(float)
    epsilon = float(np.float32(10 ** rng.uniform(-2, 0)))

    with warnings.catch_warnings():
        warnings.simplefilter("ignore", RuntimeWarning)
        found = (_jitted if is_jitted else _solve)(a, b, cost, epsilon)
    status, plan, potentials = jax.device_get(found)
    assert status == jm.Status.CONVERGED, (n, m, jm.Status(int(status)))
    assert plan.dtype == np.float32 and plan.shape == (n, m)
    f, g = (potentials[node].astype(float) for node in (0, 1))
    expected = np.exp((f[:, None] + g - matrix) / epsilon)
    assert np.abs(plan - expected).sum() <= TOL, (n, m)
    for axis, masses in ((1, a), (0, b)):
        assert np.abs(plan.sum(axis, float) - masses).sum() <= TOL, (n, m)
    return "CONVERGED, uniform" if is_uniform else "CONVERGED, uneven"


def describe(seed):
    _, dimension, _, is_jitted = structure(seed)
    return f"{'points' if dimension else 'matrix'}, {'jit' if is_jitted else 'eager'}"
