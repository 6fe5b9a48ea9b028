"""NashOpt at its best: variational, rescaled by hand, its faster solver, compiling left out."""

import functools
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from benchmarks.games import HIGH, LOW, MARKET_2020
from benchmarks.truth import is_right

_LQ_SOLVERS = ("dr_daqp", "lemke", "lemke_dual", "log_ipm")


class Timing(NamedTuple):
    """Seconds per right answer, and who took them."""

    seconds: float
    solver: str


def market() -> tuple[Any, np.ndarray]:
    """The 2020 market with strategies and costs of order one, and each variable's unit."""
    from nashopt import GNEP

    data = {name: np.array(values, float) for name, values in MARKET_2020.items()}
    value = data["hours"] * data["prices"] * data["generation"]
    value /= value.mean(axis=1, keepdims=True)
    share = data["guarantee"] / data["guarantee"].sum()
    gencos, periods = value.shape

    def cost(v: int, y: Any) -> Any:
        y = y.reshape(gencos, periods)
        return -jnp.sum(value[v] * y[v] / (share @ y))

    game = GNEP(
        [periods] * gencos,
        [functools.partial(cost, v) for v in range(gencos)],
        g=lambda y: y.reshape(gencos, periods).sum(axis=1) - periods,
        ng=gencos,
        lb=np.full(value.size, LOW),
        ub=np.full(value.size, HIGH),
        variational=True,
    )
    return game, np.repeat(data["guarantee"], periods)


def internet(players: int, floor: float = 1e-2) -> Any:
    """The internet game with capacity 1."""
    from nashopt import GNEP

    return GNEP(
        [1] * players,
        [lambda x, v=v: x[v] - x[v] / x.sum() for v in range(players)],
        g=lambda x: x.sum(keepdims=True) - 1,
        ng=1,
        lb=np.full(players, floor),
        variational=True,
    )


def time_nonlinear(game: Any, starts: np.ndarray, unit: Any, truth: np.ndarray) -> Timing:
    """The better of `trf` and `lm`: the median solve, divided by the share of right answers."""

    def solve(solver: str, start: np.ndarray) -> tuple[float, Any]:
        found = game.solve(x0=start, solver=solver, verbose=0)
        return found.stats.elapsed_time - found.stats.jax_jit_time, found.x * unit

    return min(_time(solve, solver, starts, truth) for solver in ("trf", "lm"))


def time_quadratic(matrices: dict[str, Any], truth: np.ndarray) -> list[Timing]:
    """Each linear-quadratic solver, best first. Building the problem is not timed."""
    from nashopt import GNEP_LQ

    def solve(solver: str, _: Any) -> tuple[float, Any]:
        game = GNEP_LQ(**matrices, variational=True, solver=solver)
        began = time.perf_counter()
        found = game.solve()
        return time.perf_counter() - began, found.x

    return sorted(_time(solve, solver, range(9), truth) for solver in _LQ_SOLVERS)


def _time(solve: Callable[..., tuple[float, Any]], solver: str, starts: Any, truth: Any) -> Timing:
    seconds, answers = zip(*(solve(solver, start) for start in starts), strict=True)
    right = is_right(np.array(answers), truth).mean()
    return Timing(float(np.median(seconds) / right) if right else np.inf, solver)
