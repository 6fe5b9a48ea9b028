"""The driving game of `sparse_games.py` as a dynamic game, and linear-quadratic games."""

import itertools
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from benchmarks.sparse_games import CAR_LOWER, CAR_UPPER, CLEARANCE, TIME_STEP, driving_scenes
from gnejax.dynamic import Agent, DynamicGame


def driving(cars: int, steps: int) -> DynamicGame:
    """A state is x, y, heading and speed. A control is the turn rate and the throttle."""

    def move(state: Array, u: Array, p: Any) -> Array:
        _, _, heading, speed = state
        return state + TIME_STEP * jnp.array(
            [speed * jnp.cos(heading), speed * jnp.sin(heading), *u]
        )

    def car(v: int) -> Agent:
        def off_course(x: Any, p: Any) -> Array:
            return x[v][1] ** 2 + 5 * x[v][2] ** 2 + (x[v][3] - p["wanted"][v]) ** 2

        def cost(x: Any, u: Any, p: Any) -> Array:
            return off_course(x, p) + 5 * u[v][0] ** 2 + 0.5 * u[v][1] ** 2

        lower, upper = ({"state": b[:4], "control": b[4:]} for b in (CAR_LOWER, CAR_UPPER))
        return Agent(cost, 2, move, off_course, lower, upper, f"car_{v + 1}")

    def apart(x: Any, p: Any) -> list[Array]:
        return [CLEARANCE**2 - ((a - b)[:2] ** 2).sum() for a, b in itertools.combinations(x, 2)]

    start, wanted = (values[0] for values in driving_scenes(cars, 1).values())
    agents = [car(v) for v in range(cars)]
    return DynamicGame(agents, steps, start, state_inequality=apart, params={"wanted": wanted})


def as_table(x: Any) -> np.ndarray:
    """`(..., cars, steps, 6)`, in the order of the hand-written game and of IPOPT."""
    plans = [np.concatenate([plan["state"][..., 1:, :], plan["control"]], axis=-1) for plan in x]
    return np.stack(plans, axis=-3)


def linear_quadratic(seed: int, players: int = 3, states: int = 6) -> tuple[Any, ...]:
    """A, B, Q and R of a slightly unstable game, in which each player has two controls."""
    random = np.random.default_rng(seed)
    a = random.normal(size=(states, states))
    b = list(random.normal(size=(players, states, 2)))
    q = [np.diag(weights) for weights in random.uniform(0.5, 2, (players, states))]
    r = [np.diag(weights) for weights in random.uniform(5, 20, (players, 2))]
    return 1.1 * a / np.abs(np.linalg.eigvals(a)).max(), b, q, r
