"""The word "uniform" in place of masses, until the number of states is known."""

from typing import Any, TypeVar

import equinox as eqx
import jax
from jaxtyping import Array, Float

from .arrays import as_array

T = TypeVar("T")


class _Uniform(eqx.Module):
    # It has one leaf, like an array, since labels find a penalty's leaves by their position.
    total: Float[Array, ""]


def is_uniform(masses: Any, name: str) -> bool:
    """Any other word is refused."""
    if isinstance(masses, str) and masses != "uniform":
        raise ValueError(f'{name} is the unknown word {masses!r}. Pass "uniform", or numbers.')
    return isinstance(masses, str)


def as_masses(masses: Any, name: str) -> Any:
    """An array, or a placeholder for `with_states`."""
    if isinstance(masses, _Uniform):
        return masses
    return _Uniform(as_array(1.0)) if is_uniform(masses, name) else as_array(masses, name)


def with_states(tree: T, states: int) -> T:
    """The tree, with the number `1 / states` for each placeholder."""

    def is_open(x: Any) -> bool:
        return isinstance(x, _Uniform)

    if not any(map(is_open, jax.tree.leaves(tree, is_open))):
        return tree
    return jax.tree.map(lambda x: as_array(1 / states) if is_open(x) else x, tree, is_leaf=is_open)
