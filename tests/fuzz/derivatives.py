"""Random derivatives: reverse mode against forward mode against finite differences.

Masses span 30 orders or are zero, solves start cold or from any potentials, and a loss may be the
logarithm of one entry. The differences are those of a NumPy solver on the full tensor.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from scipy.special import logsumexp

import jaxmot as jm

# Edges, sizes, and each node's penalty.
GRAPHS = [
    ([(0, 1)], (3, 2), "FF"),
    ([(0, 1)], (120, 75), "FF"),
    ([(0, 1)], (40, 60), "FK"),
    ([(0, 1), (1, 2)], (5, 4, 6), "F-F"),
    ([(0, 1), (1, 2), (2, 0)], (4, 3, 5), "FKF"),
    ([(0, 1)], (9, 7), "KK"),
    ([(0, 1), (1, 2), (1, 3)], (4, 5, 3, 3), "FFFK"),
]
WEIGHT = 0.7  # of KL


def structure(seed):
    turn, index = divmod(seed, len(GRAPHS))
    edges, sizes, kinds = GRAPHS[index]
    is_tree = len(edges) < len(sizes)
    solver = jm.NormProduct() if turn // 2 % 2 and is_tree and max(sizes) < 10 else jm.Sinkhorn()
    return edges, sizes, kinds, solver, [np.float64, np.float32][turn % 2]


def describe(seed):
    _, sizes, kinds, solver, dtype = structure(seed)
    return f"{sizes} {kinds}, {type(solver).__name__}, {dtype.__name__}"


def log_plan(seed, costs, masses, epsilon):
    """By updates in the log domain, until no entry of any mass moves."""
    edges, sizes, kinds, *_ = structure(seed)

    def spread(table, nodes):
        shape = [n if k in nodes else 1 for k, n in enumerate(sizes)]
        return table.transpose(np.argsort(nodes)).reshape(shape)

    mean = np.mean([m.sum() for m, kind in zip(masses, kinds, strict=True) if kind == "F"] or [1])
    logs = -sum(spread(c, edge) for c, edge in zip(costs, edges, strict=True)) / epsilon
    scalings = [np.zeros(n) for n in sizes]
    for _ in range(20_000):
        moved = 0
        for k in (k for k, kind in enumerate(kinds) if kind != "-"):
            others = sum(spread(x, [j]) for j, x in enumerate(scalings) if j != k)
            cavity = logsumexp(logs + others, tuple(j for j in range(len(sizes)) if j != k))
            target = masses[k] * (mean / masses[k].sum() if kinds[k] == "F" else 1)
            with np.errstate(divide="ignore"):
                new = (np.log(target) - cavity) / (1 + (kinds[k] == "K") * epsilon / WEIGHT)
            moved = max(moved, np.abs(new[target > 0] - scalings[k][target > 0]).max())
            scalings[k] = new
        if moved < 1e-12:
            return logs + sum(spread(x, [j]) for j, x in enumerate(scalings))
    raise AssertionError("the reference did not converge")


def loss(module, coupling, linear, logarithmic):
    logs = module.log(module.where(logarithmic == 0, 1, coupling))
    return (linear * coupling + logarithmic * logs).sum()


@functools.partial(jax.jit, static_argnums=0)
def _derivatives(seed, inputs, direction, weights, start):
    edges, _, kinds, solver, dtype = structure(seed)

    def value(inputs):
        costs, masses, epsilon = inputs
        make = {"F": jm.Fixed, "K": lambda x: jm.KL(x, dtype(WEIGHT))}
        penalties = {k: make[kind](masses[k]) for k, kind in enumerate(kinds) if kind != "-"}
        problem = jm.Problem(dict(zip(edges, costs, strict=True)), penalties, epsilon)
        tol = 1e-10 if dtype == np.float64 else 2e-5
        # A logarithm weighs entries that `tol` alone would let be off.
        limits = {"tol": tol, "entry_tol": 1e-8 if dtype == np.float64 else 1e-3}
        solution = jm.solve(problem, solver, init={k: start[k] for k in penalties}, **limits)
        return loss(jnp, solution.marginal(0, 1), *weights), solution.status

    gradient, status = jax.grad(value, has_aux=True)(inputs)
    return status, gradient, jax.jvp(value, (inputs,), (direction,), has_aux=True)[1]


def draw(seed, case):
    edges, sizes, kinds, _, dtype = structure(seed)
    rng = np.random.default_rng([seed, case])
    # An entry of the coupling is a product of two masses, which float32 must hold.
    spans = [rng.choice([0, 6, 15, 30]) for _ in sizes]
    spans[1] = min(spans[1], 30 - spans[0]) if dtype == np.float32 else spans[1]
    masses = []
    for size, span, kind in zip(sizes, spans, kinds, strict=True):
        mass = rng.uniform(0.2, 1, size) * 10 ** -(span * rng.random(size) ** rng.choice([0.2, 2]))
        mass[1:] *= (rng.random(size - 1) > rng.choice([0, 0.3])) | (kind != "F")
        mass[0] = 1
        masses.append(rng.permutation(mass) / mass.sum())
    costs = [rng.random((sizes[i], sizes[j])) for i, j in edges]
    inputs = costs, masses, np.array(10 ** rng.uniform(-1, 0))

    linear, logarithmic = np.zeros((2, *sizes[:2]))
    # The kernel takes up to five more orders, and the logarithm needs an entry that is not zero.
    allowed = np.outer(*masses[:2]) > 1e7 * np.finfo(dtype).tiny
    match rng.integers(3):
        case 0:
            linear = rng.normal(size=linear.shape)
        case 1:
            logarithmic.flat[rng.choice(np.flatnonzero(allowed))] = 1
        case 2:
            logarithmic = rng.random(linear.shape) * allowed / allowed.sum()
    start = [rng.choice([0, 1]) * (rng.normal(size=n) + rng.normal()) for n in sizes]
    # Along the first direction all masses change in proportion. The second adds to one of them.
    rates = jax.tree.map(lambda x: x * rng.normal(size=x.shape), inputs)
    if rng.random() < 0.3:
        rates = jax.tree.map(np.zeros_like, inputs)
        rates[1][0][rng.choice(np.flatnonzero(masses[0]))] = 1
    return jax.tree.map(
        lambda x: np.asarray(x, dtype), (inputs, rates, (linear, logarithmic), start)
    )


def check(seed, case):
    dtype, drawn = structure(seed)[-1], draw(seed, case)
    status, gradient, forward = jax.device_get(_derivatives(seed, *drawn))
    assert status == jm.Status.CONVERGED
    inputs, rates, weights, gradient = jax.tree.map(np.float64, (*drawn[:3], gradient))
    pairs = [
        (np.ravel(a), np.ravel(b))
        for a, b in zip(*map(jax.tree.leaves, (gradient, rates)), strict=True)
    ]
    reverse, size = sum(a @ b for a, b in pairs), sum(np.abs(a) @ np.abs(b) for a, b in pairs)
    assert all(not g[m == 0].any() for g, m in zip(gradient[1], inputs[1], strict=True))
    rtol = 2e-5 if dtype == np.float64 else 3e-3
    assert abs(reverse - forward) <= rtol * (size + 1), (reverse, forward)

    def reference(t):
        plan = np.exp(log_plan(seed, *jax.tree.map(lambda x, v: x + t * v, inputs, rates)))
        return loss(np, plan.sum(tuple(range(2, plan.ndim))), *weights)

    # A step must stay small beside the mass that it changes. What it cannot resolve is allowed for.
    mass, rate = inputs[1][0], np.abs(rates[1][0])
    step = 1e-4 * min(1, (mass[rate > 0] / rate[rate > 0]).min())
    expected = (reference(step) - reference(-step)) / (2 * step)
    assert abs(reverse - expected) <= rtol * (size + 1) + 1e-10 / step, (reverse, expected)
    return jm.Status.CONVERGED
