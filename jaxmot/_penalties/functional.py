"""Smooth functions of a marginal as a whole. The solver replaces them by their tangents."""

import abc
import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

from .._core.arrays import frozen, total
from .._costs.base import Shape
from .._inputs.functions import Function
from .base import AbstractJointPenalty, Marginal, Place, Scalar


class Earlier(NamedTuple):
    """A marginal whose gradient is known."""

    marginal: Marginal
    gradient: Marginal
    is_rough: Bool[Array, ""]  # whether the change since then may be computed in float32


class AbstractSmooth(AbstractJointPenalty):
    @abc.abstractmethod
    def _total(self, marginal: Marginal) -> Scalar: ...

    def _fast(self) -> "AbstractSmooth":
        """A form for many gradients, which needs no derivatives in its own arrays."""
        return self

    def _value_and_gradient(self, marginal: Marginal) -> tuple[Scalar, Marginal]:
        return jax.value_and_grad(self._total)(marginal)

    @property
    def _is_incremental(self) -> bool:
        """Whether `_updated` is faster than `_value_and_gradient`."""
        return False

    def _updated(self, marginal: Marginal, earlier: Earlier) -> tuple[Scalar, Marginal]:
        return self._value_and_gradient(marginal)

    @property
    def _may_be_stiff(self) -> bool:
        """Whether steps should allow for its curvature, at the price of many gradients each."""
        return True


class Functional(AbstractSmooth):
    """The penalty `fn(m)`, for any smooth JAX function from the whole marginal to a number.

    If `fn` is convex, the result is the optimum. Otherwise it is a stationary point that lies
    downhill from the start, and `init` can lead to another. Parameters that `fn` holds or closes
    over get derivatives. It must be finite at the solution of the problem without it.

    ```python
    import jax.numpy as jnp
    import jaxmot as jm

    # Mass that arrives repels other mass nearby.
    x = jnp.linspace(0, 1, 5)
    nearness = jnp.exp(-((x[:, None] - x) ** 2) / 0.1)
    repulsion = jm.Functional(lambda m: m @ nearness @ m)
    solution = jm.transport([0, 0, 1, 0, 0], repulsion, jm.Grid([x]), epsilon=0.05)
    ```
    """

    _function: Function

    def __init__(self, fn: Callable[[Array], Array]):
        if not callable(fn):
            raise ValueError(
                f"Functional needs a function of the marginal, not {type(fn).__name__}."
            )
        self._function = Function.of(fn)

    def _total(self, marginal: Marginal) -> Scalar:
        # m log m and its like have a limit at 0 but no value.
        info, still = jnp.finfo(marginal.dtype), jax.lax.stop_gradient(marginal)
        least = float(info.tiny) ** 0.9
        # Powers of small entries underflow, as in a norm. Those are raised within the rounding.
        slopes = jax.grad(frozen(self)._at)(jnp.maximum(still, least))
        raised = jnp.maximum(float(info.eps) * still.mean(), least)
        floor = jnp.where(jnp.isfinite(slopes), least, raised)
        return self._at(marginal + (jnp.maximum(still, floor) - still))

    def _at(self, marginal: Marginal) -> Scalar:
        return jnp.asarray(self._function(marginal)).astype(marginal.dtype)

    def _shapes(self) -> list[tuple[int, ...]]:
        return []

    def _fitted(self, place: Place) -> "Functional":
        function = self._function.snapshot(place.marginal)
        shape = getattr(jax.eval_shape(lambda m: function(m), function.examples[0]), "shape", None)
        if shape != ():
            raise ValueError(
                f"{place.name} is a Functional that returns shape {shape}. It must return one "
                "number. For a function that acts entry by entry, use Convex."
            )
        return eqx.tree_at(lambda p: p._function, self, function)


class Family(eqx.Module):
    """The same penalties on one or more scopes of one shape."""

    penalties: tuple[AbstractSmooth, ...]
    places: tuple[int, ...] = eqx.field(static=True)  # among all scopes
    shape: Shape = eqx.field(static=True)
    held: tuple[tuple[int, ...], ...] = eqx.field(
        static=True
    )  # summing over each gives a fixed marginal

    def total(self, marginal: Array) -> Scalar:
        return total([penalty._total(marginal) for penalty in self.penalties])

    def fast(self) -> "Family":
        """A form for many gradients."""
        return dataclasses.replace(self, penalties=tuple(x._fast() for x in self.penalties))

    @property
    def may_be_stiff(self) -> bool:
        return any(penalty._may_be_stiff for penalty in self.penalties)

    @property
    def is_incremental(self) -> bool:
        return len(self.penalties) == 1 and self.penalties[0]._is_incremental

    def value_and_gradient(
        self, marginal: Array, earlier: Earlier | None = None
    ) -> tuple[Scalar, Array]:
        if earlier is not None and self.is_incremental:
            return self.penalties[0]._updated(marginal, earlier)
        values, gradients = zip(
            *(x._value_and_gradient(marginal) for x in self.penalties), strict=True
        )
        return total(values), total(gradients)
