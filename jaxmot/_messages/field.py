"""The costs' side of a problem: it turns log-scalings into messages and marginals.

Log-scalings `z` are the potentials over epsilon, in one vector, group after group. Its last entry
is the *level*, a whole number that belongs to the first fixed block.

Along a long graph, log-messages grow until float32 cannot resolve their shape. There each register
keeps its whole part apart, in a last entry, where sums are exact.
"""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float

from .._core.arrays import any_member
from .._core.logdomain import finite_or, log_kernel, peak
from .._costs.base import AbstractCost, Scalar
from .._graph.graph import Graph
from .._graph.instructions import Contract, Draw, Program, Update
from .._graph.programs import Programs, programs
from .._problem.groups import Group
from .contract import contract, draw, vectors
from .machine import Stacked, linearised, run, total
from .products import Kernels, pays

T = TypeVar("T")
Flat = Float[Array, "entries"]

_LONG_GRAPH = 12
_LONG_VECTOR = 2**16


class Field(eqx.Module):
    graph: Graph = eqx.field(static=True)
    costs: tuple[Group[AbstractCost], ...]
    epsilon: Scalar
    # Only the iteration has these.
    tables: list[Stacked] | None = None
    kernels: Kernels = eqx.field(default_factory=Kernels)

    @property
    def programs(self) -> Programs:
        return programs(self.graph)

    @property
    def has_levels(self) -> bool:
        return self.epsilon.dtype == np.float32 and len(self.graph.names) > _LONG_GRAPH

    def split(self, z: Flat) -> list[Stacked]:
        parts, start = [], 0
        for count, size in self.graph.extents:
            parts.append(z[start : start + count * size].reshape(count, size))
            start += count * size
        return parts

    def join(self, parts: Sequence[Stacked], level: ArrayLike = 0) -> Flat:
        pieces = [*(x.ravel() for x in parts), jnp.full(1, level, parts[0].dtype)]
        if sum(x.size for x in pieces) <= _LONG_VECTOR:
            return jnp.concatenate(pieces)
        # XLA joins rows by plain copies, but vectors in a fused loop that does not vectorise.
        return jnp.concatenate([x[None] for x in pieces], 1)[0]

    def cavities(self, z: Flat, side: ArrayLike = 0, *, reversible: bool = True) -> list[Stacked]:
        """Each block's log-marginal without its own scaling."""
        outputs = self.run(
            self.programs, self.programs.cavities, z, side=side, reversible=reversible
        )
        return [self.absolute(x, own) for x, own in zip(outputs, self._scalings(z), strict=True)]

    def linearised(self, z: Flat) -> tuple[list[Stacked], Callable[[Flat], list[Stacked]]]:
        """The cavities of a settled field, and their derivative in `z` for many directions."""
        if not self.programs.cavities.is_rolled:
            return jax.linearize(self.cavities, z)
        scalings = self._scalings(z)
        tables = self._tables(self.programs) if self.tables is None else self.tables
        inputs = [*scalings, *tables]
        outputs, derivative = linearised(self.programs.cavities, inputs, self.evaluate, self._push)

        def moved(direction: Flat) -> list[Stacked]:
            moves = [*map(self.register, self.split(direction)), *map(jnp.zeros_like, tables)]
            return [self.absolute(x) for x in derivative(moves)]

        return [self.absolute(x, own) for x, own in zip(outputs, scalings, strict=True)], moved

    def _push(
        self, kind: Contract, operands: list[Array], moves: list[Array], result: Array, row: Any
    ) -> Array:
        kernels = None if kind.cost is None else self.kernels.groups.get(kind.cost)
        # In float32, a stored result has too few digits to stand for the sums behind it.
        if kernels is None or not kind.is_product or result.dtype != np.float64:
            return jax.jvp(lambda x: self.evaluate(kind, x, row), (operands,), (moves,))[1]
        values, directions = (vectors(kind, x, result.dtype)[0] for x in (operands, moves))
        result = result.reshape(*values.shape[:-1], -1)
        return kernels.row(row).tangent(values, directions, result, kind.is_transposed).ravel()

    def sweep(
        self, z: Flat, update: Callable[[int, Any, Array], Array], *, reversible: bool = False
    ) -> tuple[Flat, list[Stacked]]:
        """Apply `update(group, row, cavity)` to each block in turn. Also returns the cavities."""
        outputs = self.run(
            self.programs, self.programs.sweep, z, update=update, reversible=reversible
        )
        scalings, cavities = outputs[: len(outputs) // 2], outputs[len(outputs) // 2 :]
        if not self.has_levels:
            return self.join(scalings), cavities
        level = total([x[:, -1].sum() for x in scalings])
        cavities = [self.absolute(x, own) for x, own in zip(cavities, scalings, strict=True)]
        return self.join([x[:, :-1] for x in scalings], level), cavities

    def log_total(self, z: Flat) -> Scalar:
        return self.absolute(self.run(self.programs, self.programs.total, z)[0])[0, 0]

    def absolute(self, register: Array, own: Array | None = None) -> Array:
        """A register's values, with the level of `own` added."""
        if not self.has_levels:
            return register
        level = register[..., -1:] if own is None else register[..., -1:] + own[..., -1:]
        return register[..., :-1] + level

    def register(self, values: Array) -> Array:
        return jnp.pad(values, [(0, 0)] * (values.ndim - 1) + [(0, int(self.has_levels))])

    def run(
        self,
        programs: Programs,
        program: Program,
        z: Flat,
        *more: Array,
        side: ArrayLike = 0,
        update: Callable[[int, Any, Array], Array] | None = None,
        reversible: bool = True,
    ) -> list[Stacked]:
        if self.kernels.exact is not None:
            # A choice around each product would keep it from fusing with its neighbours.
            keywords = {"side": side, "update": update, "reversible": reversible}
            return self.settled(lambda field: field.run(programs, program, z, *more, **keywords))

        def evaluate(kind: Any, operands: list[Array], row: Any) -> Array:
            if not isinstance(kind, Update):
                return self.evaluate(kind, operands, row, side)
            assert update is not None
            (cavity,) = operands
            if not self.has_levels:
                return update(kind.group, row, cavity)
            anchor = self.programs.anchor
            leads = anchor is not None and anchor.group == kind.group and row == anchor.row
            level = jnp.where(leads, -cavity[-1:], 0)
            scaling = update(kind.group, row, self.absolute(cavity, level))
            return jnp.concatenate([scaling, level])

        tables = self._tables(programs) if self.tables is None else self.tables
        return run(program, [*self._scalings(z), *tables, *more], evaluate, reversible=reversible)

    def evaluate(
        self, kind: Contract | Draw, operands: list[Array], row: Any, side: ArrayLike = 0
    ) -> Array:
        def multiply(values: Array, transpose: bool) -> Array:
            bound = jnp.asarray(side, values.dtype)
            return self.kernels.choose(
                self.costs,
                kind.cost or 0,
                lambda costs: costs.row(row).log_apply(values, self.epsilon, transpose),
                lambda kernels: kernels.row(row).log_apply(values, transpose, bound),
            )

        levels = []
        if self.has_levels:
            count = len(kind.tables)
            levels = [x[-1:] for x in operands[:count]]
            operands = [x[:-1] for x in operands[:count]] + operands[count:]
        cost = None if kind.cost is None else self.costs[kind.cost].row(row)
        if isinstance(kind, Draw):
            return draw(kind, operands, self.epsilon, cost)
        result = contract(kind, operands, self.epsilon, cost, multiply)
        if not self.has_levels:
            return result
        level = jnp.round(peak(result, 0))
        return jnp.concatenate([result - level, total([level, *levels])])

    def _scalings(self, z: Flat) -> list[Stacked]:
        scalings = [self.register(x) for x in self.split(z)]
        if self.has_levels and (anchor := self.programs.anchor) is not None:
            level = lax.stop_gradient(z[-1])
            scalings[anchor.group] = scalings[anchor.group].at[anchor.row, -1].set(level)
        return scalings

    def _tables(self, programs: Programs) -> list[Stacked]:
        def table(cost: AbstractCost, axes: tuple[int, ...]) -> Array:
            values = cost.matrix(self.epsilon).transpose(axes)
            return self.register(log_kernel(values, self.epsilon).ravel())

        return [
            self.costs[group].subset(rows).map(functools.partial(table, axes=axes))
            for (group, axes), rows in programs.tables.items()
        ]

    def prepared(self, z: Flat, guided: Bool[Array, ""], exact: Bool[Array, ""]) -> "Field":
        """This field, set up for many products near `z`, or near zero unless `guided`."""
        field = dataclasses.replace(self, tables=self._tables(self.programs))
        groups = [
            g for g, terms in self.programs.product_sizes.items() if pays(self.costs[g], terms)
        ]
        absorbing = tuple(
            g for g in groups if self.costs[g].outline.uses_guide and self.programs.can_absorb(g)
        )
        guides = {}
        if absorbing:
            shapes = {g: (self.costs[g].count, self.costs[g].outline._sizes[1]) for g in absorbing}
            guides = lax.cond(
                any_member(guided),
                lambda: field._guides(absorbing, z),
                lambda: {g: jnp.zeros(shape, z.dtype) for g, shape in shapes.items()},
            )
        kernels = Kernels.of(self.costs, {g: guides.get(g) for g in groups}, self.epsilon, exact)
        return dataclasses.replace(field, kernels=kernels)

    def _guides(self, groups: tuple[int, ...], z: Flat) -> dict[int, Stacked]:
        """A typical input to each cost on its second node."""

        def reflect(cost: AbstractCost, values: Array) -> Array:
            return -finite_or(cost.log_apply(values[None], self.epsilon, True)[0], jnp.inf)

        program, labels = self.programs.guides(groups)
        found: dict[int, list[tuple[list[int], Stacked]]] = {group: [] for group in groups}
        outputs = self.run(self.programs, program, z, reversible=False)
        for (group, axis, rows), values in zip(labels, outputs, strict=True):
            values = values[:, :-1] if self.has_levels else values
            if axis == 0:
                values = self.costs[group].subset(rows).map(reflect, values)
            found[group].append((rows, values - peak(values, 1)))
        order = {g: np.argsort([row for rows, _ in found[g] for row in rows]) for g in groups}
        return {g: jnp.concatenate([x for _, x in found[g]])[order[g]] for g in groups}

    def settled(self, fn: Callable[["Field"], T]) -> T:
        return self.kernels.settled(self.costs, lambda k: fn(dataclasses.replace(self, kernels=k)))

    def summed(self, fn: Callable[[AbstractCost], Scalar]) -> Scalar:
        """The sum of `fn` over the uses of all costs."""
        return self.by_use([group.map(fn) for group in self.costs]).sum()

    def by_use(self, values: Sequence[Float[Array, "members"]]) -> Float[Array, "costs"]:
        """From a number for each member of each group to one for each cost of the graph."""
        starts = np.cumsum([0, *(group.count for group in self.costs)])
        places = np.array([starts[group] + row for _, group, row in self.graph.costs], np.int32)
        return jnp.concatenate([jnp.zeros(0, self.epsilon.dtype), *values])[places]
