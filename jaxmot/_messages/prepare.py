"""Sets a field up for many products at one epsilon."""

import dataclasses
import functools
from collections.abc import Iterator
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from .._core.arrays import any_member
from .._core.logdomain import finite_or, log_kernel, peak
from .._core.loop import cond
from .._core.paired import joined
from .._costs.base import AbstractCost, sizes_of
from .._graph.schedule import scaled_size
from .field import Field, Flat
from .formats import Single
from .linear import LinearTables, Scaled
from .machine import Stacked
from .products import Choice, Kernels, Tier, pays, tiers_of


def _with_kernels(field: Field) -> list[int]:
    sizes = field.programs.product_sizes
    return [group for group, terms in sizes.items() if pays(field.costs[group], terms)]


def tiers(field: Field) -> tuple[Tier, ...]:
    groups = _with_kernels(field)
    is_plain = isinstance(field.format, Single)
    is_linear = is_plain and field.programs.linear_sweep is not None
    return (Tier.LINEAR,) * is_linear + tiers_of(field.costs, groups)


def absorbing(field: Field) -> tuple[int, ...]:
    """The groups whose kernels can be scaled to suit the current messages."""
    groups = [group for group in _with_kernels(field) if field.costs[group].outline.uses_guide]
    return tuple(group for group in groups if field.is_guided and field.programs.can_absorb(group))


def prepared(field: Field, z: Flat, guided: Bool[Array, ""] | None, choice: Choice) -> Field:
    """The field with kernels that suit `z`, or unit scalings if it is known not to be `guided`."""
    field = dataclasses.replace(field, tables=field.inputs(field.programs))
    guides: dict[int, Stacked] = {}
    if (groups := absorbing(field)) and choice.tiers != (Tier.EXACT,):
        find = functools.partial(_guides, field, groups, z)
        shapes = {g: (field.costs[g].count, sizes_of(field.costs[g].outline)[1]) for g in groups}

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
        return -finite_or(joined(cost.log_apply(values[None], field.epsilon, True)[0]), jnp.inf)

    found: dict[int, list[tuple[list[int], Stacked]]] = {group: [] for group in groups}
    for (group, axis, rows), values in _received(field, groups, z, both=False):
        values = joined(values) if axis else field.costs[group].subset(rows).map(reflect, values)
        found[group].append((rows, values - peak(values, 1)))
    return {group: _in_order(parts) for group, parts in found.items()}


def inputs(field: Field, groups: tuple[int, ...], z: Flat) -> dict[int, tuple[Stacked, Stacked]]:
    """The exact messages into each cost on its two nodes, up to a constant each."""
    found = list(_received(field, groups, z, both=True))

    def side(*place: int) -> Stacked:
        return _in_order([(label[2], x) for label, x in found if label[:2] == place])

    return {group: (side(group, 0), side(group, 1)) for group in groups}


def _received(field: Field, groups: tuple[int, ...], z: Flat, *, both: bool) -> Iterator[tuple]:
    program, labels = field.programs.guides(groups, both)
    outputs = field.run(field.programs, program, z, reversible=False)
    return zip(labels, map(field.format.shifted, outputs), strict=True)


def _in_order(parts: list[tuple[list[int], Stacked]]) -> Stacked:
    rows, every = [row for rows, _ in parts for row in rows], jnp.concatenate([x for _, x in parts])
    return every if rows == sorted(rows) else every[np.argsort(rows)]


def _linear_tables(field: Field) -> LinearTables:
    def shaped(table: Array) -> Any:
        return (
            table.ravel()
            if scaled_size(table.shape) is None
            else Scaled.of(table).register(field.programs)
        )

    def scaled(cost: AbstractCost) -> Scaled:
        return Scaled.of(log_kernel(cost.matrix(field.epsilon), field.epsilon))

    operators = {
        group: field.costs[group].subset(rows).transform(scaled)
        for group, rows in field.programs.linear_operators.items()
    }
    return LinearTables(field.tabulated(field.programs, shaped), operators, field.programs)
