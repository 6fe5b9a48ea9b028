"""Feedback equilibria of three cars at an intersection, against PYDGENS.

    python -m benchmarks.intersection [ROW ...]

The scene and its figures are those of PYDGENS's example, without its fourth car: 60 steps of 0.1 s,
from zero controls. Everything is float64, and each solver has its own default tolerance, except in
the row `agreement`.
"""

import importlib.util
import os
import time
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from benchmarks.measuring import (
    Row,
    compare,
    duration,
    in_fresh_process,
    measure_compiled,
    print_table,
    row_parser,
    timed,
)
from benchmarks.sparse import requiring
from gnejax.dynamic import Agent, DynamicGame, solve_feedback
from gnejax.execution.choice import VARIABLE

STEPS, DT, WHEELBASE = 60, 0.1, 2.5
START = np.array([[-8, -1, 0, 3], [8, 1, np.pi, 3], [1, -6, np.pi / 2, 3]])
GOALS = np.array([[8.0, -1], [-8, 1], [1, 8]])
PEER_OPTIONS = {"method": "ilq", "max_iters": 100, "backtrack_max_iters": 50}  # The example's
REPEATS, SCATTERED = 3, 20
SCATTER = np.array([1, 1, 0.05, 0.5])  # Of a start's position, heading and speed
AGREES = 1e-4  # Metres. PYDGENS takes two steps of RK4 for each of ours.


class Crowding(NamedTuple):
    """Each car pays `weight` times the square of what it lacks of `room` metres from another."""

    name: str
    room: float
    weight: float


# The example's own, and one in which PYDGENS settles fully
CROWDED, GENTLE = Crowding("crowded", 5.0, 10.0), Crowding("gentle", 5.0, 0.3)


def intersection(scene: Crowding) -> DynamicGame:
    """A state is x, y, heading and speed. A control is the steering angle and the throttle."""

    def bicycle(state: Array, u: Array) -> Array:
        _, _, heading, speed = state
        turning = speed * jnp.tan(u[0]) / WHEELBASE
        return jnp.array([speed * jnp.cos(heading), speed * jnp.sin(heading), turning, u[1]])

    def excess(amounts: Any) -> Array:
        return (jnp.maximum(jnp.asarray(amounts), 0) ** 2).sum()

    def car(v: int) -> Agent:
        across = np.array([-np.sin(START[v, 2]), np.cos(START[v, 2])])

        def cost(x: Any, u: Any) -> Array:
            place, speed = x[v][:2], x[v][3]
            others = jnp.stack([other[:2] for w, other in enumerate(x) if w != v])
            gaps = jnp.sqrt(((others - place) ** 2).sum(1) + 1e-8)
            offset = across @ (place - START[v, :2])
            wishes = (
                0.1 * ((place - GOALS[v]) ** 2).sum() + 0.5 * offset**2 + 0.2 * (speed - 3) ** 2
            )
            limits = scene.weight * excess(scene.room - gaps) + 5 * excess(jnp.abs(offset) - 1)
            return wishes + limits + excess([-speed, speed - 6]) + u[v][0] ** 2 + 0.2 * u[v][1] ** 2

        return Agent(cost, 2, bicycle)

    return DynamicGame([car(v) for v in range(len(START))], STEPS, START, dt=DT)


def peer_game(scene: Crowding, exact_slopes: bool = False) -> Any:
    """PYDGENS's own.

    It integrates by RK4, but linearises by Euler's rule, which moves its answer. With
    `exact_slopes`, the rates report the slopes for which that rule gives those of RK4.
    """
    import pydgens
    from pydgens.examples import multi_car_intersection as example

    cars = example.default_car_specs()[: len(START)]
    weights = example.CarCostWeights(proximity=scene.weight, proximity_threshold=scene.room)
    game, _, _, players = example.build_multi_car_intersection_game(car_specs=cars, weights=weights)
    if not exact_slopes:
        return game
    rates = example.car_intersection_dynamics(cars)
    one_step = DynamicGame(
        [Agent(lambda x, u: 0.0, 6)],
        1,
        START.ravel(),
        dynamics=lambda x, u: rates(0, x, u[0]),
        dt=DT,
    )

    def mean_rate(x: Array, u: Array) -> Array:
        return (one_step.rollout([u], {"start": x})[0]["state"][1] - x) / DT

    reported = jax.custom_jvp(lambda x, u: rates(0, x, u))
    reported.defjvp(lambda at, change: (rates(0, *at), jax.jvp(mean_rate, at, change)[1]))
    dynamics = pydgens.nonlinear_dynamics(nx=12, nu=6, dynamics=lambda t, x, u: reported(x, u))
    return pydgens.game(tg=game.tg, dynamics=dynamics, players=players)


