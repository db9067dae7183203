"""Programs: static lists of instructions over numbered registers, each a flat array."""

import dataclasses
from typing import Any, NamedTuple

Axes = tuple[int, ...]


@dataclasses.dataclass(frozen=True)
class Contract:
    """Add log-tables, apply at most one cost, and sum out what is not kept.

    Axes index `sizes`. They are numbered by their role, so that like steps are equal wherever in
    the graph they occur.
    """

    sizes: tuple[int, ...]
    tables: tuple[Axes, ...]
    keep: Axes
    cost: int | None = None  # its group
    cost_axes: Axes = ()
    summed: int | None = None  # the axis that the cost's product sums out; None adds its table
    # Whether each operand, and the result, is a mantissa with a log-scale on each axis.
    scaled: tuple[bool, ...] = ()
    stays_scaled: bool = False

    @property
    def is_linear(self) -> bool:
        return self.stays_scaled or any(self.scaled)

    @property
    def is_transposed(self) -> bool:
        return self.cost_axes[-1] != self.summed

    @property
    def is_product(self) -> bool:
        """Whether the result is the cost's product as it comes, with nothing added or moved."""
        others = tuple(axis for axis in range(len(self.sizes)) if axis != self.summed)
        spanned = {*self.cost_axes}.union(*self.tables)
        enter = all(self.summed in axes for axes in self.tables)
        return self.summed is not None and enter and self.keep == others and spanned >= {*others}


@dataclasses.dataclass(frozen=True)
class Update:
    """A penalty's step: from its cavity and its log-scaling to the new log-scaling."""

    group: int


@dataclasses.dataclass(frozen=True)
class Draw:
    """Sample axis 0 given the others. The operands are the tables, then the others' samples."""

    sizes: tuple[int, ...]
    tables: tuple[Axes, ...]
    cost: int | None
    cost_axes: Axes


class Instruction(NamedTuple):
    kind: Any  # one of the three above
    operands: tuple[tuple[int, ...], ...]  # each is the sum of these registers
    output: int
    row: int = 0  # within the group of costs or penalties


# The size of a register that holds one state per sample.
SAMPLES = -1


@dataclasses.dataclass(frozen=True, eq=False)
class Program:
    """Inputs and outputs are groups of registers of one size, which are passed stacked."""

    sizes: tuple[int, ...]
    inputs: tuple[tuple[int, ...], ...]
    instructions: tuple[Instruction, ...]
    outputs: tuple[tuple[int, ...], ...]

    @property
    def is_rolled(self) -> bool:
        """Whether a loop over the instructions compiles faster than writing them out."""
        kinds = {instruction.kind for instruction in self.instructions}
        return len(self.instructions) > max(24, 2 * len(kinds))
