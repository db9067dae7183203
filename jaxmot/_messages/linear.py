"""The arithmetic of an instruction on tables that stay in the linear domain.

A *scaled* table is a mantissa in [0, 1] and a vector of log-scales on each axis. Adding a potential
changes a scale, so a message passes from product to product with no exponential or logarithm of a
whole table. What underflows is bounded like a kernel's error: `side` picks a bound or the estimate.

This takes a third off a sweep on a cycle of fast costs, and half off one over a large table.
"""

import functools
import math
import operator
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._core.arrays import join_vectors, total
from .._core.fused import largest
from .._core.logdomain import bounded, finite_or, peak, safe_log, underflow_floor
from .._costs.base import Scalar
from .._costs.kernel import AbstractKernel, AbstractLogKernel, linear_sums
from .._graph.instructions import Axes, Contract
from .._graph.programs import Programs
from .._problem.groups import Group
from .contract import spread
from .machine import Stacked

_WRITTEN_OUT = 32


class Scaled(NamedTuple):
    mantissa: Array
    scales: list[Array]

    @staticmethod
    def of(table: Array) -> "Scaled":
        """From logarithms. Each slice along the first or last axis has a largest entry of 1."""
        scales = [jnp.zeros(size, table.dtype) for size in table.shape]
        for axis in (0, table.ndim - 1):
            shift = peak(table, tuple(k for k in range(table.ndim) if k != axis))
            table, scales[axis] = table - shift, shift.ravel()
        return Scaled(jnp.exp(table), scales)

    @staticmethod
    def read(register: "Array | Scaled", shape: Sequence[int]) -> "Scaled":
        if isinstance(register, Scaled):
            return register
        mantissa, *scales = jnp.split(register, np.cumsum([math.prod(shape), *shape[:-1]]))
        return Scaled(mantissa.reshape(shape), scales)

    def register(self, programs: Programs) -> "Array | Scaled":
        """A rolled program keeps each register as one vector, which takes a copy."""
        if programs.linear_sweep is None or not programs.linear_sweep.is_rolled:
            return self
        return join_vectors([self.mantissa.ravel(), *self.scales])

    def logarithms(self) -> Array:
        shape = self.mantissa.shape
        return safe_log(self.mantissa) + total(
            [spread(x, (k,), shape) for k, x in enumerate(self.scales)]
        )


class LinearTables(eqx.Module):
    """What the linear tier keeps in scaled form."""

    inputs: list[Stacked]  # in place of `Field.tables`
    operators: dict[int, Group[Scaled]]  # by group, the members that the sweep adds as tables
    programs: Programs = eqx.field(static=True)

    def contract(
        self,
        kind: Contract,
        operands: Sequence[Array],
        row: Any,
        side: Scalar,
        kernel: AbstractLogKernel | None,
        in_logarithms: Callable[[list[Array]], Array],
    ) -> Any:
        if kind.summed is None:
            found = _contract(kind, operands, side, self._table(kind.cost, row))
        elif isinstance(kernel, AbstractKernel) and linear_sums(kernel, math.prod(kind.sizes[:-2])):
            found = _contract(kind, operands, side, kernel)
        else:
            found = in_logarithms(_as_logarithms(kind, operands))
            shape = [kind.sizes[axis] for axis in kind.keep]
            found = Scaled.of(found.reshape(shape)) if kind.stays_scaled else found
        return found.register(self.programs) if isinstance(found, Scaled) else found

    def _table(self, group: int | None, row: Any) -> Scaled | None:
        if group is None:
            return None
        earlier = np.array(self.programs.linear_operators[group], np.int32) < row
        return self.operators[group].row(earlier.sum(dtype=np.int32))


def _summed(table: Array, axes: Axes) -> Array:
    """Keeps the axes. A short first axis is written out, which is ten times as fast."""
    if 0 in axes and 1 < len(table) <= _WRITTEN_OUT:
        table = total([table[k : k + 1] for k in range(len(table))])
    return table.sum(axes, keepdims=True)


