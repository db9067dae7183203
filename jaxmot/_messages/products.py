"""Products with the costs: exact, or through kernels prepared for the iteration."""

import dataclasses
import enum
import functools
import operator
from collections.abc import Callable, Collection, Mapping
from typing import Any, TypeVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Int

from .._core.arrays import any_member
from .._core.loop import switch
from .._costs.base import AbstractCost, Scalar, form
from .._costs.kernel import AbstractLogKernel, widened
from .._problem.groups import Group
from .contract import Multiply

T = TypeVar("T")
Costs = tuple[Group[AbstractCost], ...]

# Up to this many terms, a product is as fast in the log domain, and one path compiles faster.
_SMALL_PRODUCT = 2048


class Tier(enum.IntEnum):
    """How products are taken. A solve moves on to the next when underflow could hide mass.

    `LINEAR` serves cycles and large tables, and `WIDE` serves grids of three axes in float32.
    """

    LINEAR = 0  # through kernels, with large messages in scaled form
    KERNEL = 1  # through kernels, with messages in the log domain
    WIDE = 2  # through slower kernels with more range, which grids have in float32
    EXACT = 3  # by `log_apply`


@dataclasses.dataclass(frozen=True)
class Choice:
    """The tiers to compile, and the one to run if there are several."""

    tiers: tuple[Tier, ...]
    tier: Any = 0


def multiplier(member: Any, epsilon: Scalar, side: ArrayLike) -> Multiply:
    """The log-product of a kernel, bounded on one `side`, or the exact one of a cost."""

    def multiply(values: Array, transpose: bool) -> Array:
        if isinstance(member, AbstractLogKernel):
            return member.log_apply(values, transpose, jnp.asarray(side, epsilon.dtype))
        return member.log_apply(values, epsilon, transpose)

    return multiply


def pays(costs: Group[AbstractCost], terms: int) -> bool:
    """Whether products of this size should go through a kernel."""
    cost = costs.outline
    return form(cost).has_kernel and (terms > _SMALL_PRODUCT or not form(cost).has_exact_path)


def tiers_of(costs: Costs, groups: Collection[int]) -> tuple[Tier, ...]:
    """The tiers in the log domain that differ, if these groups get kernels."""
    exact = [form(costs[group].outline).has_exact_path for group in groups]
    widens = any(form(costs[group].outline).widens for group in groups)
    return (
        (Tier.KERNEL,) * bool(exact)
        + (Tier.WIDE,) * widens
        + (Tier.EXACT,) * (any(exact) or not exact)
    )


class Kernels(eqx.Module):
    """By group of costs. With one tier they are *settled*, and else `index` picks among `tiers`."""

    groups: dict[int, Group[AbstractLogKernel]] = eqx.field(default_factory=dict)
    index: Int[Array, ""] | None = None
    tiers: tuple[Tier, ...] = eqx.field(static=True, default=(Tier.EXACT,))

    @staticmethod
    def of(
        costs: Costs, guides: Mapping[int, Array | None], epsilon: Scalar, choice: Choice
    ) -> "Kernels":
        made = {
            group: costs[group].transform(lambda cost, x: cost.fast_kernel(epsilon, x), guide)
            for group, guide in guides.items()
        }
        found = {group: kernel for group, kernel in made.items() if kernel.members is not None}
        if len(choice.tiers) == 1:
            return Kernels(found)._at(costs, choice.tiers[0])
        # A batch takes one branch, which is that of its hardest member.
        passed = [
            any_member(choice.tier > int(tier)).astype(np.int32) for tier in choice.tiers[:-1]
        ]
        return Kernels(found, functools.reduce(operator.add, passed), choice.tiers)

    def _at(self, costs: Costs, tier: Tier) -> "Kernels":
        kept = {
            group: kernel.transform(widened) if tier == Tier.WIDE else kernel
            for group, kernel in self.groups.items()
            if tier < Tier.EXACT or not form(costs[group].outline).has_exact_path
        }
        return Kernels(kept, None, (tier,))

    def settled(self, costs: Costs, fn: Callable[["Kernels"], T], least: Tier = Tier.LINEAR) -> T:
        """`fn(kernels)`, with the tier chosen once, outside. Lower tiers count as `least`."""
        tiers = list(dict.fromkeys(max(tier, least) for tier in self.tiers))
        branches = [lambda tier=tier: fn(self._at(costs, tier)) for tier in tiers]
        if self.index is None or len(tiers) == 1:
            return branches[0]()
        return switch(self.index - (len(self.tiers) - len(tiers)), branches)
