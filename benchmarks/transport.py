"""The jobs that POT and ott-jax can do too."""

import itertools
from collections.abc import Iterator
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import ot
from ott.experimental.mmsinkhorn import MMSinkhorn

import jaxmot as jm

from .harness import TOLERANCES, Row, colours, measure, workload
from .peers import (
    OTT_SETTINGS,
    compiled,
    fastest,
    marginal_error,
    ott_solve,
    pot_settings,
    pot_threshold,
)


def two_clouds(count: int, dtype: str = "float64") -> tuple[np.ndarray, np.ndarray]:
    """Uniform masses and the squared distances between the colours of two photographs."""
    x, y = colours("astronaut", count), colours("coffee", count)
    return np.full(count, 1 / count, dtype), ((x[:, None] - y[None]) ** 2).sum(2).astype(dtype)


def plan(a, b, cost, epsilon):
    return jm.transport(a, b, cost, epsilon=epsilon).marginal(0, 1)


def ott_plan(name, tol, a, b, cost, epsilon):
    return ott_solve(name, a, b, cost, epsilon, tol).matrix


def balanced(share: float, dtype: str) -> Row:
    (mass, cost), tol = two_clouds(1000, dtype), TOLERANCES[dtype]
    arguments = (mass, mass, cost, (share * cost.mean()).astype(dtype))

    def accurate(found):
        return marginal_error(found, mass, mass) <= tol

    ours = measure(partial(jax.jit(plan), *jax.device_put(arguments)))
    settings = pot_settings(*arguments, tol)
    settings |= {name: compiled(partial(ott_plan, name, tol), *arguments) for name in OTT_SETTINGS}
    label = f"Two marginals, epsilon {share:g}, {dtype}"
    target = 20 if share == 1e-2 else 10
    return Row(label, ours, *fastest(settings, accurate), target, holds=accurate(ours.result))


def unbalanced(share: float) -> Row:
    mass, cost = two_clouds(1000)
    epsilon = share * cost.mean()

    def run(mass, cost, epsilon, tol=None):
        return jm.transport(jm.KL(mass), jm.KL(mass), cost, epsilon=epsilon, tol=tol).marginal(0, 1)

    optimum = np.asarray(run(mass, cost, epsilon, tol=1e-12))

    def error(found):
        return marginal_error(found, optimum.sum(1), optimum.sum(0)) / optimum.sum()

    ours = measure(partial(jax.jit(run), *jax.device_put((mass, cost, epsilon))))

    def accurate(found):
        return error(found) <= max(1e-6, error(ours.result))

    def pot(threshold, method):
        options = {"reg_type": "entropy", "numItermax": 20_000, "stopThr": threshold}
        return ot.unbalanced.sinkhorn_unbalanced(mass, mass, cost, epsilon, 1.0, method, **options)

    settings = {}
    for name, method in (("POT", "sinkhorn"), ("POT, invariant", "sinkhorn_translation_invariant")):
        threshold = pot_threshold(partial(pot, method=method), accurate, 1.6e-5, factor=4)
        settings[name] = partial(pot, threshold, method)
    note = f"marginals within {error(ours.result):.0e} of the optimum, for both"
    label = f"KL-unbalanced, weight 1, epsilon {share:g}"
    return Row(label, ours, *fastest(settings, accurate), 10, note=note)


@workload(1)
def two_marginals() -> Iterator[Row]:
    for share, dtype in itertools.product((1e-2, 2e-3), TOLERANCES):
        yield balanced(share, dtype)
    for share in (1e-2, 2e-3):
        yield unbalanced(share)


@workload(2)
def four_marginals() -> Iterator[Row]:
    for dtype, tol in TOLERANCES.items():
        yield all_pairs(dtype, tol)


def all_pairs(dtype: str, tol: float) -> Row:
    names = ("astronaut", "coffee", "chelsea", "rocket")
    points, mass = [colours(name, 40).astype(dtype) for name in names], np.full(40, 1 / 40, dtype)

    def run(points):
        pairs = itertools.combinations(range(4), 2)
        costs = {(i, j): jm.PointCloud(points[i], points[j]) for i, j in pairs}
        solution = jm.solve(jm.Problem(costs, dict.fromkeys(range(4), jm.Fixed(mass)), 0.02))
        return list(solution.potentials.values())

    def peer(points):
        return MMSinkhorn(threshold=tol, max_iterations=20_000)(
            tuple(points), epsilon=0.02
        ).potentials

    def accurate(potentials):
        exponent = np.zeros((40,) * 4)
        for i in range(4):
            exponent += np.expand_dims(potentials[i], [k for k in range(4) if k != i])
            for j in range(i):
                cost = ((points[j][:, None] - points[i][None]) ** 2).sum(2)
                exponent -= np.expand_dims(cost, [k for k in range(4) if k not in (i, j)])
        return marginal_error(np.exp(exponent / 0.02), *[mass] * 4) <= tol

    ours = measure(partial(jax.jit(run), jax.device_put(points)))
    beside = fastest({"ott-jax MMSinkhorn": compiled(peer, points)}, accurate)
    target = 20 if dtype == "float64" else None
    return Row(
        f"Four marginals, all pairs, {dtype}", ours, *beside, target, holds=accurate(ours.result)
    )


@workload(3)
def many_epsilons() -> Iterator[Row]:
    for dtype, tol in TOLERANCES.items():
        mass, cost = two_clouds(256, dtype)
        arguments = (mass, mass, cost, (np.geomspace(0.01, 0.1, 32) * cost.mean()).astype(dtype))

        def accurate(found, mass=mass, tol=tol):
            return marginal_error(found, mass, mass) <= tol

        batched = partial(jax.vmap, in_axes=(None, None, None, 0))
        ours = measure(partial(jax.jit(batched(plan)), *jax.device_put(arguments)))
        # Under vmap, ott-jax's Anderson mixing takes minutes.
        names = [name for name in OTT_SETTINGS if "Anderson" not in name]
        settings = {n: compiled(batched(partial(ott_plan, n, tol)), *arguments) for n in names}
        beside, target = fastest(settings, accurate), 10 if dtype == "float64" else None
        yield Row(
            f"vmap over 32 epsilons, {dtype}", ours, *beside, target, holds=accurate(ours.result)
        )


@workload(7)
def gradient() -> Iterator[Row]:
    mass, cost = two_clouds(1000)
    epsilon = 1e-2 * cost.mean()

    def value(cost, tol=None):
        return jm.transport(mass, mass, cost, epsilon=epsilon, tol=tol).transport_cost

    def peer(name, cost):
        return jnp.sum(ott_solve(name, mass, mass, cost, epsilon, 1e-6).matrix * cost)

    exact = np.asarray(jax.jit(jax.grad(partial(value, tol=1e-12)))(cost))

    def accurate(found):
        return np.abs(found - exact).sum() <= 1e-3 * np.abs(exact).sum()

    ours = measure(partial(jax.jit(jax.grad(value)), jnp.asarray(cost)))
    settings = {name: compiled(jax.grad(partial(peer, name)), cost) for name in OTT_SETTINGS}
    label = "Gradient of the transport cost"
    yield Row(label, ours, *fastest(settings, accurate), 10, holds=accurate(ours.result))
    solve = measure(partial(jax.jit(value), jnp.asarray(cost)))
    yield Row(label, ours, "our solve", solve.seconds, 4, at_most=True)
