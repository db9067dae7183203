"""The results of models that build a `Problem`."""

import abc
from collections.abc import Mapping, Sequence
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from .._core.arrays import is_traced, on_device, on_host
from .._core.compiled import compiled
from .._core.result import AbstractOutcome, diagnosis
from .._core.status import Remedies, worst_status
from .._results.solution import Solution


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

    @property
    def transport_cost(self) -> Float[Array, ""]:
        return self.solution.transport_cost

    @property
    def epsilon(self) -> Float[Array, ""]:
        """The weight of the entropy, as the number that was used."""
        return self.solution.epsilon

    def _outcome(self) -> str:
        return diagnosis(self.solution).outcome()

    @property
    def lower_bound(self) -> Float[Array, ""]:
        """A proven bound on the optimum without entropy, as in `Solution.lower_bound`."""
        return self.solution.lower_bound

    def _places(self) -> list[str]:
        return diagnosis(self.solution).places()

    def _remedies(self) -> Remedies:
        return diagnosis(self.solution).remedies()

    def _summary(self) -> list[str]:
        return diagnosis(self.solution).summary()


class AbstractSeveral(AbstractOutcome):
    """A result that rests on several solves. Its status and error are the worst of theirs."""

    solutions: eqx.AbstractVar[tuple[Solution, ...]]

    @abc.abstractmethod
    def _names(self) -> Sequence[str]:
        """What messages call each solve."""

    def _all(self, name: str) -> Array:
        values = on_host([getattr(solution, name) for solution in self.solutions])
        return jnp.stack(values, -1) if is_traced(values) else on_device(np.stack(values, -1))

    @property
    def status(self) -> Int[Array, ""]:
        return _worst(self._all("status"))

    @property
    def error(self) -> Float[Array, ""]:
        return self._all("error").max(-1)

    @property
    def steps(self) -> Int[Array, ""]:
        return self._all("steps").sum(-1, dtype=jnp.int32)

    @property
    def epsilon(self) -> Float[Array, ""]:
        """The weight of the entropy, as the number that all the solves used."""
        return self.solutions[0].epsilon

    def explain(self) -> str:
        """How each solve ended, as in `Solution.explain`."""
        pairs = zip(self._names(), self.solutions, strict=True)
        return "\n".join(f"{name}: {solution.explain()}" for name, solution in pairs)

    def _remedies(self) -> Remedies:
        each = [diagnosis(solution).remedies() for solution in self.solutions]
        return each[0]._replace(
            can_extend=all(x.can_extend for x in each),
            has_approximate_cost=any(x.has_approximate_cost for x in each),
        )

    def _places(self) -> list[str]:
        pairs = zip(self._names(), self.solutions, strict=True)
        return [
            f"{name}: {line}"
            for name, x in pairs
            if not x.converged
            for line in diagnosis(x).places()
        ]


_worst = compiled(jnp.vectorize(worst_status, signature="(k)->()"))


def solve_options(options: Mapping[str, Any]) -> dict[str, Any]:
    """The keywords for `solve`, where `init` may be a model's earlier result."""
    init = options.get("init")
    return {**options, "init": init.solution} if isinstance(init, AbstractResult) else dict(options)
