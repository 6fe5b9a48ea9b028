"""Warm-started IPOPT with a receding horizon, NashOpt's feedback gains, and a check of limits."""

import contextlib
import io
import itertools
import time
from typing import Any, NamedTuple

import numpy as np

from benchmarks import sparse_games as games
from benchmarks.sparse_games import Params
from benchmarks.sparse_peers import Driving, Ipopt, packed

BARRIERS = (1e-4, 1e-6, 1e-9)  # To begin a warm start with. The fastest is the one to beat.
PUSHES = ("bound_push", "bound_frac", "slack_bound_push", "slack_bound_frac", "mult_bound_push")


class Drive(NamedTuple):
    seconds: float  # In the solver, for all steps
    iterations: int
    failures: int


class RecedingIpopt:
    """Each solve starts from the last plans and multipliers, shifted as gnejax shifts them."""

    def __init__(self, cars: int, horizon: int, barrier: float) -> None:
        self.cars, self.horizon, self.driving = cars, horizon, Driving(cars, horizon)
        options: dict[str, Any] = {f"warm_start_{name}": barrier for name in PUSHES}
        options |= {"warm_start_init_point": "yes", "mu_init": barrier}
        self.warm = Ipopt(self.driving.problem, self.driving.bounds, **options)

    def drive(self, scene: Params, steps: int) -> Drive:
        ipopt, start = self.driving.cold, {"x0": np.ravel(games.coasting(scene, self.horizon))}
        seconds, iterations, failures = 0.0, 0, 0
        for _ in range(steps):
            began = time.perf_counter()
            found = ipopt.solver(p=packed(scene), **start, **ipopt.bounds)
            seconds += time.perf_counter() - began
            iterations += ipopt.solver.stats()["iter_count"]
            failures += not ipopt.solver.stats()["success"]
            plans, bounds, rows = (found[name].full().ravel() for name in ("x", "lam_x", "lam_g"))
            scene = scene | {"start": plans.reshape(self.cars, -1)[:, :4]}
            shifted = self._shifted(plans, 6)
            shifted[:, -1, :4] = moved(shifted[:, -1, :4], shifted[:, -1, 4:])
            dynamics, apart = np.split(rows, [4 * self.cars * self.horizon])
            prices = np.append(self._shifted(dynamics, 4), self._shifted(apart, 1))
            start = {"x0": shifted.ravel(), "lam_x0": self._shifted(bounds, 6).ravel()}
            ipopt, start = self.warm, start | {"lam_g0": prices}
        return Drive(seconds, iterations, failures)

    def _shifted(self, flat: np.ndarray, width: int) -> np.ndarray:
        table = flat.reshape(-1, self.horizon, width)
        return np.concatenate([table[:, 1:], table[:, -1:]], axis=1)


def moved(state: np.ndarray, control: np.ndarray) -> np.ndarray:
    heading, speed = state[..., 2:3], state[..., 3:]
    rates = np.concatenate([speed * np.cos(heading), speed * np.sin(heading), control], axis=-1)
    return state + games.TIME_STEP * rates


def worst_violation(table: np.ndarray, start: np.ndarray) -> float:
    """Of any bound, distance or equation of motion, by a drive `(cars, steps, 6)`."""
    states = table[..., :4]
    before = np.concatenate([start[:, None], states[:, :-1]], axis=1)
    gaps = [np.hypot(*(a - b)[:, :2].T) for a, b in itertools.combinations(states, 2)]
    misses = [
        games.CAR_LOWER - table,
        table - games.CAR_UPPER,
        games.CLEARANCE - np.array(gaps),
        np.abs(states - moved(before, table[..., 4:])),
    ]
    return float(np.max([0, *(miss.max() for miss in misses)]))


def nash_lqr(a: Any, b: Any, q: Any, r: Any) -> np.ndarray:
    """NashOpt's gains, stacked. Its loops are long enough to leave no error of their own."""
    from nashopt import NashLQR

    peer = NashLQR([each.shape[1] for each in b], a, np.hstack(b), q, r, dare_iters=500)
    with contextlib.redirect_stdout(io.StringIO()):
        return np.asarray(peer.solve("riccati", riccati_iters=500, stop_tol=1e-12).K_Nash)
