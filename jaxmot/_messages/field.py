"""The costs' side of a problem: it turns log-scalings into messages and marginals.

Log-scalings `z` are the potentials over epsilon, in one vector, group after group. Its last entry
is the *level*, a whole number that belongs to the first fixed block.

Along a long graph, log-messages grow until float32 cannot resolve their shape. There each register
keeps its whole part apart, in a last entry, where sums are exact.

In extended precision every entry does so: registers hold paired numbers. The whole parts of the
scalings are then the field's `base`, `z` is the rest, and a cavity includes its own block's base.
"""

import dataclasses
import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float

from .._core.arrays import join_vectors, total
from .._core.logdomain import peak
from .._core.paired import below, is_paired, joined, paired
from .._costs.base import AbstractCost, Scalar, log_table
from .._costs.kernel import AbstractKernel, AbstractLogKernel
from .._graph.graph import Graph
from .._graph.instructions import Contract, Draw, Program, Update
from .._graph.programs import Programs, programs
from .._problem.groups import Group
from .contract import contract, draw, vectors
from .linear import Scaled, as_logarithms, contract_linearly
from .machine import Stacked, linearised, run
from .products import Kernels, Tier

T = TypeVar("T")
Flat = Float[Array, "entries"]

_LONG_GRAPH = 12


def has_levels(graph: Graph, dtype: np.dtype) -> bool:
    return dtype == np.float32 and len(graph.names) > _LONG_GRAPH and not graph.is_extended


def split(graph: Graph, z: Any) -> list[Stacked]:
    """The scalings by group."""
    parts, start = [], 0
    for count, size in graph.extents:
        parts.append(z[start : (start := start + count * size)].reshape(count, size))
    return parts


class LinearTables(NamedTuple):
    """What the linear tier keeps in scaled form."""

    inputs: list[Stacked]  # in place of `Field.tables`
    operators: dict[int, Group[Scaled]]  # by group, the rows that the sweep adds as tables


