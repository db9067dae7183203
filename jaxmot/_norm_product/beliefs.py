"""Local beliefs on a factor graph, and how far they are from optimal.

A factor's log-belief is its kernel plus one *message* on each slot. The norm-product algorithm also
remembers the messages that stood when each slot was last updated. So a slot has an array
`(factors, slots, size)`, whose own row is the message and whose other rows are those memories.

States that can hold no mass are found beforehand and are `-inf` in the kernels, so every message
stays finite.
"""

import dataclasses
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from .._core.arrays import total
from .._core.logdomain import finite_or, log_kernel, logsumexp, safe_log
from .._core.loop import while_loop
from .._costs.base import Scalar
from .._messages.field import Flat
from .._messages.machine import Stacked
from .._system.instance import Instance
from .regions import Axes, Regions, Stack

Tables = Float[Array, "factors *shape"]
# By size, one row for each separator.
Banks = dict[int, Stacked]
# By stack and slot.
BySlot = list[list[Array]]


class State(NamedTuple):
    messages: BySlot
    scalings: list[Stacked]  # the blocks' potentials over epsilon
    level: Scalar  # that of the constraint on the total which fixed blocks imply


class Survey(NamedTuple):
    """The terms of the optimality conditions. All are finite, and 0 at states without mass."""

    marginals: BySlot  # logarithms of each factor's own
    logs: Banks  # their mean
    multipliers: BySlot  # of the constraints that factors agree
    residuals: Banks  # of the multipliers' balance at each separator


def spread(values: Array, axes: Axes, shape: tuple[int, ...]) -> Tables:
    """Rows of values on some axes, arranged to broadcast against a stack of tables."""
    values = values.reshape(len(values), *(shape[axis] for axis in axes))
    values = values.transpose(0, *(1 + k for k in np.argsort(axes).tolist()))
    return values.reshape(len(values), *(n if k in axes else 1 for k, n in enumerate(shape)))


def project(tables: Tables, axes: Axes, reduce: Callable[..., Array] = logsumexp) -> Stacked:
    """Reduce each table over all other axes."""
    others = tuple(1 + k for k in range(tables.ndim - 1) if k not in axes)
    kept = reduce(tables, others) if others else tables
    order = (1 + sorted(axes).index(axis) for axis in axes)
    return kept.transpose(0, *order).reshape(len(tables), -1)


def combine(tables: Tables, stack: Stack, messages: Sequence[Array], skip: int = -1) -> Tables:
    """The tables plus the messages of all slots but `skip`."""
    pairs = enumerate(zip(messages, stack.slots, strict=True))
    return tables + total([spread(x, axes, stack.shape) for k, (x, axes) in pairs if k != skip])


class Beliefs(eqx.Module):
    regions: Regions = eqx.field(static=True)
    instance: Instance
    costs: list[Tables]  # `inf` wherever no mass can be
    kernels: list[Tables]
    alive: Banks
    emptied: list[Array]  # where each block itself allows no mass

    @property
    def epsilon(self) -> Scalar:
        return self.instance.field.epsilon

    def constant(self, values: Any) -> Array:
        return jnp.asarray(np.asarray(values, self.epsilon.dtype))

    def at(self, epsilon: Scalar) -> "Beliefs":
        field = dataclasses.replace(self.instance.field, epsilon=epsilon)
        kernels = [
            log_kernel(cost, epsilon * spread(self.constant(stack.weights), (), stack.shape))
            for cost, stack in zip(self.costs, self.regions.stacks, strict=True)
        ]
        instance = dataclasses.replace(self.instance, field=field)
        return dataclasses.replace(self, instance=instance, kernels=kernels)

    @property
    def _shapes(self) -> list[list[tuple[int, ...]]]:
        return [[(*s.rows.shape, size) for size in s.sizes] for s in self.regions.stacks]

    @property
    def size(self) -> int:
        messages = sum(math.prod(shape) for shapes in self._shapes for shape in shapes)
        return messages + sum(n * size for n, size in self.regions.graph.extents) + 1

    def split(self, z: Flat) -> State:
        messages, start = [], 0
        for shapes in self._shapes:
            messages.append([])
            for shape in shapes:
                messages[-1].append(z[start : (start := start + math.prod(shape))].reshape(shape))
        return State(messages, self.instance.field.split(z[start:]), z[-1])

    def join(self, state: State) -> Flat:
        parts = [x for slots in state.messages for x in slots]
        return self.instance.field.join([*parts, *state.scalings], state.level)

    def zeros(self) -> Banks:
        heights = self.regions.heights.items()
        return {size: jnp.zeros((height, size), self.epsilon.dtype) for size, height in heights}

    def gather(self, banks: Mapping[int, Array]) -> BySlot:
        return _gather(self.regions, banks)

    def summed(self, values: BySlot) -> Banks:
        """For each separator, the sum over its factors."""
        banks = self.zeros()
        for stack, slots in zip(self.regions.stacks, values, strict=True):
            for rows, size, x in zip(stack.rows.T, stack.sizes, slots, strict=True):
                banks[size] = banks[size].at[rows].add(x)
        return banks

    def by_block(self, banks: Mapping[int, Array]) -> list[Array]:
        pairs = zip(self.regions.graph.extents, self.regions.block_rows, strict=True)
        return [banks[size][rows] for (_, size), rows in pairs]

    def applied(self, state: State) -> Banks:
        """For each separator, the sum of its blocks' scalings."""
        banks = self.zeros()
        for x, rows in zip(state.scalings, self.regions.block_rows, strict=True):
            banks[x.shape[1]] = banks[x.shape[1]].at[rows].add(x)
        banks[1] = banks[1].at[0].add(state.level)
        return banks

    def masked(self, logs: Banks) -> Banks:
        return {size: jnp.where(self.alive[size], x, -jnp.inf) for size, x in logs.items()}

    def current(self, state: State) -> BySlot:
        """Each slot's message, averaged with its memories, which equal it at the solution.

        An update divides by a small counting number, and the average undoes the noise of that.
        """
        messages = []
        for stack, slots in zip(self.regions.stacks, state.messages, strict=True):
            counts = [stack.counts(t)[:, :, None] for t in range(len(slots))]
            shares = [self.constant(c / c.sum(1, keepdims=True)) for c in counts]
            messages.append([(share * x).sum(1) for share, x in zip(shares, slots, strict=True)])
        return messages

    def tables(self, messages: BySlot) -> list[Tables]:
        """The factors' log-beliefs."""
        return list(map(combine, self.kernels, self.regions.stacks, messages))

    def survey(self, state: State) -> Survey:
        stacks, messages = self.regions.stacks, self.current(state)
        marginals, weighted, multipliers = [], [], []
        for stack, tables, slots in zip(stacks, self.tables(messages), messages, strict=True):
            own, whole = (self.constant(x[:, None]) for x in (stack.own, stack.weights))
            marginals.append([finite_or(project(tables, axes)) for axes in stack.slots])
            weighted.append([own * x for x in marginals[-1]])
            terms = zip(slots, stack.links.T, marginals[-1], strict=True)
            multipliers.append([whole * u - self.constant(c[:, None]) * x for u, c, x in terms])
        shares = self.summed(
            [[self.constant(s.own[:, None]) * jnp.ones_like(x) for x in xs]
             for s, xs in zip(stacks, marginals, strict=True)]
        )  # fmt: skip
        logs = {size: x / shares[size] for size, x in self.summed(weighted).items()}
        sums, applied = self.summed(multipliers), self.applied(state)
        sums[1] = sums[1].at[0].add(self.regions.total_count * logs[1][0])
        residuals = {n: jnp.where(self.alive[n], x - applied[n], 0) for n, x in sums.items()}
        return Survey(marginals, logs, multipliers, residuals)

    def cavities(self, state: State, logs: Banks) -> list[Stacked]:
        """Each block's log-marginal without its own scaling."""
        pairs = zip(self.by_block(self.masked(logs)), state.scalings, strict=True)
        return [x - scaling for x, scaling in pairs]

    def scalings(self, state: State, whole: Any = 0) -> Flat:
        """The engine's log-scalings. A fixed block takes the level, and `whole` is the engine's."""
        parts = [
            jnp.where(e, -jnp.inf, x) for e, x in zip(self.emptied, state.scalings, strict=True)
        ]
        if any(fixed := self.regions.graph.fixed):
            group = fixed.index(True)
            parts[group] = parts[group].at[0].add(state.level)
        return self.instance.field.join(parts, whole)

    @property
    def fixed_log_total(self) -> Scalar:
        return finite_or(safe_log(self.instance.fixed_total))


