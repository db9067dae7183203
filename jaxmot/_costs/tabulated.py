"""A stored cost between states that keep their coordinates and their shape."""

import equinox as eqx
from jaxtyping import Array, Float

from .._core.status import Condition
from .base import AbstractCost, Scalar, Shape
from .dense import Dense
from .points import Points


class Tabulated(AbstractCost):
    """The cost `values[i, j]` from `points[i]` to `points[j]`, on two nodes of one shape."""

    values: Float[Array, "states states"]
    points: Points
    shape: Shape = eqx.field(static=True)

    @property
    def shapes(self) -> tuple[Shape, ...]:
        return self.shape, self.shape

    def matrix(self, epsilon: Scalar) -> Array:
        return self.values

    def input_conditions(self) -> list[Condition]:
        return Dense(self.values).input_conditions()
