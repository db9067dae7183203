"""Find the weights for which a barycenter of three images matches a fourth, with optax."""

import argparse

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import optax

import jaxmot as jm

TRUTH = np.array([0.55, 0.1, 0.35])


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--small", action="store_true", help="few pixels and steps")
    parser.add_argument("--output", default="barycentric_coordinates.png")
    args = parser.parse_args(argv)
    side, steps = (5, 3) if args.small else (32, 80)
    axis = np.linspace(0, 1, side)
    y, x = np.meshgrid(axis - 0.5, axis - 0.5, indexing="ij")
    masks = [abs(np.hypot(x, y) - 0.33) < 0.09, abs(x - y) < 0.13, np.hypot(x - 0.2, y + 0.2) < 0.2]
    images = np.stack([mask / mask.sum() for mask in masks])

    def blend(weights):
        grid = jm.Grid([axis, axis])
        return jm.barycenter(images, grid, weights, epsilon=5e-3, formulation="pairwise").barycenter

    clean = blend(TRUTH)
    target = clean + np.random.default_rng(0).normal(0, 0.05, clean.shape) * clean.max()
    optimiser = optax.adam(optax.cosine_decay_schedule(0.15, steps))

    def loss(logits):
        image = blend(jax.nn.softmax(logits))
        return jnp.sum((image - target) ** 2) / jnp.sum(target**2), image

    @jax.jit
    def step(logits, state):
        gradient, image = jax.grad(loss, has_aux=True)(logits)
        updates, state = optimiser.update(gradient, state)
        return optax.apply_updates(logits, updates), state, image

    logits = jnp.zeros(3)
    state, history = optimiser.init(logits), []
    for _ in range(steps):
        logits, state, fitted = step(logits, state)
        history.append(jax.nn.softmax(logits))
    print("true weights", TRUTH, "found", np.round(history[-1], 3))

    figure, axes = plt.subplots(2, 3, figsize=(9, 6), layout="constrained")
    titles = ["image 1", "image 2", "image 3", "noisy target", "fitted barycenter"]
    for panel, image, title in zip(axes.flat, [*images, target, fitted], titles, strict=False):
        panel.imshow(image, cmap="Blues", vmin=0)
        panel.set(title=title, xticks=[], yticks=[])
    axes[1, 2].plot(np.array(history), label=titles[:3])
    axes[1, 2].hlines(TRUTH, 0, steps, "k", ":", label="truth")
    axes[1, 2].set(title="weights", xlabel="step")
    axes[1, 2].legend(fontsize=8, loc=(0.55, 0.17))
    figure.savefig(args.output, dpi=90)
    plt.close(figure)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    main()
