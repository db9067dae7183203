"""A pairwise cost that differs with the state of a third node."""

from collections.abc import Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from .._core.arrays import cast, common_dtype, stack, take
from .._core.paired import is_paired
from .._core.status import Condition
from .._inputs.functions import reread
from .base import AbstractCost, Form, Scalar, Shape, sizes_of
from .dense import Dense
from .extended import extended
from .kernel import AbstractLogKernel


class PerState(AbstractCost):
    """The cost on `(label, source, target)` that is `costs[label]` on `(source, target)`.

    `costs` is one pairwise cost whose leaves are stacked along a first axis. It stays an operator,
    so species with different dynamics need no three-way table. Products take and return arrays
    `(labels, batch, size)`.
    """

    costs: AbstractCost
    shape: Shape = eqx.field(static=True)  # of the source and of the target

    @property
    def _member(self) -> AbstractCost:
        return jax.eval_shape(lambda costs: take(costs, 0), self.costs)

    @property
    def shapes(self) -> tuple[Shape, ...]:
        return (jax.tree.leaves(self.costs)[0].shape[:1], self.shape, self.shape)

    def matrix(self, epsilon: Scalar) -> Array:
        return jax.vmap(lambda cost: cost.matrix(epsilon))(self.costs)

    def log_apply(self, values: Array, epsilon: Scalar, transpose: bool) -> Array:
        def each(cost: AbstractCost, x: Array) -> Array:
            return (extended(cost, epsilon) if is_paired(x) else cost).log_apply(
                x, epsilon, transpose
            )

        return jax.vmap(each)(self.costs, values)

    def _parts(self, epsilon: Scalar) -> tuple[Array, Array]:
        return jax.vmap(lambda cost: cost._parts(epsilon))(self.costs)

    @property
    def _form(self) -> Form:
        own = self._member._form
        return super()._form._replace(
            has_products=not own.stored_entries,
            is_operator=True,
            takes_pairs=own.extends,
            has_exact_path=own.has_exact_path,
        )

    def _is_epsilon_free(self) -> bool:
        return self._member._is_epsilon_free()

    def input_conditions(self) -> list[Condition]:
        members = (jax.tree.map(lambda x, k=k: x[k], self.costs) for k in range(sizes_of(self)[0]))
        return [condition for member in members for condition in member.input_conditions()]

    def fast_kernel(self, epsilon: Scalar, guide: Array | None = None) -> AbstractLogKernel | None:
        kernels = jax.vmap(lambda cost: cost.fast_kernel(epsilon))(self.costs)
        return None if kernels is None else _PerStateKernel(kernels)

    def kernel_error(self, epsilon: Scalar) -> Scalar:
        return jax.vmap(lambda cost: cost.kernel_error(epsilon))(self.costs).max()

    def cost_spread(self, epsilon: Scalar) -> Scalar:
        return jax.vmap(lambda cost: cost.cost_spread(epsilon))(self.costs).max()

    def cost_ceiling(self, epsilon: Scalar) -> Scalar:
        return jax.vmap(lambda cost: cost.cost_ceiling(epsilon))(self.costs).max()

    def _scaled(self, factor: Scalar) -> "PerState":
        return PerState(jax.vmap(lambda cost: cost._scaled(factor))(self.costs), self.shape)

    def _log_slices(self, states: tuple[Array, ...], axis: int, epsilon: Scalar) -> Array:
        samples = jnp.arange(states[0].shape[0])
        if axis == 0:
            rows = jax.vmap(lambda cost: cost._log_slices(states[:1], 1, epsilon))(self.costs)
            return rows[:, samples, states[1]].T
        rows = jax.vmap(lambda cost: cost._log_slices(states[1:], axis - 1, epsilon))(self.costs)
        return rows[states[0], samples]


def per_state(members: Sequence[AbstractCost], shape: Shape, epsilon: Scalar) -> PerState:
    """Fast costs of one structure stay fast. Any others become matrices, which always stack."""
    members = reread(members)
    dtype = common_dtype((members, epsilon))
    structures = {
        (jax.tree.structure(cost), *map(jnp.shape, jax.tree.leaves(cost))) for cost in members
    }
    with jax.ensure_compile_time_eval():
        members, epsilon = cast((members, epsilon), dtype)
        if len(structures) > 1 or members[0]._form.is_plain:
            members = [Dense(cost.matrix(epsilon)) for cost in members]
        return PerState(jax.tree.map(jnp.asarray, stack(members)), shape)


class _PerStateKernel(AbstractLogKernel):
    kernels: AbstractLogKernel

    def log_apply(self, values: Array, transpose: bool, side: Scalar) -> Array:
        return jax.vmap(lambda kernel, x: kernel.log_apply(x, transpose, side))(
            self.kernels, values
        )

    def tangent(self, values: Array, moves: Array, result: Array, transpose: bool) -> Array:
        each = jax.vmap(lambda kernel, *arrays: kernel.tangent(*arrays, transpose))
        return each(self.kernels, values, moves, result)
