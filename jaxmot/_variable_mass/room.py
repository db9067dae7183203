"""Pads an eager solve with excluded points, so that nearby sizes share compiled code."""

import dataclasses
from typing import Any

import jax
import numpy as np

from .._core.arrays import device_of, through_host
from .._core.compiled import is_spread
from .._costs.base import Shape, sizes_of
from .._problem import padding
from .._problem.groups import padded_cost
from .._problem.packing import placed
from .annealing import Start
from .inputs import Inputs
from .result import VariableMassResult


def sizes_for(inputs: Inputs) -> Shape | None:
    """The padded sizes, or None if the cost must stay as it is."""
    if not padding.can_pad(inputs.cost) or any(map(is_spread, jax.tree.leaves(inputs))):
        return None
    return padding.pair_sizes(sizes_of(inputs.cost), padding.LABORIOUS)


def _places(own: Shape, sizes: Shape) -> np.ndarray:
    """Of the potentials among the padded ones. Each side ends with that of the border."""
    (n, m), (rows, columns) = own, sizes
    return np.r_[:n, rows, rows + 1 : rows + 1 + m, rows + 1 + columns]


def padded(inputs: Inputs, start: Start | None, sizes: Shape) -> tuple[Inputs, Start | None]:
    own, dtype = sizes_of(inputs.cost), inputs.rho[0].dtype

    def spread(values: Any, places: Any, shape: Shape) -> np.ndarray:
        result = np.zeros(shape, dtype)
        with jax.transfer_guard_device_to_host("allow"):
            result[..., places] = values
        return result

    sides = zip(inputs.rho, own, sizes, strict=True)
    rho = tuple(spread(x, slice(n), (size,)) for x, n, size in sides)
    wide = dataclasses.replace(inputs, cost=padded_cost(inputs.cost, own, sizes, dtype), rho=rho)
    if start is not None:
        potentials = spread(start.potentials, _places(own, sizes), (2, sum(sizes) + 2))
        start = start._replace(potentials=potentials)
    return placed((wide, start), device_of(inputs))


def cropped(result: VariableMassResult, own: Shape) -> VariableMassResult:
    sizes = result.plan.shape
    return dataclasses.replace(
        result,
        plan=through_host(lambda x: x[: own[0], : own[1]], result.plan),
        masses=tuple(
            through_host(lambda x, n=n: x[:n], x) for x, n in zip(result.masses, own, strict=True)
        ),
        _potentials=through_host(lambda x: x[:, _places(own, sizes)], result._potentials),
    )
