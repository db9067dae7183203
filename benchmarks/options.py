"""A chain of option quotes at two dates, and the dearest martingale that fits them."""

import numpy as np
import scipy.optimize
import scipy.sparse as sp

import jaxmot as jm


def quotes(seed: int, states: int = 200, strikes: int = 65) -> tuple[np.ndarray, ...]:
    """Prices, the payoffs of calls and puts, and each date's bids and asks."""
    rng, prices = np.random.default_rng(seed), np.linspace(40, 200, states)
    volatilities, shares = rng.uniform(0.1, 0.35, 3), rng.dirichlet([4, 4, 4])
    moneyness = prices - np.linspace(70, 140, strikes)[:, None]
    payoffs = np.maximum(np.concatenate([moneyness, -moneyness]), 0)
    values = []
    for years in (0.25, 0.5):
        variance = years * volatilities[:, None] ** 2
        laws = np.exp(-((np.log(prices / 100) + variance / 2) ** 2) / (2 * variance)) / prices
        values.append(payoffs @ (shares @ (laws / laws.sum(1, keepdims=True))))
    below, above = rng.uniform(0.3, 1, (2, 2, len(payoffs))) * (0.05 + 0.02 * np.array(values))
    return prices, payoffs, np.maximum(values - below, 0), values + above


def problem(prices: np.ndarray, payoffs: np.ndarray, bids: np.ndarray, asks: np.ndarray):
    """The option to be priced pays the size of the move between the dates."""
    moves = prices - prices[:, None]
    penalties = {t: jm.Moments(payoffs, lower=bids[t], upper=asks[t]) for t in range(2)}
    penalties |= {(): jm.Fixed(1.0), (0, 1): jm.Moments(moves[None], 0.0, given=0)}
    return jm.Problem({(0, 1): -np.abs(moves)}, penalties, 0)


def by_highs(prices: np.ndarray, payoffs: np.ndarray, bids: np.ndarray, asks: np.ndarray) -> float:
    """The two marginals are variables too, which keeps the programme sparse."""
    moves, same, ones = (
        prices - prices[:, None],
        sp.eye_array(len(prices)),
        np.ones((1, len(prices))),
    )
    rows, columns = sp.kron(same, ones), sp.kron(ones, same)
    matrix = sp.block_array(
        [
            [rows, -same, None],
            [columns, None, -same],
            [rows * moves.ravel(), None, None],
            [None, ones, None],
            [None, payoffs, None],
            [None, None, payoffs],
        ]
    )
    ends = (np.r_[np.zeros(3 * len(prices)), 1, x.ravel()] for x in (bids, asks))
    costs = np.r_[-np.abs(moves).ravel(), np.zeros(2 * len(prices))]
    return scipy.optimize.milp(
        costs, constraints=scipy.optimize.LinearConstraint(matrix, *ends)
    ).fun
