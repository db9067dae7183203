"""POT and ott-jax at their fastest setting that reaches the accuracy."""

import warnings
from collections.abc import Callable, Mapping
from typing import Any

import jax
import numpy as np
import ot
from ott.geometry.geometry import Geometry
from ott.problems.linear.linear_problem import LinearProblem
from ott.solvers.linear import acceleration
from ott.solvers.linear.sinkhorn import Sinkhorn

from .harness import measure, once


def marginal_error(plan: Any, *targets: Any) -> float:
    """The largest L1 error of a marginal, for one plan or a batch of plans."""
    plan = np.asarray(plan, np.float64)
    axes = range(-len(targets), 0)
    return max(
        float(np.abs(plan.sum(tuple(k for k in axes if k != axis)) - target).sum(-1).max())
        for axis, target in zip(axes, targets, strict=True)
    )


def fastest(
    settings: Mapping[str, Callable[[], Any]], accurate: Callable[[Any], bool]
) -> tuple[str, float | None]:
    """The name and median time of the best setting.

    Each setting is compiled beforehand and tried once, and only the best one is repeated.
    """
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        trials = {name: once(run) for name, run in settings.items()}
        times = {name: seconds for name, (seconds, result) in trials.items() if accurate(result)}
        if not times:
            return "no peer reaches the accuracy", None
        best = min(times, key=times.__getitem__)
        return best, measure(settings[best], compiles=False).seconds


def pot_threshold(
    run: Callable[[float], Any], accurate: Callable[[Any], bool], start: float, factor: float = 2
) -> float:
    """The loosest threshold, in steps of `factor` from `start`, that gives the accuracy."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        for threshold in start / float(factor) ** np.arange(6):
            result = run(threshold)
            if accurate(result) or not np.isfinite(result).all():
                break
    return float(threshold)


def pot_settings(a: Any, b: Any, cost: Any, epsilon: float, tol: float) -> dict[str, Callable]:
    """POT's log-domain method takes the same steps more slowly, so it runs only as a fallback."""

    def run(threshold: float, method: str = "sinkhorn") -> np.ndarray:
        return ot.sinkhorn(a, b, cost, epsilon, method, numItermax=20_000, stopThr=threshold)

    def accurate(plan: np.ndarray) -> bool:
        return marginal_error(plan, a, b) <= tol

    # An L2 norm of n equal errors is their L1 norm over sqrt(n).
    threshold = pot_threshold(run, accurate, 2 * tol / np.sqrt(len(b)))
    return {"POT": lambda: run(threshold)}


OTT_SETTINGS = {
    "ott-jax, plain": {"lse_mode": False},
    "ott-jax, momentum": {"lse_mode": False, "momentum": acceleration.Momentum(start=30)},
    "ott-jax, log-domain momentum": {"momentum": acceleration.Momentum(start=30)},
    "ott-jax, Anderson": {"anderson": acceleration.AndersonAcceleration(memory=5)},
}


def ott_solve(name: str, a: Any, b: Any, cost: Any, epsilon: Any, tol: float, **more: Any) -> Any:
    # Log-domain steps cost ten times as much. Beyond this many they cannot be the fastest.
    limit = 20_000 if OTT_SETTINGS[name].get("lse_mode") is False else 1_000
    solver = Sinkhorn(threshold=tol, max_iterations=limit, **OTT_SETTINGS[name], **more)
    return solver(LinearProblem(Geometry(cost, epsilon=epsilon), a, b))


def compiled(fn: Callable, *arguments: Any) -> Callable[[], Any]:
    arguments = jax.device_put(arguments)
    # ott-jax mixes in float64 wherever it is enabled.
    with jax.enable_x64(any(x.dtype == np.float64 for x in jax.tree.leaves(arguments))):
        executable = jax.jit(fn).lower(*arguments).compile()
    return lambda: executable(*arguments)
