"""The arguments of `register` as checked arrays."""

import functools
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array

from ..._core.arrays import cast, common_dtype, on_host
from ..._core.status import (
    Condition,
    finite,
    positive,
    require,
)
from ..._costs.points import Points, as_points
from ..._inputs.arrays import as_array, as_scalar, in_order_of
from ..._inputs.labels import Axis, axes_of
from ..._inputs.uniform import as_masses, is_uniform, with_states
from ..._variable_mass.inputs import as_tau, mass_conditions
from .poses import Pose, Scalar
from .result import Registration, in_columns


class Clouds(NamedTuple):
    source: Points
    target: Points
    masses: tuple[Array, ...]
    tau: tuple[Scalar, ...] | None
    beta: Scalar | None
    pose: Pose

    def conditions(self) -> list[Condition]:
        conditions = [finite(self.source, "source"), finite(self.target, "target")]
        conditions += mass_conditions(self.masses, ("masses[0]", "masses[1]"))
        conditions += [positive(tau, "tau") for tau in self.tau or ()]
        conditions += [] if self.beta is None else [positive(self.beta, "beta")]
        rotation, translation, scale = self.pose
        identity = np.eye(len(rotation), dtype=rotation.dtype)
        gram = (rotation[:, None] * rotation[None]).sum(2)
        message = "init's rotation is not orthogonal. Pass a rotation matrix, and a scale apart."
        conditions.append(((abs(gram - identity) < 1e-2).all(), message))
        return [*conditions, finite(translation, "init's translation"), positive(scale, "scale")]


def columns_of(source: Any, target: Any) -> Axis | None:
    """The labels of the coordinates, in the order that the pose has them."""
    found = (axes[1] for axes in map(axes_of, (source, target)) if axes and len(axes) == 2)
    return next((x for x in found if x and x.labels != tuple(range(len(x.labels)))), None)


def _as_pose(init: Any, dimension: int, columns: Axis | None) -> Pose:
    if init is None:
        init = np.eye(dimension, dtype=int), np.zeros(dimension, int)
    if isinstance(init, Registration):
        arranged = functools.partial(in_columns, own=init._columns[0], wanted=columns, name="init")
        init = arranged(arranged(init.rotation).mT).mT, arranged(init.translation), init.scale
    if isinstance(init, tuple | list) and len(init) in (2, 3):
        pose = Pose(*(as_array(x, "init") for x in (*init, 1.0)[:3]))
        if [x.shape for x in pose] == [(dimension, dimension), (dimension,), ()]:
            return pose
    raise ValueError(
        "init must be an earlier result, (rotation, translation) or (rotation, translation, scale),"
        f" of shapes ({dimension}, {dimension}), ({dimension},) and ()."
    )


def read_clouds(source: Any, target: Any, masses: Any, tau: Any, beta: Any, init: Any) -> Clouds:
    if isinstance(masses, tuple | list) and len(masses) == 2:
        sides = zip(("source", "target"), (source, target), masses, strict=True)
        masses = [
            in_order_of(points, mass, f"The masses of the {name}") for name, points, mass in sides
        ]
    columns = columns_of(source, target)
    source, target = as_points(source, target, "register")
    if source.shape[1] not in (2, 3):
        raise ValueError(f"The points have dimension {source.shape[1]}. Pass (n, 2) or (n, 3).")
    masses = (1.0, 1.0) if masses is None else masses
    masses = (masses, masses) if is_uniform(masses, "masses") else masses
    if not isinstance(masses, tuple | list) or len(masses) != 2:
        raise ValueError("masses must be a pair: those of the source, and those of the target.")
    sides = zip(masses, (source, target), strict=True)
    masses = tuple(with_states(as_masses(side, "masses"), len(points)) for side, points in sides)
    for side, points in zip(masses, (source, target), strict=True):
        if side.shape not in ((), points.shape[:1]):
            raise ValueError(
                f"Got masses of shape {side.shape} for {len(points)} points. "
                "Pass one mass per point, or one number for all."
            )
    tau = None if tau is None else as_tau(tau)
    beta = None if beta is None else as_scalar(beta, "beta")
    inputs = Clouds(source, target, masses, tau, beta, _as_pose(init, source.shape[1], columns))
    # A start says nothing about the precision that is wanted.
    inputs = cast(inputs, common_dtype(inputs._replace(pose=None)))
    require(on_host(inputs).conditions(), "register")
    return inputs
