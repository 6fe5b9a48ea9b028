"""The market's equilibrium from closed-form best responses, with nothing of the solver's."""

import numpy as np
from scipy.optimize import brentq


def best_response(value, others, guarantee, low, high, weights=1.0):
    """Maximise Σ value x / (x + others). Returns x and the budget's shadow price."""

    def demand(price):
        free = np.sqrt(value * others / (price * weights)) - others
        return np.clip(free, low * guarantee, high * guarantee)

    excess = lambda log: (weights * demand(np.exp(log))).sum() - len(others) * guarantee
    price = np.exp(brentq(excess, -50, 50, xtol=1e-14))
    return demand(price), price


def equilibrium(value, guarantee, low=0.5, high=1.6, weights=1.0):
    """`value` is hours × price × generation, `(gencos, periods)`."""
    low, high = np.broadcast_arrays(low, high, guarantee)[:2]
    x = np.ones_like(value) * guarantee[:, None]
    for _ in range(2000):
        before = x.copy()
        for v in range(len(x)):
            others = x.sum(axis=0) - x[v]
            x[v] = (
                x[v] + best_response(value[v], others, guarantee[v], low[v], high[v], weights)[0]
            ) / 2
        if np.abs(x - before).max() < 1e-13 * x.max():
            return x
    raise AssertionError("The best responses did not settle.")
