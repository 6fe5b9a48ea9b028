"""What a solution's message adds to that of its status."""

import dataclasses
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from gnejax.graphs.origins import Origin
from gnejax.model.flat import Model
from gnejax.model.naming import Names
from gnejax.model.problem import Problem
from gnejax.optimality.roughness import distance_to_kinks
from gnejax.optimality.status import Status
from gnejax.optimality.witness import Witness

_NEAR = 0.05  # Of the variables' sizes: iterates that a kink traps hop across it by about this.
_SHOWN = 3
_LOCAL = (
    "The check was local, as not every player is provably convex. "
    "Run verify() to look for a better distant strategy."
)
_NOT_CONVEX = (
    "Not every player is provably convex, so the game may have no equilibrium, or one that this "
    "start does not lead to. Search from many starts with solve_batch()."
)


class _Place(NamedTuple):
    """One operation that is not smooth."""

    function: str
    origin: Origin
    first: int = 0  # Its first switch
    switches: int = 0  # None are followed for an opaque operation.
    stride: int = 0  # From one player's switches to the next, if the function is stacked


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Diagnosis:
    """The arrays have the solution's batch axes."""

    convex: Array
    sides: Array | None
    near: Array | None  # For each kink
    witness: Witness
    names: Names = dataclasses.field(metadata={"static": True})
    places: tuple[_Place, ...] = dataclasses.field(metadata={"static": True})
    players: tuple[str, ...] = dataclasses.field(metadata={"static": True})

    def notes(self, status: Status, lanes: Any) -> list[str]:
        """Sentences on these lanes, which all have this status."""
        convex = np.asarray(self.convex)[lanes].all()
        if status == Status.CONVERGED:
            return [] if convex else [_LOCAL]
        found = self.witness.notes(self.names, status, lanes)
        if status == Status.INFEASIBLE:
            return found
        near = np.zeros(0) if self.near is None else np.asarray(self.near)[lanes]
        near = np.asarray(near.any(axis=tuple(range(near.ndim - 1))))
        named = list(
            dict.fromkeys(note for place in self.places for note in self._name(place, near))
        )
        doubtful = status == Status.CYCLING and not (convex or named or found)
        return found + named[:_SHOWN] + [_NOT_CONVEX] * doubtful

    def _name(self, place: _Place, near: np.ndarray) -> list[str]:
        if not place.switches:
            return [f"{place.function} is not smooth: it uses {place.origin}."]
        owners = [f", for {player}," for player in self.players] if place.stride else [""]
        return [
            f"{place.function}{owner} has a kink or a jump here, in {place.origin}."
            for v, owner in enumerate(owners)
            if near[place.first + v * place.stride :][: place.switches].any()
        ]


def diagnose(
    problem: Problem, x: Array, size: Array, convex: Array, sides: Array | None, witness: Witness
) -> Diagnosis:
    model, near = problem.model, None
    if sides is not None:
        data, x, size, sides = jax.lax.stop_gradient((problem.data, x, size, sides))
        near = distance_to_kinks(Problem(model, data), x, size) < _NEAR
    players = tuple(map(model.layout.label, range(model.layout.players * bool(model.form.rough))))
    return Diagnosis(convex, sides, near, witness, Names.of(model), _places(model), players)


def _places(model: Model) -> tuple[_Place, ...]:
    kinks, opaque = [], []
    for function in model.form.rough:
        first, stride = function.first_side, function.roughness.sides * function.per_player
        for origin, _, count in function.roughness.runs:
            kinks.append(_Place(function.label, origin, first, count, stride))
            first += count
        opaque += [_Place(function.label, origin) for origin in function.roughness.opaque]
    return (*kinks, *opaque)
