"""Fit a shift between clouds with outliers, for a grid of hyperparameters in one vmap."""

import argparse

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import optax

import jaxmot as jm

SHIFT = np.array([0.6, 0.3])


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--small", action="store_true", help="few points and steps")
    parser.add_argument("--output", default="sweep.png")
    args = parser.parse_args(argv)
    count, steps, sides = (5, 3, 2) if args.small else (40, 60, 5)
    rng = np.random.default_rng(0)
    source = rng.normal(0, 0.25, (count, 2))
    target = source + SHIFT
    target[: count // 5] = rng.normal((2.2, -1.0), 0.15, (count // 5, 2))
    mass, optimiser = np.full(count, 1 / count), optax.adam(optax.cosine_decay_schedule(0.1, steps))

    def fit(epsilon, weight):
        def loss(shift):
            cost, soft = jm.PointCloud(source + shift[None], target), jm.KL(mass, weight)
            return jm.transport(soft, soft, cost, epsilon=epsilon).objective

        def step(carry, _):
            updates, state = optimiser.update(jax.grad(loss)(carry[0]), carry[1])
            return (optax.apply_updates(carry[0], updates), state), None

        start = jnp.zeros(2)
        return jax.lax.scan(step, (start, optimiser.init(start)), length=steps)[0][0]

    epsilons, weights = np.geomspace(0.02, 2, sides), np.geomspace(0.1, 30, sides)
    grid = [x.ravel() for x in np.meshgrid(epsilons, weights, indexing="ij")]
    shifts = np.asarray(jax.jit(jax.vmap(fit))(*grid))
    errors = np.linalg.norm(shifts - SHIFT, axis=1)
    best, worst = errors.argmin(), errors.argmax()
    print(
        f"best: epsilon {grid[0][best]:.2g}, weight {grid[1][best]:.2g}, off by {errors[best]:.3f}"
    )

    figure, (left, right) = plt.subplots(1, 2, figsize=(10, 4), layout="constrained")
    image = left.imshow(errors.reshape(sides, sides), origin="lower", cmap="magma_r")
    left.set_xticks(range(sides), [f"{x:.2g}" for x in weights])
    left.set_yticks(range(sides), [f"{x:.2g}" for x in epsilons])
    left.set(xlabel="weight of KL", ylabel="epsilon", title="error of the fitted shift")
    figure.colorbar(image)
    right.plot(*target.T, "o", color="0.7", label="target")
    for index, marker, label in ((best, "C0.", "best fit"), (worst, "C3x", "worst fit")):
        right.plot(*(source + shifts[index]).T, marker, label=label)
    right.legend()
    figure.savefig(args.output, dpi=90)
    plt.close(figure)


if __name__ == "__main__":
    main()
