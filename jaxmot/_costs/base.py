"""What the engine asks of a cost."""

import abc
import copy
import functools
import math
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from .._core.arrays import cast, common_dtype, is_floating
from .._core.fused import reduced
from .._core.logdomain import finite_or, log_kernel, log_matmul, scale_cost
from .._core.paired import paired
from .._core.status import Condition
from .._inputs.labels import NO_TAGS, Tags
from .kernel import AbstractLogKernel

Shape = tuple[int, ...]
Scalar = Float[Array, ""]


class AbstractCost(eqx.Module):
    """The base class of costs.

    A subclass defines `shapes` and `matrix`. One that can multiply with its kernel without forming
    it also overrides `log_apply`. The other methods make it faster, or state its error. Array
    fields are traced; mark all others `eqx.field(static=True)`.

    ```python
    import jax
    import jax.numpy as jnp
    import jaxmot as jm

    class Arc(jm.AbstractCost):
        angles: jax.Array

        @property
        def shapes(self):
            return (self.angles.shape, self.angles.shape)

        def matrix(self, epsilon):
            return 1 - jnp.cos(self.angles[:, None] - self.angles[None, :])

    solution = jm.transport([0.2, 0.8], [0.6, 0.4], Arc(jnp.array([0.0, 2.0])), epsilon=0.5)
    ```
    """

    # The pandas labels on the rows of the first two leaves, until a `Problem` has aligned them.
    _labels: Any = eqx.field(default=NO_TAGS, kw_only=True, repr=False)

    @property
    @abc.abstractmethod
    def shapes(self) -> tuple[Shape, ...]:
        """The shape of each node, in the order of the scope."""

    @abc.abstractmethod
    def matrix(self, epsilon: Scalar) -> Float[Array, "..."]:
        """The cost with one flat axis per node. Only a cost given by its kernel needs `epsilon`."""

    def log_apply(
        self, values: Float[Array, "batch m"], epsilon: Scalar, transpose: bool
    ) -> Float[Array, "batch n"]:
        """`log sum_j exp(values[b, j] - cost[i, j] / epsilon)`, with `cost[j, i]` if `transpose`.

        Every entry must be accurate and differentiable, also where `values` is `-inf`.
        """
        kernel = log_kernel(self.matrix(epsilon), epsilon)
        return log_matmul(values, kernel.T if transpose else kernel)

    def fast_kernel(self, epsilon: Scalar, guide: Array | None = None) -> AbstractLogKernel | None:
        """An `AbstractKernel` for the iteration, prepared once for each epsilon, or None.

        The solver measures how much mass the kernel's absolute error can hide, and turns to
        `log_apply` when that is too much. `guide` is None unless `uses_guide` is true.
        """
        return None

    @property
    def uses_guide(self) -> bool:
        """Whether `fast_kernel` wants a guide: a typical row of `values` for `log_apply`.

        A kernel that is scaled to suit the guide does not underflow where the mass is.
        """
        return False

    def kernel_error(self, epsilon: Scalar) -> Scalar:
        """A bound on the relative error of this cost's sums, or `inf` if there is none.

        It is added to `Solution.error`, so a rough approximation does not pass for converged.
        """
        return jnp.zeros_like(epsilon)

    def cost_spread(self, epsilon: Scalar) -> Scalar:
        """How much costs typically differ. A solve at a far smaller epsilon starts near this."""
        return jnp.zeros_like(epsilon)

    # The rest is between the engine and the built-in costs, and may change.

    @property
    def _sizes(self) -> tuple[int, ...]:
        return tuple(math.prod(shape) for shape in self.shapes)

    @property
    def _is_operator(self) -> bool:
        """Whether `log_apply` serves. It acts on the last two nodes; a third leads its values."""
        return len(self.shapes) == 2

    @property
    def _stored_entries(self) -> int:
        """The size of the largest array that a product forms, for the memory limit."""
        return 0 if self._overrides("log_apply") and not self._is_plain else math.prod(self._sizes)

    @property
    def _is_plain(self) -> bool:
        """Whether the engine should store the matrix once and treat this as a dense cost."""
        return not (self._overrides("log_apply") or self._overrides("fast_kernel"))

    def _overrides(self, name: str) -> bool:
        return getattr(type(self), name) is not getattr(AbstractCost, name)

    def _conditions(self) -> list[Condition]:
        """What valid values satisfy. Leaves may be NumPy arrays here: use operators and methods."""
        leaves = jax.tree.leaves(eqx.filter(self, is_floating))
        return [(x == x, "a parameter contains NaN. Remove it.") for x in leaves]

    @property
    def _has_exact_path(self) -> bool:
        """False if `log_apply` is no more accurate than the kernel, so falling back is futile."""
        return True

    @property
    def _is_epsilon_free(self) -> bool:
        """Whether the cost is exact, and the same at every epsilon."""
        return not (self._overrides("kernel_error") or is_given_by_kernel(self))

    @property
    def _may_forbid(self) -> bool:
        """Whether some pair can cost `+inf`."""
        return True

    @property
    def _widens(self) -> bool:
        """Whether the kernel has a slower form with more range, to try before `log_apply`."""
        return False

    @property
    def _extends(self) -> bool:
        """Whether `precision="extended"` works: the cost is stored, or multiplies paired values."""
        return self._is_plain

    @property
    def _coarsens(self) -> bool:
        """Whether the states are cells of a grid, whose smooth errors coarser grids can mend."""
        return False

    def _blur(self, epsilon: Scalar) -> Scalar:
        """For a cost that coarsens, epsilon in squared cells."""
        raise NotImplementedError

    def _parts(self, epsilon: Scalar) -> tuple[Array, Array]:
        """The matrix as a sum of two terms, of which the second keeps what the first rounds off."""
        # Apart from its readers, it is rounded alike in the solver and in the results.
        high = lax.optimization_barrier(self.matrix(epsilon).astype(epsilon.dtype))
        return high, jnp.zeros_like(high)

    def _log_table(self, epsilon: Scalar) -> Array:
        return log_kernel(self.matrix(epsilon), epsilon)

    def _squared_distance(self) -> tuple[Array, Array, Scalar] | None:
        """The two sets of points and the scale, if the cost is their squared distance."""
        return None

    def _at(self, axis: int, points: Array) -> "AbstractCost | None":
        """The cost with other points for one of its nodes, if it is a cost on points."""
        return None

    def _within(self, node: int, **fields: Any) -> Self:
        """A copy with other fields, static ones too, that has one node's labels on both."""
        cost = copy.copy(self)
        labels = self._labels and Tags((self._labels[node],) * 2)
        for name, value in {
            **fields,
            "_labels": labels or NO_TAGS,
        }.items():
            object.__setattr__(cost, name, value)
        return cost

    def _self_costs(self) -> "tuple[AbstractCost, AbstractCost] | None":
        """The cost from each node's states to themselves, if it follows from this one."""
        return None

    def _ceiling(self, epsilon: Scalar) -> Scalar:
        """An upper bound on the finite costs, for proofs of infeasibility."""
        return jnp.full_like(epsilon, jnp.inf)

    def _scaled(self, factor: Scalar) -> "AbstractCost":
        """The cost times `factor >= 0`. Forbidden pairs stay forbidden."""
        return _Scaled(self, factor)

    def _log_slices(
        self, states: tuple[Int[Array, "count"], ...], axis: int, epsilon: Scalar
    ) -> Float[Array, "count size"]:
        """`-cost / epsilon` along `axis`, with the other nodes in `states`, for sampling."""
        if self._is_plain or len(self.shapes) != 2:
            return log_kernel(jnp.moveaxis(self.matrix(epsilon), axis, -1)[states], epsilon)
        return self.log_apply(self._only(states[0], 1 - axis, epsilon), epsilon, axis == 1)

    def _paired_slices(self, states: Int[Array, "count"], axis: int, epsilon: Scalar) -> Array:
        return self.log_apply(paired(self._only(states, 1 - axis, epsilon)), epsilon, axis == 1)

    def _only(self, states: Int[Array, "count"], axis: int, like: Scalar) -> Array:
        """Log-vectors that each allow one state of a node."""
        chosen = states[:, None] == jnp.arange(self._sizes[axis], dtype=jnp.int32)[None]
        return jnp.where(chosen, 0, -jnp.inf).astype(like.dtype)


