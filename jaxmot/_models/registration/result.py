"""What a registration returns."""

from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float, Int

from ..._core.arrays import cast, common_dtype
from ..._core.result import AbstractOutcome, require_single
from ..._costs.points import Points
from ..._inputs.arrays import as_array
from ..._inputs.labels import NO_TAGS, Axis, Tags, as_pandas, axes_of
from ..._inputs.order import Order
from .poses import Pose, Scalar


class Registration(AbstractOutcome):
    """The result of `register`: the pose `x -> scale * rotation @ x + translation`.

    Attributes:
        points: The moved source.
        loss: The loss at this pose.
        losses: The loss that each start reached.
        transport: What the loss returned at this pose. With `overlap` it is `None`.
    """

    rotation: Float[Array, "d d"]
    translation: Float[Array, "d"]
    scale: Scalar
    points: Points
    loss: Scalar
    losses: Float[Array, "positions orientations"]
    transport: Any
    status: Int[Array, ""]
    error: Scalar
    steps: Int[Array, ""]
    _columns: Tags = eqx.field(default=NO_TAGS, repr=False)  # the labels of the coordinates

    @property
    def objective(self) -> Scalar:
        """The same as `loss`."""
        return self.loss

    def coupling(self) -> Float[Array, "n m"]:
        """The mass that goes from each point of the source to each of the target, at this pose."""
        if not hasattr(self.transport, "coupling"):
            raise ValueError(
                "This registration has no coupling, since it used overlap or a loss that returns "
                "none. Solve a transport from its points to the target."
            )
        return self.transport.coupling()

    def table(self) -> Any:
        """The coupling as a `DataFrame`, with the points numbered."""
        require_single(self, "table", "coupling")
        return as_pandas(np.array(self.coupling()), [("source", None), ("target", None)])

    def apply(self, points: Any) -> Float[Array, "... d"]:
        """Move other points, `(..., d)`, as the source was moved.

        Labelled coordinates are matched by name, and come back in the order of the source's.
        """
        axes = axes_of(points) or (None,)
        points = in_columns(as_array(points, "points"), axes[-1], self._columns[0], "points")
        if points.shape[-1:] != self.translation.shape:
            raise ValueError(
                f"points has shape {points.shape}, and the translation {self.translation.shape}. "
                "Pass (..., d), and use jax.vmap for a batch of registrations."
            )
        pose = Pose(self.rotation, self.translation, self.scale)
        pose, points = cast((pose, points), common_dtype((pose, points)))
        return pose.apply(points)


def in_columns(array: Array, own: Axis | None, wanted: Axis | None, name: str) -> Array:
    """With its last axis, which has the labels `own`, in the wanted order."""
    order, rank = Order(), array.ndim
    order.declare(rank - 1, wanted)
    return order.arranged(array, (*[None] * (rank - 1), own), range(rank), name)
