"""What the engine asks of a penalty."""

import abc
from typing import Any, NamedTuple, NoReturn

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from .._core.status import Condition, without_nan
from .._inputs.labels import NO_TAGS, Axes

Marginal = Float[Array, "*shape"]
Scalar = Float[Array, ""]
# By the position of a leaf, the labels of its axes and the node that each belongs to.
Labelling = dict[int, tuple[Axes, tuple[Any, ...]]]


class Place(NamedTuple):
    """Where a problem puts a penalty."""

    nodes: tuple[str | int, ...]
    shapes: tuple[tuple[int, ...], ...]  # by node
    marginal: jax.ShapeDtypeStruct
    name: str  # for messages


class AbstractPenalty(eqx.Module):
    """The base class of penalties: convex functions `sum g(m)` of a marginal, entry by entry.

    A subclass defines `value` and `log_prox`, and `bounds` if it restricts the marginal. Array
    fields are traced and broadcast against the marginal; mark all others
    `eqx.field(static=True)`. For a smooth function, `Convex` needs no subclass.

    ```python
    import jax
    import jaxmot as jm

    class Toll(jm.AbstractPenalty):
        price: jax.Array

        def value(self, marginal):
            return self.price * marginal

        def log_prox(self, log_mass, epsilon):
            return log_mass - self.price / epsilon

    toll = Toll(jax.numpy.array([0.0, 1.0]))
    solution = jm.transport([0.5, 0.5], toll, [[0, 1], [1, 0]], epsilon=0.5)
    ```
    """

    # The pandas labels of the first leaves, until a `Problem` has aligned them.
    _labels: Any = eqx.field(default=NO_TAGS, kw_only=True, repr=False)

    @abc.abstractmethod
    def value(self, marginal: Marginal) -> Marginal:
        """`g(m)` for each entry of a marginal that lies within `bounds`."""

    @abc.abstractmethod
    def log_prox(self, log_mass: Marginal, epsilon: Scalar) -> Marginal:
        """`log m` for the `m` that minimises `g(m) + epsilon * m * (log m - log_mass - 1)`.

        `log_mass` is finite, but its exponential may overflow. The result may be `-inf`.
        """

    def bounds(self) -> tuple[ArrayLike, ArrayLike]:
        """The least and the largest mass that each entry may have."""
        return 0.0, np.inf

    @property
    def is_fixed(self) -> bool:
        """Whether this is only the constraint that the marginal equals `bounds()[0]`.

        It then counts as `Fixed`: totals that differ by rounding are made equal, and float32 keeps
        more digits. `value` and `log_prox` are not used. The answer cannot depend on array values.
        """
        return False

    def kink_masses(self) -> tuple[ArrayLike, ...]:
        """The masses at which `value` has no derivative. Rounding off a steep one costs digits."""
        return self.bounds()

    def potential_spread(self) -> ArrayLike:
        """How far a potential may move while the mass stays, as the weight of `L1` allows.

        A solve at a far smaller epsilon starts near this.
        """
        return 0.0

    def input_conditions(self) -> list[Condition]:
        """As for `AbstractCost`."""
        return without_nan(self)

    # The defaults below are right for any penalty that acts entry by entry. Other packages call
    # the functions here and in `update.py`.

    def _logs(self) -> tuple[Any, ...]:
        """Logarithms of parameters, which the solver takes once and hands to `_prox`."""
        return ()

    def _prox(self, log_mass: Marginal, epsilon: Scalar, *logs: Any) -> Marginal:
        return self.log_prox(log_mass, epsilon)

    @property
    def _takes_pairs(self) -> bool:
        return False

    def _shapes(self) -> list[tuple[int, ...]]:
        return [np.shape(x) for x in jax.tree.leaves(self)]

    def _nodes(self) -> tuple[tuple[int, ...], ...] | None:
        return None

    def _fitted(self, place: Place) -> "AbstractPenalty":
        return self

    def _labelled(self, nodes: tuple[Any, ...]) -> Labelling | None:
        return None


def parameter_shapes(penalty: AbstractPenalty) -> list[tuple[int, ...]]:
    """Of the parameters that broadcast against the marginal."""
    return penalty._shapes()


def node_shapes(penalty: AbstractPenalty) -> tuple[tuple[int, ...], ...] | None:
    """The shape of each node, if the penalty tells them as a cost does."""
    return penalty._nodes()


def fitted(penalty: AbstractPenalty, place: Place) -> AbstractPenalty:
    """The penalty, once its marginal is known."""
    return penalty._fitted(place)


def labelling(penalty: AbstractPenalty, nodes: tuple[Any, ...]) -> Labelling | None:
    """None if its labelled leaves broadcast against the marginal."""
    return penalty._labelled(nodes)


class AbstractJointPenalty(AbstractPenalty):
    """A function of the marginal as a whole, which has no update entry by entry."""

    def _refuse(self) -> NoReturn:
        raise TypeError(f"{type(self).__name__} does not act entry by entry. Put it in a Problem.")

    def value(self, marginal: Marginal) -> Marginal:
        self._refuse()

    def log_prox(self, log_mass: Marginal, epsilon: Scalar) -> Marginal:
        self._refuse()


def clamp(x: Array, lower: ArrayLike, upper: ArrayLike) -> Array:
    """`clip` whose derivative is that of a bound wherever `x` reaches it."""
    lower, upper = (jnp.broadcast_to(bound, x.shape) for bound in (lower, upper))
    return jnp.where(x >= upper, upper, jnp.where(x <= lower, lower, x))
