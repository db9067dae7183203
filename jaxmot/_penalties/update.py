"""One block's update, from its cavity: the log-marginal without its own scaling."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from .._core.paired import paired
from .._costs.base import Scalar, Shape
from .base import AbstractPenalty
from .closed_form import Fixed
from .sums import Sums


def scaling(proposal: Array, cavity: Array) -> Array:
    """The log-scaling that turns a cavity into a proposed log-marginal."""
    # An entry that the penalty itself empties keeps -inf, or two such could revive each other.
    dead = cavity == -jnp.inf
    return jnp.where(dead & (proposal > -jnp.inf), 0, proposal - jnp.where(dead, 0, cavity))


class Own(NamedTuple):
    """What an update needs of its block, besides the penalty."""

    logs: Any
    base: Array | None
    start: Array | None  # the present log-scaling, from which a joint block searches


def unbased(cavity: Array, z: Array, base: Array | None) -> tuple[Array, Array]:
    """The true cavity and log-scaling, which a joint block needs."""
    return (cavity, z) if base is None else (cavity - base, z + base)


def joint_scaling(penalty: Sums, own: Own, cavity: Array, epsilon: Scalar) -> Array:
    assert own.start is not None
    cavity, start = unbased(cavity, own.start, own.base)
    new = penalty.scaling(
        cavity.reshape(penalty.shape), epsilon, start.reshape(penalty.shape)
    ).ravel()
    return new if own.base is None else new - own.base


def proposal_of(
    penalty: AbstractPenalty, own: Own, cavity: Array, epsilon: Scalar, shape: Shape
) -> Array:
    def prox(log_mass: Array) -> Array:
        found = penalty._prox(log_mass.reshape(shape), epsilon, *own.logs)
        return jnp.broadcast_to(found, shape).astype(cavity.dtype).ravel()

    log_mass = jnp.where(cavity == -jnp.inf, 0, cavity)
    if isinstance(penalty, Sums):
        return log_mass + joint_scaling(penalty, own, cavity, epsilon)
    if own.base is None or type(penalty) is Fixed:
        return prox(log_mass)
    if penalty._takes_pairs:
        return prox(paired(log_mass, -own.base))
    # What rounding takes from the true cavity is so small that the update is linear in it.
    rounded = log_mass - own.base
    return jnp.add(
        *jax.jvp(prox, (rounded,), (lax.stop_gradient(log_mass - (rounded + own.base)),))
    )


def logs_of(penalty: AbstractPenalty) -> tuple[Any, ...]:
    return penalty._logs()


def keeps_digits(penalty: AbstractPenalty) -> bool:
    """Whether its update takes paired numbers, so that no digit of its weight is lost."""
    return penalty._takes_pairs
