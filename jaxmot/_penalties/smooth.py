"""Penalties whose update solves `x - log_mass + g'(exp(x)) / epsilon = 0` for `x = log m`."""

import contextlib
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.core import eval_context
from jaxtyping import Array, ArrayLike

from .._core.arrays import is_traced, like
from .._core.compiled import compiled
from .._core.logdomain import finite_or, safe_log
from .._core.status import Condition, finite, non_negative
from .._inputs.arrays import as_array
from .._inputs.functions import Function, lifted
from .._inputs.labels import all_axes
from .._inputs.uniform import as_masses
from .._numerics.roots import differentiable_root, increasing_root, log_omega
from .base import AbstractPenalty, Marginal, Place, Scalar, clamp
from .closed_form import log_bound

# Beyond this, a logarithm means "no mass" in any dtype.
_LOG_RANGE = 1e30


def _mass(x: Array) -> Array:
    """`exp(x)`, kept so far inside the dtype's range that slopes at it stay finite."""
    info = jnp.finfo(x.dtype)
    return jnp.exp(clamp(x, 0.9 * float(np.log(info.tiny)), 0.9 * float(np.log(info.max))))


def _weighted(weight: Array, values: Array) -> Array:
    """A zero weight gives zero, also where a free entry's mass makes the value overflow."""
    weight = like(weight, values)
    return weight * jnp.where((weight == 0) & (values == jnp.inf), 0, values)


def _solve_with_slope(
    slope: Callable[[Any, Array], Array], parameters: Any, log_mass: Array
) -> Array:
    """The update of a penalty whose derivative over epsilon is `slope(parameters, m)`."""

    def residual(arguments: tuple, x: Array) -> Array:
        return x - arguments[1] + slope(arguments[0], _mass(x))

    def find(arguments: tuple) -> Array:
        top = 0.9 * float(np.log(jnp.finfo(log_mass.dtype).max))
        start = jnp.minimum(arguments[1], top)
        # The residual rises at least as fast as x, so its value bounds the distance to the root.
        value = jnp.nan_to_num(residual(arguments, start), nan=_LOG_RANGE)
        other = start - jnp.clip(value, -_LOG_RANGE, _LOG_RANGE)
        low, high = jnp.minimum(start, other), jnp.maximum(start, other)
        return increasing_root(lambda x: residual(arguments, x), low, high, start)

    return differentiable_root(residual, find, (parameters, log_mass))


class Quadratic(AbstractPenalty):
    """The penalty `sum weight * (m - target)^2`. A zero weight frees that entry.

    ```python
    import jaxmot as jm

    pull = jm.Quadratic([0.9, 0.1], weight=5.0)
    solution = jm.transport([0.5, 0.5], pull, [[0, 1], [1, 0]], epsilon=0.1)
    ```
    """

    target: Array
    weight: Array

    def __init__(self, target: Any, weight: Any = 1.0):
        self.target = as_masses(target, "the target of Quadratic")
        self.weight = as_array(weight, "the weight of Quadratic")
        self._labels = all_axes(target, weight)

    def value(self, marginal: Marginal) -> Marginal:
        return _weighted(self.weight, (marginal - like(self.target, marginal)) ** 2)

    def log_prox(self, log_mass: Marginal, epsilon: Scalar) -> Marginal:
        return self._prox(log_mass, epsilon, *self._logs())

    def _logs(self) -> tuple[Array, ...]:
        return (safe_log(lax.stop_gradient(self.weight)),)

    def _prox(self, log_mass: Marginal, epsilon: Scalar, *logs: Array) -> Marginal:
        def residual(arguments: tuple, x: Array) -> Array:
            log_mass, target, stiffness, _ = arguments
            return x - log_mass + like(stiffness, x) * (_mass(x) - like(target, x))

        def find(arguments: tuple) -> Array:
            log_mass, *rest = arguments
            target, stiffness, shift = (like(x, log_mass) for x in rest)
            root = log_omega(log_mass + stiffness * target + shift) - shift
            return jnp.where(stiffness == 0, log_mass, root)

        shift = finite_or(logs[0]) + jnp.log(2 / epsilon)
        arguments = (log_mass, self.target, 2 * self.weight / epsilon, shift)
        return differentiable_root(residual, find, arguments)

    def input_conditions(self) -> list[Condition]:
        return [finite(self.target, "the target"), non_negative(self.weight, "the weight")]


