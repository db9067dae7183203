"""What an option on two price moves can be worth, if the market only tells each date's law.

Every martingale with those three laws is a possible model. The cheapest and the dearest of them
bound the price, whatever the true dynamics are. The bounds are proven, and rounded outwards.
"""

import argparse
import math

import jax
import matplotlib.pyplot as plt
import numpy as np

import jaxmot as jm


def extreme(prices, laws, sign):
    """The model in which the option, which pays the size of each move, is worth least or most."""
    moves = prices[None] - prices[:, None]
    costs = {(t, t + 1): sign * np.abs(moves) for t in range(2)}
    penalties = {t: jm.Fixed(law) for t, law in enumerate(laws)}
    penalties |= {(t, t + 1): jm.Moments(moves[None], 0.0, given=t) for t in range(2)}
    return jm.solve(jm.Problem(costs, penalties, epsilon=0), throw=True)


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--small", action="store_true", help="few prices")
    parser.add_argument("--output", default="price_bounds.png")
    args = parser.parse_args(argv)
    prices = np.linspace(55, 145, 9 if args.small else 121)
    laws = [np.exp(-(((prices - 100) / spread) ** 2) / 2) for spread in (7, 10, 13)]
    laws = [law / law.sum() for law in laws]

    figure, axes = plt.subplots(1, 2, figsize=(10, 4.2), sharey=True, layout="constrained")
    stories = "most prices stay, a few jump far", "every price moves, by about as much"
    for panel, sign, name, story in zip(axes, (1, -1), ("least", "most"), stories, strict=True):
        solution = extreme(prices, laws, sign)
        bound = sign * math.floor(1000 * solution.lower_bound) / 1000
        title = f"Worth at {name} {bound:.3f}: {story}"
        drawn = solution.sample(jax.random.key(0), 120)
        panel.plot(prices[np.stack([drawn[t] for t in range(3)])], color="C0", lw=0.8, alpha=0.45)
        for t, law in enumerate(laws):
            panel.fill_betweenx(
                prices, t, t + 0.22 * law / laws[0].max(), color="C1", alpha=0.6, zorder=3
            )
        panel.set_xticks(range(3), ["date 1", "date 2", "date 3"])
        panel.set_title(title.replace(": ", "\n"), fontsize=11)
        print(title)
    axes[0].set(ylabel="price (orange: the laws that the market gives)", ylim=(60, 140))
    figure.savefig(args.output, dpi=90)
    plt.close(figure)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    main()
