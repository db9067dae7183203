"""What padding `Moments` takes beyond copying its last state. Other terms forbid added states."""

from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import Bool

from .._core.arrays import module_of, on_host
from .._penalties.moments import Moments, given_axes


def neutral(moments: Moments, real: Bool[np.ndarray, "*entries"], lead: int) -> Moments:
    """With added states that change no sum's centre or scale, and have no bounds of their own.

    `lead` is 1 if members are stacked on a first axis, and 0 otherwise.
    """
    features, weight = on_host((moments.features, moments.weight))
    real, count = np.expand_dims(real, lead), features.shape[lead]
    axes = range(lead + 1, real.ndim)
    given = axes[slice(*given_axes(moments))]
    summed = tuple(axis for axis in axes if axis not in given)

    features = _raised(features, lead + 1, real.ndim)
    flat = tuple(axis for axis in axes if axis in given or features.shape[axis] == 1)
    own, module = real.any(flat, keepdims=True), module_of(features)
    shares = (own / own.sum(summed, keepdims=True)).astype(features.dtype)
    # Measured from one of its values, the mean of a constant is exact.
    least = features.min(summed, keepdims=True)
    mean = least + ((features - least) * shares).sum(summed, keepdims=True)
    features = module.where(own, features, mean)

    if given:
        rows = real.any(summed)
        is_by_feature = weight.shape[lead:] == (count,)
        weight = _raised(weight, lead + is_by_feature, rows.ndim)
        weight = module_of(weight).where(rows, weight, 0)
    return eqx.tree_at(lambda x: (x.features, x.weight), moments, (features, weight))


def _raised(array: Any, axis: int, rank: int) -> Any:
    """With axes of length 1 before `axis`, up to this rank."""
    return array.reshape(array.shape[:axis] + (1,) * (rank - array.ndim) + array.shape[axis:])
