"""Learn a ground cost from counted flows between towns, as an Equinox module."""

import argparse

import equinox as eqx
import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import optax

import jaxmot as jm

NAMES = ("east-west", "north-south", "river toll")
TRUTH = np.array([6.0, 2.5, 1.2])


class Travel(eqx.Module):
    """A distance with a price for each direction, and a toll for crossing a river."""

    log_prices: jax.Array

    def __call__(self, origin, destination):
        prices = jnp.exp(self.log_prices)
        distance = jnp.sqrt(jnp.sum((prices[:2] * (origin - destination)) ** 2) + 1e-6)
        return distance + jnp.where((origin[0] < 0.5) != (destination[0] < 0.5), prices[2], 0)


def flows(model, towns, leaving, arriving):
    cost = jm.PointCloud(towns, towns, metric=model)
    return jm.transport(leaving, arriving, cost, epsilon=1.0).marginal(0, 1)


def fit(count, steps):
    """The towns, the counted and the fitted flows, and the prices after each step."""
    rng = np.random.default_rng(0)
    towns, (leaving, arriving) = rng.random((count, 2)), rng.dirichlet(np.full(count, 3), 2)
    observed = rng.poisson(1e6 * flows(Travel(jnp.log(TRUTH)), towns, leaving, arriving))
    shares = observed / observed.sum()
    optimiser = optax.adam(optax.cosine_decay_schedule(0.15, steps))

    def loss(model):
        predicted = flows(model, towns, shares.sum(1), shares.sum(0))
        return -jnp.sum(shares * jnp.log(predicted)), predicted

    @eqx.filter_jit
    def step(model, state):
        gradient, predicted = eqx.filter_grad(loss, has_aux=True)(model)
        updates, state = optimiser.update(gradient, state)
        return eqx.apply_updates(model, updates), state, predicted

    model = Travel(jnp.zeros(3))
    state, history = optimiser.init(model), []
    for _ in range(steps):
        model, state, predicted = step(model, state)
        history.append(np.exp(model.log_prices))
    return towns, observed, predicted * observed.sum(), np.array(history)


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--small", action="store_true", help="few towns")
    parser.add_argument("--output", default="learn_cost.png")
    args = parser.parse_args(argv)
    towns, observed, predicted, history = fit(20 if args.small else 40, 200)
    print("true prices", TRUTH, "found", history[-1].round(3))

    figure, (left, middle, right) = plt.subplots(1, 3, figsize=(11, 3.7), layout="constrained")
    for i, j in zip(*np.nonzero(observed >= np.quantile(observed, 0.85)), strict=True):
        left.plot(
            *towns[[i, j]].T, color="C0", alpha=0.4, linewidth=4 * observed[i, j] / observed.max()
        )
    left.plot(*towns.T, "ko", markersize=3)
    left.axvline(0.5, color="C9", linewidth=5, alpha=0.4)
    left.set(title="the largest flows, and the river", xticks=[], yticks=[])
    middle.plot(history, label=NAMES)
    middle.hlines(TRUTH, 0, len(history), "k", ":", label="truth")
    middle.set(title="prices", xlabel="step")
    middle.legend()
    right.loglog(observed[observed > 0], predicted[observed > 0], ".", markersize=2)
    right.set(title="flows", xlabel="counted", ylabel="fitted")
    figure.savefig(args.output, dpi=90)
    plt.close(figure)


if __name__ == "__main__":
    main()
