"""Compares derivatives with finite differences."""

import jax
import jax.numpy as jnp
import numpy as np
from numpy.testing import assert_allclose


def assert_two_derivatives(fn, *parameters):
    """Along a random curve through all parameters: one reverse pass, and forward mode over it."""
    rng = np.random.default_rng(1)
    rates = jax.tree.map(lambda x: rng.normal(0, 0.3, np.shape(x)), parameters)

    def along(t):
        return fn(*jax.tree.map(lambda x, rate: x * jnp.exp(t * rate), parameters, rates))

    run = jax.jit(lambda t: jax.jvp(jax.value_and_grad(along), (t,), (1.0,)))
    (_, first), (forward, second) = run(0.0)
    ahead, behind = (np.array(run(t)[0]) for t in (1e-4, -1e-4))
    expected = (ahead - behind) / 2e-4
    assert abs(first) > 1e-5 and abs(second) > 1e-5
    assert_allclose([first, forward, second], expected[[0, 0, 1]], rtol=2e-5, atol=1e-7)


def summary(*arrays):
    return sum(
        jnp.sin(3 * x + jnp.arange(x.size, dtype=x.dtype).reshape(x.shape)).sum() for x in arrays
    )
