"""Count the random starts of a game of tag that are solved, beside IPOPT's best responses.

    python -m benchmarks.tag [ROW ...]

The scene is that of TrajectoryGamesExamples.jl, with its norms smoothed: a pursuer and an evader in
a pentagon, at zero sum. Many starts may have no equilibrium. Everything is float64 with default
settings.
"""

from collections.abc import Iterator
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

import gnejax as gx
from benchmarks.measuring import Row, measure_compiled, print_table, require_peers, row_parser
from benchmarks.sparse_peers import Ipopt
from gnejax.dynamic import Agent, DynamicGame

HORIZON, TIME_STEP, STARTS = 19, 0.1, 128
MOST_SPEED, MOST_THRUST = 5.0, 10.0
SMOOTHING, NEARNESS, EFFORT = 0.01, 0.1, 0.1  # Under a norm's root, under the gap's, and a weight
ANGLES = 2 * np.pi * np.arange(5) / 5
WALLS, WALL_DISTANCE = np.c_[np.cos(ANGLES), np.sin(ANGLES)], 4 * np.cos(np.pi / 5)
ROUNDS, SETTLED = 20, 1e-5  # Of best responses, and the largest move in the last one
BARRIER = 1e-4  # IPOPT's first. With its default, a response forgets the plan that it starts from.


def tag() -> DynamicGame:
    """A state is a position and a velocity, and a control is a thrust. The first player pursues."""

    def norm(vector: Array) -> Array:
        return jnp.sqrt(vector @ vector + SMOOTHING)

    def move(state: Array, u: Array) -> Array:
        return state + TIME_STEP * jnp.concatenate([state[2:] + TIME_STEP / 2 * u, u])

    def runner(v: int) -> Agent:
        weight = (1 - 2 * v) / (HORIZON + 1)
        limit = np.array([np.inf, np.inf, MOST_SPEED, MOST_SPEED])

        def gap(x: Any) -> Array:
            return weight * jnp.sqrt(norm((x[0] - x[1])[:2]) + NEARNESS)

        return Agent(
            lambda x, u: gap(x) + weight * EFFORT * (norm(u[0]) - norm(u[1])),
            control=2,
            dynamics=move,
            terminal_cost=gap,
            state_inequality=lambda x: WALLS @ x[v][:2] - WALL_DISTANCE,
            lower={"state": -limit, "control": -MOST_THRUST},
            upper={"state": limit, "control": MOST_THRUST},
        )

    return DynamicGame([runner(0), runner(1)], HORIZON, random_starts(1)[0])


def random_starts(count: int) -> np.ndarray:
    """`(count, players, 4)`."""
    return np.random.default_rng(0).uniform(-2, 2, (count, 2, 4))


def own_problem(v: int) -> Ipopt:
    """One player's, on its `(steps, 6)` table. It is given its start and the other's table."""
    import casadi

    plan, other = casadi.SX.sym("plan", 6, HORIZON), casadi.SX.sym("other", 6, HORIZON)
    start = casadi.SX.sym("start", 4)
    states, thrusts = plan[:4, :], plan[4:, :]
    gaps, efforts = (
        casadi.sqrt(casadi.sum1(vectors**2) + SMOOTHING)
        for vectors in (states[:2, :] - other[:2, :], thrusts)
    )
    cost = casadi.sum2((1 - 2 * v) * casadi.sqrt(gaps + NEARNESS) + EFFORT * efforts)
    last = casadi.horzcat(start, states[:, :-1])
    rates = casadi.vertcat(last[2:, :] + TIME_STEP / 2 * thrusts, thrusts)
    rows = casadi.vertcat(states - last - TIME_STEP * rates, casadi.DM(WALLS) @ states[:2, :])
    problem = {
        "x": casadi.vec(plan),
        "p": casadi.vertcat(start, casadi.vec(other)),
        "f": cost / (HORIZON + 1),
        "g": casadi.vec(rows),
    }
    limit = np.tile(np.repeat([np.inf, MOST_SPEED, MOST_THRUST], 2), HORIZON)
    least, most = (
        np.tile(np.repeat([0, wall], [4, 5]), HORIZON) for wall in (-np.inf, WALL_DISTANCE)
    )
    return Ipopt(problem, {"lbx": -limit, "ubx": limit, "lbg": least, "ubg": most}, mu_init=BARRIER)


def settles(players: list[Ipopt], start: np.ndarray) -> bool:
    """Whether alternating best responses come to rest, from plans with no thrust."""
    times = TIME_STEP * np.arange(1, HORIZON + 1)[:, None]
    tables = np.zeros((2, HORIZON, 6))
    tables[..., :2] = start[:, None, :2] + times * start[:, None, 2:]
    tables[..., 2:4] = start[:, None, 2:]
    plans = tables.reshape(2, -1)
    for _ in range(ROUNDS):
        before = plans.copy()
        for v, player in enumerate(players):
            plans[v] = player.solve(x0=plans[v], p=np.append(start[v], plans[1 - v])).flat
            if np.isnan(plans[v]).any():
                return False
        if np.abs(plans - before).max() < SETTLED:
            return True
    return False


class Suite:
    """Each public method yields rows of the table."""

    def solved(self) -> Iterator[Row]:
        game, starts = tag(), random_starts(STARTS)
        scenes = [{"start": start} for start in starts]
        found = [gx.solve(game, game.rollout(params=scene), params=scene) for scene in scenes]
        ours, steps = np.array([(each.converged, each.steps) for each in found], int).T
        players = [own_problem(0), own_problem(1)]
        theirs = np.array([settles(players, start) for start in starts])
        yield Row(
            f"Tag, {STARTS} random starts",
            f"{ours.sum()} solved, in a median of {np.median(steps[ours > 0]):.0f} steps",
            f"IPOPT's best responses settle in {theirs.sum()}",
            "",
        )
        yield Row(
            "Those in which they settle", f"{ours[theirs].sum()} solved", f"{theirs.sum()}", ""
        )


ROWS = ("solved",)


def main() -> None:
    parser = row_parser(__doc__, ROWS)
    rows = parser.parse_args().rows or ROWS
    require_peers(parser, ["casadi"])
    measure_compiled()
    print_table(Suite(), rows, ["jax", "casadi"])


if __name__ == "__main__":
    main()
