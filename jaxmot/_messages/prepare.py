"""Sets a field up for many products at one epsilon."""

import dataclasses
import functools
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from .._core.arrays import any_member
from .._core.logdomain import finite_or, log_kernel, peak
from .._core.loop import cond
from .._costs.base import AbstractCost
from .._graph.schedule import scaled_size
from .field import Field, Flat, LinearTables
from .linear import Scaled
from .machine import Stacked
from .products import Choice, Kernels, Tier, pays, tiers_of


def _with_kernels(field: Field) -> list[int]:
    sizes = field.programs.product_sizes
    return [group for group, terms in sizes.items() if pays(field.costs[group], terms)]


def tiers(field: Field) -> tuple[Tier, ...]:
    groups = _with_kernels(field)
    is_linear = bool(groups) and not field.has_levels and field.programs.linear_sweep is not None
    return (Tier.LINEAR,) * is_linear + tiers_of(field.costs, groups)


def absorbing(field: Field) -> tuple[int, ...]:
    """The groups whose kernels can be scaled to suit the current messages."""
    groups = [group for group in _with_kernels(field) if field.costs[group].outline.uses_guide]
    return tuple(group for group in groups if field.programs.can_absorb(group))


def prepared(field: Field, z: Flat, guided: Bool[Array, ""] | None, choice: Choice) -> Field:
    """The field with kernels that suit `z`, or unit scalings if it is known not to be `guided`."""
    field = dataclasses.replace(field, tables=field.inputs(field.programs))
    guides: dict[int, Stacked] = {}
    if (groups := absorbing(field)) and choice.tiers != (Tier.EXACT,):
        find = functools.partial(_guides, field, groups, z)
        shapes = {g: (field.costs[g].count, field.costs[g].outline._sizes[1]) for g in groups}

        def flat() -> dict[int, Stacked]:
            return {group: jnp.zeros(shape, z.dtype) for group, shape in shapes.items()}

        guides = find() if guided is None else cond(any_member(guided), find, flat)
    wanted = {group: guides.get(group) for group in _with_kernels(field)}
    kernels = Kernels.of(field.costs, wanted, field.epsilon, choice)
    linear = _linear_tables(field) if Tier.LINEAR in choice.tiers else None
    return dataclasses.replace(field, kernels=kernels, linear=linear)


def _guides(field: Field, groups: tuple[int, ...], z: Flat) -> dict[int, Stacked]:
    """A typical input to each cost on its second node."""

    def reflect(cost: AbstractCost, values: Array) -> Array:
        return -finite_or(cost.log_apply(values[None], field.epsilon, True)[0], jnp.inf)

    program, labels = field.programs.guides(groups)
    found: dict[int, list[tuple[list[int], Stacked]]] = {group: [] for group in groups}
    outputs = field.run(field.programs, program, z, reversible=False)
    for (group, axis, rows), values in zip(labels, outputs, strict=True):
        values = values[:, :-1] if field.has_levels else values
        if axis == 0:
            values = field.costs[group].subset(rows).map(reflect, values)
        found[group].append((rows, values - peak(values, 1)))

    def in_order(parts: list[tuple[list[int], Stacked]]) -> Stacked:
        rows, joined = (
            [row for rows, _ in parts for row in rows],
            jnp.concatenate([x for _, x in parts]),
        )
        return joined if rows == sorted(rows) else joined[np.argsort(rows)]

    return {group: in_order(parts) for group, parts in found.items()}


def _linear_tables(field: Field) -> LinearTables:
    def form(table: Array) -> Any:
        return (
            table.ravel()
            if scaled_size(table.shape) is None
            else Scaled.of(table).register(field.is_linear_rolled)
        )

    def scaled(cost: AbstractCost) -> Scaled:
        return Scaled.of(log_kernel(cost.matrix(field.epsilon), field.epsilon))

    operators = {
        group: field.costs[group].subset(rows).transform(scaled)
        for group, rows in field.programs.linear_operators.items()
    }
    return LinearTables(field.tabulated(field.programs, form), operators)
