"""Train Flax NNX encoders so that three views of the same items agree, with a multi-marginal loss.

The loss is the cost of the true matching of a batch, less the optimum over all three-way matchings.
"""

import argparse
import itertools

import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import optax
from flax import nnx

import jaxmot as jm

PAIRS = list(itertools.combinations(range(3), 2))
EPSILON = 0.1


class Encoders(nnx.Module):
    """One small network for each view, onto the unit circle."""

    def __init__(self, rngs):
        self.networks = nnx.List(
            nnx.Sequential(nnx.Linear(6, 32, rngs=rngs), nnx.gelu, nnx.Linear(32, 2, rngs=rngs))
            for _ in range(3)
        )

    def __call__(self, views):
        codes = jnp.stack(
            [network(view) for network, view in zip(self.networks, views, strict=True)]
        )
        # The loss ignores a shift of one view, so each is centred.
        codes -= codes.mean(1, keepdims=True)
        return codes / jnp.linalg.norm(codes, axis=2, keepdims=True)


def matching_gap(model, views):
    codes = model(views)
    count = codes.shape[1]
    costs = {(i, j): jm.PointCloud(codes[i], codes[j]) for i, j in PAIRS}
    problem = jm.Problem(costs, dict.fromkeys(range(3), jm.Fixed(1 / count)), EPSILON)
    paired = sum(jnp.sum((codes[i] - codes[j]) ** 2) for i, j in PAIRS) / count
    return paired - EPSILON * (np.log(count) + 1) - jm.solve(problem, tol=1e-3).objective


@nnx.jit
def train(model, optimiser, views):
    loss, gradient = nnx.value_and_grad(matching_gap)(model, views)
    optimiser.update(model, gradient)
    return loss


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--small", action="store_true", help="few steps")
    parser.add_argument("--output", default="flax_views.png")
    args = parser.parse_args(argv)
    batch, steps = (4, 3) if args.small else (16, 400)
    rng = np.random.default_rng(0)
    mixing = rng.normal(size=(3, 4, 6))

    def draw(count):
        """Each view mixes a hidden angle with distractions of its own."""
        angle = rng.uniform(0, 2 * np.pi, count)
        shared = np.broadcast_to(np.stack([np.cos(angle), np.sin(angle)], 1), (3, count, 2))
        hidden = np.concatenate([shared, rng.normal(0, 0.7, (3, count, 2))], 2)
        return angle, np.tanh(hidden @ mixing / 2).astype(np.float32)

    model = Encoders(nnx.Rngs(0))
    optimiser = nnx.Optimizer(model, optax.adam(1e-2), wrt=nnx.Param)
    angle, held_out = draw(200)
    before = model(held_out)
    losses = [train(model, optimiser, draw(batch)[1]) for _ in range(steps)]
    print(f"loss {losses[0]:.2f} at first, {np.mean(losses[-20:]):.2f} at last")

    titles = "before training: the views disagree", "after: colours line up across the rings"
    figure, axes = plt.subplots(1, 3, figsize=(11, 3.8), layout="constrained")
    for panel, codes, title in zip(axes, (before, model(held_out)), titles, strict=False):
        for view, code in enumerate(codes):
            panel.scatter(*(1 + 0.25 * view) * code.T, c=angle, cmap="hsv", s=12)
        panel.set(title=title, aspect="equal", xticks=[], yticks=[])
    axes[0].set_xlabel("each ring has the codes of one view")
    axes[1].set_xlabel("a dot is an item, coloured by its hidden angle")
    axes[2].plot(losses)
    axes[2].set(title="loss: true matching less the best one", xlabel="training step")
    figure.savefig(args.output, dpi=90)
    plt.close(figure)


if __name__ == "__main__":
    main()
