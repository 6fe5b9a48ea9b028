"""One first call, from defining the game to its answer. `first_call.py` runs this in a new process.

It uses only what every release of gnejax has. It prints the seconds, or fails if the answer is
wrong. Starting Python and JAX is not counted.
"""

import functools
import sys
import time
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import gnejax as gx
from benchmarks import peer, sparse_games, sparse_peers
from benchmarks.games import HIGH, LOW, plain_market
from benchmarks.sparse_games import coasting
from benchmarks.truth import ACCURACY, is_right, market_equilibrium

CARS, STEPS, FIRMS, HOURS = 3, 20, 4, 48
BATCH, SOLVES = 1024, 10_000
RETRIED_SCENE = 2  # The first of `driving_scenes` that needs a second attempt
NUDGE = 1e-6

Check = Callable[[], Any]
"""What a case returns: it tells afterwards whether the answer was right."""


def driving() -> gx.Game:
    return sparse_games.driving(CARS, STEPS)


def is_market_equilibrium(flat: Any) -> Any:
    params = plain_market().params
    values = params["hours"] * params["prices"] * params["generation"]
    return np.all(is_right(flat, market_equilibrium(values, params["guarantee"], LOW, HIGH)))


def is_driven_well(flat: Any, scene: Any) -> bool:
    return sparse_peers.Driving(CARS, STEPS).is_right(np.asarray(flat), scene)


def market(solves: int = 1) -> Check:
    game = plain_market()
    for _ in range(solves):
        found = jax.block_until_ready(gx.solve(game))
    return lambda: found.converged and is_market_equilibrium(found.flat)


def market_by_nashopt(solver: str) -> Check:
    game, unit = peer.market()
    flat = game.solve(np.ones(len(unit)), solver=solver, verbose=0).x * unit
    return lambda: is_market_equilibrium(flat)


def market_batch() -> Check:
    found = gx.solve_batch(plain_market(), starts=BATCH, progress=False)
    return lambda: found.converged.all() and is_market_equilibrium(found.flat)


def drive(number: int = 0, solves: int = 1) -> Check:
    game, scenes = driving(), sparse_games.driving_scenes(CARS, number + 1)
    scene = {name: values[number] for name, values in scenes.items()}
    start = coasting(scene, STEPS)
    for _ in range(solves):
        found = jax.block_until_ready(gx.solve(game, start, params=scene))
    return lambda: found.converged and is_driven_well(found.flat, scene)


def drive_by_ipopt() -> Check:
    scene = {name: values[0] for name, values in sparse_games.driving_scenes(CARS, 1).items()}
    flat = sparse_peers.Driving(CARS, STEPS).solve(scene).flat
    return lambda: is_driven_well(flat, scene)


def drive_into_a_crash() -> Check:
    """Two cars start a metre apart, and cannot get clear in one step."""
    game = driving()
    scene = {name: values.copy() for name, values in game.params.items()}
    scene["start"][2] = scene["start"][0] + [1, 0, 0, 0]
    found = jax.block_until_ready(gx.solve(game, coasting(scene, STEPS), params=scene))
    return lambda: not found.converged


def drive_batch() -> Check:
    scenes = sparse_games.driving_scenes(CARS, BATCH)
    found = gx.solve_batch(driving(), coasting(scenes, STEPS), params=scenes, progress=False)
    first = {name: values[0] for name, values in scenes.items()}
    return lambda: found.converged.mean() > 0.99 and is_driven_well(found.flat[0], first)


def gradient(transform: Callable[[Any], Any] = lambda function: function) -> Check:
    """Of the first car's cost in the scene, checked along one direction by differences."""
    game = driving()
    start, scene = coasting(game.params, STEPS), game.params

    def cost(params: Any) -> Any:
        return gx.solve(game, start, params=params).costs[0]

    _, slope = jax.block_until_ready(transform(jax.value_and_grad(cost))(scene))

    def check() -> Any:
        above, below = (cost({"wanted": scene["wanted"] + move}) for move in (NUDGE, -NUDGE))
        return np.isclose((above - below) / (2 * NUDGE), slope["wanted"].sum(), rtol=1e-4)

    return check


def hydro(firms: int = FIRMS, hours: int = HOURS) -> Check:
    game = sparse_games.hydro(firms, hours)
    found = jax.block_until_ready(gx.solve(game))
    return lambda: sparse_peers.Hydro(game.params).is_right(np.asarray(found.flat))


def hydro_by_clarabel(params: Any) -> Check:
    flat = sparse_peers.Hydro(params).solve().flat
    return lambda: np.isfinite(flat).all()


def design() -> Check:
    """MacMPEC's gnash1: a leader over four Cournot followers, whose least cost is -6.11671."""
    unit, slope = np.array([8.0, 6, 4, 2]), 5 ** (-1 / np.array([1.1, 1, 0.9, 0.8]))

    def price(total: Any) -> Any:
        return (5000 / total) ** (1 / 1.7)

    def follower(v: Any, y: Any, lead: Any) -> Any:
        return ((unit + slope * y / 2 - price(lead + y.sum())) * y)[v]

    def leader(solution: gx.Solution, lead: Any) -> Any:
        return (10 + 1.2 / 2.2 * (lead / 5) ** (1 / 1.2) - price(lead + solution.x.sum())) * lead

    game = gx.Game.stacked(follower, players=4, lower=0, upper=20, params=10.0)
    best = gx.design(game, leader, lower=0.0, upper=20.0, progress=False)
    return lambda: abs(best.loss + 6.11671) < 1e-4


def stackelberg() -> Check:
    """A solve inside a cost. At a price of 9 - Q, the leader sells 4.5."""
    follower = gx.Game([gx.Player(lambda y, q: -y[0] * (9 - q - y[0]), lower=0)], params=0.0)

    def cost(x: Any) -> Any:
        return -x[0] * (9 - x[0] - gx.solve(follower, params=x[0]).x[0])

    found = jax.block_until_ready(gx.solve(gx.Game([gx.Player(cost, lower=0)])))
    return lambda: found.converged and abs(found.x[0] - 4.5) <= ACCURACY


def prepared(name: str) -> Callable[[], Check]:
    """A case, with its peer already imported, as gnejax is."""
    if name.startswith("nashopt"):
        __import__("nashopt")
        return functools.partial(market_by_nashopt, name.split()[1])
    if name == "ipopt":
        __import__("casadi")
        return drive_by_ipopt
    if name == "clarabel":
        __import__("cvxpy")
        return functools.partial(hydro_by_clarabel, sparse_games.hydro(FIRMS, HOURS).params)
    cases: dict[str, Callable[[], Check]] = {
        "market": market,
        "driving": drive,
        "hydro": hydro,
        "retry": functools.partial(drive, RETRIED_SCENE),
        "crash": drive_into_a_crash,
        "design": design,
        "gradient": gradient,
        "jit": functools.partial(gradient, jax.jit),
        "starts": market_batch,
        "scenes": drive_batch,
        "markets": functools.partial(market, SOLVES),
        "drives": functools.partial(drive, 0, SOLVES),
        "week": functools.partial(hydro, 10, 168),
        "stackelberg": stackelberg,
    }
    return cases[name]


def main() -> None:
    jax.block_until_ready(jnp.zeros(1) + 1)
    case = prepared(sys.argv[1])
    began = time.perf_counter()
    check = case()
    seconds = time.perf_counter() - began
    if not check():
        sys.exit(f"The answer of {sys.argv[1]} is wrong.")
    print(seconds)


if __name__ == "__main__":
    main()
