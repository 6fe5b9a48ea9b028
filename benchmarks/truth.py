"""Answers to check timed solves against, from closed forms and no solver."""

from typing import Any

import numpy as np

ACCURACY = 1e-6


def is_right(x: Any, truth: Any) -> np.ndarray:
    """Whether each profile is within `ACCURACY` of the truth, relative to its largest entry."""
    error = np.abs(np.asarray(x) - truth).max(axis=-1)
    return error <= ACCURACY * np.abs(truth).max(axis=-1)


def best_responses(x: np.ndarray, value: np.ndarray, guarantee: Any, low: Any, high: Any) -> Any:
    """Each genco's best allocation against `x`, `(..., gencos, periods)`.

    `value` is hours × price × generation. At shadow price μ, a genco facing R from the others
    places √(value R / μ) - R within its bounds; μ is found by bisection on the budget.
    """
    others = x.sum(axis=-2, keepdims=True) - x
    root, size = np.sqrt(value * others), guarantee[:, None]
    lower, upper = low * size, high * size
    below = ((lower + others) / root).min(axis=-1, keepdims=True)
    above = ((upper + others) / root).max(axis=-1, keepdims=True)
    for _ in range(52):
        middle = (below + above) / 2  # 1/√μ
        response = np.clip(root * middle - others, lower, upper)
        over = response.mean(axis=-1, keepdims=True) > size
        below, above = np.where(over, below, middle), np.where(over, middle, above)
    return response


def market_equilibrium(value: np.ndarray, guarantee: np.ndarray, low: float, high: float) -> Any:
    """The flat equilibrium of a small market, by damped best responses."""
    x = np.broadcast_to(guarantee[:, None], value.shape)
    for _ in range(2000):
        move = best_responses(x, value, guarantee, low, high) - x
        if np.abs(move).max() <= 1e-12 * x.max():
            return x.ravel()
        x = x + 0.3 * move
    raise RuntimeError("The best responses did not settle.")
