"""Results of a problem with smooth penalties. Its stored vector ends with the slopes."""

import dataclasses

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, PRNGKeyArray

from ..._core.arrays import dot, through_host
from ..._core.compiled import compiled
from ..._core.implicit import stationary
from ..._costs.base import Scalar
from ..._graph.junction_tree import Scope
from ..._messages.field import Flat
from ..solution import AbstractReader, Solution, remembered
from .tangents import Smooth, Tangents, tangents


@dataclasses.dataclass(frozen=True)
class TangentReader(AbstractReader):
    inner: AbstractReader

    @property
    def approximate(self) -> bool:  # pyright: ignore[reportIncompatibleVariableOverride]
        return self.inner.approximate

    def parts(self, solution: Solution) -> tuple[Tangents, Flat, Solution]:
        """The penalties, their slopes, and the solution with those as costs."""

        def compute() -> tuple[Tangents, Flat, Solution]:
            split, stored = tangents(solution.problem, solution._state.dtype), solution._state
            cut = len(stored) - split.smooth.size
            z, slopes = (
                through_host(lambda x, k=k: x[k], stored) for k in (slice(cut), slice(cut, None))
            )
            ordinary = Solution(
                split.problem(slopes),
                z,
                solution.status,
                solution.error,
                solution.steps,
                self.inner,
            )
            return split, slopes, ordinary

        return remembered(solution, "tangents", compute)

    def ordinary(self, solution: Solution) -> Solution:
        return self.parts(solution)[2]

    def marginal(self, solution: Solution, scope: Scope) -> Array:
        return self.inner.marginal(self.ordinary(solution), scope)

    def apply(self, solution: Solution, values: Array, source: Scope, target: Scope) -> Array:
        return self.inner.apply(self.ordinary(solution), values, source, target)

    def sample(self, solution: Solution, key: PRNGKeyArray, n: int) -> Array:
        return self.inner.sample(self.ordinary(solution), key, n)

    def objective(self, solution: Solution) -> Scalar:
        split, slopes, ordinary = self.parts(solution)

        def value(split: Tangents, root: tuple[Flat, Flat, Flat, tuple]) -> Scalar:
            slopes, marginals, z, (status, error, steps) = root
            linear = Solution(split.problem(slopes), z, status, error, steps, self.inner).objective
            return linear + _beyond_tangents(split.smooth, slopes, marginals)

        outcome = solution.status, solution.error, solution.steps
        return stationary(
            split, (slopes, split.marginals(ordinary), ordinary._state, outcome), fn=value
        )

    def transport_cost(self, solution: Solution) -> Scalar:
        split, slopes, ordinary = self.parts(solution)
        return ordinary.transport_cost - dot(slopes, split.marginals(ordinary))

    def duality_gap(self, solution: Solution) -> Scalar:
        split, slopes, ordinary = self.parts(solution)
        return ordinary.duality_gap + _mismatch(split.smooth, slopes, split.marginals(ordinary))

    def potentials(self, solution: Solution) -> dict[Scope, Array]:
        split, slopes, ordinary = self.parts(solution)
        found = dict(self.inner.potentials(ordinary))
        for scope, table in zip(split.scopes, split.smooth.split(slopes), strict=True):
            found[scope] = found.get(scope, 0) - table
        return found


@compiled
def _beyond_tangents(smooth: Smooth, slopes: Flat, marginals: Flat) -> Scalar:
    return smooth.value(marginals) - dot(slopes, marginals)


@compiled
def _mismatch(smooth: Smooth, slopes: Flat, marginals: Flat) -> Scalar:
    gaps = jnp.where(marginals == 0, 0, jnp.abs(smooth.gradient(marginals) - slopes))
    return lax.stop_gradient(dot(gaps, marginals))