def _as_logarithms(kind: Contract, operands: Sequence[Array]) -> list[Array]:
    """The operands as `contract` takes them."""
    return [
        Scaled.read(x, [kind.sizes[axis] for axis in axes]).logarithms().ravel() if scaled else x
        for x, axes, scaled in zip(operands, kind.tables, kind.scaled, strict=True)
    ]


def _contract(
    kind: Contract,
    operands: Sequence[Array],
    side: Scalar,
    cost: AbstractKernel | Scaled | None,
) -> Array | Scaled:
    """Like `contract`. The cost comes as a kernel if it sums an axis, and else as a table."""
    sizes, dtype = list(kind.sizes), side.dtype
    scales = [jnp.zeros(size, dtype) for size in sizes]
    factors: list[tuple[Array, Axes]] = []
    constant = jnp.zeros((), dtype)

    def include(table: Scaled, axes: Axes) -> None:
        factors.append((spread(table.mantissa, axes, sizes), axes))
        for axis, scale in zip(axes, table.scales, strict=True):
            scales[axis] += scale

    def absorb(axis: int) -> Scalar:
        """Turn the scale of an axis that is summed out into a factor, and return what is left."""
        top = largest(scales[axis])
        factors.append((spread(jnp.exp(scales[axis] - finite_or(top)), (axis,), sizes), (axis,)))
        return top

    def product(chosen: Sequence[Array]) -> Array:
        # Small factors first, which keeps most of the work off the large ones.
        return functools.reduce(operator.mul, sorted(chosen, key=jnp.size))

    for x, axes, scaled in zip(operands, kind.tables, kind.scaled, strict=True):
        shape = [sizes[axis] for axis in axes]
        if len(axes) > 1:
            include(Scaled.read(x, shape) if scaled else Scaled.of(x.reshape(shape)), axes)
        elif axes:
            scales[axes[0]] += x
        else:
            constant += x[0]

    if isinstance(cost, Scaled):
        include(cost, kind.cost_axes)
    elif cost is not None:
        inner, transpose = len(sizes) - 2, kind.is_transposed
        scales[-2] += jnp.ravel(cost.log_factors(not transpose))
        scales[-1] += jnp.ravel(cost.log_factors(transpose))
        constant += absorb(inner)
        entering = [x for x, axes in factors if inner in axes]
        vectors = product(entering)
        multiply = linear_sums(cost, math.prod(sizes[:-2]))
        assert multiply is not None
        sums, floor = multiply(vectors.reshape(-1, sizes[inner]), transpose)
        sums = bounded(sums, floor + underflow_floor(len(entering) * sizes[inner], dtype), side)
        factors = [(x, axes) for x, axes in factors if inner not in axes]
        factors.append((sums.reshape(*vectors.shape[:-2], 1, sizes[-1]), ()))
        sizes[inner] = 1

    dropped = tuple(k for k in range(len(sizes)) if k not in kind.keep and k != kind.summed)
    constant += sum(absorb(axis) for axis in dropped)
    table = jnp.broadcast_to(product([x for x, _ in factors] or [jnp.ones((), dtype)]), sizes)
    if len(factors) > 1:
        terms = len(factors) * math.prod(sizes[axis] for axis in dropped)
        table = bounded(_summed(table, dropped), underflow_floor(terms, dtype), side)
    others = [axis for axis in range(len(sizes)) if axis not in kind.keep]
    table = table.transpose([*kind.keep, *others]).reshape([sizes[axis] for axis in kind.keep])

    kept = [scales[axis] for axis in kind.keep]
    if not kept:
        return (safe_log(table) + constant)[None]
    kept[0] += constant
    if not kind.stays_scaled:
        return Scaled(table, kept).logarithms().ravel()
    top = table.max(tuple(range(1, table.ndim)), keepdims=True)
    kept[0] += safe_log(top.ravel())
    return Scaled(table * jnp.where(top > 0, 1 / top, 0), kept)
