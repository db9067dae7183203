"""Approximate results, from the factors' beliefs."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, PRNGKeyArray

from .._core.arrays import total
from .._core.compiled import compiled, compiled_with
from .._core.logdomain import finite_or
from .._core.status import Status, has_status, spoil
from .._costs.base import Scalar
from .._graph.junction_tree import Scope
from .._messages.field import Flat
from .._messages.machine import Stacked
from .._numerics.implicit import stationary
from .._problem.packing import Packed, pack
from .._problem.problem import layout_of
from .._results.reader import potentials_by_scope
from .._results.solution import AbstractReader, Solution, dtypes_of, remembered, vector_of
from .._system.instance import build
from .beliefs import Beliefs, State, Tables, assemble, project, spread
from .counting import Given
from .regions import Axes, regions
from .sweep import sweep


@dataclasses.dataclass(frozen=True)
class BeliefReader(AbstractReader):
    unrolled: bool
    extends = False
    counting: Given | None

    approximate = True

    def _packed(self, solution: Solution) -> Packed:
        """The problem with the constants in its costs that the messages were found with."""

        def packed() -> Packed:
            z, nodes = vector_of(solution), range(len(solution.problem.shapes))
            found = pack(
                solution.problem, self.memory_limit, junction_tree=False, dtype=z.dtype, rigid=nodes
            )
            if z.dtype != np.float32 or not any(found.graph.fixed):
                return found
            is_wide = np.bool_(dtypes_of(solution).solved == np.float64)
            keeps = _keeps_constants(found, z, solution.status, is_wide, self.counting)
            return dataclasses.replace(found, keeps_constants=keeps)

        return remembered(solution, "packed", packed)

    def _opened(self, solution: Solution) -> tuple[Beliefs, Flat, Array]:
        packed = self._packed(solution)
        beliefs = remembered(solution, "beliefs", lambda: _beliefs(packed, self.counting))
        return beliefs, vector_of(solution).astype(packed.epsilon.dtype), solution.status

    def _factor(self, solution: Solution, scope: Scope) -> tuple[Tables, int, dict[int, int]]:
        """The log-beliefs of the stack and the row that hold the nodes, and each node's axis."""
        graph = self._packed(solution).graph
        place = regions(graph, self.counting).locate(scope)
        if place is None:
            names = tuple(graph.names[node] for node in dict.fromkeys(scope))
            raise ValueError(
                f"This solution is NormProduct's approximation, and no factor holds {names!r}. "
                "Ask for nodes within the scope of one cost or penalty, add a zero cost on these "
                "nodes, or solve exactly with Sinkhorn()."
            )
        tables = remembered(solution, "tables", lambda: _tables(*self._opened(solution)[:2]))
        return tables[place[0]], place[1], dict(zip(scope, place[2], strict=True))

    def marginal(self, solution: Solution, scope: Scope) -> Array:
        tables, row, axes = self._factor(solution, scope)
        found = _marginal(tables, row, solution.status, tuple(axes.values()))
        return found.reshape(layout_of(solution.problem).shape(scope))

    def apply(self, solution: Solution, values: Array, source: Scope, target: Scope) -> Array:
        tables, row, axes = self._factor(solution, (*source, *target))
        given, asked = (tuple(axes[node] for node in scope) for scope in (source, target))
        found = _apply(tables, row, solution.status, values, given, asked)
        return found.reshape(len(values), *layout_of(solution.problem).shape(source))

    def objective(self, solution: Solution) -> Scalar:
        return _objective(*self._opened(solution), self.unrolled)

    def transport_cost(self, solution: Solution) -> Scalar:
        return _transport_cost(*self._opened(solution))

    def duality_gap(self, solution: Solution) -> Scalar:
        return _duality_gap(*lax.stop_gradient(self._opened(solution)))

    def potentials(self, solution: Solution) -> dict[Scope, Array]:
        z = _scalings(*self._opened(solution)[:2])
        return potentials_by_scope(solution, self._packed(solution), z)

    def sample(self, solution: Solution, key: PRNGKeyArray, n: int) -> Array:
        raise ValueError(
            "This solution is NormProduct's approximation, whose beliefs need not belong to any "
            "joint plan, so it has no samples. Use its marginals, or solve with Sinkhorn()."
        )


@compiled_with(1)
def _beliefs(packed: Packed, counting: Given | None) -> Beliefs:
    return assemble(build(packed), regions(packed.graph, counting))


@compiled_with(4)
def _keeps_constants(
    packed: Packed, z: Flat, status: Array, is_wide: Array, counting: Given | None
) -> Array:
    """Whether float64 found these messages. A file does not tell, but converged beliefs do."""

    def missed(keeps: Array) -> Scalar:
        beliefs = _beliefs(dataclasses.replace(packed, keeps_constants=keeps), counting)
        totals = [finite_or(project(x, ())) for x in _tables(beliefs, z)]
        return total([jnp.abs(x - beliefs.fixed_log_total).sum() for x in totals])

    packed, z = lax.stop_gradient((packed, z))
    lowered, kept = jax.vmap(missed)(jnp.array([False, True]))
    return is_wide | (has_status(status, Status.CONVERGED) & (kept < lowered))


