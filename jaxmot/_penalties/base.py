"""What the engine asks of a penalty."""

import abc
from typing import Any, NamedTuple, NoReturn

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from .._core.arrays import is_floating
from .._core.status import Condition
from .._inputs.labels import NO_TAGS

Marginal = Float[Array, "*shape"]
Scalar = Float[Array, ""]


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

    # The rest is between the engine and the built-in penalties, and may change.

    def _logs(self) -> tuple[Any, ...]:
        """Logarithms of parameters, which the solver takes once and hands to `_prox`."""
        return ()

    def _prox(self, log_mass: Marginal, epsilon: Scalar, *logs: Any) -> Marginal:
        return self.log_prox(log_mass, epsilon)

    @property
    def _takes_pairs(self) -> bool:
        """Whether `_prox` takes a paired `log_mass`, and then keeps all digits of its weight."""
        return False

    def _kinks(self) -> tuple[ArrayLike, ...]:
        """The masses at which `value` has no derivative."""
        return self.bounds()

    def _spread(self) -> ArrayLike:
        """How far a potential may have to move at a steady pace. Epsilon-scaling starts there."""
        return 0.0

    def _shapes(self) -> list[tuple[int, ...]]:
        """The shapes of the parameters that broadcast against the marginal."""
        return [np.shape(x) for x in jax.tree.leaves(self)]

    def _fitted(self, place: Place) -> "AbstractPenalty":
        """This penalty, once its marginal is known."""
        return self

    def _conditions(self) -> list[Condition]:
        """What valid values satisfy. Leaves may be NumPy arrays here: use operators and methods."""
        leaves = jax.tree.leaves(eqx.filter(self, is_floating))
        return [(x == x, "a parameter contains NaN. Remove it.") for x in leaves]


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
