"""The small games of Lisboa et al. (2025), doi:10.3390/en18030727.

Each keeps its constants in a dict of `params`, so that they can be changed, batched and
differentiated without compiling again.
"""

from typing import Any

from jax import Array

from gnejax.model import Game, Player


def rotation(c: float) -> Game:
    """f₁ = c x₁²/2 - x₁x₂ and f₂ = c x₂²/2 + x₁x₂, whose field turns about the answer (0, 0).

    EGNE converges if and only if η < 2c²/(1 + c²). `params` holds "c".
    """
    return Game(
        [
            Player(lambda x, p: p["c"] * x[0] ** 2 / 2 - x[0] * x[1]),
            Player(lambda x, p: p["c"] * x[1] ** 2 / 2 + x[0] * x[1]),
        ],
        params={"c": 1.0 * c},
    )


def limit_cycle(c: float = 1.0, r: float = 1.0) -> Game:
    """A game with no equilibrium, whose field circles at radius r.

    The field vanishes at the origin, but each player is at a maximum there. `params` holds "c"
    and "r".
    """

    def well(own: Array, other: Array, p: Any) -> Array:
        return p["c"] * own**2 * (own**2 / 4 + (other**2 - p["r"] ** 2) / 2)

    return Game(
        [
            Player(lambda x, p: well(x[0], x[1], p) - x[0] * x[1]),
            Player(lambda x, p: well(x[1], x[0], p) + x[0] * x[1]),
        ],
        params={"c": 1.0 * c, "r": 1.0 * r},
    )


def segment() -> Game:
    """f₁ = (x₁ - 1)² and f₂ = (x₂ - 1/2)², with x₁ + x₂ <= 1 shared.

    The equilibria are the segment from (1/2, 1/2) to (1, 0). Weights (λ, 1 - λ) select
    ((1 + λ)/2, (1 - λ)/2).
    """
    return Game(
        [Player(lambda x: (x[0] - 1) ** 2), Player(lambda x: (x[1] - 0.5) ** 2)],
        inequality=lambda x: x[0] + x[1] - 1,
    )


def internet(players: int, variables: int = 1, capacity: float = 1.0, floor: float = 1e-2) -> Game:
    """Internet switching: f_v = X_v/B - X_v/S, with S <= B shared and x >= ε.

    `x` has shape `(players, variables)`. X_v is player v's total and S the sum of all. At an
    equilibrium X_v = B (p - 1)/p², if the floor allows it; the split of X_v is arbitrary.
    `params` holds "capacity" (B) and "floor" (ε).
    """
    return Game.aggregative(
        lambda v, own, total, p: own.sum() / p["capacity"] - own.sum() / total.sum(),
        players,
        (variables,),
        lower=lambda p: p["floor"],
        inequality=lambda x, p: x.sum() - p["capacity"],
        params={"capacity": 1.0 * capacity, "floor": 1.0 * floor},
    )
