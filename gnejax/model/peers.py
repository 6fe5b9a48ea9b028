"""Evaluate neighbours in a list of players together, where their costs have one formula.

Each player's cost is a graph of its own, and XLA would compile and run them one by one. Under
`vmap`, a run of like players costs as much to compile as one, and uses vector instructions.
"""

import functools
from collections.abc import Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from gnejax.graphs.formula import Formula
from gnejax.graphs.primitives import MOVES
from gnejax.graphs.replay import replay
from gnejax.model.layout import Layout
from gnejax.model.tracing import Env, Traced

_FEWEST = 3  # Two players gain nothing.
_SHORT = 32  # Variables. Longer strategies fill the vectors on their own.
_LINEAR = {*MOVES, "add", "add_any", "mul", "neg", "reduce_sum", "sub"}


class Peers:
    """Consecutive players whose costs match."""

    def __init__(
        self, layout: Layout, players: range, costs: Sequence[Traced], formulas: Sequence[Formula]
    ) -> None:
        self.players = players
        self._layout, self._costs, self._formulas = layout, costs, formulas
        self._program = jax.jit(self._evaluate)

    def deviate(self, env: Env, y: Array, x: Array) -> tuple[Array, Array]:
        """Their part of `Form.deviate`."""
        return self._program(env, None if y is x else y, x)

    def _evaluate(self, env: Env, y: Array | None, x: Array) -> tuple[Array, Array]:
        pairs = zip(self._costs, self._formulas, strict=True)
        values = zip(*(cost.set_up(formula, env) for cost, formula in pairs), strict=True)
        strategies = functools.cache(functools.partial(self._strategies, y, x))
        columns = [
            _stack(next(values)) if reads[0] is None else strategies(reads)
            for reads in zip(*(formula.reads for formula in self._formulas), strict=True)
        ]
        inputs, axes = zip(*columns, strict=True)
        core = functools.partial(replay, self._formulas[0].core)
        costs, gradients = jax.vmap(core, axes, axis_size=len(self.players))(*inputs)
        return costs, gradients.ravel()

    def _strategies(self, y: Array | None, x: Array, reads: Any) -> tuple[Array, int | None]:
        """The strategy that each player reads, and their axis. Only its own is taken from y."""
        own = np.equal(reads, self.players)
        if y is None or not own.any():
            return self._take(x, reads)
        moved, axis = self._take(y, reads)
        if own.all():
            return moved, axis
        own = own.reshape(-1, *[1] * len(self._layout.shapes[reads[0]]))
        fixed, shape = self._take(x, reads)[0], (len(own), *self._layout.shapes[reads[0]])
        return jax.lax.select(*(jnp.broadcast_to(a, shape) for a in (own, moved, fixed))), 0

    def _take(self, flat: Array, reads: Any) -> tuple[Array, int | None]:
        offsets, shape = self._layout.offsets, self._layout.shapes[reads[0]]
        first, size = offsets[reads[0]], self._layout.sizes[reads[0]]
        if len(set(reads)) == 1:
            return flat[first : first + size].reshape(shape), None
        if (np.diff(reads) == 1).all():
            return flat[first : first + len(reads) * size].reshape(len(reads), *shape), 0
        places = (offsets[list(reads), None] + np.arange(size)).astype(np.int32)
        return flat[places].reshape(len(reads), *shape), 0


def find_peers(layout: Layout, costs: Sequence[Traced]) -> Iterator[Peers]:
    """The runs of players that are worth evaluating together, at the precision in force."""
    if layout.width > _SHORT or layout.players < _FEWEST:
        return
    formulas, first = [cost.formula() for cost in costs], 0
    while first < len(costs):
        run = _matching(formulas[first:])
        players = range(first, first + max(len(run), 1))
        if len(run) >= _FEWEST and _keeps_zeros(players, run):
            yield Peers(layout, players, costs[first : players.stop], run)
        first = players.stop


def _matching(formulas: Sequence[Formula | None]) -> list[Formula]:
    run: list[Formula] = []
    for formula in formulas:
        if formula is None or (run and not formula.matches(run[0])):
            break
        run.append(formula)
    return run


def _keeps_zeros(players: range, formulas: Sequence[Formula]) -> bool:
    """Whether each player's derivatives in its own strategy would stay clear of the others'.

    A value that only some of them move has a zero tangent for the rest. An infinite slope, as of a
    rival's √x at 0, would make that NaN. So such a value may only enter linear steps.
    """
    core, reads = formulas[0].core, zip(*(formula.reads for formula in formulas), strict=True)
    movers = {
        slot: {v for v, read in zip(players, column, strict=True) if read == v}
        for slot, column in zip(core.inputs, reads, strict=True)
    }
    for step in core.steps:
        sets = [movers[slot] for slot in step.inputs]
        if step.name not in _LINEAR and any(0 < len(each) < len(players) for each in sets):
            return False
        movers.update(dict.fromkeys(step.outputs, set().union(*sets)))
    return True


def _stack(values: Sequence[Any]) -> tuple[Any, int | None]:
    """One value for each player as an array and its axis, or the one that they share."""
    if all(value is values[0] for value in values):
        return values[0], None
    if not all(isinstance(value, np.ndarray) for value in values):
        return jnp.stack(values), 0
    if len({value.tobytes() for value in values}) == 1:
        return values[0], None
    return np.stack(values), 0
