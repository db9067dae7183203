"""How registers hold logarithms. Each format keeps its own arithmetic.

The driver's vector `z` is the same in all: the log-scalings, then the *level*, a whole number that
belongs to the first fixed block.
"""

import abc
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike

from .._core.arrays import total
from .._core.logdomain import peak
from .._core.paired import below, is_paired, joined, paired
from .._graph.graph import Graph, Member
from .machine import Stacked

Rule = Callable[[Array, Array], Array]  # from a cavity and a log-scaling to the new log-scaling

# With more nodes, float32 cannot resolve the shape of a log-message beside its size.
_LONG_GRAPH = 12


class AbstractFormat(eqx.Module):
    def dtype(self, own: np.dtype) -> np.dtype:
        return own

    @abc.abstractmethod
    def register(self, values: Array) -> Array: ...

    @abc.abstractmethod
    def values(self, register: Array, own: Array | None = None) -> Array:
        """As plain numbers. For a cavity, `own` is the register of its block's scaling."""

    def shifted(self, register: Array) -> Array:
        """The values up to a constant, with all their digits."""
        return register

    def scalings(self, parts: list[Stacked], level: Array, anchor: Member | None) -> list[Stacked]:
        """The registers of the parts of `z`. The level goes to the block `anchor`."""
        return parts

    def parts(self, scalings: list[Stacked]) -> tuple[list[Stacked], ArrayLike]:
        """The inverse of `scalings`."""
        return scalings, 0

    def updated(self, rule: Rule, cavity: Array, old: Array, leads: Callable[[], Any]) -> Array:
        """The new register of a block. `leads()` tells whether that is the anchor."""
        return rule(cavity, old)

    def contracted(self, contract: Callable[[list[Array]], Array], tables: list[Array]) -> Array:
        return contract(tables)


class Single(AbstractFormat):
    """One number for each entry."""

    def register(self, values: Array) -> Array:
        return values

    def values(self, register: Array, own: Array | None = None) -> Array:
        return register


class Levelled(AbstractFormat):
    """For long graphs in float32: a last entry holds a whole number that adds to all others.

    Sums of those are exact, so the error does not grow with the length of the graph.
    """

    def register(self, values: Array) -> Array:
        return jnp.pad(values, [(0, 0)] * (values.ndim - 1) + [(0, 1)])

    def values(self, register: Array, own: Array | None = None) -> Array:
        level = register[..., -1:] if own is None else register[..., -1:] + own[..., -1:]
        return register[..., :-1] + level

    def shifted(self, register: Array) -> Array:
        return register[..., :-1]

    def scalings(self, parts: list[Stacked], level: Array, anchor: Member | None) -> list[Stacked]:
        found = list(map(self.register, parts))
        if anchor is not None:
            level = lax.stop_gradient(level)
            found[anchor.group] = found[anchor.group].at[anchor.row, -1].set(level)
        return found

    def parts(self, scalings: list[Stacked]) -> tuple[list[Stacked], ArrayLike]:
        return [x[:, :-1] for x in scalings], total([x[:, -1].sum() for x in scalings])

    def updated(self, rule: Rule, cavity: Array, old: Array, leads: Callable[[], Any]) -> Array:
        level = jnp.where(leads(), -cavity[-1:], 0)
        return jnp.concatenate([rule(self.values(cavity, level), old[:-1]), level])

    def contracted(self, contract: Callable[[list[Array]], Array], tables: list[Array]) -> Array:
        result = contract([x[:-1] for x in tables])
        level = jnp.round(peak(result, 0))
        return jnp.concatenate([result - level, total([level, *(x[-1:] for x in tables)])])


class Paired(AbstractFormat):
    """For extended precision: every entry has a whole part, as in `_core/paired.py`.

    Those of the scalings are the `bases`, and `z` is the rest. A cavity's values include its own
    block's base.
    """

    bases: list[Stacked]

    def dtype(self, own: np.dtype) -> np.dtype:
        return np.result_type(own, np.complex64)

    def register(self, values: Array) -> Array:
        return values if is_paired(values) else paired(values)

    def values(self, register: Array, own: Array | None = None) -> Array:
        return joined(register) if own is None else below(register, -own.imag)

    def scalings(self, parts: list[Stacked], level: Array, anchor: Member | None) -> list[Stacked]:
        return list(map(paired, parts, self.bases))

    def parts(self, scalings: list[Stacked]) -> tuple[list[Stacked], ArrayLike]:
        return [x.real for x in scalings], 0

    def updated(self, rule: Rule, cavity: Array, old: Array, leads: Callable[[], Any]) -> Array:
        return paired(rule(self.values(cavity, old), old.real), old.imag)


def has_levels(graph: Graph, dtype: np.dtype) -> bool:
    return dtype == np.float32 and len(graph.names) > _LONG_GRAPH and not graph.is_extended


def format_for(graph: Graph, dtype: np.dtype, bases: list[Stacked] | None) -> AbstractFormat:
    if bases is not None:
        return Paired(bases)
    return Levelled() if has_levels(graph, dtype) else Single()
