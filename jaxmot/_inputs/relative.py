"""An epsilon in the units of the costs, before a problem has measured them."""

from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float

from .._core.arrays import is_traced, on_host
from .._core.status import positive, require


class Relative(eqx.Module):
    """An epsilon that is a share of the standard deviation of the costs' finite entries.

    A `Problem` turns it into a number, which the result has as `epsilon`. Derivatives treat the
    deviation as a constant. Several costs count with the root mean square of their deviations.
    If all are constant, their size takes that place, or else 1.

    The deviation is exact for arrays, `Sparse` and squared distances. For other large costs it
    comes from a fixed sample of states. A cost that is given by its kernel, such as `LowRank`, has
    no units of its own and is refused.

    Args:
        share: A positive number. Smaller is sharper and slower.

    ```python
    import jaxmot as jm

    solution = jm.transport("uniform", [0.2, 0.8], [[0, 10], [10, 0]], epsilon=jm.Relative(0.1))
    assert abs(solution.epsilon - 0.1 * 5) < 1e-6
    ```
    """

    share: float | Float[Array, ""]

    def __init__(self, share: Any = 0.05):
        given = share if is_traced(share) else np.asarray(on_host(share))
        if getattr(given, "shape", None) != () or given.dtype.kind not in "iufV":
            raise ValueError(
                f"The share of Relative is {share!r}. Pass one number, or use jax.vmap for several."
            )
        require([positive(given, "The share of Relative")])
        # A Python number, so that a default argument does not start JAX's backend on import.
        self.share = share * 1.0 if is_traced(share) else float(given)


DEFAULT_EPSILON = Relative()
