"""The checked arguments of transport with variable masses."""

import math
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._core.arrays import cast, common_dtype
from .._core.status import (
    Condition,
    non_negative,
    positive,
)
from .._costs.base import AbstractCost, sizes_of
from .._costs.dense import as_cost
from .._costs.point_cloud import PointCloud
from .._inputs.arrays import as_scalar
from .._inputs.functions import lifted, refreshed
from .._inputs.labels import NO_TAGS, Tags, axes_of, tags_of
from .._inputs.uniform import as_masses, with_states
from .._penalties.closed_form import Fixed
from .._problem.alignment import aligned_terms


def mass_conditions(masses: tuple[Array, ...], names: tuple[str, str]) -> list[Condition]:
    conditions = []
    for name, side in zip(names, masses, strict=True):
        conditions.append(non_negative(side, name))
        conditions.append(((side > 0).any(), f"{name} is all zero. Give some point a mass."))
    return conditions


def as_tau(tau: Any) -> tuple[Array, ...]:
    pair = isinstance(tau, tuple | list) or np.ndim(tau) > 0
    if pair and len(tau) != 2:
        raise ValueError(f"tau has {len(tau)} entries. Pass one number, or one for each side.")
    return tuple(as_scalar(value, "tau") for value in (tau if pair else (tau, tau)))


class Inputs(eqx.Module):
    cost: AbstractCost
    rho: tuple[Array, Array]
    tau: tuple[Array, ...]
    beta: Array | None
    balanced: bool = eqx.field(static=True)
    rounding: float = eqx.field(static=True)  # by which fixed totals may differ

    def conditions(self) -> list[Condition]:
        conditions = [(ok, f"in the cost, {why}") for ok, why in self.cost.input_conditions()]
        conditions += mass_conditions(self.rho, ("rho1", "rho2"))
        conditions += [positive(tau, "tau") for tau in self.tau]
        return conditions if self.beta is None else [*conditions, positive(self.beta, "beta")]

    def matrix(self) -> Array:
        # There is no epsilon here to excuse a distance's rounding.
        epsilon = 0 if type(self.cost) is PointCloud else 1
        return self.cost.matrix(jnp.full((), epsilon, self.rho[0].dtype))

    def totals(self) -> list[Any]:
        pairs = zip(self.rho, sizes_of(self.cost), strict=True)
        return [rho.sum() * (size // rho.size) for rho, size in pairs]

    def totals_agree(self) -> Any:
        first, second = self.totals()
        return abs(first - second) <= self.rounding * first


def in_one_order(cost: Any, rho1: Any, rho2: Any) -> tuple[tuple[Any, Any, Any], Tags]:
    """The three inputs without their labels, and the labels of the two sets."""
    if not (any(axes_of(x) for x in (cost, rho1, rho2)) or tags_of(cost)):
        return (cost, rho1, rho2), NO_TAGS
    costs, penalties, axes = aligned_terms({(0, 1): cost}, {0: Fixed(rho1), 1: Fixed(rho2)})
    return (costs[0, 1], penalties[0].target, penalties[1].target), Tags(map(axes.get, (0, 1)))


def read_inputs(cost: Any, rho1: Any, rho2: Any, tau: Any, beta: Any, balanced: bool) -> Inputs:
    (cost, rho1, rho2), _ = in_one_order(cost, rho1, rho2)
    cost = as_cost(cost)
    if len(cost.shapes) != 2 or 0 in sizes_of(cost):
        raise ValueError(
            f"The cost has nodes of shapes {cost.shapes}. Pass a non-empty matrix, or a cost "
            "between two nodes, and use jax.vmap for several."
        )
    n, m = sizes_of(cost)
    rho = with_states(as_masses(rho1, "rho1"), n), with_states(as_masses(rho2, "rho2"), m)
    for name, array, shape in zip(("rho1", "rho2"), rho, cost.shapes, strict=True):
        if array.shape not in ((), shape):
            raise ValueError(
                f"{name} has shape {array.shape}, but the cost asks for {shape}. "
                "Pass one mass per point, or one number for all."
            )
    if beta is not None:
        beta = None if isinstance(beta, float) and beta == math.inf else as_scalar(beta, "beta")
    rounding = 1e-6 if all(array.dtype == np.float64 for array in rho) else 1e-5
    inputs = Inputs(cost, rho, as_tau(tau), beta, bool(balanced), rounding)
    dtype = common_dtype(inputs)
    return cast(lifted(refreshed(inputs, dtype)), dtype)
