"""Results of a problem with smooth penalties. Its stored vector ends with the slopes."""

import dataclasses
import functools
from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, PRNGKeyArray

from ..._core.arrays import device_of, dot, is_eager, on_device, on_host, through_host
from ..._core.compiled import compiled
from ..._core.implicit import stationary
from ..._costs.base import Scalar
from ..._graph.junction_tree import Scope
from ..._messages.field import Flat
from ..reader import TreeReader
from ..solution import AbstractReader, Solution, remembered
from .room import Room, room_for
from .tangents import Smooth, Tangents, tangents

Parts = tuple[Tangents, Flat, Solution]


@dataclasses.dataclass(frozen=True)
class TangentReader(AbstractReader):
    inner: AbstractReader

    @property
    def approximate(self) -> bool:  # pyright: ignore[reportIncompatibleVariableOverride]
        return self.inner.approximate

    def parts(self, solution: Solution) -> Parts:
        """The penalties, their slopes, and the solution with those as costs."""
        return self._both(solution)[0]

    def padded_parts(self, solution: Solution) -> Parts:
        """The same with padded nodes, so that sums over them compile once for nearby sizes."""
        return self._both(solution)[1]()

    def _both(self, solution: Solution) -> tuple[Parts, Callable[[], Parts]]:
        def compute() -> tuple[Parts, Callable[[], Parts]]:
            split, stored = tangents(solution.problem, solution._state.dtype), solution._state
            cut = len(stored) - split.smooth.size
            z, slopes = (
                through_host(lambda x, k=k: x[k], stored) for k in (slice(cut), slice(cut, None))
            )
            room = Room(split, split)
            if isinstance(self.inner, TreeReader) and is_eager(solution):
                room = room_for(split, stored.dtype, self.memory_limit)
            tables = room.padded.tables(wide := room.slopes(slopes))
            outcome = solution.status, solution.error, solution.steps
            ordinary = Solution(split.with_tables(room.tables(tables)), z, *outcome, self.inner)

            @functools.cache
            def padded() -> Parts:
                return room.padded, wide, room.solution(ordinary, room.padded.with_tables(tables))

            return (split, slopes, ordinary), padded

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
        split, slopes, ordinary = self.padded_parts(solution)

        def value(split: Tangents, root: tuple[Flat, Flat, Flat, tuple]) -> Scalar:
            slopes, marginals, z, (status, error, steps) = root
            linear = Solution(split.problem(slopes), z, status, error, steps, self.inner).objective
            return linear + _beyond_tangents(split.smooth, slopes, marginals)

        outcome = solution.status, solution.error, solution.steps
        return stationary(
            split, (slopes, split.marginals(ordinary), ordinary._state, outcome), fn=value
        )

    def transport_cost(self, solution: Solution) -> Scalar:
        split, slopes, ordinary = self.padded_parts(solution)
        return ordinary.transport_cost - dot(slopes, split.marginals(ordinary))

    def duality_gap(self, solution: Solution) -> Scalar:
        split, slopes, ordinary = self.padded_parts(solution)
        return ordinary.duality_gap + _mismatch(split.smooth, slopes, split.marginals(ordinary))

    def potentials(self, solution: Solution) -> dict[Scope, Array]:
        split, slopes, ordinary = self.parts(solution)
        found = dict(self.inner.potentials(ordinary))
        for scope, table in zip(split.scopes, split.smooth.split(on_host(slopes)), strict=True):
            x = on_host(found.get(scope, 0)) - table
            found[scope] = (
                on_device(x, device_of(slopes)) if isinstance(x, np.ndarray | np.generic) else x
            )
        return found


@compiled
def _beyond_tangents(smooth: Smooth, slopes: Flat, marginals: Flat) -> Scalar:
    return smooth.value(marginals) - dot(slopes, marginals)


@compiled
def _mismatch(smooth: Smooth, slopes: Flat, marginals: Flat) -> Scalar:
    gaps = jnp.where(marginals == 0, 0, jnp.abs(smooth.gradient(marginals) - slopes))
    return lax.stop_gradient(dot(gaps, marginals))
