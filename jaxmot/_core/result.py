"""What the results of all models have in common."""

from typing import Any

import equinox as eqx
from jaxtyping import Array, Bool

from .status import Status, has_status


class AbstractOutcome(eqx.Module):
    """What any model returns: it has a `status`, an `error` and `steps`."""

    @property
    def converged(self: Any) -> Bool[Array, ""]:
        return has_status(self.status, Status.CONVERGED)
