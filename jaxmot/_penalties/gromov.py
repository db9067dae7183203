"""The Gromov-Wasserstein distortion of a coupling."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from .._core.arrays import any_member, cast, dot
from .._core.compiled import compiled
from .._core.loop import cond
from .._core.status import Condition, finite
from .._costs.base import AbstractCost, sizes_of, squared_distance
from .._inputs.arrays import as_cost_array, as_scalar
from .._inputs.labels import NO_TAGS, Tags, axes_of, tags_of
from .._inputs.order import Order
from .base import Labelling, Marginal, Scalar
from .functional import AbstractSmooth, Earlier

# From this many states on, matrix products take most of the time.
_LARGE = 400


class _Matrix(NamedTuple):
    values: Float[Array, "n n"]
    squares: Float[Array, "n n"]

    @staticmethod
    def of(values: Array) -> "_Matrix":
        return _Matrix(values, values * values)

    def mean(self) -> Scalar:
        return self.values.mean()

    def lowered(self, constant: Scalar) -> "_Matrix":
        return _Matrix.of(self.values - constant)

    def transposed(self) -> "_Matrix":
        return _Matrix(self.values.T, self.squares.T)

    def is_symmetric(self) -> Bool[Array, ""]:
        return (self.values == self.values.T).all()

    def times(self, x: Array) -> Array:
        return dot(self.values, x)

    def after(self, x: Array) -> Array:
        """`x` times the transpose."""
        return dot(x, self.values.T)

    def squares_times(self, x: Array) -> Array:
        return dot(self.squares, x)


class _Factored(NamedTuple):
    """The matrix `left @ right.T`, where the first column of `right` is 1."""

    left: Float[Array, "n rank"]
    right: Float[Array, "n rank"]
    is_own_transpose: Bool[Array, ""]

    @staticmethod
    def of(x: Array, y: Array, scale: Scalar) -> "_Factored":
        is_same, centre = (x == y).all(), lax.stop_gradient(x.mean(0, keepdims=True))
        x, y, ones = x - centre, y - centre, jnp.ones_like(x[:, :1])
        left = jnp.concatenate([(x * x).sum(1, keepdims=True), ones, -2 * x], 1)
        right = jnp.concatenate([ones, (y * y).sum(1, keepdims=True), y], 1)
        return _Factored(scale * left, right, is_same)

    def mean(self) -> Scalar:
        return dot(self.left.mean(0), self.right.mean(0))

    def lowered(self, constant: Scalar) -> "_Factored":
        return self._replace(left=self.left.at[:, 0].add(-constant))

    def transposed(self) -> "_Factored":
        return self._replace(left=self.right, right=self.left)

    def is_symmetric(self) -> Bool[Array, ""]:
        return self.is_own_transpose

    def times(self, x: Array) -> Array:
        return dot(self.left, dot(self.right.T, x))

    def after(self, x: Array) -> Array:
        return dot(dot(x, self.right), self.left.T)

    def squares_times(self, x: Array) -> Array:
        return (dot(self.left, dot(self.right.T * x[None], self.right)) * self.left).sum(1)


_Inner = _Matrix | _Factored


def _as_inner(cost: Any, dtype: np.dtype) -> _Inner:
    if not isinstance(cost, AbstractCost):
        return _Matrix.of(cost)
    found = squared_distance(cost)
    if found is not None and 2 * (found[0].shape[1] + 2) < len(found[0]):
        return _Factored.of(*found)
    return _Matrix.of(cost.matrix(jnp.ones((), dtype)))


class _Distortion(AbstractSmooth):
    first: _Inner
    second: _Inner
    weight: Scalar
    is_symmetric: Bool[Array, ""]
    narrow: "_Distortion | None" = None  # in float32, if that pays

    def _half(self, marginal: Marginal, *, transpose: bool = False) -> Marginal:
        """`weight * sum_kl (A_ik - B_jl)^2 m_kl`."""
        a, b = (x.transposed() if transpose else x for x in (self.first, self.second))
        m = marginal.reshape(len(a[0]), len(b[0]))
        own = a.squares_times(m.sum(1))[:, None] + b.squares_times(m.sum(0))[None]
        return (self.weight * (own - 2 * b.after(a.times(m)))).reshape(marginal.shape)

    def _total(self, marginal: Marginal) -> Scalar:
        return (self._half(marginal) * marginal).sum()

    def _value_and_gradient(self, marginal: Marginal) -> tuple[Scalar, Marginal]:
        half = self._half(marginal)
        is_skew = any_member(~self.is_symmetric)
        other = cond(is_skew, lambda: self._half(marginal, transpose=True), lambda: half)
        return (half * marginal).sum(), half + other

    @property
    def _is_incremental(self) -> bool:
        return self.narrow is not None

    def _updated(self, marginal: Marginal, earlier: Earlier) -> tuple[Scalar, Marginal]:
        """The gradient is linear in the marginal, and a small change needs few digits."""

        def roughly() -> Marginal:
            assert self.narrow is not None
            change = (marginal - earlier.marginal).astype(np.float32)
            return earlier.gradient + self.narrow._value_and_gradient(change)[1].astype(
                marginal.dtype
            )

        gradient = cond(earlier.is_rough, roughly, lambda: self._value_and_gradient(marginal)[1])
        return (gradient * marginal).sum() / 2, gradient

    @property
    def _may_be_stiff(self) -> bool:
        return False


class Gromov(AbstractSmooth):
    """On a pair of nodes, the penalty `weight * sum (A_ik - B_jl)^2 m_ij m_kl`.

    It is small if the coupling `m` keeps the costs within each node. It is not convex, so the
    result is a stationary point, and `init` can lead to another.

    Args:
        cost_a: `A`, from the first node's states to themselves: an array or a cost object. It need
            not be symmetric. Squared distances between points are used without their matrix.
        cost_b: `B`, the same for the second node.
        weight: A factor on the sum.

    ```python
    import jax.numpy as jnp
    import jaxmot as jm

    x, y = jnp.array([0.0, 1.0, 3.0]), jnp.array([5.0, 7.0, 8.0])
    distortion = jm.Gromov(jnp.abs(x[:, None] - x), jnp.abs(y[:, None] - y))
    penalties = {0: jm.Fixed(1 / 3), 1: jm.Fixed(1 / 3), (0, 1): distortion}
    coupling = jm.solve(jm.Problem({}, penalties, epsilon=0.1)).coupling()
    assert coupling.argmax(1).tolist() == [2, 1, 0]
    ```
    """

    cost_a: Array | AbstractCost
    cost_b: Array | AbstractCost
    weight: Scalar

    def __init__(self, cost_a: Any, cost_b: Any, weight: Any = 1.0):
        (self.cost_a, first), (self.cost_b, second) = (
            _read(cost_a, "cost_a"),
            _read(cost_b, "cost_b"),
        )
        self.weight = as_scalar(weight, "the weight of Gromov")
        self._labels = Tags([first, second]) if first or second else NO_TAGS

    def _nodes(self) -> tuple[tuple[int, ...], ...]:
        costs = self.cost_a, self.cost_b
        return tuple(x.shapes[0] if isinstance(x, AbstractCost) else x.shape[-1:] for x in costs)

    def _shapes(self) -> list[tuple[int, ...]]:
        return []

    def _labelled(self, nodes: tuple[Any, ...]) -> Labelling:
        """Both axes of an inner matrix, or both sets of its points, belong to one node."""
        found, start = {}, 0
        for cost, axes, node in zip((self.cost_a, self.cost_b), self._labels, nodes, strict=False):
            if axes and isinstance(cost, AbstractCost):
                found |= {start + k: (axes, (node,)) for k in range(2)}
            elif axes:
                found[start] = axes * 2, (node, node)
            start += len(jax.tree.leaves(cost))
        return found

    def _fast(self) -> _Distortion:
        dtype = self.weight.dtype
        a, b = _as_inner(self.cost_a, dtype), _as_inner(self.cost_b, dtype)
        # Only differences count, and a common constant would use up digits.
        middle = lax.stop_gradient(a.mean() + b.mean()) / 2
        is_symmetric = a.is_symmetric() & b.is_symmetric()
        parts = a.lowered(middle), b.lowered(middle), self.weight, is_symmetric
        is_large = any(isinstance(x, _Matrix) and len(x.values) >= _LARGE for x in (a, b))
        narrow = (
            _Distortion(*cast(parts, np.dtype(np.float32)))
            if is_large and dtype == np.float64
            else None
        )
        return _Distortion(*parts, narrow)

    def _total(self, marginal: Marginal) -> Scalar:
        return self._fast()._total(marginal)

    def input_conditions(self) -> list[Condition]:
        conditions = [finite(self.weight, "the weight")]
        for name, cost in (("cost_a", self.cost_a), ("cost_b", self.cost_b)):
            conditions += (
                cost.input_conditions() if isinstance(cost, AbstractCost) else [finite(cost, name)]
            )
        return conditions


def _read(cost: Any, name: str) -> tuple[Any, Any]:
    """The cost, and the labels of its states."""
    if isinstance(cost, AbstractCost):
        sizes, axes = sizes_of(cost), tags_of(cost)[0]
    else:
        axes, cost = axes_of(cost), as_cost_array(cost, name)
        sizes = cost.shape
        if axes and len(axes) == 2:
            order = Order()
            order.declare(0, axes[0])
            cost = order.arranged(cost, axes, (0, 0), name)
    if len(sizes) != 2 or sizes[0] != sizes[1]:
        raise ValueError(
            f"{name} has shape {sizes}. It must be square, from a node's states to themselves, "
            "such as PointCloud(x, x)."
        )
    return cost, axes and axes[:1]


@compiled
def unweighted(penalty: Gromov, coupling: Marginal) -> Scalar:
    value = eqx.tree_at(lambda p: p.weight, penalty, jnp.ones_like(penalty.weight))._total(coupling)
    # Rounding can take a perfect match below zero, where users could not take its root.
    return value - lax.stop_gradient(jnp.minimum(value, 0))


@compiled
def potential_at(penalty: Gromov, coupling: Marginal) -> Marginal:
    """The potential of the penalty's tangent at a coupling."""
    return -jax.grad(penalty._total)(coupling)
