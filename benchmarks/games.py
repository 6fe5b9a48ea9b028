"""Games written as a newcomer would: in raw units, with no hint of their structure."""

import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from gnejax.model import Game, Player

# Table 1 of Lisboa et al. (2025). Genco v sells in submarket v, at the prices of row v.
MARKET_2020: dict[str, Any] = {
    "hours": [744, 672, 744, 720, 744, 720, 744, 744, 720, 744, 720, 744],
    "generation": [
        54169, 56765, 58476, 52581, 48936, 46301, 45573, 45880, 46472, 48262, 48630, 51927,
    ],
    "prices": [
        [13767, 12148, 11781, 10342, 10067, 10048, 10234, 10161, 10369, 10293, 10126, 8659],
        [13757, 12148, 11782, 10334, 10042, 9937, 10080, 9991, 10167, 10115, 10021, 8645],
        [13735, 11182, 10617, 9652, 9505, 9742, 9672, 9736, 9984, 10021, 9802, 8419],
        [13701, 11117, 9953, 8529, 8848, 9772, 9782, 9879, 10094, 10086, 9830, 8401],
    ],
    "guarantee": [32926, 7186.4, 5962.1, 9948.7],
}  # fmt: skip
LOW, HIGH = 0.5, 1.6


def plain_market() -> Game:
    """The 2020 market as four players, with the budgets as a shared inequality.

    Its `params` are `hours` (12,), `generation` (12,), `prices` (4, 12) and `guarantee` (4,).
    A cost is minus the genco's revenue, without the constant income of the flat reference.
    """
    params = {name: np.array(values, float) for name, values in MARKET_2020.items()}
    gencos, periods = params["prices"].shape

    def cost(v: int, x: tuple[Array, ...], p: dict[str, Array]) -> Array:
        return -jnp.sum(p["hours"] * p["prices"][v] * p["generation"] * x[v] / sum(x))

    def budgets(x: tuple[Array, ...], p: dict[str, Array]) -> Array:
        return jnp.stack([own.sum() for own in x]) - periods * p["guarantee"]

    players = [
        Player(
            functools.partial(cost, v),
            shape=periods,
            lower=lambda p, v=v: LOW * p["guarantee"][v],
            upper=lambda p, v=v: HIGH * p["guarantee"][v],
            name=f"genco_{v + 1}",
        )
        for v in range(gencos)
    ]
    return Game(players, inequality=budgets, params=params)


def plain_internet(players: int, capacity: float = 1.0, floor: float = 1e-2) -> Game:
    """Internet switching. Each player sends `capacity * (players - 1) / players**2`."""

    def cost(v: int, x: tuple[Array, ...]) -> Array:
        return x[v] / capacity - x[v] / sum(x)

    return Game(
        [Player(functools.partial(cost, v), lower=floor) for v in range(players)],
        inequality=lambda x: sum(x) - capacity,
    )


class Quadratic(NamedTuple):
    """Games that differ in their linear terms, which are the `params`."""

    game: Game  # Its default is the first.
    matrices: dict[str, Any]  # The same, for NashOpt
    linear: np.ndarray  # (games, variables)
    truth: np.ndarray  # (games, variables)


def planted_quadratic(players: int, width: int, rows: int = 2, games: int = 1) -> Quadratic:
    """Strongly monotone games with dense shared rows, and planted answers.

    Two rows are both active, and the variables have a lower bound that is not. Of more rows, each
    game has a random half active, and a quarter of its variables are on their bounds, 0 and 2.
    """
    random, size = np.random.default_rng(0), players * width
    owner = np.repeat(np.arange(players), width)
    same = owner[:, None] == owner
    noise = random.normal(size=(size, size)) / np.sqrt(size)
    slope = np.eye(size) + noise @ noise.T + 0.3 * np.where(same, 0, noise - noise.T)
    centre, normals = random.uniform(0.5, 1.5, size), random.uniform(0, 1, (rows, size))
    if rows > 2:
        normals = 2 * normals - 1
    limits, upper = normals @ centre, 2.0 if rows > 2 else np.inf

    def plant(number: int) -> tuple[np.ndarray, np.ndarray]:
        """The linear terms of a game, and its answer."""
        while True:
            on = random.permutation(rows) < max(rows // 2, 2)
            held = random.permutation(size) < (size // 4 if rows > 2 else 0)
            x = centre + random.uniform(-0.2, 0.2, size) * (number > 0 or rows > 2)
            x = np.where(held, np.where(x < 1, 0, upper), x)
            slack = np.where(on, 0, random.uniform(0.05, 0.3, rows))
            x[~held] += np.linalg.lstsq(normals[:, ~held], limits - slack - normals @ x)[0]
            if ((x > 0) & (x < upper))[~held].all():
                break
        prices = random.uniform(0.5, 1.5, rows) if number else np.ones(rows)
        push = np.where(held, np.where(x == 0, 1.0, -1.0), 0)
        return push - slope @ x - (on * prices) @ normals, x

    linear, truth = map(np.array, zip(*map(plant, range(games)), strict=True))

    def cost(v: Array, x: Array, offset: Array) -> Array:
        own = jnp.asarray(np.where(same, slope / 2, slope).reshape(players, width, size))[v]
        return x[v] @ (own @ x.ravel() + offset.reshape(x.shape)[v])

    def quadratic(v: int) -> np.ndarray:
        half = np.where((owner == v)[:, None], np.where(same, slope / 2, slope), 0)
        return half + half.T

    def shared(x: Array, _: Array) -> Any:
        return normals @ x.ravel() - limits

    game = Game.stacked(
        cost, players, width, lower=0, upper=upper, inequality=shared, params=linear[0]
    )
    matrices = {
        "dim": [width] * players,
        "Q": [quadratic(v) for v in range(players)],
        "c": [linear[0]] * players,
        "lb": np.zeros(size),
        "ub": np.full(size, upper) if rows > 2 else None,
        "A": normals,
        "b": limits,
    }
    return Quadratic(game, matrices, linear, truth)
