"""The value of a problem's `Gromov` penalties without their weights."""

from collections.abc import Callable

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from .._core.arrays import cast
from .._core.compiled import compiled
from .._costs.base import Scalar
from .._graph.junction_tree import Scope
from .._inputs.functions import lifted
from .._messages.machine import total
from .._penalties.gromov import Gromov
from .._problem.distortions import with_coupling
from .._problem.layout import member
from .._problem.problem import Problem, layout_of, penalty_stores


def distortion(problem: Problem, marginal: Callable[[Scope], Array]) -> Scalar:
    terms = []
    for entry in layout_of(problem).penalties:
        if isinstance(store := penalty_stores(problem)[entry.store], Gromov):
            coupling = marginal(entry.scope)
            penalty = cast(lifted(member(store, entry.row)), coupling.dtype)
            terms.append(_unweighted(*with_coupling(penalty, coupling)))
    if not terms:
        raise ValueError(
            "This problem has no Gromov penalty, and so no distortion. Read transport_cost, or "
            "solve with gromov_wasserstein."
        )
    return total(terms)


@compiled
def _unweighted(penalty: Gromov, coupling: Float[Array, "*shape"]) -> Scalar:
    value = eqx.tree_at(lambda p: p.weight, penalty, jnp.ones_like(penalty.weight))._total(coupling)
    # Rounding can take a perfect match below zero, where users could not take its root.
    return value - lax.stop_gradient(jnp.minimum(value, 0))
