"""What the engine asks of a cost."""

import abc
import copy
import functools
import math
from typing import Any, NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from .._core.arrays import cast, common_dtype
from .._core.fused import reduced
from .._core.logdomain import finite_or, log_kernel, log_matmul, scale_cost
from .._core.status import Condition, without_nan
from .._inputs.labels import NO_TAGS, Tags
from .kernel import AbstractLogKernel

C = TypeVar("C", bound="AbstractCost")
Shape = tuple[int, ...]
Scalar = Float[Array, ""]


class Form(NamedTuple):
    """What the engine must know of a cost before it sees a number."""

    sizes: tuple[int, ...]  # by node
    has_products: bool  # a `log_apply` that forms no matrix
    has_kernel: bool
    has_spread: bool
    is_plain: bool  # whether the engine stores the matrix once, and treats it as an array
    is_operator: bool  # whether `log_apply` serves: on the last two nodes, with a third leading
    takes_pairs: bool = False  # whether `log_apply` does, for extended precision
    has_exact_path: bool = True  # whether `log_apply` is more accurate than the kernel
    may_forbid: bool = True  # whether some pair can cost `+inf`
    widens: bool = False  # whether the kernel has a slower form with more range

    @property
    def stored_entries(self) -> int:
        """The size of the largest array that a product forms."""
        return 0 if self.has_products and not self.is_plain else math.prod(self.sizes)

    @property
    def extends(self) -> bool:
        """Whether `precision="extended"` works."""
        return self.is_plain or self.takes_pairs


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
        `log_apply` when that is too much, or when a product has at most 2,048 terms. `guide` is
        None unless `uses_guide` is true.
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

    def cost_ceiling(self, epsilon: Scalar) -> Scalar:
        """An upper bound on the finite costs. With one, the solver can prove `INFEASIBLE`."""
        return jnp.full_like(epsilon, jnp.inf)

    def input_conditions(self) -> list[Condition]:
        """Pairs of a test that valid fields pass in every entry, and the message if they do not.

        Outside a trace the fields are NumPy arrays, so use only operators and methods.
        """
        return without_nan(self)

    def at_points(self, axis: int, points: Array) -> "AbstractCost | None":
        """The cost with other points for node 0 or 1, which `Solution.apply(at=...)` needs."""
        return None

    def self_costs(self) -> "tuple[AbstractCost, AbstractCost] | None":
        """The cost from each node's states to themselves, which `divergence` needs."""
        return None

    # The defaults below are right for any cost, and built-in ones only have shortcuts. Other
    # packages call the functions of the same names.

    @property
    def _form(self) -> Form:
        products, kernel, spread = (
            _overrides(self, name) for name in ("log_apply", "fast_kernel", "cost_spread")
        )
        sizes = sizes_of(self)
        return Form(sizes, products, kernel, spread, not (products or kernel), len(sizes) == 2)

    def _is_epsilon_free(self) -> bool:
        return not (_overrides(self, "kernel_error") or is_given_by_kernel(self))

    def _parts(self, epsilon: Scalar) -> tuple[Array, Array]:
        """The matrix as a sum of two terms, of which the second keeps what the first rounds off."""
        # Apart from its readers, it is rounded alike in the solver and in the results.
        high = lax.optimization_barrier(self.matrix(epsilon).astype(epsilon.dtype))
        return high, jnp.zeros_like(high)

    def _log_table(self, epsilon: Scalar) -> Array:
        return log_kernel(self.matrix(epsilon), epsilon)

    def _log_slices(self, states: tuple[Array, ...], axis: int, epsilon: Scalar) -> Array:
        if self._form.is_plain or len(self.shapes) != 2:
            return log_kernel(jnp.moveaxis(self.matrix(epsilon), axis, -1)[states], epsilon)
        return self.log_apply(only(self, states[0], 1 - axis, epsilon), epsilon, axis == 1)

    def _scaled(self, factor: Scalar) -> "AbstractCost":
        return Multiple(self, factor)

    def _squared_distance(self) -> tuple[Array, Array, Scalar] | None:
        return None


def sizes_of(cost: AbstractCost) -> tuple[int, ...]:
    return tuple(map(math.prod, cost.shapes))


def form(cost: AbstractCost) -> Form:
    return cost._form


def is_epsilon_free(cost: AbstractCost) -> bool:
    """Whether the cost is exact, and the same at every epsilon."""
    return cost._is_epsilon_free()


def log_table(cost: AbstractCost, epsilon: Scalar) -> Array:
    """`-cost / epsilon`, in paired numbers if the cost is extended."""
    return cost._log_table(epsilon)


def log_slices(
    cost: AbstractCost, states: tuple[Int[Array, "count"], ...], axis: int, epsilon: Scalar
) -> Float[Array, "count size"]:
    """`log_table` along `axis`, with the other nodes in `states`."""
    return cost._log_slices(states, axis, epsilon)


def scaled(cost: AbstractCost, factor: Scalar) -> AbstractCost:
    """The cost times `factor >= 0`. Forbidden pairs stay forbidden."""
    return cost._scaled(factor)


def squared_distance(cost: AbstractCost) -> tuple[Array, Array, Scalar] | None:
    """The two sets of points and the scale, if the cost is their squared distance."""
    return cost._squared_distance()


def only(cost: AbstractCost, states: Int[Array, "count"], axis: int, like: Scalar) -> Array:
    """Log-vectors that each allow one state of a node."""
    chosen = states[:, None] == jnp.arange(sizes_of(cost)[axis], dtype=jnp.int32)[None]
    return jnp.where(chosen, 0, -jnp.inf).astype(like.dtype)


def within(cost: C, node: int, **fields: Any) -> C:
    """A copy with other fields, static ones too, that has one node's labels on both."""
    labels = cost._labels and Tags((cost._labels[node],) * 2)
    vars(cost := copy.copy(cost)).update(fields, _labels=labels or NO_TAGS)
    return cost


def _overrides(cost: AbstractCost, name: str) -> bool:
    return getattr(type(cost), name) is not getattr(AbstractCost, name)


class Multiple(AbstractCost):
    """Any cost times a factor: its products are those at another epsilon.

    That fails for a cost that itself depends on epsilon, which is therefore taken as its matrix.
    """

    cost: AbstractCost
    factor: Scalar

    @property
    def shapes(self) -> tuple[Shape, ...]:
        return self.cost.shapes

    @property
    def _form(self) -> Form:
        own = self.cost._form
        is_plain = own.is_plain or self._needs_matrix
        return Form(*own[:4], is_plain, len(own.sizes) == 2)

    @property
    def _needs_matrix(self) -> bool:
        return is_given_by_kernel(self.cost)

    def _is_epsilon_free(self) -> bool:
        return self.cost._is_epsilon_free()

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

    def cost_ceiling(self, epsilon: Scalar) -> Scalar:
        own = epsilon if self._needs_matrix else self._inner(epsilon)
        return scale_cost(jnp.asarray(self.cost.cost_ceiling(own), epsilon.dtype), self.factor)

    def at_points(self, axis: int, points: Array) -> AbstractCost | None:
        moved = self.cost.at_points(axis, points)
        return None if moved is None else moved._scaled(self.factor)

    def input_conditions(self) -> list[Condition]:
        return self.cost.input_conditions()


_Scaled = Multiple  # its name in earlier pickles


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