def assemble(instance: Instance, regions: Regions) -> Beliefs:
    """Add up each factor's costs, and forbid the states that the zeros leave without mass."""
    field, blocks = instance.field, instance.blocks
    epsilon = field.epsilon
    matrices = [g.map(lambda cost: cost.matrix(epsilon).astype(epsilon.dtype)) for g in field.costs]
    costs = [jnp.zeros((len(s.own), *s.shape), epsilon.dtype) for s in regions.stacks]
    for (group, k, axes), pairs in regions.cost_rows.items():
        sources, targets = np.array(pairs, np.int32).T
        shape = regions.stacks[k].shape
        terms = jnp.broadcast_to(
            spread(matrices[group][sources], axes, shape), (len(pairs), *shape)
        )
        costs[k] = costs[k].at[targets].add(terms)

    blocks, frozen = lax.stop_gradient((blocks, epsilon))
    start = blocks.start()
    asked = blocks.proposals([jnp.zeros_like(x) for x in start], frozen)
    emptied = [(x == -jnp.inf) | (y == -jnp.inf) for x, y in zip(start, asked, strict=True)]
    alive = {size: jnp.ones((height, size), bool) for size, height in regions.heights.items()}
    for empty, rows in zip(emptied, regions.block_rows, strict=True):
        alive[empty.shape[1]] = alive[empty.shape[1]].at[rows].min(~empty)

    finite = [cost != jnp.inf for cost in costs]

    def allowed(alive: Banks) -> list[Array]:
        tables = list(finite)
        for k, (stack, slots) in enumerate(
            zip(regions.stacks, _gather(regions, alive), strict=True)
        ):
            for axes, x in zip(stack.slots, slots, strict=True):
                tables[k] &= spread(x, axes, stack.shape)
        return tables

    def prune(carry: tuple[Banks, Array]) -> tuple[Banks, Array]:
        old, new = carry[0], dict(carry[0])
        for stack, tables in zip(regions.stacks, allowed(old), strict=True):
            for axes, size, rows in zip(stack.slots, stack.sizes, stack.rows.T, strict=True):
                new[size] = new[size].at[rows].min(project(tables, axes, jnp.any))
        return new, jnp.stack([(new[size] != old[size]).any() for size in old]).any()

    alive, _ = while_loop(lambda carry: carry[1], prune, (alive, jnp.array(True)))
    costs = [jnp.where(ok, cost, jnp.inf) for ok, cost in zip(allowed(alive), costs, strict=True)]
    return Beliefs(regions, instance, costs, [], alive, emptied).at(epsilon)


def _gather(regions: Regions, banks: Mapping[int, Array]) -> BySlot:
    return [
        [banks[size][rows] for size, rows in zip(stack.sizes, stack.rows.T, strict=True)]
        for stack in regions.stacks
    ]
