"""The games with known answers, with their units as `params` so that one compile serves all."""

import dataclasses
import functools
from collections.abc import Callable
from pathlib import Path

import jax
import numpy as np
from scipy.optimize import brentq, linprog

import gnejax as gx
from gnejax import games

EXACT_FILE = Path(__file__).parent / "data" / "exact-equilibrium.csv"
STARTS = 64
ROCK_PAPER_SCISSORS = np.array([[0.0, -1, 1], [1, 0, -1], [-1, 1, 0]])
LOPSIDED = np.array([[3.0, -1, 4], [-2, 2, 5], [-3, -2, 1]])  # Each player has a dominated move.
FOUR = np.array([[2.0, -2], [-2, 3], [0, 1], [1, 0]])


@dataclasses.dataclass(frozen=True)
class Case:
    """A game, its answers `(equilibria, entries)`, and the part of x that they determine."""

    build: Callable
    answers: object
    params: dict | None = None
    determined: Callable = lambda flat: flat

    @property
    def game(self):
        return with_units(self.build)

    @property
    def size(self):
        return np.abs(self.answers).max() or 1.0

    @property
    def variables(self):
        return len(self.game.params["unit"])

    def in_units(self, unit=1.0, cost=1.0):
        given = {"unit": np.full(self.variables, unit), "cost": cost}
        return given if self.params is None else {**given, "game": self.params}

    def starts(self, unit=1.0):
        """Starts that ignore every bound and constraint."""
        normal = np.random.default_rng(0).standard_normal((STARTS, self.variables))
        return self.game.unflatten(2 * self.size * normal * unit)

    def errors(self, flat):
        """Each lane's distance from the nearest answer, relative to the largest entry."""
        found = self.determined(np.asarray(flat, np.float64))[:, None]
        return np.abs(found - np.atleast_2d(self.answers)).max(-1).min(-1) / self.size

    def check(self, batch, unit=1.0):
        """At least 95% of the lanes converge, and every one that does is right."""
        errors = self.errors(batch.flat / unit)[batch.converged]
        assert errors.max(initial=0) <= 1e-6, (
            f"{(errors > 1e-6).sum()} wrong, by {errors.max():.1e}"
        )
        assert batch.converged.mean() >= 0.95, batch.message


@functools.cache
def with_units(build):
    """The game in the variables `unit * x`, with every cost multiplied by `cost`."""
    game = build()

    def inner(p):
        return () if game.params is None else (p["game"],)

    def units(p):
        return game.unflatten(p["unit"])

    def on_profile(function, factor=lambda p: 1):
        if function is None:
            return None
        native = lambda y, p: jax.tree.map(lambda y, unit: y / unit, y, units(p))
        return lambda y, p: factor(p) * function(native(y, p), *inner(p))

    def bound(given, unit):
        if given is None:
            return None
        return lambda p: unit(p) * (given(*inner(p)) if callable(given) else given)

    params = {"unit": np.ones(game._layout.size), "cost": 1.0}
    if game.params is not None:
        params["game"] = game.params

    if not game._layout.stacked:
        players, inequality, equality = game._parts
        players = [
            gx.Player(
                on_profile(player.cost, lambda p: p["cost"]),
                player.shape,
                bound(player.lower, lambda p, v=v: units(p)[v]),
                bound(player.upper, lambda p, v=v: units(p)[v]),
                on_profile(player.inequality),
                on_profile(player.equality),
            )
            for v, player in enumerate(players)
        ]
        return gx.Game(players, on_profile(inequality), on_profile(equality), params)

    cost, _, lower, upper, own, _, inequality, _ = game._parts

    def stacked_cost(v, y, p):
        x = y / units(p)
        return p["cost"] * cost(v, x[v], x.sum(axis=0), *inner(p))

    return gx.Game.stacked(
        stacked_cost,
        len(game.names),
        game._layout.shapes[0],
        lower=bound(lower, units),
        upper=bound(upper, units),
        own_inequality=own and (lambda v, y, p: own(v, y / units(p)[v], *inner(p))),
        inequality=on_profile(inequality),
        params=params,
    )


def _minimax(payoff):
    """Both players' optimal mixed strategies, by linear programming."""

    def maximin(a):
        rows, columns = a.shape
        return linprog(
            np.append(np.zeros(rows), -1),
            np.column_stack([-a.T, np.ones(columns)]),
            np.zeros(columns),
            [np.append(np.ones(rows), 0)],
            [1],
            [(0, None)] * rows + [(None, None)],
        ).x[:-1]

    return np.concatenate([maximin(payoff), maximin(-payoff.T)])


def _privileged():
    """Each of the nine sets S² = S - x_v."""
    each = brentq(lambda y: (0.3 + 9 * y) ** 2 - (0.3 + 8 * y), 0.01, 0.1, xtol=1e-15)
    return [0.3] + [each] * 9


def _market():
    return np.loadtxt(EXACT_FILE, delimiter=",", skiprows=1)[:, 1:].T.ravel()


rotation = functools.partial(games.rotation, 1.0)
matrix = functools.partial(games.matrix_game, ROCK_PAPER_SCISSORS)

CASES = {
    "rotation-2": Case(rotation, [0, 0], {"c": 2.0}),
    "rotation-0.1": Case(rotation, [0, 0], {"c": 0.1}),
    "rotation-0": Case(rotation, [0, 0], {"c": 0.0}),
    "segment": Case(games.segment, [0.75, 0.25]),
    "internet": Case(functools.partial(games.internet, 5), [4 / 25] * 5),
    "internet-split": Case(
        functools.partial(games.internet, 4, 3, floor=1e-6),
        [3 / 16] * 4,
        determined=lambda flat: flat.reshape(-1, 4, 3).sum(-1),
    ),
    "market": Case(games.brazil_2020, _market()),
    "river-basin": Case(games.river_basin, [21.144796, 16.027853, 2.725963]),
    "oligopoly": Case(
        games.capped_oligopoly, [10.403848, 13.035883, 15.407391, 17.381550, 18.771328]
    ),
    "a17": Case(games.a17, [0, 11, 8]),
    "privileged": Case(games.privileged_internet, _privileged()),
    "harker": Case(games.harker, [5, 9]),
    "four-equilibria": Case(games.four_equilibria, FOUR),
    "disc": Case(games.disc, [0.6, 0.8]),
    "rock-paper-scissors": Case(matrix, [1 / 3] * 6),
    "lopsided-matrix": Case(matrix, _minimax(LOPSIDED), {"payoff": LOPSIDED}),
}
