"""What the results of all models have in common."""

import textwrap
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from .arrays import is_local, is_traced, on_host
from .status import Remedies, Status, advice, has_status


def require_single(result: Any, name: str, instead: str) -> None:
    """A pandas object holds neither tracers nor a batch."""
    if is_traced(result) or jnp.ndim(result.status):
        raise ValueError(f"{name} needs one concrete result. Use {instead} under jit and vmap.")


class AbstractOutcome(eqx.Module):
    """What any model returns: it has an `objective`, a `status`, an `error` and `steps`."""

    @property
    def converged(self: Any) -> Bool[Array, ""]:
        """Whether the results are finite and `error` is within the tolerance."""
        return has_status(jnp.asarray(self.status), Status.CONVERGED)

    def explain(self) -> str:
        """How the solve ended, what to try, and where known, which states are furthest off."""
        return "\n".join([self._outcome(), *self._places()])

    def _outcome(self: Any) -> str:
        if is_traced(self) or jnp.ndim(self.status):
            raise ValueError(
                "explain needs one concrete solution. Return it from jit first, and pick a member "
                "of a batch with jax.tree.map(lambda x: x[k], solution)."
            )
        status = Status(int(self.status))
        head = f"{status.name} after {int(self.steps)} steps, with error {float(self.error):.3g}."
        return f"{head} {advice(status, self._remedies(), self.error)}"

    def __repr__(self: Any) -> str:
        """How the solve ended, and what can be read. It compiles no result."""
        leaves = jax.tree.leaves(self)
        if not all(is_local(x) or isinstance(x, np.ndarray | np.generic) for x in leaves):
            return eqx.tree_pformat(self)
        status, error, steps = map(np.asarray, on_host((self.status, self.error, self.steps)))
        if status.ndim:
            codes, counts = np.unique(status, return_counts=True)
            tally = ", ".join(
                f"{n} {Status(int(k)).name}" for k, n in zip(codes, counts, strict=True)
            )
            outcome = f"a batch of shape {status.shape}, {tally}"
        else:
            outcome = (
                f"{Status(int(status)).name} after {steps} steps, with error {float(error):.2g}"
            )
        names = {*vars(self), *dir(type(self))} - {"status", "converged", "error", "steps"}
        members = ", ".join(sorted(name for name in names if not name.startswith("_")))
        lines = [*self._summary(), f"members: {members}"]
        wrapped = (
            textwrap.fill(x, 88, initial_indent="  ", subsequent_indent="    ") for x in lines
        )
        return "\n".join([f"{type(self).__name__}: {outcome}", *wrapped])

    def _remedies(self) -> Remedies:
        return Remedies()

    def _places(self) -> list[str]:
        return []

    def _summary(self) -> list[str]:
        return []


class Diagnosis(NamedTuple):
    """What a result says of itself, for another that rests on it. Each is computed when called."""

    outcome: Callable[[], str]
    remedies: Callable[[], Remedies]
    places: Callable[[], list[str]]
    summary: Callable[[], list[str]]


def diagnosis(result: AbstractOutcome) -> Diagnosis:
    return Diagnosis(result._outcome, result._remedies, result._places, result._summary)
