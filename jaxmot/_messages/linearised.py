"""The derivative of the cavities along many directions, for Newton's method and for gradients.

On a long graph this takes half the time of `jax.linearize`, which stores the terms of every kind of
instruction for each step. Here a product's derivative is that product again, between two factors.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._costs.kernel import AbstractKernel, AbstractLogKernel, tangent_factors
from .._graph.instructions import Contract
from .contract import vectors
from .field import Field, Flat
from .machine import Stacked, linearised


def linearised_cavities(
    field: Field, z: Flat
) -> tuple[list[Stacked], Callable[[Flat], list[Stacked]]]:
    program, numbers = field.programs.cavities, field.format
    if not program.is_rolled:
        return jax.linearize(field.cavities, z)
    scalings, tables = field.scalings(z), field.inputs(field.programs)
    factors, push = functools.partial(_factors, field), functools.partial(_push, field)
    outputs, derivative = linearised(program, [*scalings, *tables], field.evaluate, factors, push)

    def moved(direction: Flat) -> list[Stacked]:
        moves = [*map(numbers.register, field.split(direction)), *map(jnp.zeros_like, tables)]
        return list(map(numbers.values, derivative(moves)))

    return list(map(numbers.values, outputs, scalings)), moved


def _kernel(field: Field, kind: Contract, result: Array, row: Any) -> AbstractLogKernel | None:
    """The kernel whose product a result is, if that tells the product's derivative."""
    # In float32, a stored result has too few digits to stand for the sums behind it.
    return field.kernel(kind, row) if kind.is_product and result.dtype == np.float64 else None


def _factors(
    field: Field, kind: Contract, operands: list[Array], result: Array, row: Any
) -> tuple[Array, Array] | None:
    kernel = _kernel(field, kind, result, row)
    if not isinstance(kernel, AbstractKernel) or type(kernel).tangent is not AbstractKernel.tangent:
        return None
    values = vectors(kind, operands, result.dtype)[0]
    before, after = tangent_factors(
        kernel, values, result.reshape(len(values), -1), kind.is_transposed
    )
    return before.ravel(), after.ravel()


def _push(
    field: Field,
    kind: Contract,
    operands: list[Array],
    moves: list[Array],
    result: Array,
    factors: Sequence[Array],
    row: Any,
) -> Array:
    if (kernel := _kernel(field, kind, result, row)) is None:
        return jax.jvp(lambda x: field.evaluate(kind, x, row), (operands,), (moves,))[1]
    values, directions = (vectors(kind, x, result.dtype)[0] for x in (operands, moves))
    if factors and isinstance(kernel, AbstractKernel):
        weighted = factors[0].reshape(values.shape) * directions
        return kernel.product(weighted, kind.is_transposed).ravel() * factors[1]
    result = result.reshape(*values.shape[:-1], -1)
    return kernel.tangent(values, directions, result, kind.is_transposed).ravel()
