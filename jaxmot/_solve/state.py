"""What a run of the driver starts from and hands back."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array, Bool, Int

from .._core.arrays import constant
from .._core.status import Status
from .._costs.base import Scalar
from .._messages.field import Flat

Count = Int[Array, ""]
Flag = Bool[Array, ""]

# Sweeps at one epsilon after which a solve is slow, and Newton's method repays its linear solves.
SLOW = 40
# The status of a run that stopped for code that it was not compiled with.
PAUSED = -2


class State(NamedTuple):
    """Where a solve stands. It holds no problem, and a run from it starts anew unless `PAUSED`."""

    z: Flat
    epsilon: Scalar  # at which `z` was found; `inf` for a cold start
    status: Count
    error: Scalar
    steps: Count
    tier: Count
    sweeps: Count  # since the kernels were last prepared
    base: Flat | None = None  # in extended precision, the whole numbers that `z` adds to

    @property
    def is_slow(self) -> Flag:
        return self.sweeps >= SLOW


def state_at(
    z: Any, epsilon: Any = np.inf, status: Any = Status.CONVERGED, base: Any = None
) -> State:
    """A start from `z`. Without an epsilon, or with a void status, the start is cold."""
    epsilon = epsilon.astype(z.dtype) if hasattr(epsilon, "astype") else np.array(epsilon, z.dtype)
    status = status if hasattr(status, "dtype") else np.int32(status)
    zero = constant(0, np.int32)
    return State(z, epsilon, status, constant(0, z.dtype), zero, zero, zero, base)


class Reach(NamedTuple):
    """The code of a run that may pause: one tier from `tier` on, and Newton's method or not."""

    tier: int = 0
    newton: bool = False
