"""Solve 2,000 seeded matrix games with default settings, and judge the answers by their regret.

python -m benchmarks.matrix_games
"""

import itertools
from typing import Any

import numpy as np

import gnejax as gx
from benchmarks.measuring import measure_compiled

SIDES, EACH = range(2, 7), 80  # 25 shapes
MOST_REGRET = 1e-7  # Against payoffs of order 1

Payoffs = tuple[np.ndarray, np.ndarray]


def bimatrix(rows: int, columns: int) -> gx.Game:
    """Both players mix, and maximise their payoff. `params` holds the two matrices."""

    def player(v: int, size: int) -> gx.Player:
        return gx.Player(
            lambda x, p: -x[0] @ p[v] @ x[1], size, lower=0, equality=lambda x, p: x[v].sum() - 1
        )

    blank = np.zeros((rows, columns))
    return gx.Game([player(0, rows), player(1, columns)], params=(blank, blank))


def draw_payoffs(random: np.random.Generator, rows: int, columns: int, count: int) -> Payoffs:
    """Half are zero-sum. Half have entries in {-1, 0, 1}, a quarter digits, and the rest normal."""
    shape, kind = (2, count, rows, columns), np.arange(count)[:, None, None]
    kinds = [
        random.integers(-1, 2, shape),
        random.integers(0, 10, shape),
        random.normal(size=shape),
    ]
    first, second = np.choose(np.maximum(kind // 2 % 4 - 1, 0), kinds)
    return first, np.where(kind % 2, second, -first)


def regret(payoffs: Payoffs, x: Any) -> np.ndarray:
    """The most that a player could gain, or by which a strategy is off its simplex."""
    p, q = x
    gains = np.einsum("gij,gj->gi", payoffs[0], q), np.einsum("gij,gi->gj", payoffs[1], p)
    worst = [np.abs(own.sum(1) - 1) + np.maximum(-own.min(1), 0) for own in x]
    worst += [gain.max(1) - (gain * own).sum(1) for gain, own in zip(gains, x, strict=True)]
    return np.max(worst, axis=0)


def main() -> None:
    measure_compiled()
    random, converged, right, steps = np.random.default_rng(0), [], [], []
    for rows, columns in itertools.product(SIDES, SIDES):
        payoffs = draw_payoffs(random, rows, columns, EACH)
        batch = gx.solve_batch(bimatrix(rows, columns), params=payoffs, progress=False)
        converged += list(batch.converged)
        right += list(regret(payoffs, batch.x) <= MOST_REGRET)
        steps += list(batch.steps)
    said, true = np.array(converged), np.array(right)
    print(
        f"{(said & true).sum():,} of {len(said):,} solved, "
        f"{(said & ~true).sum()} wrongly converged, "
        f"{(~said & true).sum()} failed at an equilibrium. "
        f"Steps: median {np.median(steps):.0f}, most {max(steps):,}."
    )


if __name__ == "__main__":
    main()
