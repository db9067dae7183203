"""What the results of all models have in common."""

from typing import Any

import equinox as eqx
from jaxtyping import Array, Bool, Float, Int

from .._solvers.solution import Solution


class AbstractResult(eqx.Module):
    """A model's view of the `Solution` of the `Problem` that it built."""

    solution: eqx.AbstractVar[Solution]

    @property
    def status(self) -> Int[Array, ""]:
        return self.solution.status

    @property
    def converged(self) -> Bool[Array, ""]:
        return self.solution.converged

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