class _Scaled(AbstractCost):
    """Any cost times a factor: its products are those at another epsilon.

    That fails for a cost that itself depends on epsilon, which is therefore taken as its matrix.
    """

    cost: AbstractCost
    factor: Scalar

    @property
    def shapes(self) -> tuple[Shape, ...]:
        return self.cost.shapes

    @property
    def _is_plain(self) -> bool:
        return self.cost._is_plain or self._needs_matrix

    @property
    def _needs_matrix(self) -> bool:
        return is_given_by_kernel(self.cost)

    @property
    def _is_epsilon_free(self) -> bool:
        return self.cost._is_epsilon_free

    def matrix(self, epsilon: Scalar) -> Array:
        return scale_cost(self.cost.matrix(epsilon), self.factor)

    def _inner(self, epsilon: Scalar) -> Scalar:
        least = jnp.finfo(epsilon.dtype).eps ** 2
        return epsilon / (self.factor + jnp.where(self.factor == 0, least, 0).astype(epsilon.dtype))

    def log_apply(self, values: Array, epsilon: Scalar, transpose: bool) -> Array:
        if self._needs_matrix:
            return super().log_apply(values, epsilon, transpose)
        return self.cost.log_apply(values, self._inner(epsilon), transpose)

    def fast_kernel(self, epsilon: Scalar, guide: Array | None = None) -> AbstractLogKernel | None:
        return None if self._needs_matrix else self.cost.fast_kernel(self._inner(epsilon), guide)

    @property
    def uses_guide(self) -> bool:
        return self.cost.uses_guide

    def kernel_error(self, epsilon: Scalar) -> Scalar:
        return self.cost.kernel_error(epsilon if self._needs_matrix else self._inner(epsilon))

    def cost_spread(self, epsilon: Scalar) -> Scalar:
        own = epsilon if self._needs_matrix else self._inner(epsilon)
        return self.factor * self.cost.cost_spread(own)

    def _at(self, axis: int, points: Array) -> AbstractCost | None:
        moved = self.cost._at(axis, points)
        return None if moved is None else moved._scaled(self.factor)

    def _overrides(self, name: str) -> bool:
        return self.cost._overrides(name)

    def _conditions(self) -> list[Condition]:
        return self.cost._conditions()


