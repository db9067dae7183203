"""What the tests run in processes of their own."""

import pathlib
import sys

import equinox as eqx
import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

import jaxmot as jm


def clouds():
    rng = np.random.default_rng(0)
    return rng.random((8, 2)), rng.random((5, 2)), np.full(8, 1 / 8), np.full(5, 1 / 5)


def resumable():
    x, y, a, b = clouds()
    return jm.Problem({(0, 1): jm.PointCloud(x, y)}, {0: jm.Fixed(a), 1: jm.KL(b)}, 0.02)


def distributed(address, rank, folder):
    jax.distributed.initialize(address, 2, int(rank), coordinator_bind_address=address)
    x, y, a, b = clouds()
    rows = NamedSharding(Mesh(jax.devices(), ("rows",)), PartitionSpec("rows"))
    x = jax.make_array_from_process_local_data(rows, np.split(x, 2)[int(rank)])

    def objective(x):
        return jm.transport(a, b, jm.PointCloud(x, y), epsilon=0.1).objective

    (shard,) = jax.jit(jax.grad(objective), out_shardings=rows)(x).addressable_shards
    np.save(pathlib.Path(folder) / f"{rank}.npy", shard.data)
    jax.distributed.shutdown()


def resume(folder):
    folder, blank = pathlib.Path(folder), jax.eval_shape(jm.solve, resumable())
    early = eqx.tree_deserialise_leaves(folder / "early.eqx", blank)
    eqx.tree_serialise_leaves(folder / "late.eqx", jm.solve(early.problem, init=early, tol=1e-10))


if __name__ == "__main__":
    jax.config.update("jax_disable_most_optimizations", True)
    {"distributed": distributed, "resume": resume}[sys.argv[1]](*sys.argv[2:])
