"""Products with the costs: exact, or through kernels prepared for the iteration."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import TypeVar

import equinox as eqx
from jax import lax
from jaxtyping import Array, Bool

from .._core.arrays import any_member
from .._costs.base import AbstractCost, Scalar
from .._costs.kernel import AbstractLogKernel
from .._problem.groups import Group

T = TypeVar("T")

# Up to this many terms, a product is as fast in the log domain, and one path compiles faster.
_SMALL_PRODUCT = 2048


def pays(costs: Group[AbstractCost], terms: int) -> bool:
    """Whether products of this size should go through a kernel."""
    return terms > _SMALL_PRODUCT or not costs.outline._has_exact_path


class Kernels(eqx.Module):
    """By group of costs. `exact` turns to the exact products, where a cost has them."""

    groups: dict[int, Group[AbstractLogKernel]] = eqx.field(default_factory=dict)
    exact: Bool[Array, ""] | None = None

    @staticmethod
    def of(
        costs: tuple[Group[AbstractCost], ...],
        guides: Mapping[int, Array | None],
        epsilon: Scalar,
        exact: Bool[Array, ""],
    ) -> "Kernels":
        made = {
            group: costs[group].transform(lambda cost, x: cost.fast_kernel(epsilon, x), guide)
            for group, guide in guides.items()
        }
        found = {group: kernel for group, kernel in made.items() if kernel.members is not None}
        return Kernels(found, any_member(exact))

    def choose(
        self,
        costs: tuple[Group[AbstractCost], ...],
        group: int,
        slow: Callable[[Group[AbstractCost]], T],
        fast: Callable[[Group[AbstractLogKernel]], T],
    ) -> T:
        if group not in self.groups:
            return slow(costs[group])
        if self.exact is None or not costs[group].outline._has_exact_path:
            return fast(self.groups[group])
        return lax.cond(self.exact, lambda: slow(costs[group]), lambda: fast(self.groups[group]))

    def settled(self, costs: tuple[Group[AbstractCost], ...], fn: Callable[["Kernels"], T]) -> T:
        """`fn(kernels)`, with the choice between kernels and exact products made once, outside."""
        kept = {g: k for g, k in self.groups.items() if not costs[g].outline._has_exact_path}
        fast = dataclasses.replace(self, exact=None)
        if self.exact is None or len(kept) == len(self.groups):
            return fn(fast)
        return lax.cond(self.exact, lambda: fn(Kernels(kept)), lambda: fn(fast))
