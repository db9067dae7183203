"""Runs a program: written out when it is short, and as one scan over an index table when long."""

import functools
import operator
from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from .._core.arrays import take, total
from .._core.loop import scan, switch
from .._graph.instructions import Program

# Computes one instruction from its kind, its operands and its row.
Evaluate = Callable[[Any, list[Array], Any], Array]
# From its kind, its operands, its result and its row: factors on the moves that go into a product
# and on what comes out, if its derivative has that form.
Factors = Callable[[Any, list[Array], Array, Any], tuple[Array, Array] | None]
# Its derivative, from its kind, its operands, their moves, its result, its factors and its row.
Push = Callable[[Any, list[Array], list[Array], Array, Any, Any], Array]
Stacked = Float[Array, "count size"]
Banks = dict[int, Array]  # by the size of their registers


def run(
    program: Program, inputs: Sequence[Stacked], evaluate: Evaluate, *, reversible: bool
) -> list[Stacked]:
    """`reversible` arranges a long program for derivatives, at some cost to its speed."""
    if program.is_rolled:
        banks = _banks(program, inputs)
        banks = _scan(_layout(program), banks, lambda _: evaluate, reversible=reversible)
        return _outputs(program, banks)
    registers = {
        register: jax.tree.map(operator.itemgetter(row), stacked)
        for group, stacked in zip(program.inputs, inputs, strict=True)
        for row, register in enumerate(group)
    }
    for kind, operands, output, row in program.instructions:
        values = [total([registers[register] for register in operand]) for operand in operands]
        registers[output] = evaluate(kind, values, row)
    return [jnp.stack([registers[register] for register in group]) for group in program.outputs]


class _Layout(NamedTuple):
    """Registers of one size are the rows of a bank. Row 0 is zero; row 1 takes unused writes."""

    heights: dict[int, int]
    rows: dict[int, int]
    kinds: dict[Hashable, tuple[list[tuple[int, range]], int]]  # operands' columns, output bank
    table: dict[str, Any]  # by instruction


@functools.lru_cache(maxsize=256)
def _layout(program: Program) -> _Layout:
    heights: dict[int, int] = {}
    rows: dict[int, int] = {}
    listed = [register for group in (*program.inputs, *program.outputs) for register in group]
    for register in dict.fromkeys([*listed, *range(len(program.sizes))]):
        size = program.sizes[register]
        rows[register] = heights.get(size, 2)
        heights[size] = rows[register] + 1

    counts: dict[Hashable, list[int]] = {}
    for kind, operands, _, _ in program.instructions:
        known = counts.get(kind, [0] * len(operands))
        counts[kind] = [max(n, len(operand)) for n, operand in zip(known, operands, strict=True)]

    kinds, widths = {}, {}
    for kind, operands, output, _ in program.instructions:
        if kind not in kinds:
            used, columns = dict.fromkeys(heights, 0), []
            for count, operand in zip(counts[kind], operands, strict=True):
                size = program.sizes[operand[0]]
                columns.append((size, range(used[size], used[size] + count)))
                used[size] += count
                widths[size] = max(widths.get(size, 0), used[size])
            kinds[kind] = columns, program.sizes[output]

    length = len(program.instructions)
    reads = {size: np.zeros((length, width), np.int32) for size, width in widths.items()}
    writes = {size: np.ones(length, np.int32) for _, size in kinds.values()}
    for step, (kind, operands, output, _) in enumerate(program.instructions):
        for (size, columns), operand in zip(kinds[kind][0], operands, strict=True):
            reads[size][step, columns[: len(operand)]] = [rows[register] for register in operand]
        writes[program.sizes[output]][step] = rows[output]
    number = {kind: k for k, kind in enumerate(kinds)}
    table = {
        "kind": np.array([number[step.kind] for step in program.instructions], np.int32),
        "row": np.array([step.row for step in program.instructions], np.int32),
        "reads": reads,
        "writes": writes,
    }
    return _Layout(heights, rows, kinds, table)


