from decimal import Decimal, localcontext

import jax
import numpy as np
import pytest

from jaxmot._variable_mass.occupancy import entropy, occupancy

SIZES = np.concatenate([np.logspace(-12, 12, 49), [0.5, 0.999, 1.001, 2, 20, 90, 750]])


def exact(t):
    """Phi, its first two derivatives and the entropy, with 120 digits."""
    if t == 0:
        return [0.5, -1 / 12, 0, 0]
    with localcontext(prec=120):
        size = Decimal(abs(float(t)))
        decay = (-size).exp() if size < 1e4 else Decimal(0)
        mean = 1 / size - decay / (1 - decay)
        slope = decay / (1 - decay) ** 2 - 1 / size**2
        bend = 2 / size**3 - decay * (1 + decay) / (1 - decay) ** 3
        heat = ((1 - decay) / size).ln() + size * mean
        return [float(x) for x in ((mean, slope, bend) if t > 0 else (1 - mean, slope, -bend))] + [
            float(heat)
        ]


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_phi_its_derivatives_and_the_entropy_are_accurate_from_0_to_1e12(dtype):
    t = np.concatenate([[0], SIZES, -SIZES]).astype(dtype)
    functions = occupancy, jax.grad(occupancy), jax.grad(jax.grad(occupancy)), entropy
    values = jax.jit(jax.vmap(lambda t: [fn(t) for fn in functions]))(t)
    expected = np.transpose([exact(x) for x in t])
    for value, truth, roundings in zip(values, expected, (8, 50, 1000, 100), strict=True):
        assert value.dtype == dtype
        np.testing.assert_allclose(value, truth, rtol=roundings * np.finfo(dtype).eps)