class Field(eqx.Module):
    graph: Graph = eqx.field(static=True)
    costs: tuple[Group[AbstractCost], ...]
    epsilon: Scalar
    base: Flat | None = None
    is_guided: bool = eqx.field(static=True, default=True)  # whether kernels may absorb scalings
    # Only a prepared field has these.
    tables: list[Stacked] | None = None
    kernels: Kernels = eqx.field(default_factory=Kernels)
    linear: LinearTables | None = None

    @property
    def programs(self) -> Programs:
        return programs(self.graph)

    @property
    def has_levels(self) -> bool:
        return has_levels(self.graph, self.epsilon.dtype)

    @property
    def is_linear_rolled(self) -> bool:
        return self.programs.linear_sweep is not None and self.programs.linear_sweep.is_rolled

    @property
    def dtype(self) -> np.dtype:
        """Of the registers."""
        own = self.epsilon.dtype
        return np.result_type(own, np.complex64) if self.graph.is_extended else own

    def split(self, z: Flat) -> list[Stacked]:
        return split(self.graph, z)

    def join(self, parts: Sequence[Stacked], level: ArrayLike = 0) -> Flat:
        return join_vectors([*(x.reshape(-1) for x in parts), jnp.full(1, level, parts[0].dtype)])

    def cavities(self, z: Flat, *, reversible: bool = True) -> list[Stacked]:
        """Each block's log-marginal without its own scaling."""
        outputs = self.run(self.programs, self.programs.cavities, z, reversible=reversible)
        return [self.absolute(x, own) for x, own in zip(outputs, self._scalings(z), strict=True)]

    def linearised(self, z: Flat) -> tuple[list[Stacked], Callable[[Flat], list[Stacked]]]:
        """The cavities, and their derivative in `z` for many directions."""
        if not self.programs.cavities.is_rolled:
            return jax.linearize(self.cavities, z)
        scalings, tables = self._scalings(z), self.inputs(self.programs)
        inputs = [*scalings, *tables]
        outputs, derivative = linearised(
            self.programs.cavities, inputs, self.evaluate, self._factors, self._push
        )

        def moved(direction: Flat) -> list[Stacked]:
            moves = [*map(self.register, self.split(direction)), *map(jnp.zeros_like, tables)]
            return [self.absolute(x) for x in derivative(moves)]

        return [self.absolute(x, own) for x, own in zip(outputs, scalings, strict=True)], moved

    def _kernel(self, kind: Contract, result: Array, row: Any) -> AbstractLogKernel | None:
        """The kernel whose product a result is, if that tells the product's derivative."""
        kernels = None if kind.cost is None else self.kernels.groups.get(kind.cost)
        # In float32, a stored result has too few digits to stand for the sums behind it.
        is_usable = kernels is not None and kind.is_product and result.dtype == np.float64
        return kernels.row(row) if kernels is not None and is_usable else None

    def _factors(
        self, kind: Contract, operands: list[Array], result: Array, row: Any
    ) -> tuple[Array, Array] | None:
        kernel = self._kernel(kind, result, row)
        if (
            not isinstance(kernel, AbstractKernel)
            or type(kernel).tangent is not AbstractKernel.tangent
        ):
            return None
        values = vectors(kind, operands, result.dtype)[0]
        before, after = kernel._factors(values, result.reshape(len(values), -1), kind.is_transposed)
        return before.ravel(), after.ravel()

    def _push(
        self,
        kind: Contract,
        operands: list[Array],
        moves: list[Array],
        result: Array,
        factors: Sequence[Array],
        row: Any,
    ) -> Array:
        if (kernel := self._kernel(kind, result, row)) is None:
            return jax.jvp(lambda x: self.evaluate(kind, x, row), (operands,), (moves,))[1]
        values, directions = (vectors(kind, x, result.dtype)[0] for x in (operands, moves))
        if factors and isinstance(kernel, AbstractKernel):
            weighted = factors[0].reshape(values.shape) * directions
            return kernel.product(weighted, kind.is_transposed).ravel() * factors[1]
        result = result.reshape(*values.shape[:-1], -1)
        return kernel.tangent(values, directions, result, kind.is_transposed).ravel()

    def sweep(
        self,
        z: Flat,
        update: Callable[[int, Any, Array, Array], Array],
        frozen: Bool[Array, ""] | None = None,
        side: ArrayLike = 0,
        *,
        reversible: bool = False,
    ) -> tuple[Flat, list[Stacked]]:
        """Apply `update(group, row, cavity, old)` to each block in turn. Also returns the cavities.

        A `frozen` sweep changes nothing, so its cavities are those of `z`. `side` asks the kernels
        for a lower or an upper bound.
        """

        def updated(kind: Update, row: Any, cavity: Array, old: Array) -> Array:
            if self.has_levels:
                anchor = self.programs.anchor
                leads = anchor is not None and anchor.group == kind.group and row == anchor.row
                level = jnp.where(leads, -cavity[-1:], 0)
                new = update(kind.group, row, self.absolute(cavity, level), old[:-1])
                new = jnp.concatenate([new, level])
            elif self.base is not None:
                new = paired(
                    update(kind.group, row, self.absolute(cavity, old), old.real), old.imag
                )
            else:
                new = update(kind.group, row, cavity, old)
            return new if frozen is None else lax.select(frozen, old, new)

        def outputs_of(field: Field) -> list[Stacked]:
            def evaluate(kind: Any, operands: list[Array], row: Any) -> Array:
                if isinstance(kind, Update):
                    return updated(kind, row, *operands)
                return field.evaluate(kind, operands, row, side)

            program, tables = self.programs.sweep, self.inputs(self.programs)
            if field.kernels.tiers == (Tier.LINEAR,):
                assert self.programs.linear_sweep is not None and self.linear is not None
                program, tables = self.programs.linear_sweep, self.linear.inputs
            return run(program, [*self._scalings(z), *tables], evaluate, reversible=reversible)

        # A choice around each product would keep it from fusing with its neighbours.
        outputs = self.settled(outputs_of, Tier.LINEAR)
        scalings, cavities = outputs[: len(outputs) // 2], outputs[len(outputs) // 2 :]
        cavities = [self.absolute(x, own) for x, own in zip(cavities, scalings, strict=True)]
        if not self.has_levels:
            return self.join([x.real for x in scalings]), cavities
        level = total([x[:, -1].sum() for x in scalings])
        return self.join([x[:, :-1] for x in scalings], level), cavities

    def log_total(self, z: Flat) -> Scalar:
        return self.absolute(self.run(self.programs, self.programs.total, z)[0])[0, 0]

    def absolute(self, register: Array, own: Array | None = None) -> Array:
        """A register's values, with the level or the base of `own` added."""
        if self.base is not None:
            return joined(register) if own is None else below(register, -own.imag)
        if not self.has_levels:
            return register
        level = register[..., -1:] if own is None else register[..., -1:] + own[..., -1:]
        return register[..., :-1] + level

    def register(self, values: Array) -> Array:
        if self.base is not None:
            return values if is_paired(values) else paired(values)
        return (
            jnp.pad(values, [(0, 0)] * (values.ndim - 1) + [(0, 1)]) if self.has_levels else values
        )

    def run(
        self, programs: Programs, program: Program, z: Flat, *more: Array, reversible: bool = True
    ) -> list[Stacked]:
        """Run a program that updates nothing. The field must be settled."""
        inputs = [*self._scalings(z), *self.inputs(programs), *more]
        return run(program, inputs, self.evaluate, reversible=reversible)

    def evaluate(
        self, kind: Contract | Draw, operands: list[Array], row: Any, side: ArrayLike = 0
    ) -> Array:
        cost = None if kind.cost is None else self.costs[kind.cost].row(row)
        kernels = None if kind.cost is None else self.kernels.groups.get(kind.cost)
        kernel = None if kernels is None else kernels.row(row)

        def multiply(values: Array, transpose: bool) -> Array:
            if kernel is not None:
                return kernel.log_apply(values, transpose, jnp.asarray(side, self.epsilon.dtype))
            assert cost is not None
            return cost.log_apply(values, self.epsilon, transpose)

        if isinstance(kind, Contract) and kind.is_linear:
            bound, batch = jnp.asarray(side, self.epsilon.dtype), math.prod(kind.sizes[:-2])
            if kind.summed is None:
                found = contract_linearly(kind, operands, bound, self._scaled_cost(kind, row))
            elif isinstance(kernel, AbstractKernel) and kernel._multiplies(batch):
                found = contract_linearly(kind, operands, bound, kernel)
            else:
                found = contract(
                    kind, as_logarithms(kind, operands), self.epsilon, cost, multiply, self.dtype
                )
                shape = [kind.sizes[axis] for axis in kind.keep]
                found = Scaled.of(found.reshape(shape)) if kind.stays_scaled else found
            return found.register(self.is_linear_rolled) if isinstance(found, Scaled) else found  # pyright: ignore[reportReturnType]

        levels = []
        if self.has_levels:
            count = len(kind.tables)
            levels = [x[-1:] for x in operands[:count]]
            operands = [x[:-1] for x in operands[:count]] + operands[count:]
        if isinstance(kind, Draw):
            return draw(kind, operands, self.epsilon, cost, self.dtype)
        result = contract(kind, operands, self.epsilon, cost, multiply, self.dtype)
        if not self.has_levels:
            return result
        level = jnp.round(peak(result, 0))
        return jnp.concatenate([result - level, total([level, *levels])])

    def _scaled_cost(self, kind: Contract, row: Any) -> Scaled | None:
        if kind.cost is None or self.linear is None:
            return None
        earlier = np.array(self.programs.linear_operators[kind.cost], np.int32) < row
        return self.linear.operators[kind.cost].row(earlier.sum(dtype=np.int32))

    def with_base(self, z: Flat) -> list[Stacked]:
        """The scalings by group, as paired numbers in extended precision."""
        if self.base is None:
            return self.split(z)
        return list(map(paired, self.split(z), self.split(self.base)))

    def _scalings(self, z: Flat) -> list[Stacked]:
        scalings = [self.register(x) for x in self.with_base(z)]
        if self.has_levels and (anchor := self.programs.anchor) is not None:
            level = lax.stop_gradient(z[-1])
            scalings[anchor.group] = scalings[anchor.group].at[anchor.row, -1].set(level)
        return scalings

    def inputs(self, programs: Programs) -> list[Stacked]:
        """The costs that programs take as tables."""
        if self.tables is not None:
            return self.tables
        return self.tabulated(programs, lambda table: self.register(table.ravel()))

    def tabulated(self, programs: Programs, shaped: Callable[[Array], Array]) -> list[Stacked]:
        def table(cost: AbstractCost, axes: tuple[int, ...]) -> Array:
            return shaped(log_table(cost, self.epsilon).transpose(axes))

        return [
            self.costs[group].subset(rows).map(functools.partial(table, axes=axes))
            for (group, axes), rows in programs.tables.items()
        ]

    def settled(self, fn: Callable[["Field"], T], least: Tier = Tier.KERNEL) -> T:
        """`fn(field)`, with the tier chosen once, outside. Only a sweep has a linear form."""
        return self.kernels.settled(
            self.costs, lambda kernels: fn(dataclasses.replace(self, kernels=kernels)), least
        )