def is_given_by_kernel(cost: AbstractCost) -> bool:
    """Whether the cost itself depends on epsilon, as `-epsilon * log(kernel)` does."""
    leaves, structure = jax.tree.flatten(cost)
    types = (
        jax.ShapeDtypeStruct(x.shape, x.dtype) if hasattr(x, "shape") else jax.typeof(x)
        for x in leaves
    )
    return _reads_epsilon(structure, *types)


@functools.lru_cache(maxsize=64)
def _reads_epsilon(structure: Any, *leaves: Any) -> bool:
    """Whether the matrix of a cost with such leaves is computed from the value of epsilon."""

    def matrix(epsilon: Scalar, *leaves: Any) -> Array:
        with jax.numpy_dtype_promotion("standard"):
            return cast(jax.tree.unflatten(structure, leaves), epsilon.dtype).matrix(epsilon)

    try:
        jaxpr = jax.make_jaxpr(matrix)(jax.ShapeDtypeStruct((), common_dtype(())), *leaves).jaxpr
    except Exception:  # a cost that only multiplies may refuse to form its matrix
        return False
    reached = {id(jaxpr.invars[0])}
    for step in jaxpr.eqns:
        if not reached.isdisjoint(map(id, step.invars)):
            reached.update(map(id, step.outvars))
    return id(jaxpr.outvars[0]) in reached


def sample_stride(size: int) -> int:
    """The step between the states that `sample_spread` needs of a node."""
    return -(-size // 32)


def sample_spread(costs: Array) -> Scalar:
    """The mean excess of the finite entries over their least."""
    allowed = jnp.isfinite(costs)
    # Measured from one of the costs, so that a large constant does not swamp the sum.
    excess = jnp.where(allowed, costs - finite_or(costs.ravel()[0]), 0)
    sums, count, lowest = reduced(
        [excess, allowed.astype(costs.dtype)],
        [jnp.where(allowed, -excess, -jnp.inf)],
        None,
        is_rough=True,
    )
    return jnp.where(count > 0, sums / count + lowest, 0)
