import jax
import numpy as np
import pytest

from jaxmot._variable_mass.bipartite import accurate_solver, factorise, solve_iteratively


@pytest.mark.parametrize("shape", [(7, 4), (4, 7)])
def test_each_solver_recovers_the_sums_of_potentials_on_a_graph_with_loose_nodes(shape):
    rng = np.random.default_rng(0)
    weights = np.exp(2 * rng.normal(size=shape))
    weights[1] = weights[:, 2] = 0
    truth = rng.normal(size=(shape[0], 1)) + rng.normal(size=shape[1])
    rhs = np.concatenate([(weights * truth).sum(1), (weights * truth).sum(0)])

    @jax.jit
    def solutions(weights, rhs):
        iterated = solve_iteratively(weights, rhs, rtol=1e-12, max_steps=50).value
        return factorise(weights, 1e-15)(rhs), accurate_solver(weights)(rhs), iterated

    for values in solutions(weights, rhs):
        found = np.add.outer(*np.split(np.asarray(values), [shape[0]]))
        np.testing.assert_allclose(found[weights > 0], truth[weights > 0], atol=1e-8)
