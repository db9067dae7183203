"""Newton's linear system on a tree, solved by elimination as in a Kalman filter.

A change `x` of the scalings changes node `t`'s marginal by the share `y_t = E[sum x | X_t]`, and
the system asks for `x_t = a_t - G_t y_t` with a diagonal `G_t`. Let `s_t` be the part of `y_t` that
comes from `t` and the nodes below it. With `P` the conditional of `t` given its parent `p`, and `B`
that of `p` given `t`,

    y_t = s_t + B (y_p - P s_t),    x_p = s_p - sum over the children of P s_t.

Upwards, each subtree becomes one relation `P s_t = a - G y_p`. Downwards these give `s` and `y`.
All terms are conditional means, so a state of tiny mass keeps its digits. A node of `n` states
takes about `9 n^3` operations.
"""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from .._core.arrays import dot, take
from .._core.logdomain import finite_or, logsumexp, peak
from .._core.loop import scan
from .._core.paired import joined, raised, whole_part
from .._costs.base import AbstractCost, Scalar, log_table
from .._graph.forest import Forest, forest
from .._graph.graph import by_group
from .._messages.field import Field, Flat
from .._messages.machine import Stacked
from .._numerics import panels

ByPlace = Float[Array, "places n"]
Tables = Float[Array, "places n n"]


class Tree(NamedTuple):
    """A plan as conditionals. Every node is padded to the largest."""

    field: Field
    layout: Forest
    onward: Tables  # a node given its parent
    back: Tables  # the parent given the node
    cavities: Flat

    @staticmethod
    def at(field: Field, z: Flat) -> "Tree":
        layout = forest(field.graph)
        assert layout is not None
        own, tables = _log_terms(field, layout)
        own = _added(field, layout, own, field.with_base(z))
        steps = np.arange(len(layout.parents), dtype=np.int32), layout.parents

        def upward(beliefs: ByPlace, step: tuple) -> tuple[ByPlace, tuple[Array, ...]]:
            place, parent, table = step
            table += take(beliefs, place)[None]
            message = logsumexp(table, 1)
            # Whole numbers add up exactly, however long the tree.
            level = whole_part(peak(joined(message)))
            rest = message - raised(jnp.zeros_like(level), level, message)
            beliefs = _put(beliefs, parent, take(beliefs, parent) + rest)
            return beliefs, (joined(table - finite_or(message)[:, None]), level[0], joined(rest[0]))

        # The root comes last, as its own child, and so gives the total.
        _, (logs, levels, rests) = scan(upward, own, (*steps, tables), reverse=True)
        total = rests[0] + (levels.sum() + z[-1])

        def downward(marginals: ByPlace, step: tuple) -> tuple[ByPlace, tuple[Array, Array]]:
            place, parent, table = step
            joint = take(marginals, parent)[:, None] + table
            marginal = logsumexp(joint, 0)
            back = jnp.exp(joint - finite_or(marginal)[None]).T
            return _put(marginals, place, marginal), (jnp.exp(table), back)

        start = np.where(np.arange(own.shape[1]) == 0, 0, -np.inf).astype(z.dtype)
        marginals, (onward, back) = scan(
            downward, jnp.broadcast_to(start, own.shape), (*steps, logs)
        )
        found = field.join(_by_block(field, layout, marginals + total))
        return Tree(field, layout, onward, back, found - finite_or(z))

    def solve(self, slope: Flat, r: Flat, damping: Scalar) -> Flat:
        """`dz` with `(1 + damping) dz + slope * L dz = r`, where `L dz` is the cavities' change."""
        field, layout, (count, size, _) = self.field, self.layout, self.onward.shape
        gains, offsets = (field.split(x / (1 - slope + damping)) for x in (slope, r))
        zeros, identity = jnp.zeros((count, size), r.dtype), jnp.eye(size, dtype=r.dtype)
        gain, offset = (_added(field, layout, zeros, x) for x in (gains, offsets))
        # The root has no parent.
        onward = self.onward * (np.arange(count) > 0).astype(r.dtype)[:, None, None]
        steps = np.arange(count, dtype=np.int32), layout.parents, onward, self.back

        def upward(relations: Array, step: tuple) -> tuple[Array, Array]:
            place, parent, onward, back = step
            matrix, vector = jnp.split(take(relations, place), [size], 1)
            pulled = dot(matrix, back)
            system = identity + matrix - dot(pulled, onward)
            solved = panels.solve(system, jnp.concatenate([pulled, vector], 1))
            return _put(relations, parent, take(relations, parent) + dot(onward, solved)), solved

        relations = jnp.concatenate([gain[:, :, None] * identity[None], offset[:, :, None]], 2)
        _, solved = scan(upward, relations, steps, reverse=True)

        def downward(changes: ByPlace, step: tuple) -> tuple[ByPlace, tuple[Array, Array]]:
            place, parent, onward, back, solved = step
            above = take(changes, parent)
            below = solved[:, -1] - dot(solved[:, :-1], above)
            passed = dot(onward, below)
            return _put(changes, place, below + dot(back, above - passed)), (below, passed)

        _, (below, passed) = scan(downward, zeros, (*steps, solved))
        # From `s`, and not from `a - G y`, whose two terms are huge on a fixed node.
        whole = below.at[layout.parents].add(-passed)
        at_nodes = (_by_block(field, layout, x) for x in (gain, offset, whole))
        return field.join(list(map(_own_part, gains, offsets, *at_nodes)))