@compiled
def _tables(beliefs: Beliefs, z: Flat) -> list[Tables]:
    return beliefs.tables(beliefs.current(beliefs.split(z)))


@compiled
def _scalings(beliefs: Beliefs, z: Flat) -> Flat:
    return beliefs.scalings(beliefs.split(z))


@compiled_with(3)
def _marginal(tables: Tables, row: Array, status: Array, axes: Axes) -> Array:
    return spoil(jnp.exp(project(tables[row][None], axes)[0]), status)


@compiled_with(4, 5)
def _apply(
    tables: Tables, row: Array, status: Array, values: Array, source: Axes, target: Axes
) -> Array:
    table, shape = tables[row][None], tables.shape[1:]
    conditional = jnp.exp(table - spread(finite_or(project(table, source)), source, shape))[0]
    values = values.astype(table.dtype).reshape(len(values), *(shape[axis] for axis in target))
    batch = len(shape)
    result = jnp.einsum(
        conditional, range(batch), values, [batch, *target], [batch, *source], precision="highest"
    )
    return spoil(result.reshape(len(values), -1), status)


class _Root(NamedTuple):
    """What the Lagrangian is stationary in."""

    state: State
    masses: list[Tables]
    cavities: list[Stacked]
    entropy: Scalar  # with the multipliers' terms, which cancel its error to first order


def _paid(beliefs: Beliefs, masses: list[Tables]) -> Scalar:
    """The transport cost of the beliefs, without the model's offset."""
    return total([(finite_or(c) * m).sum() for c, m in zip(beliefs.costs, masses, strict=True)])


def _root(beliefs: Beliefs, z: Flat) -> _Root:
    state, regions = beliefs.split(z), beliefs.regions
    survey = beliefs.survey(state)
    logs = beliefs.masked(survey.logs)
    masses = [jnp.exp(x) for x in beliefs.tables(beliefs.current(state))]
    terms = [(jnp.exp(logs[size]) * r).sum() for size, r in survey.residuals.items()]
    terms.append(-regions.total_count * jnp.exp(logs[1][0, 0]))
    for stack, tables in zip(regions.stacks, masses, strict=True):
        terms.append(-(beliefs.constant(stack.own) * project(tables, (), jnp.sum)[:, 0]).sum())
    entropy = total(terms) - _paid(beliefs, masses) / beliefs.epsilon
    return _Root(state, masses, beliefs.cavities(state, survey.logs), entropy)


def _lagrangian(beliefs: Beliefs, root: _Root) -> Scalar:
    instance, epsilon = beliefs.instance, beliefs.epsilon
    proposals = instance.blocks.proposals(root.cavities, epsilon)
    asked = [jnp.exp(x) for x in instance.blocks.asked(proposals, root.cavities)]
    linear = total([(x * m).sum() for x, m in zip(root.state.scalings, asked, strict=True)])
    return (
        _paid(beliefs, root.masses)
        + total([x.sum() for x in instance.blocks.values(asked)])
        + epsilon * (root.entropy + linear)
        + (epsilon * root.state.level + instance.offset) * instance.fixed_total
    )


@compiled_with(3)
def _objective(beliefs: Beliefs, z: Flat, status: Array, unrolled: bool) -> Scalar:
    root = _root(beliefs, z)
    value = _lagrangian(beliefs, root) if unrolled else stationary(beliefs, root, fn=_lagrangian)
    return spoil(value, status)


@compiled
def _transport_cost(beliefs: Beliefs, z: Flat, status: Array) -> Scalar:
    masses = [jnp.exp(x) for x in _tables(beliefs, z)]
    return spoil(_paid(beliefs, masses) + beliefs.instance.offset * masses[0][0].sum(), status)


@compiled
def _duality_gap(beliefs: Beliefs, z: Flat, status: Array) -> Scalar:
    blocks, regions, state = beliefs.instance.blocks, beliefs.regions, beliefs.split(z)
    survey = beliefs.survey(state)
    logs = beliefs.masked(survey.logs)
    masses = [jnp.exp(x) for x in beliefs.by_block(logs)]
    within = blocks.snapped(masses, [jnp.zeros_like(x) for x in masses])
    # With the multipliers, a factor's cost and entropies are a sum over its slots.
    terms = [regions.total_count * jnp.exp(logs[1][0]) * (survey.logs[1][0] - 1)]
    slots = zip(survey.multipliers, survey.marginals, beliefs.gather(beliefs.alive), strict=True)
    for stack, arrays in zip(regions.stacks, slots, strict=True):
        pairs = [(x, jnp.where(ok, jnp.exp(m), 0)) for x, m, ok in zip(*arrays, strict=True)]
        terms += [x * m for x, m in pairs] + [-beliefs.constant(stack.own[:, None]) * pairs[-1][1]]
    primal = total(
        [x.sum() for x in (*blocks.values(within), *(beliefs.epsilon * x for x in terms))]
    )
    return spoil(jnp.abs(primal - sweep(beliefs, z).merit), status)