class Power(AbstractPenalty):
    """The penalty `sum weight * abs(m - target)^p`, for `p > 1`.

    ```python
    import jaxmot as jm

    pull = jm.Power([0.9, 0.1], p=1.5)
    solution = jm.transport([0.5, 0.5], pull, [[0, 1], [1, 0]], epsilon=0.1)
    ```
    """

    target: Array
    weight: Array
    p: Array

    def __init__(self, target: Any, weight: Any = 1.0, *, p: Any):
        self.target = as_masses(target, "the target of Power")
        self.weight = as_array(weight, "the weight of Power")
        self.p = as_array(p, "the exponent of Power")
        self._labels = all_axes(target, weight, p)

    def value(self, marginal: Marginal) -> Marginal:
        distance = jnp.abs(marginal - like(self.target, marginal))
        power = jnp.where(distance == 0, 1, distance) ** like(self.p, marginal)
        return _weighted(self.weight, jnp.where(distance == 0, 0, power))

    def log_prox(self, log_mass: Marginal, epsilon: Scalar) -> Marginal:
        def slope(parameters: tuple, m: Array) -> Array:
            target, factor, p = (like(x, m) for x in parameters)
            # For p < 2 the slope is vertical at the target: be linear within rounding of it.
            distance = jnp.maximum(jnp.abs(m - target), float(jnp.finfo(m.dtype).eps) * m)
            ratio = (m - target) / distance
            ratio = jnp.where(jnp.abs(ratio) < 1, ratio, jnp.sign(lax.stop_gradient(ratio)))
            power = jnp.exp(jnp.minimum((p - 1) * safe_log(distance), top))
            return factor * p * ratio * power

        top = 0.9 * float(np.log(jnp.finfo(log_mass.dtype).max))
        return _solve_with_slope(slope, (self.target, self.weight / epsilon, self.p), log_mass)

    def input_conditions(self) -> list[Condition]:
        exponent = ((self.p > 1) & (self.p < np.inf)).all()
        return [
            finite(self.target, "the target"),
            non_negative(self.weight, "the weight"),
            (exponent, "p must be finite and greater than 1. For p = 1 use L1."),
        ]


class Congestion(AbstractPenalty):
    """The penalty `sum weight * m / (capacity - m)` with `m < capacity`.

    A capacity may be `inf` (no congestion) or 0 (an obstacle). A zero weight leaves the bound.

    ```python
    import jaxmot as jm

    solution = jm.transport([0.5, 0.5], jm.Congestion([0.4, 2.0]), [[0, 1], [1, 0]], epsilon=0.1)
    ```
    """

    capacity: Array
    weight: Array

    def __init__(self, capacity: Any, weight: Any = 1.0):
        self.capacity = as_array(capacity, "the capacity of Congestion")
        self.weight = as_array(weight, "the weight of Congestion")
        self._labels = all_axes(capacity, weight)

    def _acting(self, marginal: Marginal) -> tuple[Array, Array]:
        """Where the capacity is positive and finite, and the capacity with 1 elsewhere."""
        capacity = like(self.capacity, marginal)
        acting = (capacity > 0) & (capacity < jnp.inf)
        return acting, jnp.where(acting, capacity, 1)

    def value(self, marginal: Marginal) -> Marginal:
        acting, capacity = self._acting(marginal)
        load = jnp.where(acting, marginal, 0) / capacity
        room = jnp.maximum(1 - load, float(jnp.finfo(load.dtype).eps))
        return like(self.weight, marginal) * load / room

    def log_prox(self, log_mass: Marginal, epsilon: Scalar) -> Marginal:
        # The unknown is the logarithm of the load, which stays accurate close to the capacity.
        def residual(arguments: tuple, y: Array) -> Array:
            return y - arguments[0] + arguments[1] / jnp.expm1(y) ** 2

        def find(arguments: tuple) -> Array:
            free, toll = arguments
            low = jnp.minimum(free - 2.6 * toll, -1)
            high = jnp.minimum(free - toll, -float(jnp.finfo(free.dtype).eps))
            start = jnp.clip(-jnp.sqrt(toll / (jnp.abs(free) + 1)), low, high)
            return increasing_root(lambda y: residual(arguments, y), low, high, start)

        acting, capacity = self._acting(log_mass)
        weight, log_capacity = like(self.weight, log_mass), jnp.log(capacity)
        acting &= (weight > 0) | (log_mass < log_capacity)
        free = jnp.where(acting, log_mass - log_capacity, -1)
        load = differentiable_root(residual, find, (free, weight / epsilon / capacity))
        return jnp.where(
            acting, log_capacity + load, clamp(log_mass, -jnp.inf, log_bound(self.capacity))
        )

    def bounds(self) -> tuple[ArrayLike, ArrayLike]:
        return 0.0, self.capacity

    def input_conditions(self) -> list[Condition]:
        message = "the capacity is negative or NaN somewhere. Make it at least 0."
        return [((self.capacity >= 0).all(), message), non_negative(self.weight, "the weight")]


