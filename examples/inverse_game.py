"""Recover what each place costs from head counts of a crowd that also avoids crowding.

A game's objective is concave in the state cost, and its gradient is the time spent in each state.
So `<cost, observed time> - objective(cost)` is a convex loss, which is least where the game
reproduces the observation. A constant added to the cost changes nothing and cannot be recovered.
"""

import argparse

import jax
import numpy as np
from matplotlib.figure import Figure
from scipy.optimize import minimize

import jaxmot as jm


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--small", action="store_true", help="a coarse grid, for a quick check")
    parser.add_argument("--output", default="inverse_game.png", help="the picture to write")
    args = parser.parse_args(argv)
    side, times = (4, 2) if args.small else (24, 8)

    axis = np.linspace(0, 1, side)
    x, y = np.meshgrid(axis, axis, indexing="ij")
    hill = np.exp(-((x - 0.3) ** 2 + (y - 0.7) ** 2) / 0.03)
    valley = np.exp(-((y - 0.3 - 0.15 * np.sin(6 * x)) ** 2) / 0.02)
    true_cost = 0.08 * (hill - valley)
    true_cost -= true_cost.mean()

    @jax.jit
    @jax.value_and_grad
    def objective(state_cost):
        return jm.mean_field_game(
            np.full((side, side), 1 / side**2),
            jm.step_cost(jm.Grid([axis, axis]), 1 / times),
            times=times,
            epsilon=0.05,
            running=jm.Quadratic(0.0, 0.01 * side**2),
            state_cost=state_cost,
            tol=1e-5,
        ).objective

    # Heads are counted at every time, and the counts have Poisson noise.
    people = 50_000
    time_spent = np.asarray(objective(true_cost)[1], float)
    observed = np.random.default_rng(0).poisson(people * time_spent).astype(float)
    observed *= (times - 1) / observed.sum()

    losses = []

    def loss(flat):
        cost = flat.reshape(side, side)
        value, spent = map(np.asarray, objective(cost))
        losses.append(abs(spent - observed).sum() / observed.sum())
        return (cost * observed).sum() - value, (observed - spent).ravel()

    fit = minimize(loss, np.zeros(side**2), jac=True, method="L-BFGS-B", options={"maxiter": 12})
    found = fit.x.reshape(side, side) - fit.x.mean()
    error = np.linalg.norm(found - true_cost) / np.linalg.norm(true_cost)
    print(f"{len(losses)} games solved; the cost is off by {error:.1%} of its norm")

    figure = Figure(figsize=(12, 3.1), layout="constrained")
    *images, curve = figure.subplots(1, 4)
    scale = {"cmap": "RdBu_r", "vmin": -abs(true_cost).max(), "vmax": abs(true_cost).max()}
    shown = (
        ("true cost", true_cost, scale),
        ("observed time spent", observed, {"cmap": "Blues"}),
        ("recovered cost", found, scale),
    )
    for axes, (title, values, style) in zip(images, shown, strict=True):
        axes.imshow(values.T, origin="lower", **style)
        axes.set(title=title, xticks=[], yticks=[])
    curve.semilogy(losses)
    curve.set(title="misfit of the time spent", xlabel="games solved")
    figure.savefig(args.output, dpi=90)


if __name__ == "__main__":
    main()