def _own_part(
    gain: Stacked, offset: Stacked, gains: Stacked, offsets: Stacked, x: Stacked
) -> Array:
    """One block's part of the change `x` of all scalings on its node."""
    share = jnp.where(gains == gain, 1, gain / gains)
    return jnp.where(gain == 0, offset, (offset - share * offsets) + share * x)


def _put(bank: Array, index: Array, row: Array) -> Array:
    return lax.dynamic_update_index_in_dim(bank, row, index, 0, allow_negative_indices=False)


def _places(field: Field, layout: Forest) -> list[np.ndarray]:
    graph = field.graph
    return [np.array([layout.place(graph.blocks[k].scope) for k in ks]) for ks in graph.groups]


def _added(field: Field, layout: Forest, bank: ByPlace, groups: Sequence[Stacked]) -> ByPlace:
    for places, values in zip(_places(field, layout), groups, strict=True):
        bank = bank.at[places, : values.shape[1]].add(values)
    return bank


def _by_block(field: Field, layout: Forest, bank: ByPlace) -> list[Stacked]:
    pairs = zip(_places(field, layout), field.graph.extents, strict=True)
    return [bank[places, :size] for places, (_, size) in pairs]


def _log_terms(field: Field, layout: Forest) -> tuple[ByPlace, Tables]:
    """The costs on single nodes, which also bar the padding, and those from parent to child."""
    count, size = len(layout.sizes), int(layout.sizes.max())
    own = jnp.where(np.arange(size) < layout.sizes[:, None], 0, -np.inf).astype(field.dtype)
    tables, costs = jnp.zeros((count, size, size), field.dtype), field.graph.costs

    def table(cost: AbstractCost, axes: tuple[int, ...]) -> Array:
        logs = log_table(cost, field.epsilon).transpose(axes)
        return logs if axes else logs[None]

    def axes_of(scope: tuple[int, ...]) -> tuple[int, ...]:
        return tuple(np.argsort([layout.places[node] for node in scope]).tolist())

    kinds = by_group(((x.group, axes_of(x.scope)), k) for k, x in enumerate(costs))
    for (group, axes), members in kinds.items():
        places = np.array([layout.place(costs[k].scope) for k in members])
        chosen = field.costs[group].subset([costs[k].row for k in members])
        logs = chosen.map(functools.partial(table, axes=axes))
        logs = jnp.broadcast_to(logs, (len(places), *logs.shape[1:]))
        index = (places, *map(slice, logs.shape[1:]))
        if len(axes) == 2:
            tables = tables.at[index].add(logs)
        else:
            own = own.at[index].add(logs)
    return own, tables
