"""What the results of all models have in common."""

from typing import Any

import equinox as eqx
from jaxtyping import Array, Bool, Float, Int

from .._numerics.status import Status, has_status
from .._solvers.solution import Solution


class AbstractOutcome(eqx.Module):
    """What any model returns: it has a `status`, an `error` and `steps`."""

    @property
    def converged(self: Any) -> Bool[Array, ""]:
        return has_status(self.status, Status.CONVERGED)


class AbstractResult(AbstractOutcome):
    """A model's view of the `Solution` of the `Problem` that it built."""

    solution: eqx.AbstractVar[Solution]

    @property
    def status(self) -> Int[Array, ""]:
        return self.solution.status

    @property
    def error(self) -> Float[Array, ""]:
        return self.solution.error

    @property
    def steps(self) -> Int[Array, ""]:
        return self.solution.steps

    @property
    def objective(self) -> Float[Array, ""]:
        return self.solution.objective


def solve_options(options: dict[str, Any]) -> dict[str, Any]:
    """The keywords for `solve`, where `init` may be a model's earlier result."""
    init = options.get("init")
    return {**options, "init": init.solution} if isinstance(init, AbstractResult) else options