def linearised(
    program: Program, inputs: Sequence[Stacked], evaluate: Evaluate, factors: Factors, push: Push
) -> tuple[list[Stacked], Callable[[Sequence[Stacked]], list[Stacked]]]:
    """The outputs of a long program that writes each register once, and their derivative.

    `jax.linearize` would store the terms of every kind for each step, and `jax.jvp` would repeat
    the program for each direction. This keeps the registers, and two factors for each step.
    """
    layout = _layout(program)
    known = _scan(layout, _banks(program, inputs), lambda _: evaluate, reversible=False)

    def known_of(kind: Hashable, entry: dict) -> tuple[list[Array], Array]:
        size = layout.kinds[kind][1]
        operands = _operands(layout, kind, functools.partial(_read, known, entry))
        return operands, take(known[size], entry["writes"][size])

    def factors_of(kind: Hashable, entry: dict) -> tuple[Array, Array] | None:
        return factors(kind, *known_of(kind, entry), entry["row"])

    # Factors of one side and size share a table, with a row for each instruction.
    first = jax.tree.map(lambda x: x[0], layout.table)
    shapes = {
        kind: jax.eval_shape(functools.partial(factors_of, kind), first) for kind in layout.kinds
    }
    places = {
        kind: [(k, x.size) for k, x in enumerate(pair or ())] for kind, pair in shapes.items()
    }
    blanks = {
        place: jnp.zeros(place[1], inputs[0].dtype) for own in places.values() for place in own
    }

    def stored(_: None, entry: dict) -> tuple[None, dict]:
        def branch(kind: Hashable) -> dict:
            return blanks | dict(zip(places[kind], factors_of(kind, entry) or (), strict=True))

        return None, switch(
            entry["kind"], [functools.partial(branch, kind) for kind in layout.kinds]
        )

    if blanks:
        layout = layout._replace(
            table=layout.table | {"factors": scan(stored, None, layout.table)[1]}
        )

    def pushing(entry: dict) -> Evaluate:
        def evaluate(kind: Hashable, moves: list[Array], row: Array) -> Array:
            operands, result = known_of(kind, entry)
            return push(
                kind, operands, moves, result, [entry["factors"][x] for x in places[kind]], row
            )

        return evaluate

    def derivative(moves: Sequence[Stacked]) -> list[Stacked]:
        return _outputs(program, _scan(layout, _banks(program, moves), pushing, reversible=False))

    return _outputs(program, known), derivative


def _banks(program: Program, inputs: Sequence[Stacked]) -> Banks:
    # The caller may append entries to every register.
    extra = inputs[0].shape[1] - program.sizes[program.inputs[0][0]]
    banks = {}
    for size, height in _layout(program).heights.items():
        given = [
            stacked
            for group, stacked in zip(program.inputs, inputs, strict=True)
            if program.sizes[group[0]] == size
        ]
        blank = jnp.zeros_like(given[0][0]) if given else jnp.zeros(size + extra, inputs[0].dtype)
        rest = height - 2 - sum(len(stacked) for stacked in given)
        parts = [jnp.broadcast_to(blank, (n, *blank.shape)) for n in (2, rest)]
        banks[size] = jnp.concatenate([parts[0], *given, parts[1]])
    return banks


def _read(banks: Banks, entry: dict, size: int, column: int) -> Array:
    return take(banks[size], entry["reads"][size][column])


def _operands(layout: _Layout, kind: Hashable, read: Callable[[int, int], Array]) -> list[Array]:
    return [total([read(size, k) for k in columns]) for size, columns in layout.kinds[kind][0]]


def _scan(
    layout: _Layout, banks: Banks, evaluator: Callable[[dict], Evaluate], *, reversible: bool
) -> Banks:
    def step(banks: Banks, entry: dict) -> tuple[Banks, None]:
        def execute(read: Callable[[int, int], Array], number: Array, row: Array) -> Banks:
            def branch(kind: Hashable) -> Banks:
                result = evaluator(entry)(kind, _operands(layout, kind, read), row)
                return {**blanks, layout.kinds[kind][1]: result}

            return switch(number, [functools.partial(branch, kind) for kind in layout.kinds])

        read = functools.partial(_read, banks, entry)
        blanks = {
            size: jnp.zeros(banks[size].shape[1:], banks[size].dtype) for size in entry["writes"]
        }
        if reversible:
            # Reverse mode stores a step's arguments, so these must be rows and not whole banks.
            fetched = {
                size: [read(size, column) for column in range(len(columns))]
                for size, columns in entry["reads"].items()
            }
            results = jax.checkpoint(
                lambda rows, number, row: execute(lambda size, k: rows[size][k], number, row),
                prevent_cse=False,
            )(fetched, entry["kind"], entry["row"])
        else:
            results = execute(read, entry["kind"], entry["row"])
        # The writes stay outside the switch: inside it, XLA copies every bank in every step.
        written = {
            size: lax.dynamic_update_index_in_dim(
                banks[size], results[size], index, 0, allow_negative_indices=False
            )
            for size, index in entry["writes"].items()
        }
        return {**banks, **written}, None

    return scan(step, banks, layout.table)[0]


def _outputs(program: Program, banks: Banks) -> list[Stacked]:
    def collect(group: tuple[int, ...]) -> Stacked:
        rows = [_layout(program).rows[register] for register in group]
        bank = banks[program.sizes[group[0]]]
        if rows == list(range(rows[0], rows[0] + len(rows))):
            return bank[rows[0] : rows[0] + len(rows)]
        return bank[np.array(rows)]

    return [collect(group) for group in program.outputs]
