"""Barycenters on grids."""

import warnings
from collections.abc import Iterator
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import ot
import skimage.data
from jax import lax

import jaxmot as jm
from examples.palette import BINS, EPSILON, PHOTOGRAPHS, average, histogram
from examples.shape_barycenters import shapes

from .harness import Row, Timing, measure, once, workload
from .peers import compiled


def smooth(kernel, x):
    """The separable product with the last three axes."""
    return jnp.einsum("...abc,ia,jb,kc->...ijk", x, kernel, kernel, kernel, optimize="greedy")


def scaling_loop(kernel, measures):
    """Plain sweeps over the leaves of a star, until each was within 1e-6 before its update."""

    def sweep(state):
        scalings, messages, _, count = state
        errors = []
        for j, measure_ in enumerate(measures):
            others = [message for k, message in enumerate(messages) if k != j]
            cavity = smooth(kernel, others[0] * others[1])
            errors.append(jnp.abs(scalings[j] * cavity - measure_).sum())
            scalings[j] = jnp.where(measure_ > 0, measure_ / cavity, 0)
            messages[j] = smooth(kernel, scalings[j])
        return scalings, messages, jnp.stack(errors).max(), count + 1

    scalings = [jnp.ones_like(x) for x in measures]
    state = (scalings, [smooth(kernel, x) for x in scalings], jnp.inf, 0)
    _, messages, _, count = lax.while_loop(lambda s: (s[2] > 1e-6) & (s[3] < 20_000), sweep, state)
    return messages[0] * messages[1] * messages[2], count


@workload(5)
def palettes() -> Iterator[Row]:
    measures = np.stack(
        [histogram(getattr(skimage.data, name)() / 255, BINS) for name in PHOTOGRAPHS]
    )
    axis = (np.arange(BINS) + 0.5) / BINS
    kernel = np.exp(-((axis[:, None] - axis[None]) ** 2) / (3 * EPSILON))

    @jax.jit
    def run(measures):
        result = average(measures, EPSILON)
        return result.barycenter, result.converged, result.steps

    ours = measure(partial(run, jnp.asarray(measures)))
    plain = measure(compiled(scaling_loop, kernel, list(measures)), compiles=False)
    found, converged, steps = ours.result
    gap = float(jnp.abs(found - plain.result[0]).sum())
    note = f"{steps} steps against {plain.result[1]}; results {gap:.0e} apart in L1"
    label = "Palette average on 50 x 50 x 50 bins"
    yield Row(
        label, ours, "plain loop", plain.seconds, 3, holds=bool(converged) and gap < 1e-4, note=note
    )

    single = measure(partial(run, jnp.asarray(measures, jnp.float32)))
    found, converged, steps = single.result
    gap = float(np.abs(np.asarray(found) - np.asarray(plain.result[0])).sum())
    note = f"{steps} steps; {gap:.0e} from float64 in L1"
    yield Row(f"{label}, float32", single, "float64", ours.seconds, 1, True, bool(converged), note)


@workload(6)
def images() -> Iterator[Row]:
    measures, axis = shapes(128), np.linspace(0, 1, 128)

    @jax.jit
    def run(measures, epsilon, tol=1e-6):
        options = {"epsilon": epsilon, "formulation": "pairwise", "tol": tol}
        result = jm.barycenter(measures, jm.Grid([axis, axis]), **options)
        return result.barycenter, result.converged, result.steps

    ours = measure(partial(run, jnp.asarray(measures), 2e-3, 1e-6))
    optimum = np.asarray(run(jnp.asarray(measures), 2e-3, 1e-11)[0])
    allowed = max(1e-6, np.abs(ours.result[0] - optimum).sum())

    def pot(steps):
        options = {"numItermax": steps, "stopThr": 0, "stabThr": 0, "warn": False}
        return ot.bregman.convolutional_barycenter2d(measures, 2e-3, **options)

    # POT's own stopping rule measures something else, so it gets the steps that it needs.
    steps = 100
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        errors = [np.abs(pot(n) - optimum).sum() for n in (steps, 2 * steps)]
    steps = int(steps * (1 + np.log(allowed / errors[0]) / np.log(errors[1] / errors[0])))
    peer = measure(partial(pot, steps), compiles=False)
    beside, gap = ("POT", peer.seconds), np.abs(peer.result - optimum).sum()
    note = f"{ours.result[2]} steps against {steps}; L1 errors {allowed:.0e} and {gap:.0e}"
    label = "Pairwise barycenter of four 128 x 128 images"
    yield Row(f"{label}, epsilon 0.002", ours, *beside, 10, holds=bool(ours.result[1]), note=note)
    seconds, (_, converged, steps) = once(partial(run, jnp.asarray(measures), 4e-4, 1e-6))
    sharp, note = Timing(seconds, 0, None), f"one run; {steps} steps"
    yield Row(f"{label}, epsilon 0.0004", sharp, holds=bool(converged), note=note)
