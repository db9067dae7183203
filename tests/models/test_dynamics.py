import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxmot as jm
from tests.oracle import matrix

PHASE = jm.Grid([[0.0, 1.0], [-1.0, 0.5]])
POINTS = np.array([[0.0, -1.0], [0.0, 0.5], [1.0, -1.0], [1.0, 0.5]])
FORCE = np.array([[0.0], [1.0]])


def test_the_single_integrator_stays_a_grid():
    cost = jm.step_cost(PHASE, 0.25, control=2.0)
    assert isinstance(cost, jm.Grid)
    np.testing.assert_allclose(matrix(cost, 1), matrix(PHASE, 1) / 2)
    np.testing.assert_allclose(matrix(jm.step_cost(POINTS, 0.5), 1), matrix(PHASE, 1))


def test_a_wind_carries_for_free():
    miss = POINTS[None] - POINTS[:, None] - [1.0, 0.0]
    cost = jm.step_cost(PHASE, 0.5, drift=[2.0, 0.0])
    np.testing.assert_allclose(matrix(cost, 1), (miss**2).sum(2), atol=1e-12)


@given(st.floats(1e-3, 10))
def test_the_double_integrator_has_its_known_energy(dt):
    (p, v), (q, w) = POINTS.T[:, :, None], POINTS.T[:, None]
    expected = 6 * (q - p - dt * (v + w) / 2) ** 2 / dt**3 + (w - v) ** 2 / (2 * dt)
    cost = jm.step_cost(PHASE, dt, drift=[[0.0, 1.0], [0.0, 0.0]], control=FORCE)
    np.testing.assert_allclose(matrix(cost, 1), expected, rtol=1e-9, atol=1e-12)


@pytest.mark.long
def test_a_nonlinear_system_agrees_with_the_linear_one_that_it_disguises():
    """With `z = sinh(x)`, the system `x' = (v - rate sinh x) / cosh x` is `z' = v - rate z`."""
    x = np.array([-1.0, 0.0, 0.7])

    def known(rate):
        miss = np.sinh(x)[None] - jnp.exp(-rate / 2) * np.sinh(x)[:, None]
        return rate * miss**2 / (1 - jnp.exp(-rate))

    def found(rate):
        def control(x):
            return 1 / jnp.cosh(x)[:, None]

        cost = jm.step_cost(x, 0.5, drift=lambda x: -rate * jnp.tanh(x), control=control)
        return cost.matrix(1.0)

    ours, theirs = (jax.jvp(fn, (1.3,), (1.0,)) for fn in (found, known))
    np.testing.assert_allclose(ours, theirs, rtol=1e-4, atol=1e-9)


def test_a_loop_gains_height_and_what_no_control_moves_is_forbidden():
    def control(x):
        return jnp.array([[1, 0], [0, 1], [-x[1] / 2, x[0] / 2], [0, 0]])

    points = [[0, 0, 0, 0], [0, 0, 1, 0], [0, 0, 0, 1]]
    with pytest.warns(RuntimeWarning, match="4 of 9 pairs"):
        cost = jm.step_cost(points, 1.0, control=control)
    # The third coordinate gains the enclosed area, and the circle is the shortest such loop.
    np.testing.assert_allclose(matrix(cost, 1)[0], [0, 2 * np.pi, np.inf], rtol=1e-3)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"dt": 0}, "dt is zero"),
        ({"control": 0}, "nothing can move"),
        ({"drift": np.zeros(3)}, "drift gives shape"),
        ({"control": [0, 1]}, "control gives shape"),
        ({"drift": [np.nan, 0]}, "drift contains NaN"),
        ({"drift": np.eye(2), "control": FORCE}, "not controllable"),
    ],
)
def test_bad_input_is_named(change, message):
    with pytest.raises(ValueError, match=message):
        jm.step_cost(**{"states": PHASE, "dt": 1.0} | change)
