"""Points in many dimensions, as a loss inside a model has them."""

from collections.abc import Iterator
from functools import partial

import jax
import numpy as np
from ott.geometry.pointcloud import PointCloud
from ott.solvers.linear import solve

import jaxmot as jm

from .data import clusters
from .harness import TOLERANCES, Row, measure, workload
from .peers import compiled, fastest, marginal_error

TOL = TOLERANCES["float32"]
MODES = {"ott-jax": False, "ott-jax, log-domain": True}


def ours(x, y, epsilon):
    return jm.transport(1 / len(x), 1 / len(y), jm.PointCloud(x, y), epsilon=epsilon)


def theirs(is_log, x, y, epsilon):
    return solve(PointCloud(x, y, epsilon=epsilon), threshold=TOL, lse_mode=is_log)


def gradient(points: str, *arguments: np.ndarray) -> Row:
    run = jax.jit(jax.grad(lambda *x: ours(*x).objective))
    timing = measure(partial(run, *jax.device_put(arguments)))
    settings = {
        name: compiled(jax.grad(lambda *x, mode=mode: theirs(mode, *x).reg_ot_cost), *arguments)
        for name, mode in MODES.items()
    }

    def agrees(found):
        return np.abs(found - timing.result).sum() <= 1e-3 * np.abs(timing.result).sum()

    return Row(f"Gradient for {points}, float32", timing, *fastest(settings, agrees), 2)


@workload(20)
def embeddings() -> Iterator[Row]:
    yield gradient("512 points in 512 dimensions", *clusters(512, 512, 10))
    x, y = np.random.default_rng(0).normal(size=(2, 600, 768)).astype(np.float32)
    yield gradient("600 normal points in 768 dimensions at epsilon 12", x, y, np.float32(12))

    arguments, mass = clusters(1024, 3072, 10), np.full(1024, 1 / 1024)

    def accurate(plan):
        return marginal_error(plan, mass, mass) <= TOL

    plan = jax.jit(lambda *x: ours(*x).marginal(0, 1))
    timing = measure(partial(plan, *jax.device_put(arguments)))
    settings = {
        name: compiled(lambda *x, mode=mode: theirs(mode, *x).matrix, *arguments)
        for name, mode in MODES.items()
    }
    label = "Plan for 1,024 points in 3,072 dimensions, float32"
    yield Row(label, timing, *fastest(settings, accurate), 2, holds=accurate(timing.result))
