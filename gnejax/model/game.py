"""What users write: players, and the games that they make up."""

import dataclasses
import operator
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np

from gnejax.model.flat import Model
from gnejax.model.forms import Form, ListedForm, StackedForm
from gnejax.model.layout import Layout, float_type
from gnejax.model.params import as_params, first_lane, override
from gnejax.model.variants import Forms

Function = Callable[..., Any]
Shape = int | Sequence[int]


@dataclasses.dataclass(frozen=True, eq=False)
class Player:
    """One decision maker.

    Attributes:
        cost: `cost(x)`, the scalar to minimise. `x` is a tuple with one strategy per player.
        shape: The shape of this player's strategy.
        lower: A bound that broadcasts to `shape`, or a function of `params` that returns one.
        upper: Likewise. Either may be infinite.
        inequality: `inequality(x) <= 0`, which binds this player alone.
        equality: `equality(x) == 0`, which binds this player alone.
        name: Used in messages.
    """

    cost: Function
    shape: Shape = ()
    lower: Any = None
    upper: Any = None
    inequality: Function | None = None
    equality: Function | None = None
    name: str | None = None


class Game:
    """Players, and the constraints that they share.

    The functions are traced here, so that mistakes show at once, and the game is then fixed. Later
    changes to Python variables that they read go unseen: put whatever varies in `params`.

    Args:
        players: The players, in the order of `x`.
        inequality: Shared `inequality(x) <= 0`, a scalar or an array.
        equality: Shared `equality(x) == 0`.
        params: Default parameters, any pytree of arrays. If given, every function takes
            `(x, params)`.
    """

    def __init__(
        self,
        players: Sequence[Player],
        inequality: Function | None = None,
        equality: Function | None = None,
        params: Any = None,
    ) -> None:
        if isinstance(players, Player):
            raise TypeError("players must be a list of Players, even if there is only one.")
        players = tuple(players)
        if not players:
            raise ValueError("players is empty: a game needs at least one Player.")
        for v, player in enumerate(players):
            if not isinstance(player, Player):
                raise TypeError(f"player {v} is a {type(player).__name__}; wrap it in Player.")
        shapes = [_shape(player.shape, f"player {v}") for v, player in enumerate(players)]
        layout = Layout(shapes, [player.name for player in players], stacked=False)
        self._define(ListedForm, layout, (players, inequality, equality), params)

    @classmethod
    def stacked(
        cls,
        cost: Function,
        players: int,
        shape: Shape = (),
        *,
        lower: Any = None,
        upper: Any = None,
        own_inequality: Function | None = None,
        own_equality: Function | None = None,
        inequality: Function | None = None,
        equality: Function | None = None,
        params: Any = None,
        names: Sequence[str] | None = None,
    ) -> "Game":
        """Many players of one form, traced once whatever their number.

        Args:
            cost: `cost(v, x)`. `v` is a traced index and `x` one array `(players, *shape)`.
            players: How many there are.
            shape: The shape of one strategy.
            lower: Broadcasts to `(players, *shape)`, or is a function of `params`.
            upper: Likewise.
            own_inequality: `own_inequality(v, own) <= 0` on player v's own strategy.
            own_equality: `own_equality(v, own) == 0`.
            inequality: Shared `inequality(x) <= 0`.
            equality: Shared `equality(x) == 0`.
            params: Default parameters. If given, every function takes them last.
            names: One per player, for messages.
        """
        parts = (cost, False, lower, upper, own_inequality, own_equality, inequality, equality)
        return cls._of_one_form(players, shape, names, parts, params)

    @classmethod
    def aggregative(
        cls,
        cost: Function,
        players: int,
        shape: Shape = (),
        *,
        lower: Any = None,
        upper: Any = None,
        own_inequality: Function | None = None,
        own_equality: Function | None = None,
        inequality: Function | None = None,
        equality: Function | None = None,
        params: Any = None,
        names: Sequence[str] | None = None,
    ) -> "Game":
        """As `stacked`, with `cost(v, own, total)`. The field then costs O(players).

        `total` is the sum of all strategies, player v's included.
        """
        parts = (cost, True, lower, upper, own_inequality, own_equality, inequality, equality)
        return cls._of_one_form(players, shape, names, parts, params)

    @classmethod
    def _of_one_form(
        cls, players: int, shape: Shape, names: Sequence[str] | None, parts: Any, params: Any
    ) -> "Game":
        count = whole_number(players, "players", least=1)
        if names is not None and len(names) != count:
            raise ValueError(f"names has {len(names)} entries for {count} players.")
        labels = [None] * count if names is None else list(names)
        layout = Layout([_shape(shape, "each player")] * count, labels, stacked=True)
        game = cls.__new__(cls)
        game._define(StackedForm, layout, parts, params)
        return game

    def _define(self, form: Callable[..., Form], layout: Layout, parts: Any, params: Any) -> None:
        self._layout = layout
        self._parts = parts
        self._params = jax.tree.map(lambda a: a.copy() if isinstance(a, np.ndarray) else a, params)
        self._models: dict[Any, Model] = {}
        defaults = as_params(params)
        self._forms = Forms(lambda shapes: form(layout, shapes, *parts), defaults)
        model_of(self, defaults).check_bounds(defaults)

    @property
    def params(self) -> Any:
        """The default parameters, or None."""
        return self._params

    @property
    def names(self) -> tuple[str, ...]:
        """Each player's name; "player 0" and so on where none was given."""
        return tuple(name or f"player {v}" for v, name in enumerate(self._layout.names))

    def unflatten(self, flat: Any) -> Any:
        """Turn strategies ravelled in player order, `(..., variables)`, into an `x`."""
        if flat.shape[-1:] != (self._layout.size,):
            raise ValueError(f"flat has shape {flat.shape}, but needs (..., {self._layout.size}).")
        return self._layout.unflatten(flat)

    def __getstate__(self) -> dict[str, Any]:
        # The traced functions travel, and the receiver compiles them again.
        return {**self.__dict__, "_models": {}, "_parts": None}

    def __repr__(self) -> str:
        return f"Game(players={self._layout.players}, variables={self._layout.size})"


def resolve(game: Game, params: Any, batched: bool = False) -> tuple[Model, Any, Any]:
    """The model for these `params`, their checked values, and which have a batch axis."""
    require_game(game)
    values, has_axis = override(game.params, params, batched)
    values = game._forms.fit(values)
    return model_of(game, first_lane(values, has_axis)), values, has_axis


def model_of(game: Game, params: Any) -> Model:
    """The game flattened for one set of checked `params`, at the precision in force."""
    leaves, form = jax.tree.leaves(params), game._forms.choose(params)
    key = (float_type(), form, tuple(leaf.dtype for leaf in leaves))
    if key not in game._models:
        game._models[key] = Model(form)
    return game._models[key]


def require_game(game: Any) -> None:
    """Check the `game` argument of a public function."""
    if not isinstance(game, Game):
        raise TypeError(f"game must be a Game, not {type(game).__name__}.")


def whole_number(value: Any, argument: str, least: int) -> int:
    """Check an argument that counts something."""
    try:
        number = operator.index(value)
    except TypeError:
        raise TypeError(f"{argument} must be a whole number, not {value!r}.") from None
    if number < least:
        raise ValueError(f"{argument} must be at least {least}, not {number}.")
    return number


def _shape(shape: Any, owner: str) -> tuple[int, ...]:
    axes = shape if isinstance(shape, Sequence) else (shape,)
    return tuple(whole_number(axis, f"Each axis of the shape of {owner}", 1) for axis in axes)