def peer_solve(game: Any, start: np.ndarray = START, **options: Any) -> Any:
    import pydgens

    found = pydgens.solve(game, x0=jnp.asarray(start.ravel()), **PEER_OPTIONS | options)
    jax.block_until_ready(found.states)
    return found


def first_call(is_ours: bool, scene: Crowding) -> float:
    """The seconds to build the game and solve it, after the imports."""
    import pydgens.examples.multi_car_intersection  # noqa: F401

    os.environ.pop(VARIABLE, None)  # The parent's, which makes every call compile
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_enable_compilation_cache", False)
    began = time.perf_counter()
    jax.block_until_ready(
        solve_feedback(intersection(scene)) if is_ours else peer_solve(peer_game(scene)).states
    )
    return time.perf_counter() - began


def largest_gap(ours: Any, theirs: Any) -> float:
    """Between the two solvers' positions of one car at one step."""
    states = np.stack([plan["state"] for plan in ours.x], axis=1)
    return np.linalg.norm(
        (states - np.reshape(theirs.states, states.shape))[..., :2], axis=-1
    ).max()


class Suite:
    """Each public method yields rows of the table."""

    def __init__(self) -> None:
        self.games = {scene: intersection(scene) for scene in (GENTLE, CROWDED)}

    def first(self) -> Iterator[Row]:
        for scene in self.games:
            ours, theirs = np.median(
                [
                    [
                        in_fresh_process(first_call, who, scene, compiled=False)
                        for who in (True, False)
                    ]
                    for _ in range(REPEATS)
                ],
                axis=0,
            )
            work, against = f"First call, {scene.name}", f"PYDGENS: {duration(theirs)}"
            yield compare(work, duration(ours), against, ours / theirs, most=1)

    def warm(self) -> Iterator[Row]:
        for scene, game in self.games.items():
            rival = peer_game(scene)
            calls: list[Callable[[], Any]] = [
                lambda game=game: solve_feedback(game),  # type: ignore[misc]
                lambda rival=rival: peer_solve(rival),  # type: ignore[misc]
            ]
            for call in calls:
                call()
            (ours, found), (theirs, other) = (timed(call, REPEATS) for call in calls)
            kind = "consistent" if found.consistent else "not consistent"
            against = f"PYDGENS: {duration(theirs)}, up to {largest_gap(found, other):.2f} m away"
            shown = f"{duration(ours)}, {found.steps} steps, {kind}"
            row = compare(f"A later solve, {scene.name}", shown, against, ours / theirs, most=0.5)
            yield requiring(row, "both converged", found.converged and other.converged)

    def agreement(self) -> Iterator[Row]:
        found = solve_feedback(self.games[GENTLE])
        tight: dict[str, Any] = {"converged_max_diff": 1e-7, "max_iters": 300}
        plain, exact = (peer_solve(peer_game(GENTLE, slopes), **tight) for slopes in (False, True))
        gains = np.abs(np.hstack(found.gains) - exact.strategy.P).max()
        agrees = found.consistent and exact.converged and largest_gap(found, exact) <= AGREES
        yield Row(
            f"The answer, {GENTLE.name}, with PYDGENS run to 1e-7",
            f"Residual {found.residual:.0e}",
            f"With exact slopes: {largest_gap(found, exact):.0e} m away, gains {gains:.0e}. "
            f"With its own: {largest_gap(found, plain):.2f} m",
            *("", f"≤ {AGREES:.0e} m", "yes" if agrees else "**no**"),
        )

    def scattered(self) -> Iterator[Row]:
        starts = START + SCATTER * np.random.default_rng(1).normal(size=(SCATTERED, *START.shape))
        for scene, game in self.games.items():
            found, rival = solve_feedback(game, params={"start": starts}), peer_game(scene)
            theirs = sum(peer_solve(rival, start).converged for start in starts)
            yield Row(
                f"{SCATTERED} scattered starts, {scene.name}",
                f"{found.converged.sum()} converge, {found.consistent.sum()} of them consistent",
                f"PYDGENS: {theirs} converge",
                "",
            )


ROWS = ("first", "warm", "agreement", "scattered")


def main() -> None:
    parser = row_parser(__doc__, ROWS)
    rows = parser.parse_args().rows or ROWS
    if not importlib.util.find_spec("pydgens"):
        parser.error("pydgens must be installed, on Python 3.12 or later: pip install '.[bench]'")
    measure_compiled()
    print_table(Suite(), rows, ["jax", "pydgens"])


if __name__ == "__main__":
    main()
