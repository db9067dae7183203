"""Turns a relative epsilon into a number, from the scale of a problem's costs."""

import math
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from .._core.arrays import common_dtype, frozen, on_host
from .._costs.base import Scalar
from .._costs.deviation import (
    Statistics,
    computed,
    each_statistics,
    joined,
    of_entries,
    root_mean_square,
    square_sample,
    statistics,
)
from .._inputs.arrays import as_scalar
from .._inputs.functions import has_functions, refreshed
from .._inputs.relative import Relative
from .._penalties.closed_form import KL, L1, Shortfall
from .._penalties.gromov import Gromov
from .layout import member
from .scopes import NodeShapes
from .terms import Term

# Entries that differ by fewer units in their last place count as constant.
_ROUNDING = 4


def for_costs(epsilon: Any, costs: Sequence[Any]) -> Any:
    """A `Relative` as the number for these costs. Any other epsilon stays as it is."""
    if not isinstance(epsilon, Relative):
        return epsilon
    return _number(epsilon, [statistics(_settled(x)) for x in costs], common_dtype(costs))


def for_terms(
    epsilon: Relative,
    costs: Sequence[Term],
    penalties: Sequence[Term],
    shapes: NodeShapes,
    dtype: np.dtype,
) -> Scalar:
    """A cost counts once for each of its scopes, and so does the tangent of a `Gromov`."""
    uses: dict[int, list[Term]] = {}
    for term in (*costs, *(x for x in penalties if isinstance(x.store, Gromov))):
        uses.setdefault(id(term.store), []).append(term)

    def measured(terms: list[Term]) -> Statistics:
        is_stack = terms[0].row is not None
        store, rows = _settled(terms[0].store, is_stack), np.array([x.row or 0 for x in terms])
        if isinstance(store, Gromov):
            inner = square_sample(store.cost_a), square_sample(store.cost_b)
            found = computed(_of_tangent, *inner, store.weight, _total_mass(penalties, shapes))
        else:
            found = each_statistics(store) if is_stack else statistics(store)
        return jax.tree.map(lambda x: x.reshape(-1)[rows], on_host(found))

    return _number(epsilon, [measured(terms) for terms in uses.values()], dtype)


def _settled(store: Any, is_stack: bool = False) -> Any:
    """Without derivatives, and with the values that its functions capture now."""
    if has_functions(store):
        store = refreshed(store, common_dtype(store), stacked=is_stack)
    return frozen(store)


def _number(epsilon: Relative, parts: list[Statistics], dtype: np.dtype) -> Scalar:
    """It has the weak type of a Python number, and so leaves the problem's dtype as it is."""
    rounding = _ROUNDING * float(np.finfo(dtype).eps)
    scale = frozen(computed(_scale, joined(parts), rounding)) if parts else 1.0
    value = computed(_product, epsilon.share, scale)
    if isinstance(value, jax.Array):
        return lax.full_like(as_scalar(1.0, "epsilon"), value)
    return as_scalar(float(value), "epsilon")


def _product(xp: Any, share: Scalar, scale: Scalar) -> Scalar:
    return share * scale


def _scale(xp: Any, found: Statistics, rounding: Scalar) -> Scalar:
    varies = found.deviation > rounding * xp.abs(found.mean)
    deviation = root_mean_square(xp, xp.where(varies, found.deviation, 0))
    scale = xp.where(deviation > 0, deviation, root_mean_square(xp, found.mean))
    return xp.where((scale > 0) & (scale < np.inf), scale, 1)


def _total_mass(penalties: Sequence[Term], shapes: NodeShapes) -> Any:
    """The total that a penalty fixes, or else aims at, or else 1."""
    aiming = [x for x in penalties if isinstance(x.store, KL | L1 | Shortfall)]
    for term in (*(x for x in penalties if x.store.is_fixed), *aiming):
        penalty = member(on_host(frozen(term.store)), term.row)
        target = penalty.bounds()[0] if penalty.is_fixed else penalty.target
        return computed(_total, target, float(math.prod(shapes.joined(term.nodes))))
    return 1.0


def _total(xp: Any, target: Float[Array, "..."], states: Scalar) -> Scalar:
    return target.mean() * states


def _of_tangent(
    xp: Any, a: Float[Array, "n n"], b: Float[Array, "m m"], weight: Scalar, mass: Scalar
) -> Statistics:
    """The distortion's gradient at the coupling that has the same mass on all pairs."""

    def half(axis: int) -> Float[Array, "n m"]:
        gaps = a.mean(axis)[:, None] - b.mean(axis)[None]
        return gaps**2 + a.var(axis)[:, None] + b.var(axis)[None]

    found, factor = of_entries(xp, half(0) + half(1)), weight * mass
    # Between symmetric spaces, such as circles, this gradient is flat, but later ones are not.
    deviation = xp.maximum(found.deviation, a.std() * b.std())
    return Statistics(found.entries, factor * found.mean, xp.abs(factor) * deviation)
