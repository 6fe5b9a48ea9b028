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
from gnejax.games.seasonal import (
    brazil_2020,
    brazil_2020_data,
    brazil_2020_published,
    income,
    overspend,
    random_market,
    seasonalization,
)

__all__ = [
    "a17",
    "brazil_2020",
    "brazil_2020_data",
    "brazil_2020_published",
    "capped_oligopoly",
    "disc",
    "four_equilibria",
    "harker",
    "income",
    "internet",
    "limit_cycle",
    "matrix_game",
    "overspend",
    "privileged_internet",
    "random_market",
    "river_basin",
    "rotation",
    "seasonalization",
    "segment",
]
