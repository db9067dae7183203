"""Linear functions of a marginal as a whole."""

import copy
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Float

from .._core.arrays import module_of, on_host
from .._core.status import Condition, finite
from .._inputs.arrays import as_array, in_order_of
from .._inputs.labels import NO_TAGS, Tags, axes_of
from .base import AbstractJointPenalty, Labelling, Place

# With more bounded sums, a search that changes one binding bound at a time is too slow.
_FEW_BOUNDS = 12


class Moments(AbstractJointPenalty):
    """Equalities, bounds or soft targets on the sums `sum(features[j] * m)` of a marginal `m`.

    The sums are over masses, so they are means only if the total is 1. Features may depend on each
    other, and have any signs and scales.

    Args:
        features: `(k, *shape)`. The axes after the first broadcast against the marginal.
        target: What the sums must equal: one number, `(k,)`, or `(k, *states)` with `given`.
        lower: In place of a target, the least that the sums may be.
        upper: The most that they may be.
        weight: If finite, a sum may miss its target or bounds, and pays `weight * excess^2`.
        given: A node of the scope. There are then `k` sums for each of its states.

    ```python
    import jax.numpy as jnp
    import jaxmot as jm

    # A martingale: from every x, the mean move is zero.
    x, y = jnp.array([-1.0, 1.0]), jnp.array([-2.0, 0.0, 2.0])
    moves = y - x[:, None]
    penalties = {
        0: jm.Fixed([0.5, 0.5]),
        1: jm.Fixed([0.3, 0.4, 0.3]),
        (0, 1): jm.Moments(moves[None], 0.0, given=0),
    }
    solution = jm.solve(jm.Problem({(0, 1): jnp.abs(moves)}, penalties, epsilon=0.5))
    assert jnp.allclose(solution.apply(y, 0, 1), x, atol=1e-3)
    ```
    """

    features: Float[Array, "k *shape"]
    target: Array | None
    lower: Array
    upper: Array
    weight: Array
    given: Any = eqx.field(static=True)
    _axes: tuple[int, int] = eqx.field(static=True, repr=False)  # those of the node `given`

    def __init__(
        self,
        features: Any,
        target: Any = None,
        *,
        lower: Any = -np.inf,
        upper: Any = np.inf,
        weight: Any = np.inf,
        given: str | int | None = None,
    ):
        def is_given(bound: Any, default: float) -> bool:
            return not (isinstance(bound, float) and bound == default)

        if (target is None) != (is_given(lower, -np.inf) or is_given(upper, np.inf)):
            raise ValueError("Moments needs either a target, or bounds as lower and upper.")
        self.features = as_array(features, "the features of Moments")
        if not self.features.ndim or not len(self.features):
            raise ValueError("The features of Moments need a first axis that counts them.")
        axes = axes_of(features)
        self._labels = Tags([axes]) if axes and len(axes) > 1 else NO_TAGS

        def read(value: Any, name: str) -> Array:
            name = f"the {name} of Moments"
            return as_array(in_order_of(features, value, name, is_mass=False), name)

        self.target = None if target is None else read(target, "target")
        self.lower, self.upper = read(lower, "lower bound"), read(upper, "upper bound")
        self.weight = read(weight, "weight")
        self.given, self._axes = given, (0, 0)

    def _shapes(self) -> list[tuple[int, ...]]:
        return [self.features.shape[1:]]

    def _labelled(self, nodes: tuple[Any, ...]) -> Labelling:
        """The first axis counts the features."""
        return {0: ((None, self._labels[0][1]), ((), nodes[-1]))}

    def _fitted(self, place: Place) -> "Moments":
        nodes, shapes, name = place.nodes, place.shapes, place.name
        if self.features.ndim == 1 and any(side > 1 for side in place.marginal.shape):
            raise ValueError(
                f"{name} has features of shape {self.features.shape}, but the first axis must "
                "count them. For one feature, pass features[None]."
            )
        if self.given is not None and self.given not in nodes:
            raise ValueError(f"{name} has given={self.given!r}. Choose a node of its scope.")
        index = 0 if self.given is None else nodes.index(self.given)
        states, start = () if self.given is None else shapes[index], sum(map(len, shapes[:index]))
        sums = (len(self.features), *states)
        for x in jax.tree.leaves((self.target, self.lower, self.upper, self.weight)):
            sides = zip(reversed(x.shape), reversed(sums), strict=False)
            if x.shape != sums[:1] and (
                x.ndim > len(sums) or any(a not in (1, b) for a, b in sides)
            ):
                raise ValueError(
                    f"{name} has a target, bound or weight of shape {x.shape}, but its sums have "
                    f"the shape {sums}. Pass one number, one for each feature, or that shape."
                )
        placed = copy.copy(self)
        object.__setattr__(placed, "_axes", (start, start + len(states)))
        return placed

    def input_conditions(self) -> list[Condition]:
        lower, upper = self.lower, self.upper
        conditions = [
            finite(self.features, "a feature"),
            (lower < np.inf, "the lower bound is NaN or +inf. Use -inf for none."),
            (upper > -np.inf, "the upper bound is NaN or -inf. Use inf for none."),
            (self.weight >= 0, "the weight is negative or NaN. Make it at least 0."),
        ]
        if self.target is not None:
            return [*conditions, finite(self.target, "the target")]
        rank = self._axes[1] - self._axes[0]
        shapes = [x.shape for x in (lower, upper) if x.shape != self.features.shape[:1]]
        states = np.broadcast_shapes((1,) * (rank + 1), *shapes)[1:]
        lower, upper = (by_sum(self, x, states) for x in (lower, upper))
        with jax.numpy_dtype_promotion("standard"):
            return [*conditions, (lower <= upper, "the lower bound is above the upper. Swap them.")]


def given_axes(moments: Moments) -> tuple[int, int]:
    """The start and the stop of the marginal's axes that belong to the node `given`."""
    return moments._axes


def is_crowded(moments: Moments) -> bool:
    return moments.target is None and moments.features.shape[0] > _FEW_BOUNDS


def by_sum(moments: Moments, value: Any, states: tuple[int, ...]) -> Any:
    """A parameter with one entry for each feature and each state of the node `given`."""
    count = len(moments.features)
    value = value.reshape(count, *[1] * len(states)) if value.shape == (count,) else value
    return module_of(value).broadcast_to(value, (count, *states))


def as_block(moments: Moments) -> Moments:
    """Without the node's name, so that the steps of a chain are stacked.

    Vectors by state become rows, since padding could give them the length of those by feature.
    """
    vars(moments := copy.copy(moments)).update(given=None)
    lengths = (1, len(moments.features))
    return jax.tree.map(
        lambda x: on_host(x)[None] if x.ndim == 1 and len(x) not in lengths else x, moments
    )
