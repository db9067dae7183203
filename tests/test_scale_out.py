"""Sharding over devices and processes, and solves that go on in another process."""

import contextlib
import os
import pathlib
import socket
import subprocess
import sys

import equinox as eqx
import jax
import numpy as np
import pytest
from jax.sharding import AxisType, NamedSharding, PartitionSpec
from numpy.testing import assert_allclose

import jaxmot as jm
from tests.oracle import Tensor, masses
from tests.workers import clouds, resumable

ROOT = pathlib.Path(__file__).parents[1]
RNG = np.random.default_rng(0)
X, Y, A, B = RNG.random((96, 2)), RNG.random((56, 2)), masses(RNG, 96), masses(RNG, 56)


def sharded(array, kind=AxisType.Auto):
    mesh = jax.make_mesh((4,), ("devices",), axis_types=(kind,))
    return jax.device_put(array, NamedSharding(mesh, PartitionSpec("devices")))


def dense_gradient(x, y, a, b, epsilon):
    """Of the objective in `x`, from the full coupling."""
    problem = jm.Problem({(0, 1): jm.PointCloud(x, y)}, {0: jm.Fixed(a), 1: jm.Fixed(b)}, epsilon)
    return 2 * (a[:, None] * x - Tensor(problem).scale() @ y)


def test_a_batch_shards_over_devices_with_its_gradients():
    def objective(x, epsilon):
        cost = jm.PointCloud(x, Y[:3])
        return jm.transport(np.ones(4) / 4, np.ones(3) / 3, cost, epsilon=epsilon).objective

    points, epsilons = X[:32].reshape(8, 4, 2), np.linspace(0.1, 1, 8)
    gradients = jax.jit(jax.vmap(jax.grad(objective)))(sharded(points), sharded(epsilons))
    assert [shard.data.shape for shard in gradients.addressable_shards] == [(2, 4, 2)] * 4
    for x, epsilon, found in zip(points, epsilons, np.asarray(gradients), strict=True):
        expected = dense_gradient(x, Y[:3], np.ones(4) / 4, np.ones(3) / 3, epsilon)
        assert_allclose(found, expected, atol=1e-5)


@pytest.mark.long
@pytest.mark.parametrize("rows", ["points", "matrix"])
def test_one_problem_shards_over_its_rows_and_no_device_holds_the_matrix(rows):
    def value(given):
        cost = jm.PointCloud(given, Y) if rows == "points" else given
        return jm.transport(A, B, cost, epsilon=0.1, tol=1e-10).transport_cost

    def expected(given):
        cost = jm.PointCloud(given, Y) if rows == "points" else given
        tensor = Tensor(jm.Problem({(0, 1): cost}, {0: jm.Fixed(A), 1: jm.Fixed(B)}, 0.1))
        return tensor.transport_cost(tensor.scale())

    given = X if rows == "points" else ((X[:, None] - Y[None]) ** 2).sum(2)
    compiled = jax.jit(jax.value_and_grad(value)).lower(sharded(given)).compile()
    text = compiled.as_text()
    assert "[24,56]" in text and not any(x in text for x in ("96,56]", "56,96]", "[5376]"))
    found, gradient = compiled(sharded(given))
    step = 1e-5 * np.random.default_rng(1).normal(size=given.shape)
    assert_allclose(found, expected(given), atol=1e-9)
    change = (expected(given + step) - expected(given - step)) / 2
    assert_allclose(np.vdot(gradient, step), change, rtol=1e-4)


def small(x, **options):
    return jm.transport(1 / 4, 1 / 3, jm.PointCloud(x, Y[:3]), epsilon=0.3, **options)


POINTS = X[:16].reshape(4, 4, 2)
GRADIENTS = [dense_gradient(x, Y[:3], np.ones(4) / 4, np.ones(3) / 3, 0.3) for x in POINTS]
EXPLICIT = jax.make_mesh((4,), ("devices",))


