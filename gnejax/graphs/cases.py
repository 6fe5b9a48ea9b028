"""An array that depends on which way some tests went, held once for each way.

A *fork* is a test with a few outcomes, such as a comparison or a search of a table, and a weight
for each. What follows from it is computed case by case, flags and indices included, and the cases
are blended by their weights as late as possible. So it does not matter whether an outcome reaches
the result through `where`, a mask, an index or a branch, or through several of them at once.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from gnejax.graphs.folding import move
from gnejax.graphs.graph import Step, Type
from gnejax.graphs.origins import Origin
from gnejax.graphs.primitives import ENTRYWISE, MOVES
from gnejax.graphs.replay import apply

_NONE = -1  # In place of the fork's entry, for an entry that depends on none


class Fork(NamedTuple):
    weights: Array  # (outcomes, entries)
    natural: Array  # (entries,): the outcome in the function as it is written
    origin: Origin


class _Factor(NamedTuple):
    """A fork as it bears on an array. Each entry depends on one entry of the fork at most."""

    fork: Fork
    entries: np.ndarray

    @property
    def outcomes(self) -> int:
        return len(self.fork.weights)

    def aligned(self, values: Array, fill: Any) -> Array:
        """`(..., entries of the fork)` as `(..., *shape of the array)`."""
        leading, flat = values.shape[:-1], self.entries.ravel()
        if not np.array_equal(flat, np.arange(values.shape[-1])):
            if values.shape[-1] > 1:
                values = values[..., np.maximum(flat, 0)]
            values = jnp.broadcast_to(values, (*leading, len(flat)))
            if _NONE in flat:
                values = jnp.where(flat == _NONE, fill, values)
        return values.reshape((*leading, *self.entries.shape))

    def weights(self) -> Array:
        return self.aligned(self.fork.weights, (np.arange(self.outcomes) == 0)[:, None])

    def natural(self) -> Array:
        return self.aligned(self.fork.natural, 0)

    def is_natural(self) -> Array:
        """For each outcome and entry."""
        outcomes = np.arange(self.outcomes, dtype=np.int32)
        return outcomes.reshape(-1, *[1] * self.entries.ndim) == self.natural()


class Cases(NamedTuple):
    factors: tuple[_Factor, ...]
    values: Array  # (cases, *shape), with the first factor's outcomes changing slowest
    constant: bool  # Whether each case is constant in the variables

    @classmethod
    def of(cls, weights: Array, natural: Array, origin: Origin, values: np.ndarray) -> "Cases":
        """A new fork with `(outcomes, *shape)` weights, and a value for each outcome."""
        fork = Fork(weights.reshape(len(weights), -1), natural.astype(np.int32).ravel(), origin)
        factor = _Factor(fork, np.arange(natural.size).reshape(natural.shape))
        return cls((factor,), cls._filled(values, natural.shape), constant=True)

    def with_values(self, values: np.ndarray) -> "Cases":
        """The same fork with another value for each outcome."""
        return self._replace(values=self._filled(values, self.values.shape[1:]))

    @staticmethod
    def _filled(values: np.ndarray, shape: tuple[int, ...]) -> Array:
        return jax.lax.broadcast_in_dim(values, (len(values), *shape), (0,))

    @property
    def forks(self) -> frozenset[int]:
        """Their identities."""
        return frozenset(id(factor.fork) for factor in self.factors)

    def natural(self) -> Array:
        """The case that the function as written takes."""
        return self._combined(_pick)

    def blended(self) -> Array:
        """The weighted mean. A case that is not finite has no part in it, unless it is most."""

        def blend(factor: _Factor, values: Array) -> Array:
            weights = factor.weights()[:, None].astype(values.dtype)
            return (weights * jnp.where(jnp.isfinite(values) | (weights > 0.5), values, 0)).sum(0)

        return self._combined(blend)

    def _combined(self, combine: Callable[[_Factor, Array], Array]) -> Array:
        values = self.values
        for factor in self.factors:
            others = len(values) // factor.outcomes
            values = combine(factor, values.reshape(factor.outcomes, others, *values.shape[1:]))
        return values[0]

    def as_divisor(self) -> "Cases":
        """With 1 for 0 in the cases that are not natural, where it would spoil every derivative.

        Past the end of a table, for one, two indices are clipped to the same row.
        """
        shape = self.values.shape[1:]
        is_natural = jnp.ones((1, *shape), bool)
        for factor in self.factors:
            is_natural = (is_natural[:, None] & factor.is_natural()).reshape(-1, *shape)
        return self._replace(values=jnp.where((self.values == 0) & ~is_natural, 1, self.values))

    def looked_up(self, look_up: Callable[[Array], Array]) -> "Cases":
        """After a selection of entries that is not known in advance. Its forks are new ones."""
        factors: list[_Factor] = []
        for factor in self.factors:
            weights, natural = jax.vmap(look_up)(factor.weights()), look_up(factor.natural())
            numbers = np.arange(len(weights))
            factors += Cases.of(weights, natural, factor.fork.origin, numbers).factors
        return Cases(tuple(factors), jax.vmap(look_up)(self.values), self.constant)


def _pick(factor: _Factor, values: Array) -> Array:
    taken = jnp.where(factor.is_natural()[:, None], values, jnp.zeros((), values.dtype))
    return taken.any(0) if values.dtype == bool else taken.sum(0, dtype=values.dtype)


class Casewise:
    """One step on operands of which some are `Cases`.

    Attributes:
        mixing: The operands for which an entry of a result would mix several entries of a fork.
        count: How many cases the results have.
    """

    def __init__(self, step: Step, operands: Sequence[Any], kinds: Sequence[Type]) -> None:
        self._step, self._operands, self._kinds = step, operands, kinds
        self._factors: list[tuple[Fork, list[np.ndarray]]] = []  # With entries for each result
        self._places: dict[int, list[int]] = {}  # Of each operand's factors among those
        self.mixing: set[int] = set()
        for position, operand in enumerate(operands):
            for factor in operand.factors if isinstance(operand, Cases) else ():
                entries = self._followed(position, factor.entries)
                if entries is None:
                    self.mixing.add(position)
                else:
                    taken = self._places.setdefault(position, [])
                    taken.append(self._joined(factor.fork, entries, taken))
        self._counts = [len(fork.weights) for fork, _ in self._factors]
        self.count = math.prod(self._counts)

    def results(self, constant: bool) -> list[Cases]:
        operands = [
            self._spread(operand, self._places[i]) if i in self._places else operand
            for i, operand in enumerate(self._operands)
        ]
        axes = [0 if i in self._places else None for i in range(len(operands))]
        results = jax.vmap(lambda *given: apply(self._step, given, obey=True), axes)(*operands)
        return [
            Cases(
                tuple(_Factor(fork, entries[i]) for fork, entries in self._factors),
                values,
                constant,
            )
            for i, values in enumerate(results)
        ]

    def _joined(self, fork: Fork, entries: list[np.ndarray], taken: list[int]) -> int:
        """A factor's place, which it shares with one of the same fork if their entries agree."""
        for place, (other, known) in enumerate(self._factors):
            if other is fork and place not in taken:
                pairs = zip(entries, known, strict=True)
                merged = [_merged(np.stack(pair), (0,)) for pair in pairs]
                if all(each is not None for each in merged):
                    known[:] = [each[0, ...] for each in merged]  # type: ignore[index]
                    return place
        self._factors.append((fork, entries))
        return len(self._factors) - 1

    def _spread(self, operand: Cases, places: list[int]) -> Array:
        """Its values for every combination of the results' factors."""
        if places == list(range(len(self._counts))):
            return operand.values
        shape, count = operand.values.shape[1:], len(self._counts)
        own = operand.values.reshape(*(self._counts[place] for place in places), *shape)
        own = jnp.moveaxis(own, np.argsort(places).tolist(), range(len(places)))
        axes = (*sorted(places), *range(count, count + len(shape)))
        spread = jax.lax.broadcast_in_dim(own, (*self._counts, *shape), axes)
        return spread.reshape(self.count, *shape)

    def _followed(self, position: int, entries: np.ndarray) -> list[np.ndarray] | None:
        """The fork's entry for each entry of each result, or None if some would have several."""
        step, kinds = self._step, self._kinds
        merged: np.ndarray | None
        if step.name in MOVES:
            shapes = (_shape(operand) for operand in self._operands)
            blank = [np.full(shape, _NONE) for shape in shapes]
            return move(step, [*blank[:position], entries, *blank[position + 1 :]], kinds)
        if step.name in ENTRYWISE:
            merged = entries
        elif step.name.startswith(("reduce_", "arg")) and "axes" in step.params:
            merged = _merged(entries, step.params["axes"])
            merged = None if merged is None else merged.reshape(kinds[0].shape)
        elif step.name.startswith("cum"):
            merged = _merged(entries, (step.params["axis"],))
        elif step.name == "gather" and position == 1:
            merged, offsets = _merged(entries, (-1,)), step.params["dimension_numbers"].offset_dims
            merged = None if merged is None else np.expand_dims(merged[..., 0], offsets)
        else:
            merged = _merged(entries.ravel(), (0,))
            merged = None if merged is None else merged.reshape(())
        return None if merged is None else [np.broadcast_to(merged, kind.shape) for kind in kinds]


def _merged(entries: np.ndarray, axes: Sequence[int]) -> np.ndarray | None:
    """The one entry along these axes, which are kept, or None if there are several."""
    one = entries.max(tuple(axes), keepdims=True, initial=_NONE)
    return one if ((entries == one) | (entries == _NONE)).all() else None


def _shape(value: Any) -> tuple[int, ...]:
    return value.values.shape[1:] if isinstance(value, Cases) else np.shape(value)
