"""The value of a problem's `Gromov` penalties without their weights."""

from collections.abc import Callable

from jaxtyping import Array

from .._core.arrays import cast, total
from .._costs.base import Scalar
from .._graph.junction_tree import Scope
from .._inputs.functions import lifted
from .._penalties.gromov import Gromov, unweighted
from .._problem.distortions import with_coupling
from .._problem.layout import member
from .._problem.problem import Problem, layout_of, penalty_stores


def distortion(problem: Problem, marginal: Callable[[Scope], Array]) -> Scalar:
    terms = []
    for entry in layout_of(problem).penalties:
        if isinstance(store := penalty_stores(problem)[entry.store], Gromov):
            coupling = marginal(entry.scope)
            penalty = cast(lifted(member(store, entry.row)), coupling.dtype)
            terms.append(unweighted(*with_coupling(penalty, coupling)))
    if not terms:
        raise ValueError(
            "This problem has no Gromov penalty, and so no distortion. Read transport_cost, or "
            "solve with gromov_wasserstein."
        )
    return total(terms)
