"""What the library keeps of compiled code has a bound."""

import gc

import numpy as np
from jax.extend.backend import get_backend

from jaxmot._core import compiled as module
from tests.problems import compilations


def test_the_shapes_that_were_met_longest_ago_make_room():
    double = module.compiled(lambda x: 2 * x, kept=3)
    with compilations() as compiled:
        for size in (1, 2, 3, 1, 4, 1, 3):
            double(np.ones(size))
        assert len(compiled) == 4
        double(np.ones(2))
        assert len(compiled) == 5


def test_programs_for_equal_shapes_count_too_and_are_freed():
    def alive():
        gc.collect()
        return len(get_backend().live_executables())

    times, before = module.compiled(lambda x, factor: factor * x, 1, kept=3), alive()
    for factor in range(10):
        assert times(np.ones(1), factor).tolist() == [factor]
    assert 0 < alive() - before <= 3
