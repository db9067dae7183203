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

    figure, (left, *fits) = plt.subplots(1, 3, figsize=(12, 3.9), layout="constrained")
    shades = plt.get_cmap("viridis")(np.linspace(0, 0.9, sides))
    for epsilon, row, shade in zip(epsilons, errors.reshape(sides, sides), shades, strict=True):
        left.semilogx(weights, row, "o-", color=shade, label=f"{epsilon:.2g}")
    left.set(xlabel="weight of KL: how firmly masses are kept", ylabel="error of the fitted shift")
    left.set_title(f"{sides**2} training runs in one vmap")
    left.legend(title="epsilon")
    titles = "a low weight ignores the outliers", "a high weight is pulled towards them"
    for axes, index, title in zip(fits, (best, worst), titles, strict=True):
        axes.plot(*target.T, "o", color="0.75", ms=9, label="target")
        axes.plot(*(source + shifts[index]).T, "C3.", label="source, after the fitted shift")
        axes.annotate("outliers", (2.2, -0.6), ha="center")
        axes.set(title=title, xticks=[], yticks=[])
    fits[0].legend(loc="lower left")
    figure.savefig(args.output, dpi=90)
    plt.close(figure)


if __name__ == "__main__":
    main()