def test_shard_map_with_its_defaults():
    def gradient(x):
        return jax.grad(lambda x: (s := small(x)).objective + s.marginal())(x[0])[None]

    rows = PartitionSpec("devices")
    mapped = jax.shard_map(gradient, mesh=EXPLICIT, in_specs=rows, out_specs=rows)
    assert_allclose(jax.jit(mapped)(sharded(POINTS, AxisType.Explicit)), GRADIENTS, atol=1e-5)


@pytest.mark.long
@pytest.mark.parametrize("context", [contextlib.nullcontext, lambda: jax.set_mesh(EXPLICIT)])
def test_explicit_axes_on_a_batch_a_replicated_input_or_rows(context):
    gradient = jax.grad(lambda x: small(x).objective)
    whole = jax.device_put(POINTS[0], NamedSharding(EXPLICIT, PartitionSpec()))
    batch, rows = (sharded(x, AxisType.Explicit) for x in (POINTS, POINTS[0]))
    with context():
        assert_allclose(jax.jit(jax.vmap(gradient))(batch), GRADIENTS, atol=1e-5)
        for x in (whole, rows):
            assert_allclose(small(x).marginal(0), 1 / 4, atol=1e-6)
        assert_allclose(jax.jit(gradient)(rows), GRADIENTS[0], atol=1e-5)


def test_throw_gathers_no_cost_and_allows_a_traced_tol_of_zero():
    def value(cost, tol):
        return jm.transport(A, B, cost, epsilon=0.1, tol=tol, max_steps=2, throw=True).objective

    cost = sharded(((X[:, None] - Y[None]) ** 2).sum(2))
    compiled = jax.jit(value).lower(cost, 0.0).compile()
    assert "96,56]" not in compiled.as_text() and np.isfinite(compiled(cost, 0.0))


def test_results_stay_on_the_device_of_the_inputs():
    device = jax.devices()[2]
    solution = small(jax.device_put(POINTS[0], device))
    results = solution.marginal(0, 1), solution.objective, solution.potentials[1], solution.error
    assert {x.device for x in results} == {device}


def test_nothing_needs_an_implicit_transfer():
    x = jax.device_put(POINTS[0])
    with jax.transfer_guard("disallow"):
        found = jax.jit(lambda x: small(x).marginal(0))(x), small(x).marginal(0)
    assert_allclose(found, 1 / 4, atol=1e-6)


def launch(*arguments):
    # Both ends are on this machine, so no proxy may come between them.
    environment = {k: v for k, v in os.environ.items() if not k.lower().endswith("_proxy")}
    command = [sys.executable, "-m", *map(str, arguments)]
    return subprocess.Popen(command, cwd=ROOT, env=environment | {"JAX_ENABLE_X64": "1"})


def finish(processes):
    try:
        assert [process.wait(500) for process in processes] == [0] * len(processes)
    finally:
        for process in processes:
            process.kill()
            process.wait()


@pytest.mark.long
def test_two_processes_solve_one_problem(tmp_path):
    with socket.socket() as free:
        free.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{free.getsockname()[1]}"
    finish([launch("tests.workers", "distributed", address, rank, tmp_path) for rank in (0, 1)])
    x, y, a, b = clouds()
    found = np.concatenate([np.load(tmp_path / f"{rank}.npy") for rank in (0, 1)])
    assert_allclose(found, dense_gradient(x, y, a, b, 0.1), atol=1e-6)


@pytest.mark.long
def test_a_saved_solution_goes_on_in_a_new_process(tmp_path):
    eqx.tree_serialise_leaves(tmp_path / "early.eqx", jm.solve(resumable(), tol=0, max_steps=3))
    finish([launch("tests.workers", "resume", tmp_path)])
    whole = jm.solve(resumable(), tol=1e-10)
    late = eqx.tree_deserialise_leaves(tmp_path / "late.eqx", whole)
    assert late.converged
    assert_allclose(late.marginal(0, 1), whole.marginal(0, 1), atol=1e-9)
