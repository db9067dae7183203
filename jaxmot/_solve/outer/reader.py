"""Results of a problem with smooth penalties. Its stored vector ends with the slopes."""

import dataclasses

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, PRNGKeyArray

from ..._core.arrays import device_of, dot, frozen, is_eager, on_device, on_host, through_host
from ..._core.compiled import compiled
from ..._costs.base import Scalar
from ..._graph.junction_tree import Scope
from ..._messages.field import Flat
from ..._numerics.implicit import stationary
from ..._results.reader import TreeReader
from ..._results.solution import AbstractReader, Solution, remembered, vector_of
from .room import Room, room_for
from .tangents import Smooth, Tangents, require_convex, tangents

Parts = tuple[Tangents, Flat, Solution]


@dataclasses.dataclass(frozen=True)
class TangentReader(AbstractReader):
    inner: AbstractReader

    @property
    def approximate(self) -> bool:  # pyright: ignore[reportIncompatibleVariableOverride]
        return self.inner.approximate

    def room(self, solution: Solution, known: Room | None = None) -> Room:
        """An eager solve hands over the one that it has made."""

        def compute() -> Room:
            split = tangents(solution.problem, dtype := vector_of(solution).dtype)
            can_pad = isinstance(self.inner, TreeReader) and is_eager(solution)
            return room_for(split, dtype, self.memory_limit) if can_pad else Room(split, split)

        return remembered(solution, "room", lambda: known or compute())

    def parts(self, solution: Solution) -> Parts:
        """The penalties, their slopes, and the solution with those as costs."""

        def compute() -> Parts:
            room, stored = self.room(solution), vector_of(solution)
            cut = len(stored) - room.own.smooth.size
            z, slopes = (
                through_host(lambda x, k=k: x[k], stored) for k in (slice(cut), slice(cut, None))
            )
            outcome = solution.status, solution.error, solution.steps
            return room.own, slopes, Solution(room.problem(slopes), z, *outcome, self.inner)

        return remembered(solution, "tangents", compute)

    def padded_parts(self, solution: Solution) -> Parts:
        """The same with padded nodes, so that sums over them compile once for nearby sizes."""
        room, parts = self.room(solution), self.parts(solution)

        def compute() -> Parts:
            slopes = room.slopes(parts[1])
            return room.padded, slopes, room.solution(parts[2], room.padded.problem(slopes))

        return parts if room.is_same else remembered(solution, "padded", compute)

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
            split, (slopes, split.marginals(ordinary), vector_of(ordinary), outcome), fn=value
        )

    def transport_cost(self, solution: Solution) -> Scalar:
        split, slopes, ordinary = self.padded_parts(solution)
        return ordinary.transport_cost - dot(slopes, split.marginals(ordinary))

    def duality_gap(self, solution: Solution) -> Scalar:
        split, slopes, ordinary = self.padded_parts(solution)
        return ordinary.duality_gap + _mismatch(split.smooth, slopes, split.marginals(ordinary))

    def lower_bound(self, solution: Solution) -> Scalar:
        """A convex function lies above its tangent at the marginals."""
        require_convex(solution.problem, "lower_bound")
        split, _, ordinary = self.parts(frozen(solution))
        slopes = _gradient(split.smooth, marginals := split.marginals(ordinary))
        linear = dataclasses.replace(ordinary, problem=split.problem(slopes)).lower_bound
        return linear + _beyond_tangents(split.smooth, slopes, marginals)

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
def _gradient(smooth: Smooth, marginals: Flat) -> Flat:
    return smooth.gradient(marginals)


@compiled
def _mismatch(smooth: Smooth, slopes: Flat, marginals: Flat) -> Scalar:
    gaps = jnp.where(marginals == 0, 0, jnp.abs(smooth.gradient(marginals) - slopes))
    return lax.stop_gradient(dot(gaps, marginals))
