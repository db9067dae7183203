"""Multi-marginal optimal transport on graphs, in JAX."""

from ._costs.low_rank import LowRank
from ._costs.sparse import Sparse

__all__ = [
    "LowRank",
    "Sparse",
]
