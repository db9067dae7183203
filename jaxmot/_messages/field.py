"""The costs' side of a problem: it turns log-scalings into messages and marginals.

Log-scalings `z` are the potentials over epsilon, in one vector, group after group, and then a
level. `formats.py` says how the programs' registers hold them.
"""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float

from .._core.arrays import join_vectors
from .._costs.base import AbstractCost, Scalar, form, log_table
from .._costs.kernel import AbstractLogKernel
from .._graph.graph import Graph
from .._graph.instructions import Contract, Draw, Program, Update
from .._graph.programs import Programs, programs
from .._problem.groups import Group
from .contract import contract, draw
from .formats import AbstractFormat, format_for
from .linear import LinearTables
from .machine import Stacked, run
from .products import Kernels, Tier, multiplier

T = TypeVar("T")
Flat = Float[Array, "entries"]


def split(graph: Graph, z: Any) -> list[Stacked]:
    """The scalings by group."""
    parts, start = [], 0
    for count, size in graph.extents:
        parts.append(z[start : (start := start + count * size)].reshape(count, size))
    return parts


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
    def format(self) -> AbstractFormat:
        bases = None if self.base is None else self.split(self.base)
        return format_for(self.graph, self.epsilon.dtype, bases)

    @property
    def dtype(self) -> np.dtype:
        """Of the registers."""
        return self.format.dtype(self.epsilon.dtype)

    def split(self, z: Flat) -> list[Stacked]:
        return split(self.graph, z)

    def join(self, parts: Sequence[Stacked], level: ArrayLike = 0) -> Flat:
        return join_vectors([*(x.reshape(-1) for x in parts), jnp.full(1, level, parts[0].dtype)])

    def cavities(self, z: Flat, *, reversible: bool = True) -> list[Stacked]:
        """Each block's log-marginal without its own scaling."""
        outputs = self.run(self.programs, self.programs.cavities, z, reversible=reversible)
        return list(map(self.format.values, outputs, self.scalings(z)))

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
        numbers, anchor = self.format, self.programs.anchor

        def updated(group: int, row: Any, cavity: Array, old: Array) -> Array:
            def leads() -> Any:
                return anchor is not None and anchor.group == group and row == anchor.row

            new = numbers.updated(functools.partial(update, group, row), cavity, old, leads)
            return new if frozen is None else lax.select(frozen, old, new)

        def outputs_of(field: Field) -> list[Stacked]:
            def evaluate(kind: Any, operands: list[Array], row: Any) -> Array:
                if isinstance(kind, Update):
                    return updated(kind.group, row, *operands)
                return field.evaluate(kind, operands, row, side)

            program, tables = self.programs.sweep, self.inputs(self.programs)
            if field.kernels.tiers == (Tier.LINEAR,):
                assert self.programs.linear_sweep is not None and self.linear is not None
                program, tables = self.programs.linear_sweep, self.linear.inputs
            return run(program, [*self.scalings(z), *tables], evaluate, reversible=reversible)

        # A choice around each product would keep it from fusing with its neighbours.
        outputs = self.settled(outputs_of, Tier.LINEAR)
        scalings, cavities = outputs[: len(outputs) // 2], outputs[len(outputs) // 2 :]
        return self.join(*numbers.parts(scalings)), list(map(numbers.values, cavities, scalings))

    def log_total(self, z: Flat) -> Scalar:
        return self.format.values(self.run(self.programs, self.programs.total, z)[0])[0, 0]

    def run(
        self, programs: Programs, program: Program, z: Flat, *more: Array, reversible: bool = True
    ) -> list[Stacked]:
        """Run a program that updates nothing. The field must be settled."""
        inputs = [*self.scalings(z), *self.inputs(programs), *more]
        return run(program, inputs, self.evaluate, reversible=reversible)

    def evaluate(
        self, kind: Contract | Draw, operands: list[Array], row: Any, side: ArrayLike = 0
    ) -> Array:
        """One instruction. Its product with a cost goes through `multiplier`."""
        epsilon, numbers, count = self.epsilon, self.format, len(kind.tables)
        cost = None if kind.cost is None else self.costs[kind.cost].row(row)
        if isinstance(kind, Draw):
            operands = [*map(numbers.shifted, operands[:count]), *operands[count:]]
            return draw(kind, operands, epsilon, cost, self.dtype)
        kernel = self.kernel(kind, row)
        multiply = multiplier(cost if kernel is None else kernel, epsilon, side)

        def in_logarithms(tables: list[Array]) -> Array:
            return contract(kind, tables, epsilon, cost, multiply, self.dtype)

        if kind.is_linear:
            assert self.linear is not None
            bound = jnp.asarray(side, epsilon.dtype)
            return self.linear.contract(kind, operands, row, bound, kernel, in_logarithms)
        return numbers.contracted(in_logarithms, operands)

    def kernel(self, kind: Contract, row: Any) -> AbstractLogKernel | None:
        kernels = None if kind.cost is None else self.kernels.groups.get(kind.cost)
        return None if kernels is None else kernels.row(row)

    def products(
        self, group: int, rows: Sequence[int], vectors: Stacked, transpose: bool, side: ArrayLike
    ) -> Stacked:
        """These members of a group of costs, each on its vector. One member takes all at once."""
        members: Group[Any] = self.kernels.groups.get(group, self.costs[group])
        multiply = functools.partial(multiplier, epsilon=self.epsilon, side=side)
        if members.count == 1:
            return multiply(members.members)(vectors, transpose)
        return members.subset(rows).map(lambda x, v: multiply(x)(v[None], transpose)[0], vectors)

    def brackets(self, tier: Tier) -> bool:
        """Whether some product in this tier has an absolute error."""
        return tier < Tier.EXACT or not all(form(x.outline).has_exact_path for x in self.costs)

    def with_base(self, z: Flat) -> list[Stacked]:
        """The scalings by group without the level, as paired numbers in extended precision."""
        return self.split(z) if self.base is None else self.scalings(z)

    def scalings(self, z: Flat) -> list[Stacked]:
        """The registers that hold `z`."""
        return self.format.scalings(self.split(z), z[-1], self.programs.anchor)

    def inputs(self, programs: Programs) -> list[Stacked]:
        """The costs that programs take as tables."""
        if self.tables is not None:
            return self.tables
        return self.tabulated(programs, lambda table: self.format.register(table.ravel()))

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
