"""The market's equilibrium from closed-form best responses, with nothing of the solver's."""

import numpy as np
from scipy.optimize import brentq, minimize


def best_response(value, others, guarantee, low, high, weights=1.0):
    """Maximise Σ value x / (x + others). Returns x and the budget's shadow price."""

    def demand(price):
        free = np.sqrt(value * others / (price * weights)) - others
        return np.clip(free, low * guarantee, high * guarantee)

    excess = lambda log: (weights * demand(np.exp(log))).sum() - len(others) * guarantee
    price = np.exp(brentq(excess, -50, 50, xtol=1e-14))
    return demand(price), price


def equilibrium(value, guarantee, low=0.5, high=1.6, weights=1.0):
    """`value` is hours × price × generation, `(gencos, periods)`. A bound may have that shape."""
    low, high = (np.broadcast_to(np.transpose(b), value.T.shape).T for b in (low, high))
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


def pool(choices, guarantee, follows):
    """Everyone's allocation: a follower's is the choosers' total, scaled to its guarantee."""
    rows, average = iter(choices), sum(choices) / guarantee[~follows].sum()
    return np.array(
        [X * average if f else next(rows) for X, f in zip(guarantee, follows, strict=True)]
    )


def response_with_followers(v, choices, value, guarantee, follows, low, high, hours):
    """The v-th chooser's best response by SLSQP, with the followers moving as it moves."""
    genco = np.flatnonzero(~follows)[v]
    size, worth = guarantee[genco], value[genco] / value[genco].mean()

    def loss(ratio):
        x = pool([*choices[:v], size * ratio, *choices[v + 1 :]], guarantee, follows)
        return -worth @ (x[genco] / x.sum(axis=0))

    steps = 1e-30j * np.eye(len(hours))
    budget = {"type": "ineq", "fun": lambda ratio: (1 - ratio) @ hours / hours.mean()}
    found = minimize(
        loss,
        (low + high) / 2,
        jac=lambda ratio: np.array([loss(ratio + step).imag for step in steps]) * 1e30,
        bounds=list(zip(low, high, strict=True)),
        constraints=budget | {"jac": lambda ratio: -hours / hours.mean()},
        method="SLSQP",
        options={"ftol": 1e-15, "maxiter": 500},
    )
    return size * found.x