class Convex(AbstractPenalty):
    """The penalty `sum fn(m)` for a smooth convex JAX function that acts entry by entry.

    `fn` receives the whole marginal and returns an array of the same shape. It may return NaN or
    `inf` above some mass, as a barrier does. Parameters that it holds or closes over get
    derivatives. A function in which an entry depends on another is refused.

    ```python
    import jax.numpy as jnp
    import jaxmot as jm

    solution = jm.transport([0.2, 0.8], jm.Convex(jnp.cosh), [[0, 1], [1, 0]], epsilon=0.1)
    ```
    """

    _function: Function

    def __init__(self, fn: Callable[[Array], Array]):
        if not callable(fn):
            raise ValueError(f"Convex needs a function of the marginal, not {type(fn).__name__}.")
        self._function = Function.of(fn)

    def value(self, marginal: Marginal) -> Marginal:
        # m log m and its like have a limit at 0 but no value.
        least = float(jnp.finfo(marginal.dtype).tiny) ** 0.9
        return self._function(clamp(marginal, least, jnp.inf)).astype(marginal.dtype)

    def log_prox(self, log_mass: Marginal, epsilon: Scalar) -> Marginal:
        def slope(parameters: tuple, m: Array) -> Array:
            function, epsilon = parameters
            value, slope = jax.jvp(function, (m,), (jnp.ones_like(m),))
            return jnp.where(value < jnp.inf, slope.astype(m.dtype) / epsilon, jnp.inf)

        return _solve_with_slope(slope, (self._function, epsilon), log_mass)

    def _shapes(self) -> list[tuple[int, ...]]:
        return []

    def _fitted(self, place: Place) -> "Convex":
        function = self._function.snapshot(marginal := place.marginal)
        shape = jax.eval_shape(lambda m: function(m), function.examples[0]).shape
        if shape != marginal.shape:
            raise ValueError(
                f"The function of Convex maps shape {marginal.shape} to {shape}. "
                "It must act entry by entry; jaxmot takes the sum."
            )
        return eqx.tree_at(lambda p: p._function, self, function)

    def input_conditions(self) -> list[Condition]:
        conditions, function = super().input_conditions(), lifted(self._function)
        if function.examples is None:
            return conditions
        with contextlib.nullcontext() if is_traced(function) else eval_context():
            is_entrywise = _is_entrywise(function)
        message = (
            "an entry of the function's result depends on other entries of the marginal, but "
            "Convex acts entry by entry. For a function of the whole marginal, use Moments or "
            "Functional."
        )
        return [*conditions, (is_entrywise, message)]


@compiled
def _is_entrywise(function: Function) -> Array:
    """Whether the function's Jacobian is diagonal at some marginal of no special form."""
    example = function.examples[0]
    noise = np.random.default_rng(0).uniform(0.2, 1, (2, *example.shape)).astype(example.dtype)
    mass, direction = np.asarray(noise[0] / noise[0].size), np.asarray(noise[1])
    slope, change = (
        jax.jvp(function, (mass,), (x,))[1].astype(mass.dtype)
        for x in (np.ones_like(mass), direction)
    )
    slack = 1e-4 * jnp.max(jnp.where(jnp.isfinite(slope), jnp.abs(slope), 0))
    return ~(jnp.abs(change - slope * direction) > slack).any()
