"""The programs of one problem structure. They are planned once and kept."""

import dataclasses
import functools
import math

from .elimination import Term, TooWide
from .graph import Graph, Member, by_group
from .instructions import Axes, Contract, Instruction, Program, Update
from .junction_tree import JunctionTree, Scope, Vertex
from .schedule import Schedule, Table, scaled_size

Guides = tuple[Program, list[tuple[int, int, list[int]]]]

_TOO_WIDE = (
    "The graph is too wide: it",
    "Use fewer loops or smaller nodes, approximate with NormProduct()",
)
_TOO_LARGE = ("This marginal", "Ask for fewer nodes, use Solution.apply or Solution.sample")
# Scaled form pays for a cost's table of this size even if no message is large. What is scaled must
# have so many times the entries of any block.
_LARGE_TABLE, _BEYOND_BLOCKS = 2**18, 16


@functools.lru_cache(maxsize=256)
def programs(graph: Graph, probe: Scope | None = None, tilt: Scope | None = None) -> "Programs":
    return Programs(graph, probe, tilt)


class Programs:
    """Every program takes the groups of potentials, then the groups of `tables`, then the tilt.

    Args:
        graph: The structure.
        probe: A scope that one clique must hold, so that its marginal can be read.
        tilt: The scope of one more table, which the caller supplies.

    Attributes:
        tables: By group of costs and order of axes, the rows that are needed as tables.
    """

    def __init__(self, graph: Graph, probe: Scope | None, tilt: Scope | None):
        self.graph = graph
        self._guides: dict[tuple[tuple[int, ...], bool], Guides] = {}
        terms = [Term(cost.scope, graph.operators[cost.group]) for cost in graph.costs]
        terms += [Term(block.scope) for block in graph.blocks]
        terms += [Term(scope) for scope in (tilt, probe) if scope is not None]
        try:
            self.tree = JunctionTree(graph.sizes, terms, graph.limit)
        except TooWide as error:
            what, remedy = _TOO_WIDE if probe is None else _TOO_LARGE
            raise graph.refuse(error.clique, what, remedy, error.count) from None

        first = len(graph.costs)
        self._vertices = self.tree.of_term[first : first + len(graph.blocks)]
        self._sizes = [self.tree.volume(block.scope) for block in graph.blocks]
        self._registers = {first + k: k for k in range(len(graph.blocks))}
        self._members: dict[int, tuple[int, int]] = {}
        shared: dict[tuple[tuple[int, Axes], int], int] = {}
        for term, (scope, group, row) in enumerate(graph.costs):
            vertex = self.tree.of_term[term]
            if vertex.is_operator:
                self._members[term] = group, row
                continue
            # A table is stored with the axes of a message, which saves a transpose at each use.
            vertex.scope = self.tree.ordered(scope)
            key = (group, tuple(scope.index(node) for node in vertex.scope))
            if (key, row) not in shared:
                shared[key, row] = len(self._sizes)
                self._sizes.append(self.tree.volume(scope))
            self._registers[term] = shared[key, row]
        self.tables = by_group(sorted(shared))
        self._inputs = [*self.graph.groups]
        self._inputs += [tuple(shared[k, row] for row in rows) for k, rows in self.tables.items()]
        if tilt is not None:
            self._registers[first + len(graph.blocks)] = len(self._sizes)
            self._inputs.append((len(self._sizes),))
            self._sizes.append(self.tree.volume(tilt))

    def _schedule(self) -> Schedule:
        return Schedule(self.tree, self._sizes, self._registers, self._members)

    @functools.cached_property
    def input_places(self) -> dict[int, tuple[int, int]]:
        """The group and the row of each register that programs are given."""
        return {r: (k, row) for k, group in enumerate(self._inputs) for row, r in enumerate(group)}

    def _grouped(self, registers: dict[int, int]) -> list[list[int]]:
        return [[registers[block] for block in blocks] for blocks in self.graph.groups]

    @functools.cached_property
    def order(self) -> list[int]:
        """The blocks as a sweep visits them: depth first, from one end of the tree."""
        # A fixed block leads, so that no other block meets a plan of an absurd total mass.
        pairs = zip(self._vertices, self.graph.blocks, strict=True)
        fixed = [vertex for vertex, block in pairs if self.graph.fixed[block.group]]
        start = self.tree.farthest(self._vertices[-1], fixed or self._vertices)
        block_at = {vertex: block for block, vertex in enumerate(self._vertices)}
        return [block_at[vertex] for vertex in self.tree.walk(start) if vertex in block_at]

    @functools.cached_property
    def sweep(self) -> Program:
        """Update every block once. Returns the new potentials, then the cavities that they saw."""
        return self._sweep(self._schedule())

    @functools.cached_property
    def linear_sweep(self) -> Program | None:
        """The sweep with large tables and messages in scaled form, if that pays."""
        if not self._has_tables_as_messages:
            return None
        sizes, scaled = list(self._sizes), []
        for term, register in self._registers.items():
            size = scaled_size([self.graph.sizes[node] for node in self.tree.of_term[term].scope])
            if size is not None and register >= len(self.graph.blocks):
                sizes[register] = size
                scaled.append(register)
        program = self._sweep(Schedule(self.tree, sizes, self._registers, self._members, scaled))
        steps = (x for x in program.instructions if isinstance(x.kind, Contract))
        gains = [program.sizes[x.output] for x in steps if x.kind.stays_scaled]
        gains += [sizes[register] for register in scaled if sizes[register] >= _LARGE_TABLE]
        # Blocks stay in the log domain, so each use of one takes its exponential.
        largest = max(size for _, size in self.graph.extents)
        return program if max(gains, default=0) >= _BEYOND_BLOCKS * largest else None

    @functools.cached_property
    def linear_operators(self) -> dict[int, tuple[int, ...]]:
        """For each group of costs, the rows that the linear sweep adds as tables."""
        assert self.linear_sweep is not None
        pairs = {
            (kind.cost, row)
            for kind, _, _, row in self.linear_sweep.instructions
            if isinstance(kind, Contract) and kind.is_linear and kind.summed is None
            if kind.cost is not None
        }
        return by_group(sorted(pairs))

    @property
    def _has_tables_as_messages(self) -> bool:
        return any(
            len(scope) > 1 for vertex in self.tree.of_term for scope in vertex.separators.values()
        )

    def _sweep(self, schedule: Schedule) -> Program:
        cavities = {}
        for block in self.order:
            scope, group, row = self.graph.blocks[block]
            cavities[block] = schedule.read(self._vertices[block], scope, own=False)
            schedule.instructions.append(
                Instruction(Update(group), ((cavities[block],), (block,)), block, row)
            )
            schedule.changed(self._vertices[block])
        return schedule.program(self._inputs, [*self.graph.groups, *self._grouped(cavities)])

    @functools.cached_property
    def cavities(self) -> Program:
        """Each block's log-marginal without its own potential."""
        schedule = self._schedule()
        registers = {
            block: schedule.read(vertex, vertex.scope, own=False)
            for block, vertex in enumerate(self._vertices)
        }
        return schedule.program(self._inputs, self._grouped(registers))

    @functools.cached_property
    def total(self) -> Program:
        """The logarithm of the total mass."""
        schedule = self._schedule()
        return schedule.program(self._inputs, [[schedule.read(self.tree.root, ())]])

    @functools.cached_property
    def probe(self) -> Program:
        """The log-marginal on the probe."""
        schedule, vertex = self._schedule(), self.tree.of_term[-1]
        return schedule.program(self._inputs, [[schedule.read(vertex, vertex.scope)]])

    @functools.cached_property
    def samples(self) -> Program:
        """Its last input is the nodes' uniform random numbers, and its output their states."""
        schedule = self._schedule()
        registers = schedule.draw_all()
        return schedule.program([*self._inputs, registers], [registers])

    @functools.cached_property
    def operators(self) -> dict[int, list[Vertex]]:
        """For each group of costs, the vertices that apply it."""
        result: dict[int, list[Vertex]] = {}
        for term, (group, _) in self._members.items():
            result.setdefault(group, []).append(self.tree.of_term[term])
        return result

    @functools.cached_property
    def product_sizes(self) -> dict[int, int]:
        """For each group of costs, the terms in its largest product."""
        volume = self.tree.volume
        return {g: max(volume(v.clique) for v in found) for g, found in self.operators.items()}

    @property
    def anchor(self) -> Member | None:
        """The fixed block that leads the sweep."""
        first = self.graph.blocks[self.order[0]]
        return first if self.graph.fixed[first.group] else None

    def can_absorb(self, group: int) -> bool:
        """Whether each cost of the group meets one vector only, which its kernel can absorb."""
        vertices = self.operators[group]
        rows = {self._members[vertex.term or 0][1] for vertex in vertices}
        return len(rows) == len(vertices) and all(len(v.clique) == 2 for v in vertices)

    def guides(self, groups: tuple[int, ...], both: bool) -> Guides:
        """What the costs of `groups` receive from the leaves, or from `both` sides.

        The outputs are labelled (group, axis, rows).
        """
        if (groups, both) not in self._guides:
            self._guides[groups, both] = self._planned_guides(groups, both)
        return self._guides[groups, both]

    def _planned_guides(self, groups: tuple[int, ...], both: bool) -> Guides:
        schedule = self._schedule()
        found: dict[tuple[int, int], list[tuple[int, int]]] = {}
        for group in groups:
            for vertex in self.operators[group]:
                for other, (node,) in vertex.separators.items():
                    if other is vertex.parent and not both:
                        continue
                    tables = schedule.message(other, vertex)
                    operand, size = tuple(x.register for x in tables), self.graph.sizes[node]
                    kind = Contract((size,), ((0,),) if operand else (), (0,))
                    register = schedule.allocate(size)
                    schedule.instructions.append(
                        Instruction(kind, (operand,) if operand else (), register)
                    )
                    row = self._members[vertex.term or 0][1]
                    found.setdefault((group, vertex.scope.index(node)), []).append((row, register))
        outputs = [[register for _, register in pairs] for pairs in found.values()]
        labels = [(*key, [row for row, _ in pairs]) for key, pairs in found.items()]
        return schedule.program(self._inputs, outputs), labels

    @functools.cached_property
    def _calibration(self) -> tuple[Schedule, Program, dict[int, tuple[int, int]]]:
        schedule = self._schedule()
        for vertex in self.tree.walk(self.tree.root):
            schedule.gather(vertex)
        program = schedule.program(self._inputs, ())
        # Apart, the messages that a query does not read are never computed under jit.
        keys = program.sizes if program.is_rolled else range(len(program.sizes))
        outputs = tuple(by_group(zip(keys, range(len(program.sizes)), strict=True)).values())
        places = {r: (k, row) for k, group in enumerate(outputs) for row, r in enumerate(group)}
        return schedule, dataclasses.replace(program, outputs=outputs), places

    @property
    def messages(self) -> Program:
        """Every table and message, from which `local` reads marginals."""
        return self._calibration[1]

    def local(
        self, keep: Scope, tilt: Scope | None = None
    ) -> tuple[Instruction, dict[int, tuple[int, int]]] | None:
        """The one step from `messages` to the log-marginal on `keep`, if a clique holds it.

        Also returns the output and row of each register. The tilt is register -1.
        """
        vertex = self.tree.covering((*keep, *(tilt or ())))
        if vertex is None:
            return None
        schedule, _, places = self._calibration
        tables = schedule.gather(vertex) + ([Table(-1, tilt)] if tilt is not None else [])
        instruction = schedule.contraction(vertex, tables, keep, 0)
        assert isinstance(instruction.kind, Contract)
        sizes = instruction.kind.sizes
        needs_table = instruction.kind.cost is not None and instruction.kind.summed is None
        kept = self.tree.volume(keep)
        if max(kept, math.prod(sizes) if needs_table else 0) > self.graph.limit:
            return None
        return instruction, places
