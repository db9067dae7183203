"""Exact results from log-scalings, through the junction tree."""

import dataclasses
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, PRNGKeyArray

from .._core.arrays import device_of, frozen, on_host, take, total
from .._core.compiled import compiled, compiled_with
from .._core.logdomain import finite_or, log_kernel, plan_sum, summed
from .._core.paired import joined
from .._core.status import spoil
from .._costs.base import Scalar, scaled
from .._costs.dense import Dense
from .._graph.instructions import Contract, Draw
from .._graph.junction_tree import Scope
from .._graph.programs import programs
from .._messages.field import Field, Flat, split
from .._messages.formats import Single, has_levels
from .._messages.machine import Stacked
from .._numerics.implicit import stationary
from .._problem.packing import Packed, pack
from .._problem.padding import cropped, stacked
from .._problem.problem import layout_of
from .._problem.storage import as_solved, from_stored, parts_of
from .._system.blocks import pairing
from .._system.dual import Dual
from .._system.instance import Instance, build
from .bound import lower_bound, require_epsilon_free
from .solution import AbstractReader, Solution, remembered


class _Register(eqx.Module):
    """A row of an array of messages, or of one of the field's own tables."""

    stack: Stacked | None
    row: Any
    table: int = eqx.field(static=True, default=0)


# For each operand, its registers. None stands for the tilt.
Operands = list[list[_Register | None]]


@dataclasses.dataclass(frozen=True)
class TreeReader(AbstractReader):
    unrolled: bool

    def _packed(self, solution: Solution, reads: tuple[Scope, ...] = ()) -> tuple[Packed, Flat]:
        problem, stored = solution.problem, solution._state
        packed = pack(
            problem,
            self.memory_limit,
            dtype=stored.dtype,
            reads=reads,
            is_extended=self.is_extended,
        )
        z, *base = (
            from_stored(layout_of(problem), packed.graph, x)
            for x in parts_of(stored, self.is_extended)
        )
        return dataclasses.replace(packed, base=base[0]) if base else as_solved(packed, z), z

    def parts(self, solution: Solution) -> tuple[Packed, Flat, Array]:
        return *remembered(solution, "packed", lambda: self._packed(solution)), solution.status

    def _read(
        self, solution: Solution, keep: Scope, tilt: Scope | None, values: Any, is_log: bool = False
    ) -> Array:
        (packed, z, status), layout = self.parts(solution), layout_of(solution.problem)
        local = programs(packed.graph).local(keep, tilt)
        if local is None:
            packed, z = self._packed(solution, (keep, tilt or ()))
            programs(packed.graph, keep, tilt)
        if tilt is not None:
            values = stacked([values], packed.graph.shape(tilt)).reshape(len(values), -1)
        if local is None:
            found = _probe(packed, z, status, values, keep, tilt, is_log)
        else:
            (kind, registers, _, row), places = local
            operands = _operands(solution, packed, z, registers, places)
            found = _local(packed, operands, np.int32(row), status, values, kind, is_log)
        return cropped(found, packed.graph.shape(keep), layout.shape(keep))

    def marginal(self, solution: Solution, scope: Scope) -> Array:
        return self._read(solution, scope, None, None)

    def log_marginal(self, solution: Solution, scope: Scope) -> Array:
        return self._read(solution, scope, None, None, is_log=True)

    def apply(self, solution: Solution, values: Array, source: Scope, target: Scope) -> Array:
        return self._read(solution, source, target, values)

    def objective(self, solution: Solution) -> Scalar:
        return _objective(*self.parts(solution), self.unrolled)

    def transport_cost(self, solution: Solution) -> Scalar:
        return _transport_cost(*self.parts(solution))

    def duality_gap(self, solution: Solution) -> Scalar:
        return _duality_gap(*frozen(self.parts(solution)))

    def lower_bound(self, solution: Solution) -> Scalar:
        packed, *rest = frozen(self.parts(solution))
        require_epsilon_free(packed, "lower_bound")
        return _lower_bound(packed, *rest)

    def potentials(self, solution: Solution) -> dict[Scope, Array]:
        return potentials_by_scope(solution, *self.parts(solution)[:2])

    def sample(self, solution: Solution, key: PRNGKeyArray, n: int) -> Array:
        return _sample(*self.parts(solution), key, n)


def _operands(
    solution: Solution, packed: Packed, z: Flat, registers: Any, places: dict[int, tuple[int, int]]
) -> Operands:
    graph = packed.graph
    is_plain = not (has_levels(graph, z.dtype) or graph.is_extended)
    given = programs(graph).input_places
    if is_plain and all(r < 0 or r in given for x in registers for r in x):
        # Scalings and costs alone meet here, so no message needs to be computed.
        stacks, places = split(graph, on_host(z)), given
    else:
        stacks = remembered(solution, "messages", lambda: _messages(packed, z))

    def register(group: int, row: int) -> _Register:
        if group < len(stacks):
            return _Register(stacks[group], np.int32(row))
        return _Register(None, np.int32(row), group - len(stacks))

    return [[register(*places[r]) if r >= 0 else None for r in operand] for operand in registers]


