import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxmot as jm
from tests.oracle import Tensor

OBSERVED = np.array([True, False, True, True])


def model(seed):
    rng = np.random.default_rng(seed)
    transition = rng.dirichlet(np.ones(3), 3)
    transition[0] = [0.3, 0.7, 0]
    return rng.dirichlet(np.ones(3)), transition, rng.dirichlet(np.ones(2), 3)


def forward_backward(initial, transition, emission, symbols):
    evidence = np.where(OBSERVED[:, None], emission.T[symbols], 1)
    forward, backward = [initial * evidence[0]], [np.ones(3)]
    for t in range(1, 4):
        forward.append(forward[-1] @ transition * evidence[t])
        backward.insert(0, transition @ (evidence[-t] * backward[0]))
    forward, backward, likelihood = np.array(forward), np.array(backward), forward[-1].sum()
    flows = forward[:-1, :, None] * transition * (evidence * backward)[1:, None]
    return forward * backward / likelihood, flows / likelihood, np.log(likelihood)


@pytest.mark.long
@given(st.integers(0, 1000), st.lists(st.integers(0, 1), min_size=4, max_size=4))
def test_one_individual_is_forward_backward(seed, symbols):
    counts = np.where(OBSERVED[:, None], np.eye(2)[symbols], np.nan)
    result = jm.aggregate_filter(*model(seed), counts, observed=OBSERVED, tol=1e-10)
    density, flows, log_likelihood = forward_backward(*model(seed), symbols)
    np.testing.assert_allclose(result.density, density, atol=1e-9)
    np.testing.assert_allclose(result.flow(), flows, atol=1e-9)
    np.testing.assert_allclose(-1 - result.objective, log_likelihood, atol=1e-9)


def test_a_crowd_agrees_with_the_full_tensor():
    initial, transition, emission = model(0)
    counts = np.array([[70.0, 30], [0, 0], [45, 55], [60, 40]])
    with np.errstate(divide="ignore"):
        costs = {(t, t + 1): -np.log(transition) for t in range(3)} | {0: -np.log(initial)}
    costs |= {(t, f"y{t}"): -np.log(emission) for t in (0, 2, 3)}
    tensor = Tensor(jm.Problem(costs, {f"y{t}": jm.Fixed(counts[t]) for t in (0, 2, 3)}, 1.0))
    result = jm.aggregate_filter(
        initial, transition, emission, counts, observed=OBSERVED, tol=1e-10
    )
    np.testing.assert_allclose(result.flow(1), tensor.marginal(tensor.scale(), (1, 2)), atol=1e-6)


def test_counted_states_give_a_bridge_and_improper_traced_rows_a_status():
    _, transition, _ = model(1)

    def bridge(transition):
        return jm.aggregate_filter(None, transition, None, [[5, 0, 0], None, [0, 0, 5]])

    batch = jax.vmap(bridge)(np.stack([transition, 2 * transition]))
    assert batch.status.tolist() == [jm.Status.CONVERGED, jm.Status.INVALID_INPUT]
    np.testing.assert_allclose(batch.density[0, 1], [0, 5, 0], atol=1e-6)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"transition": model(0)[1].T}, "Each row of transition"),
        ({"initial": [5, 3, 2]}, "initial must hold probabilities"),
        ({"emission": [0.5, 0.5]}, "emission has shape"),
        ({"counts": [[1, 2], [2, 2]]}, "Fixed totals differ"),
        ({"observed": [True]}, "one boolean for each of the 2 times"),
    ],
)
def test_bad_input_is_named(change, message):
    good = dict(zip(("initial", "transition", "emission"), model(0), strict=True))
    with pytest.raises(ValueError, match=message):
        jm.aggregate_filter(**good | {"counts": [[1, 2], [2, 1]]} | change)
