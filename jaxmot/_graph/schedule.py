"""Turns requests for marginals into instructions, recomputing only the messages that are stale."""

import math
from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

from .instructions import SAMPLES, Axes, Contract, Draw, Instruction, Program
from .junction_tree import JunctionTree, Scope, Vertex


class Table(NamedTuple):
    register: int
    scope: Scope


# A message that only adds up to this many tables is not stored: its readers add them.
_INLINE = 4


def scaled_size(sizes: Sequence[int]) -> int | None:
    """The register of a table as a mantissa and its log-scales, if that form pays.

    It saves an exponential and a logarithm for each entry, but has less range. So it is for tables
    that are far larger than their scales.
    """
    volume = math.prod(sizes)
    return volume + sum(sizes) if volume >= max(2**14, 16 * sum(sizes)) else None


class Schedule:
    """A program under construction.

    Args:
        tree: The junction tree.
        sizes: The sizes of the input registers.
        registers: The input register of each term that is a table.
        members: The group and row of each term that is an operator.
        scaled: The input registers that are scaled, if large messages are to be so too.
    """

    def __init__(
        self,
        tree: JunctionTree,
        sizes: Sequence[int],
        registers: Mapping[int, int],
        members: Mapping[int, tuple[int, int]],
        scaled: Iterable[int] | None = None,
    ):
        self.tree = tree
        self._is_linear, self._scaled = scaled is not None, set(scaled or ())
        self.sizes = list(sizes)
        self.instructions: list[Instruction] = []
        self._registers, self._members = registers, members
        self._fresh: dict[tuple[Vertex, Vertex], list[Table]] = {}
        self._stored: dict[tuple[Vertex, Vertex], int] = {}

    def allocate(self, size: int) -> int:
        self.sizes.append(size)
        return len(self.sizes) - 1

    def gather(
        self, vertex: Vertex, without: Vertex | None = None, own: bool = True
    ) -> list[Table]:
        """The tables that meet at a vertex: its own, and the messages of its neighbours."""
        tables = []
        if own and vertex.term is not None and vertex.term in self._registers:
            tables.append(Table(self._registers[vertex.term], vertex.scope))
        for other in vertex.separators:
            if other is not without:
                tables.extend(self.message(other, vertex))
        return tables

    def message(self, source: Vertex, target: Vertex) -> list[Table]:
        # An explicit stack, since trees are deeper than Python's recursion limit.
        stack = [(source, target)]
        while (source, target) not in self._fresh:
            vertex, toward = stack[-1]
            stale = [
                (other, vertex)
                for other in vertex.separators
                if other is not toward and (other, vertex) not in self._fresh
            ]
            stack.extend(stale)
            if not stale:
                self._fresh[stack.pop()] = self._send(vertex, toward)
        return self._fresh[source, target]

    def _send(self, source: Vertex, target: Vertex) -> list[Table]:
        tables, separator = self.gather(source, target), source.separators[target]
        if not source.is_operator and source.clique <= set(separator) and len(tables) <= _INLINE:
            return tables
        if (source, target) not in self._stored:
            size = scaled_size([self.tree.sizes[node] for node in separator])
            if self._is_linear and size is not None:
                self._scaled.add(len(self.sizes))
            else:
                size = self.tree.volume(separator)
            self._stored[source, target] = self.allocate(size)
        register = self._stored[source, target]
        self.instructions.append(self.contraction(source, tables, separator, register))
        return [Table(register, separator)]

    def changed(self, vertex: Vertex) -> None:
        """Mark the messages that lead away from a vertex as stale."""
        stack = [(vertex, other) for other in vertex.separators]
        while stack:
            source, target = edge = stack.pop()
            if self._fresh.pop(edge, None) is not None:
                stack.extend((target, other) for other in target.separators if other is not source)

    def read(self, vertex: Vertex, keep: Scope, own: bool = True) -> int:
        """The register of the log-marginal on `keep`, with or without the vertex's own table."""
        tables = self.gather(vertex, own=own)
        register = self.allocate(self.tree.volume(keep))
        self.instructions.append(self.contraction(vertex, tables, keep, register))
        return register

    def contraction(
        self, vertex: Vertex, tables: Sequence[Table], keep: Scope, output: int
    ) -> Instruction:
        nodes = self.tree.ordered(vertex.clique)
        group, row, summed = None, 0, None
        if vertex.is_operator:
            assert vertex.term is not None
            group, row = self._members[vertex.term]
            *lead, first, second = vertex.scope
            for inner, outer in ((second, first), (first, second)):
                if inner not in keep and not any({inner, outer} <= set(t.scope) for t in tables):
                    batch = [node for node in nodes if node not in vertex.scope]
                    nodes, summed = (*lead, *batch, inner, outer), len(nodes) - 2
                    break
        patterns, operands = _operands([x for x in tables if x.register not in self._scaled], nodes)
        apart = sorted(
            (_axes(x.scope, nodes), x.register) for x in tables if x.register in self._scaled
        )
        scaled = (False,) * len(patterns) + (True,) * len(apart)
        patterns += tuple(axes for axes, _ in apart)
        operands += tuple((register,) for _, register in apart)
        sizes = tuple(self.tree.sizes[node] for node in nodes)
        cost_axes = _axes(vertex.scope, nodes) if vertex.is_operator else ()
        kind = Contract(
            sizes,
            patterns,
            _axes(keep, nodes),
            group,
            cost_axes,
            summed,
            scaled,
            output in self._scaled,
        )
        return Instruction(kind, operands, output, row)

    def draw_all(self) -> list[int]:
        """Sample each node given those that are summed out after it. Returns their registers."""
        samples = [self.allocate(SAMPLES) for _ in self.tree.sizes]
        met = [self.gather(top, top.parent) for _, top, _ in self.tree.steps]
        for (node, _, operator), tables in reversed(list(zip(self.tree.steps, met, strict=True))):
            group, row, scope = None, 0, ()
            if operator is not None and operator.term is not None:
                (group, row), scope = self._members[operator.term], operator.scope
            given = self.tree.ordered(set(scope).union(*(t.scope for t in tables)) - {node})
            nodes = (node, *given)
            patterns, operands = _operands(tables, nodes)
            sizes = tuple(self.tree.sizes[other] for other in nodes)
            kind = Draw(sizes, patterns, group, _axes(scope, nodes))
            # A node's register holds its random numbers until its states replace them.
            operands += tuple((samples[other],) for other in nodes)
            self.instructions.append(Instruction(kind, operands, samples[node], row))
        return samples

    def program(self, inputs: Iterable[Iterable[int]], outputs: Iterable[Iterable[int]]) -> Program:
        return Program(
            tuple(self.sizes),
            tuple(map(tuple, inputs)),
            tuple(self.instructions),
            tuple(map(tuple, outputs)),
        )


def _axes(scope: Scope, nodes: Scope) -> Axes:
    return tuple(nodes.index(node) for node in scope)


def _operands(
    tables: Sequence[Table], nodes: Scope
) -> tuple[tuple[Axes, ...], tuple[tuple[int, ...], ...]]:
    """Tables on the same axes form one operand, so their number makes no new kind of step."""
    registers: dict[Axes, list[int]] = {}
    for table in tables:
        registers.setdefault(_axes(table.scope, nodes), []).append(table.register)
    patterns = tuple(sorted(registers))
    return patterns, tuple(tuple(registers[pattern]) for pattern in patterns)
