"""Ready-made games with known answers, written against the public interface."""

from gnejax.games.literature import (
    a17,
    capped_oligopoly,
    disc,
    four_equilibria,
    harker,
    matrix_game,
    privileged_internet,
    river_basin,
)
from gnejax.games.paper import internet, limit_cycle, rotation, segment

__all__ = [
    "a17",
    "capped_oligopoly",
    "disc",
    "four_equilibria",
    "harker",
    "internet",
    "limit_cycle",
    "matrix_game",
    "privileged_internet",
    "river_basin",
    "rotation",
    "segment",
]
