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

# The statuses of a run at the end of its `Reach`: it has taken its steps, or needs other code.
PAUSED, LACKING = -2, -3


def has_paused(status: Count) -> Flag:
    return status <= PAUSED


class State(NamedTuple):
    """Where a solve stands. It holds no problem, and a run from it starts anew unless it paused."""

    z: Flat
    epsilon: Scalar  # at which `z` was found; `inf` for a cold start
    status: Count
    error: Scalar
    steps: Count
    tier: Count
    is_slow: Flag  # whether sweeps have handed over to Newton's method
    base: Flat | None = None  # in extended precision, the whole numbers that `z` adds to
    # The driver's control and the method's memory, where pauses are too frequent to do without.
    interrupted: Any = None
    # The last solution at a larger epsilon, and that epsilon, if later runs go on to smaller ones.
    earlier: tuple[Flat, Scalar] | None = None


def state_at(
    z: Any, epsilon: Any = np.inf, status: Any = Status.CONVERGED, base: Any = None
) -> State:
    """A start from `z`. Without an epsilon, or with a void status, the start is cold."""
    epsilon = epsilon.astype(z.dtype) if hasattr(epsilon, "astype") else np.array(epsilon, z.dtype)
    status = status if hasattr(status, "dtype") else np.int32(status)
    zero = constant(0, np.int32)
    return State(z, epsilon, status, constant(0, z.dtype), zero, zero, constant(False, bool), base)


class Reach(NamedTuple):
    """How far a run goes before it pauses: one tier from `tier` on, Newton's method or not."""

    tier: int = 0
    newton: bool = False
    steps: int = 2**20
    axis: str | None = None  # of a batch whose members share their kernels
