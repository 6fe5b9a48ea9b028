"""A function of one step, fixed when its game is built."""

from collections.abc import Callable
from typing import Any

import jax
from jax import Array

from gnejax.dynamic.stages import Params, shapes_of
from gnejax.model import Game, Player
from gnejax.model.game import resolve


class Recorded:
    """`function(arguments, params)`, for arguments like the example, with its results ravelled.

    It is kept as the equality of a small game. So it follows the dynamic game through a change of
    precision and through pickling.
    """

    def __init__(self, function: Callable[[Any, Params], Any], example: Any, defaults: Params):
        self._game = Game(
            [Player(lambda x, p: 0.0, shapes_of(example))],
            equality=lambda x, p: jax.tree.leaves(function(x[0], p)),
            params=defaults,
        )

    def __call__(self, arguments: Any, p: Params) -> Array:
        model, values, _ = resolve(self._game, p)
        flat = model.layout.flatten([arguments], "The state and controls")
        return model.constraints(model.env(values), flat)
