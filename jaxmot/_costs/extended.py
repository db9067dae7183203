"""Costs as `precision="extended"` uses them: their logarithms and products are paired numbers."""

import jax.numpy as jnp
from jaxtyping import Array, Float

from .._core.logdomain import log_matmul, peak
from .._core.paired import below, joined, paired, paired_kernel, scaled_parts
from .._core.status import Condition
from .base import AbstractCost, Form, Scalar, Shape, only
from .dense import Absorbed, Dense
from .kernel import AbstractLogKernel
from .point_cloud import PointCloud
from .pruned import Pruned


def extended(cost: AbstractCost, epsilon: Scalar) -> AbstractCost:
    if isinstance(cost, Pruned):  # it is made in parts
        return cost
    return _Stored(*cost._parts(epsilon)) if cost._form.is_plain else Extended(cost)


class _Stored(AbstractCost):
    """The cost `high + low`."""

    high: Float[Array, "..."]
    low: Float[Array, "..."]

    @property
    def shapes(self) -> tuple[Shape, ...]:
        return Dense(self.high).shapes

    def matrix(self, epsilon: Scalar) -> Array:
        return self.high + self.low

    @property
    def _form(self) -> Form:
        return super()._form._replace(is_plain=True)

    def _parts(self, epsilon: Scalar) -> tuple[Array, Array]:
        return self.high, self.low

    def _log_table(self, epsilon: Scalar) -> Array:
        return paired_kernel(self.high, self.low, epsilon)

    def log_apply(self, values: Array, epsilon: Scalar, transpose: bool) -> Array:
        kernel = self._log_table(epsilon)
        return log_matmul(values, kernel.T if transpose else kernel)

    @property
    def uses_guide(self) -> bool:
        return True

    def fast_kernel(self, epsilon: Scalar, guide: Array | None = None) -> AbstractLogKernel:
        kernel = self._log_table(epsilon)
        rough = joined(kernel)
        rows = jnp.ceil(peak(rough if guide is None else rough + guide[None], 1))
        columns = jnp.ceil(peak(rough - rows, 0))
        return Absorbed(jnp.exp(below(kernel, rows + columns)), rows.T, columns)

    def cost_spread(self, epsilon: Scalar) -> Scalar:
        return Dense(self.high).cost_spread(epsilon)

    def input_conditions(self) -> list[Condition]:
        return Dense(self.high).input_conditions()

    def cost_ceiling(self, epsilon: Scalar) -> Scalar:
        return Dense(self.matrix(epsilon)).cost_ceiling(epsilon)

    def _scaled(self, factor: Scalar) -> "_Stored":
        return _Stored(*scaled_parts(self.high, self.low, factor))

    def _log_slices(self, states: tuple[Array, ...], axis: int, epsilon: Scalar) -> Array:
        return jnp.moveaxis(self._log_table(epsilon), axis, -1)[states]


class Extended(AbstractCost):
    """A cost whose `log_apply` takes paired values. Its kernel does not, so that is hidden."""

    cost: AbstractCost

    @property
    def shapes(self) -> tuple[Shape, ...]:
        return self.cost.shapes

    def matrix(self, epsilon: Scalar) -> Array:
        return self.cost.matrix(epsilon)

    def _log_table(self, epsilon: Scalar) -> Array:
        return paired_kernel(*self.cost._parts(epsilon), epsilon)

    def log_apply(self, values: Array, epsilon: Scalar, transpose: bool) -> Array:
        return self.cost.log_apply(values, epsilon, transpose)

    def input_conditions(self) -> list[Condition]:
        return []

    def cost_ceiling(self, epsilon: Scalar) -> Scalar:
        return self.cost.cost_ceiling(epsilon)

    def _scaled(self, factor: Scalar) -> "Extended":
        return Extended(self.cost._scaled(factor))

    def _log_slices(self, states: tuple[Array, ...], axis: int, epsilon: Scalar) -> Array:
        if len(self.shapes) > 2:
            return jnp.moveaxis(self._log_table(epsilon), axis, -1)[states]
        if isinstance(self.cost, PointCloud):
            return self.cost._paired_slices(states[0], axis, epsilon)
        return self.log_apply(paired(only(self, states[0], 1 - axis, epsilon)), epsilon, axis == 1)
