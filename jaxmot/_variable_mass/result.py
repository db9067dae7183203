"""The result of transport with variable masses."""

import dataclasses
from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float, Int

from .._core.result import AbstractOutcome, require_single
from .._core.status import (
    Remedies,
)
from .._inputs.labels import NO_TAGS, Tags, as_pandas


class VariableMassResult(AbstractOutcome):
    """The result of `variable_mass`.

    Attributes:
        plan: The coupling, with total 1.
        masses: Its row and column sums.
        energy: The transport cost plus the terms in the masses.
        free_energy: The energy less the entropy over `beta`.
        beta: The inverse temperature that was reached.
    """

    plan: Float[Array, "..."]
    masses: tuple[Float[Array, "..."], Float[Array, "..."]]
    energy: Float[Array, ""]
    free_energy: Float[Array, ""]
    beta: Float[Array, ""]
    status: Int[Array, ""]
    error: Float[Array, ""]
    steps: Int[Array, ""]
    _potentials: Float[Array, "2 size"]
    _balanced: bool = eqx.field(static=True)
    _labels: Tags = eqx.field(default=NO_TAGS, repr=False)  # of the two sets' points

    @property
    def objective(self) -> Float[Array, ""]:
        """The same as `free_energy`."""
        return self.free_energy

    def coupling(self) -> Float[Array, "..."]:
        """The same as `plan`, under the name that it has in other results."""
        return self.plan

    def table(self) -> Any:
        """The coupling as a `DataFrame`, with the labels of the inputs."""
        require_single(self, "table", "coupling")
        plan = np.array(self.plan).reshape(self.masses[0].size, -1)
        return as_pandas(plan, list(enumerate(self._labels or (None, None))))

    def _remedies(self) -> Remedies:
        return Remedies("a smaller, fixed beta")


def with_labels(result: VariableMassResult, labels: Tags) -> VariableMassResult:
    """Labels on a mass that broadcasts are not those of the points."""
    pairs = zip(labels, result.masses, strict=False)
    labels = Tags(x if x and (len(x.labels),) == mass.shape else None for x, mass in pairs)
    return dataclasses.replace(result, _labels=labels) if labels else result
