"""The linear operator of a long graph, which Newton's method and all derivatives apply."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxmot as jm
from jaxmot._costs.per_state import per_state
from jaxmot._messages.products import Choice, Tier
from jaxmot._problem.packing import pack
from jaxmot._system.dual import Dual
from jaxmot._system.instance import build


def long_chain():
    """Every kind of kernel, with a batch of two species on the way, and empty states."""
    rng, n = np.random.default_rng(0), 48
    grid = jm.Grid([np.linspace(0, 1, 6), np.linspace(0, 1, 8)])
    rows, cols = np.nonzero(rng.random((n, n)) < 0.3)
    steps = [
        *rng.random((8, n, n)),
        jm.Sparse(rows, cols, rng.random(len(rows)), (n, n)),
        jm.LowRank(*rng.random((2, n, 3))),
        *[grid] * 4,
    ]
    costs = {(t, t + 1): step for t, step in enumerate(steps)}
    costs["species", 14, 15] = per_state([grid, grid._scaled(2.0)], (6, 8), 0.1)
    penalties = {t: jm.KL(0.02) for t in range(1, 9)}
    penalties[0] = jm.Fixed(rng.random(n) * (rng.random(n) < 0.7))
    penalties["species", 12] = penalties["species", 15] = jm.KL(0.01)
    return jm.Problem(costs, penalties, 0.1)


@pytest.mark.parametrize(("dtype", "tol"), [(np.float64, 1e-8), (np.float32, 1e-4)])
@pytest.mark.long
def test_it_is_the_derivative_of_the_exact_cavities(dtype, tol):
    wide, packed = (
        pack(long_chain(), 2**32, dtype=np.dtype(x), rounds_up=False) for x in (np.float64, dtype)
    )
    size = 1 + sum(count * size for count, size in wide.graph.extents)
    z, direction = np.pad(np.random.default_rng(1).normal(size=(2, size - 1)), [(0, 0), (0, 1)])

    @jax.jit
    def exact(packed, z):
        system = Dual(build(packed))
        return system.cavities(z + system.start(), reversible=False)

    @jax.jit
    def ours(packed, z, direction):
        system = Dual(build(packed))
        assert system.field.programs.cavities.is_rolled
        z += system.start()
        prepared = system.prepared(system.epsilon, z, jnp.array(False), Choice((Tier.KERNEL,)))
        return prepared.settled(lambda fast: fast.linearised(z)[1](direction))

    ahead, behind = (exact(wide, z + step * direction) for step in (1e-5, -1e-5))
    found = ours(packed, z.astype(dtype), direction.astype(dtype))
    assert_allclose(found, (ahead - behind) / 2e-5, atol=tol)
