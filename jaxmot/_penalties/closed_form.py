"""Penalties whose update has a closed form."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from .._core.arrays import like
from .._core.logdomain import finite_or, safe_log
from .._core.paired import is_paired, joined, paired_kernel
from .._core.status import Condition, non_negative
from .._inputs.arrays import as_array
from .._inputs.labels import all_axes
from .._inputs.uniform import as_masses
from .base import AbstractPenalty, Marginal, Scalar, clamp


def target_and_weight(penalty: Any) -> list[Condition]:
    return [non_negative(penalty.target, "the target"), non_negative(penalty.weight, "the weight")]


def log_bound(bound: Array) -> Array:
    """The logarithm of a number from 0 to `inf`, with finite derivatives at both ends."""
    return jnp.where(bound == jnp.inf, jnp.inf, safe_log(finite_or(bound, 1)))


def _reach(weight: Array, epsilon: Scalar, log_mass: Marginal) -> Marginal:
    """How far a linear price moves a log-mass."""
    return like(
        paired_kernel(-weight, 0, epsilon) if is_paired(log_mass) else weight / epsilon, log_mass
    )


class Fixed(AbstractPenalty):
    """The constraint `m = target`.

    Here and in the other penalties, `"uniform"` as a target or a bound is `1 / n` on each of the
    marginal's `n` entries.

    ```python
    import jaxmot as jm

    # A 2 x 2 table with given row and column sums.
    problem = jm.Problem({}, {"row": jm.Fixed([3, 7]), "column": jm.Fixed([6, 4])}, 1.0)
    table = jm.solve(problem).marginal("row", "column")
    ```
    """

    target: Array

    def __init__(self, target: Any):
        self.target = as_masses(target, "the target of Fixed")
        self._labels = all_axes(target)

    def value(self, marginal: Marginal) -> Marginal:
        return jnp.zeros_like(marginal)

    def log_prox(self, log_mass: Marginal, epsilon: Scalar) -> Marginal:
        return self._prox(log_mass, epsilon, *self._logs())

    def bounds(self) -> tuple[ArrayLike, ArrayLike]:
        return self.target, self.target

    @property
    def is_fixed(self) -> bool:
        return True

    def _logs(self) -> tuple[Array, ...]:
        return (safe_log(self.target),)

    def _prox(self, log_mass: Marginal, epsilon: Scalar, *logs: Array) -> Marginal:
        return like(logs[0], log_mass)

    def input_conditions(self) -> list[Condition]:
        return [non_negative(self.target, "the target")]


class Box(AbstractPenalty):
    """The constraint `lower <= m <= upper`. An upper bound may be `inf`, or 0 for an obstacle.

    ```python
    import jaxmot as jm

    solution = jm.transport([0.5, 0.5], jm.Box(upper=[0.3, 1.0]), [[0, 1], [1, 0]], epsilon=0.1)
    ```
    """

    lower: Array
    upper: Array

    def __init__(self, lower: Any = 0.0, upper: Any = np.inf):
        self.lower = as_masses(lower, "the lower bound of Box")
        self.upper = as_masses(upper, "the upper bound of Box")
        self._labels = all_axes(lower, upper)

    def value(self, marginal: Marginal) -> Marginal:
        return jnp.zeros_like(marginal)

    def log_prox(self, log_mass: Marginal, epsilon: Scalar) -> Marginal:
        return self._prox(log_mass, epsilon, *self._logs())

    def bounds(self) -> tuple[ArrayLike, ArrayLike]:
        return self.lower, self.upper

    def _logs(self) -> tuple[Array, ...]:
        return safe_log(self.lower), log_bound(self.upper)

    def _prox(self, log_mass: Marginal, epsilon: Scalar, *logs: Array) -> Marginal:
        return clamp(log_mass, *logs)

    def input_conditions(self) -> list[Condition]:
        rank = max(self.lower.ndim, self.upper.ndim)
        bounds = self.lower, self.upper
        lower, upper = (x.reshape((1,) * (rank - x.ndim) + x.shape) for x in bounds)
        if isinstance(lower, np.ndarray) != isinstance(upper, np.ndarray):
            traced = upper if isinstance(lower, np.ndarray) else lower
            lower, upper = (jnp.asarray(x, traced.dtype) for x in (lower, upper))
        message = "the upper bound is NaN or below the lower bound. Keep 0 <= lower <= upper."
        return [non_negative(self.lower, "the lower bound"), ((lower <= upper).all(), message)]


class KL(AbstractPenalty):
    """The penalty `sum weight * (m log(m / target) - m + target)` of unbalanced transport.

    A zero weight frees an entry, and an infinite one fixes it at its target. With any positive
    weight, a zero target forces zero mass.

    ```python
    import jaxmot as jm

    solution = jm.transport(jm.KL([1, 2]), jm.KL([3, 1], 0.5), [[0, 1], [1, 0]], epsilon=0.1)
    ```
    """

    target: Array
    weight: Array

    def __init__(self, target: Any, weight: Any = 1.0):
        self.target = as_masses(target, "the target of KL")
        self.weight = as_array(weight, "the weight of KL")
        self._labels = all_axes(target, weight)

    def value(self, marginal: Marginal) -> Marginal:
        target = like(self.target, marginal)
        ratio = finite_or(safe_log(marginal)) - finite_or(safe_log(target))
        return like(finite_or(self.weight), marginal) * (marginal * ratio - marginal + target)

    def log_prox(self, log_mass: Marginal, epsilon: Scalar) -> Marginal:
        return self._prox(log_mass, epsilon, *self._logs())

    def bounds(self) -> tuple[ArrayLike, ArrayLike]:
        target, weight = jnp.broadcast_arrays(self.target, self.weight)
        is_held = weight == jnp.inf
        upper = jnp.where((target == 0) & (weight > 0), 0, jnp.full_like(target, jnp.inf))
        return jnp.where(is_held, target, 0), jnp.where(is_held, target, upper)

    def _logs(self) -> tuple[Array, ...]:
        return (safe_log(self.target),)

    def _prox(self, log_mass: Marginal, epsilon: Scalar, *logs: Array) -> Marginal:
        log_target, weight = like(logs[0], log_mass), like(self.weight, log_mass)
        soft = finite_or(weight)
        mixed = (epsilon * log_mass + soft * finite_or(log_target)) / (epsilon + soft)
        is_held = (weight == jnp.inf) | ((log_target == -jnp.inf) & (weight > 0))
        return jnp.where(is_held, log_target, mixed)

    def input_conditions(self) -> list[Condition]:
        message = "the weight is negative or NaN somewhere. Make it at least 0."
        return [non_negative(self.target, "the target"), (self.weight >= 0, message)]


class L1(AbstractPenalty):
    """The penalty `sum weight * abs(m - target)`.

    ```python
    import jaxmot as jm

    solution = jm.transport([0.5, 0.5], jm.L1([0.9, 0.3], 0.2), [[0, 1], [1, 0]], epsilon=0.1)
    ```
    """

    target: Array
    weight: Array

    def __init__(self, target: Any, weight: Any = 1.0):
        self.target = as_masses(target, "the target of L1")
        self.weight = as_array(weight, "the weight of L1")
        self._labels = all_axes(target, weight)

    def value(self, marginal: Marginal) -> Marginal:
        return like(self.weight, marginal) * jnp.abs(marginal - like(self.target, marginal))

    def log_prox(self, log_mass: Marginal, epsilon: Scalar) -> Marginal:
        return self._prox(log_mass, epsilon, *self._logs())

    def _logs(self) -> tuple[Array, ...]:
        return (safe_log(self.target),)

    def _prox(self, log_mass: Marginal, epsilon: Scalar, *logs: Array) -> Marginal:
        reach = _reach(self.weight, epsilon, log_mass)
        return clamp(like(logs[0], log_mass), joined(log_mass - reach), joined(log_mass + reach))

    @property
    def _takes_pairs(self) -> bool:
        return True

    def kink_masses(self) -> tuple[ArrayLike, ...]:
        return (self.target,)

    def potential_spread(self) -> ArrayLike:
        return self.weight.max()

    def input_conditions(self) -> list[Condition]:
        return target_and_weight(self)


class Shortfall(AbstractPenalty):
    """The penalty `sum weight * (target - m)` with `m <= target`, of supervised transport.

    ```python
    import jaxmot as jm

    a, b = jm.Shortfall([0.5, 0.5], 2.0), jm.Shortfall([0.2, 0.3], 2.0)
    solution = jm.transport(a, b, [[0, 1], [1, 0]], epsilon=0.1)
    ```
    """

    target: Array
    weight: Array

    def __init__(self, target: Any, weight: Any):
        self.target = as_masses(target, "the target of Shortfall")
        self.weight = as_array(weight, "the weight of Shortfall")
        self._labels = all_axes(target, weight)

    def value(self, marginal: Marginal) -> Marginal:
        return like(self.weight, marginal) * (like(self.target, marginal) - marginal)

    def log_prox(self, log_mass: Marginal, epsilon: Scalar) -> Marginal:
        return self._prox(log_mass, epsilon, *self._logs())

    def bounds(self) -> tuple[ArrayLike, ArrayLike]:
        return 0.0, self.target

    def _logs(self) -> tuple[Array, ...]:
        return (safe_log(self.target),)

    def _prox(self, log_mass: Marginal, epsilon: Scalar, *logs: Array) -> Marginal:
        return clamp(joined(log_mass + _reach(self.weight, epsilon, log_mass)), -jnp.inf, logs[0])

    @property
    def _takes_pairs(self) -> bool:
        return True

    def potential_spread(self) -> ArrayLike:
        return self.weight.max()

    def input_conditions(self) -> list[Condition]:
        return target_and_weight(self)
