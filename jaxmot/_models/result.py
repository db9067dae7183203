"""The results of models that build a `Problem`."""

from typing import Any

import equinox as eqx
from jaxtyping import Array, Float, Int

from .._core.result import AbstractOutcome
from .._solve.solution import Solution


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

    def explain(self) -> str:
        """How the solve ended, as in `Solution.explain`."""
        return self.solution.explain()

    def _places(self) -> list[str]:
        return self.solution._places()


def solve_options(options: dict[str, Any]) -> dict[str, Any]:
    """The keywords for `solve`, where `init` may be a model's earlier result."""
    init = options.get("init")
    return {**options, "init": init.solution} if isinstance(init, AbstractResult) else options
