"""The mean and entropy of a mass in [0, 1] whose density is proportional to `exp(-t * mass)`.

The closed forms cancel near `t = 0`, so Taylor series take over there. Each branch sees only
arguments that suit it, which keeps derivatives of every order accurate and free of NaN.
"""

import math
from fractions import Fraction

import jax.numpy as jnp
from jaxtyping import Array


def _bernoulli_series(terms: int) -> list[float]:
    """`B(2k) / (2k)!` from k = 1, by inverting the series of `(exp(t) - 1) / t`."""
    series = [Fraction(1)]
    for n in range(1, 2 * terms + 1):
        series.append(-sum((series[k] / math.factorial(n - k + 1) for k in range(n)), Fraction()))
    return [float(c) for c in series[2::2]]


_MEAN = _bernoulli_series(12)
_ENTROPY = [c * (1 - 1 / (2 * k)) for k, c in enumerate(_MEAN, 1)]


def _polynomial(coefficients: list[float], x: Array) -> Array:
    total = jnp.zeros_like(x)
    for c in reversed(coefficients):
        total = total * x + c
    return total


def _split(t: Array) -> tuple[Array, Array, Array]:
    """Where the series serves, its argument, and `|t|` for the closed form."""
    near = jnp.abs(t) < 1
    return near, jnp.where(near, t, 0), jnp.where(near, 1, jnp.abs(t))


def occupancy(t: Array) -> Array:
    """Koehl et al.'s `phi(t) = 1 / t - 1 / (exp(t) - 1)`, which falls from 1 to 0."""
    near, small, large = _split(t)
    decay = jnp.exp(-large)
    tail = large**-1 - decay / (1 - decay)
    series = 0.5 - small * _polynomial(_MEAN, small * small)
    return jnp.where(near, series, jnp.where(t > 0, tail, 1 - tail))


def entropy(t: Array) -> Array:
    """`log((1 - exp(-t)) / t) + t * phi(t)`, which is even and at most 0."""
    near, small, large = _split(t)
    decay = jnp.exp(-large)
    closed = 1 + jnp.log((1 - decay) / large) - large * decay / (1 - decay)
    return jnp.where(near, -small * small * _polynomial(_ENTROPY, small * small), closed)
