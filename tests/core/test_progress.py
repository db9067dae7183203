"""How long a function given as `progress` is kept."""

import gc
import weakref

import jax
import numpy as np
import pytest

from jaxmot._core.progress import as_reporter, notify


class Listener:
    def __init__(self):
        self.steps = []

    def __call__(self, step, error):
        self.steps.append(step)


def reporting(listener):
    def run(x):
        notify(as_reporter(listener), np.int32(7), np.float32(0))
        return x.sum()

    return run


@pytest.mark.parametrize("wrap", [lambda fn: fn, jax.grad, jax.vmap])
def test_it_is_dropped_after_a_call_outside_jit_and_kept_for_compiled_code(wrap):
    passing, lasting = Listener(), Listener()
    compiled = jax.jit(wrap(reporting(lasting)))
    compiled(np.ones(1))
    wrap(reporting(passing))(np.ones(1))
    jax.effects_barrier()
    assert passing.steps == [7]
    passing = weakref.ref(passing)
    for _ in range(100):
        as_reporter(Listener())
    compiled(np.ones(1))
    jax.effects_barrier()
    gc.collect(0)
    assert passing() is None and lasting.steps == [7, 7]