@compiled
def _messages(packed: Packed, z: Flat) -> list[Stacked]:
    field = build(packed).field
    return field.run(field.programs, field.programs.messages, z)


def _answer(
    field: Field, read: Callable[[Any], Array], values: Array | None, is_log: bool
) -> Array:
    """A marginal from its logarithm `read(tilt)`, or expectations, which are its derivatives."""
    if values is None:
        logs = field.format.values(read(None))
        return logs if is_log else jnp.exp(logs)

    def tilted(tilt: Array) -> Array:
        return field.format.values(read(field.format.register(tilt)))

    return jax.vmap(lambda v: jax.jvp(tilted, (jnp.zeros_like(values[0]),), (v,))[1])(values)


@compiled_with(5, 6, kept=128)  # small programs, of which each problem needs several
def _local(
    packed: Packed,
    operands: Operands,
    row: Array,
    status: Array,
    values: Any,
    kind: Contract,
    is_log: bool,
) -> Array:
    field = build(packed).field

    def fetch(x: _Register) -> Array:
        return take(field.inputs(field.programs)[x.table] if x.stack is None else x.stack, x.row)

    def read(tilt: Any) -> Array:
        tables = [total([tilt if x is None else fetch(x) for x in parts]) for parts in operands]
        return field.evaluate(kind, tables, row)

    return spoil(_answer(field, read, values, is_log), status)


@compiled_with(4, 5, 6)
def _probe(
    packed: Packed,
    z: Flat,
    status: Array,
    values: Any,
    keep: Scope,
    tilt: Scope | None,
    is_log: bool,
) -> Array:
    instance = build(packed)
    probed = programs(packed.graph, keep, tilt)

    def read(tilt: Any) -> Array:
        return instance.field.run(probed, probed.probe, z, *([] if tilt is None else [tilt[None]]))[
            0
        ][0]

    return spoil(_answer(instance.field, read, values, is_log), status)


def _value(
    instance: Instance, z: Flat, masses: list[Stacked], paid: list[Stacked], mass: Scalar
) -> Scalar:
    """The penalties at `masses`, plus cost and entropy of a plan with the marginals `paid`."""
    epsilon = instance.field.epsilon
    scalings = map(joined, instance.field.with_base(z))
    linear = total([pairing(*pair).sum() for pair in zip(scalings, paid, strict=True)])
    constant = (epsilon * lax.stop_gradient(z[-1]) + instance.offset) * instance.fixed_total
    return (
        total([x.sum() for x in instance.blocks.values(masses)])
        + epsilon * (linear - mass)
        + constant
    )


def _lagrangian(instance: Instance, root: tuple[Flat, list[Stacked]]) -> Scalar:
    """The objective in a form that is stationary in the scalings and in the asked-for masses."""
    z, cavities = root
    proposals = instance.blocks.proposals(cavities, instance.field.epsilon, instance.field.split(z))
    masses = [jnp.exp(x) for x in instance.blocks.asked(proposals, cavities)]
    return _value(instance, z, masses, masses, jnp.exp(instance.field.log_total(z)))


@compiled_with(3)
def _objective(packed: Packed, z: Flat, status: Array, unrolled: bool) -> Scalar:
    instance = build(packed)
    root = (z, instance.field.cavities(z))
    return spoil(
        _lagrangian(instance, root) if unrolled else stationary(instance, root, fn=_lagrangian),
        status,
    )


@compiled
def _transport_cost(packed: Packed, z: Flat, status: Array) -> Scalar:
    return spoil(transport_cost(build(packed), z), status)


@compiled
def _lower_bound(packed: Packed, z: Flat, status: Array) -> Scalar:
    return spoil(lower_bound(packed, z).value, status)


def transport_cost(instance: Instance, z: Flat) -> Scalar:
    field = instance.field
    (scope, *_), *others = field.graph.costs or [((), 0, 0)]
    if not others and [type(x.members) for x in field.costs] == [Dense]:
        # With one stored cost, its coupling takes less work than a derivative of the total.
        if (local := field.programs.local(scope)) is not None:
            (kind, registers, _, row), places = local
            groups = field.run(field.programs, field.programs.messages, z)
            operands = [total([groups[places[r][0]][places[r][1]] for r in x]) for x in registers]
            values = field.costs[0].members.matrix(field.epsilon)
            paid = finite_or(values) + instance.offset
            is_pair = (kind.sizes, kind.tables) == (values.shape, ((0,), (1,)))
            if is_pair and kind.cost_axes == (0, 1) and isinstance(field.format, Single):
                return plan_sum(operands[0], operands[1], log_kernel(values, field.epsilon), paid)
            coupling = jnp.exp(field.format.values(field.evaluate(kind, operands, row)))
            return summed(coupling.reshape(values.shape) * paid)

    def log_total(factor: Scalar) -> Scalar:
        costs = tuple(group.transform(lambda cost: scaled(cost, factor)) for group in field.costs)
        return dataclasses.replace(field, costs=costs).log_total(z)

    one = jnp.ones_like(field.epsilon)
    value, slope = jax.jvp(log_total, (one,), (one,))
    return jnp.exp(value) * (instance.offset - field.epsilon * slope)


@compiled
def _duality_gap(packed: Packed, z: Flat, status: Array) -> Scalar:
    instance = build(packed)
    field = instance.field
    logs = [x + c for x, c in zip(field.split(z), field.cavities(z, reversible=False), strict=True)]
    marginals = [jnp.exp(x) for x in logs]
    within = instance.blocks.snapped(marginals, [jnp.zeros_like(x) for x in marginals])
    primal = _value(instance, z, within, marginals, jnp.exp(instance.log_total(logs)))
    system = Dual(instance)
    dual = (
        system.sweep(z, system.messages(z, None, 0)).merit + instance.offset * instance.fixed_total
    )
    # The merit leaves out the bases of the fixed blocks, which are a constant to the solver.
    for k, base in enumerate(instance.blocks.bases or ()):
        if packed.graph.fixed[k]:
            dual += field.epsilon * (base * instance.blocks.bounds_of(k)[0]).sum()
    return spoil(jnp.abs(primal - dual), status)


def potentials_by_scope(solution: Solution, packed: Packed, z: Flat) -> dict[Scope, Array]:
    layout, graph = layout_of(solution.problem), packed.graph
    groups = [list(group) for group in on_host(_potentials(packed, z, solution.status))]
    found: dict[Scope, list[Array]] = {}
    for scope, group, row in graph.blocks:
        found.setdefault(scope, []).append(groups[group][row])
    return {
        scope: cropped(total(parts), graph.shape(scope), layout.shape(scope), device_of(z))
        for scope, parts in found.items()
    }


@compiled
def _potentials(packed: Packed, z: Flat, status: Array) -> list[Stacked]:
    instance = build(packed)
    epsilon, mass = instance.field.epsilon, instance.fixed_total
    scalings = list(map(joined, instance.field.with_base(z)))
    potentials = [epsilon * finite_or(x) for x in scalings]
    means = {
        k: (potentials[k] * target).sum(1, keepdims=True) / jnp.where(mass > 0, mass, 1)
        for k, (target, _) in enumerate(instance.blocks.bounds())
        if packed.graph.fixed[k]
    }
    if means:
        every = jnp.concatenate(list(means.values()))
        common = (every.sum() + epsilon * lax.stop_gradient(z[-1]) + instance.offset) / len(every)
        potentials = [
            f + (common - means[k]) if k in means else f for k, f in enumerate(potentials)
        ]
    pairs = zip(scalings, potentials, strict=True)
    return spoil([jnp.where(x == -jnp.inf, -jnp.inf, f) for x, f in pairs], status)


@compiled_with(4)
def _sample(packed: Packed, z: Flat, status: Array, key: PRNGKeyArray, n: int) -> Array:
    packed, z = lax.stop_gradient((packed, z))
    instance = build(packed)
    field = instance.field
    noise = jax.random.randint(key, (len(packed.graph.names), n), 0, 2**30, jnp.int32)
    (states,) = field.run(field.programs, field.programs.samples, z, noise, reversible=False)
    return spoil(jnp.where(field.log_total(z) > -jnp.inf, states, -1), status)


def next_states(solution: Solution, key: PRNGKeyArray, states: Array) -> Array:
    """In a transport between two nodes, a draw of node 1 for each of these states of node 0."""
    reader = solution._reader
    assert isinstance(reader, TreeReader)
    return _next_states(*reader.parts(solution), key, states)


@compiled
def _next_states(packed: Packed, z: Flat, status: Array, key: PRNGKeyArray, states: Array) -> Array:
    field, (_, group, row) = build(lax.stop_gradient(packed)).field, packed.graph.blocks[1]
    kind = Draw(packed.graph.sizes[::-1], ((0,),), 0, (1, 0))
    noise = jax.random.randint(key, states.shape, 0, 2**30, jnp.int32)
    scaling = field.with_base(lax.stop_gradient(z))[group][row]
    return spoil(
        jnp.where(states < 0, -1, field.evaluate(kind, [scaling, noise, states], 0)), status
    )
