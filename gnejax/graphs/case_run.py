"""Run a graph in which some values are `Cases`, and decide where each must be blended."""

import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from gnejax.graphs.cases import Cases, Casewise
from gnejax.graphs.graph import Custom, Step, graphs_in
from gnejax.graphs.origins import Origin
from gnejax.graphs.primitives import ENTRYWISE, MOVES, PARTIAL_CURVES, SMOOTH
from gnejax.graphs.replay import apply
from gnejax.graphs.smoothness import Flow

# A value that moves with the variables is blended beyond a few cases, or those of one table. A flag
# cannot be, and a `select` among ten tiers makes one of 2¹⁰ cases.
_FEW_CASES, _MOST_CASES = 8, 1024
_MOST_ENTRIES = 2**22  # In all the cases of one array
_MOST_COUNTED = 64  # Flags. The weight of each count depends on them all.


class CaseRun:
    """Unlike in `replay`, `stop_gradient` is obeyed.

    Attributes:
        opaque: Gains the tests whose outcomes could not be followed to the end.
    """

    def __init__(self, flow: Flow, opaque: list[Origin]) -> None:
        self.flow, self.graph, self.opaque = flow, flow.graph, opaque
        self._values: dict[int, Any] = {}
        self._settled: dict[int, Array] = {}  # What stands in for a slot's cases
        self._from_blends: set[int] = set()

    def run(self, *inputs: Any) -> list[Any]:
        """The outputs."""
        self._values = self.graph.constants | dict(zip(self.graph.inputs, inputs, strict=True))
        for step in self.graph.needed():
            self._values.update(zip(step.outputs, self._results(step), strict=True))
            if any(slot in self._settled or slot in self._from_blends for slot in step.inputs):
                self._from_blends.update(step.outputs)
        return list(map(self._read, self.graph.outputs))

    def _results(self, step: Step) -> Sequence[Any]:
        raise NotImplementedError

    def _read(self, slot: int) -> Any:
        """An array in place of any cases: their blend, or the natural one of flags and indices."""
        value = self._values[slot]
        if not isinstance(value, Cases):
            return value
        if slot not in self._settled:
            blends = self.graph.types[slot].inexact
            self._settled[slot] = value.blended() if blends else value.natural()
            self.opaque += [] if blends else [factor.fork.origin for factor in value.factors]
        return self._settled[slot]

    def _moves(self, slot: int) -> bool:
        """Whether the slot changes with the variables even if no test's outcome does."""
        value = self._values[slot]
        return not value.constant if isinstance(value, Cases) else slot in self.flow.varies

    def _plain(self, step: Step, given: Sequence[Any] | None = None) -> Sequence[Any]:
        """The step as it is written, and case by case for the operands that it can carry so.

        `given` replaces its operands.
        """
        operands = list(given or (self._values[slot] for slot in step.inputs))
        split = {i for i, operand in enumerate(operands) if isinstance(operand, Cases)}
        if not split:
            return apply(step, operands, obey=True)
        kinds = self.graph.types_of(step.outputs)
        floats = {i for i in split if jnp.issubdtype(operands[i].values.dtype, jnp.inexact)}
        moving = {i for i in floats if not operands[i].constant}
        largest = max(len(operands[i].values) for i in split)

        def settle(positions: set[int]) -> Casewise:
            for i in sorted(positions & split):
                operands[i] = self._read(step.inputs[i])
            split.difference_update(positions)
            return Casewise(step, operands, kinds)

        casewise = settle(set() if self._keeps_cases(step) else moving)
        if casewise.mixing - floats and (results := self._across_entries(step, operands)):
            return results
        casewise = settle(set(split) if not self._takes_cases(step) else casewise.mixing)
        room = min(_MOST_CASES, _MOST_ENTRIES // max(math.prod(kinds[0].shape), 1))
        for positions, most in (moving, _FEW_CASES), (floats, room), (split, room):
            if casewise.count > max(most, largest):
                casewise = settle(set(positions))
        if not split:
            return apply(step, operands, obey=True)
        if step.name == "div" and 1 in split:
            casewise = Casewise(step, [operands[0], operands[1].as_divisor()], kinds)
        return casewise.results(constant=not given and not any(map(self._moves, step.inputs)))

    def _keeps_cases(self, step: Step) -> bool:
        """Whether a value that moves stays in cases, of which some may lie outside a domain."""
        if step.name == "div":
            return not self._moves(step.inputs[1])
        if step.name in ("add", "sub"):
            # Terms under different tests may be under one threshold, so that some of their
            # combinations never occur. A sum loses nothing by being blended now.
            cases = (self._values[slot] for slot in step.inputs)
            forks = {each.forks for each in cases if isinstance(each, Cases)}
            return len(forks) == 1 and self._from_blends.isdisjoint(step.inputs)
        if step.name in MOVES:
            return len(step.inputs) == 1
        return step.name in ENTRYWISE - PARTIAL_CURVES

    def _takes_cases(self, step: Step) -> bool:
        if isinstance(step.operation, Custom) or graphs_in(step.params):
            return False
        return step.name in SMOOTH | ENTRYWISE or step.name.startswith(("reduce_", "arg", "cum"))

    def _across_entries(self, step: Step, operands: list[Any]) -> list[Cases] | None:
        """Flags or indices that are picked from an array, or counted."""
        first, *others = operands
        if any(isinstance(other, Cases) for other in others):
            return None
        if step.name == "dynamic_slice":
            sizes = step.params["slice_sizes"]
            return [first.looked_up(lambda a: jax.lax.dynamic_slice(a, others, sizes))]
        if step.name == "gather":
            clipped = step._replace(params=step.params | {"mode": jax.lax.GatherScatterMode.CLIP})
            return [first.looked_up(lambda a: apply(clipped, [a, *others])[0])]
        flags = step.inputs[0]
        while (source := self.flow.producers.get(flags)) and source.name == "convert_element_type":
            flags = source.inputs[0]
        if step.name != "reduce_sum" or self.graph.types[flags].dtype != bool:
            return None
        shares = reduced_rows(first._replace(values=first.values.astype(float)).blended(), step)
        if len(shares) > _MOST_COUNTED:
            return None
        counts = np.arange(len(shares) + 1, dtype=first.values.dtype)
        origin, natural = first.factors[0].fork.origin, apply(step, [first.natural()])[0]
        return [Cases.of(_count_weights(shares), natural, origin, counts)]


def reduced_rows(a: Array, reduction: Step) -> Array:
    """With the axes of the reduction merged into a first one."""
    axes = tuple(reduction.params["axes"])
    moved = jnp.moveaxis(a, axes, range(len(axes)))
    return moved.reshape(math.prod(moved.shape[: len(axes)]), *moved.shape[len(axes) :])


def _count_weights(shares: Array) -> Array:
    """The chance of each count, if the flags along the first axis are true with these chances."""

    def one_more(weights: Array, share: Array) -> tuple[Array, None]:
        return weights + share * (jnp.roll(weights, 1, 0) - weights), None

    none = jnp.concatenate([jnp.ones_like(shares[:1]), jnp.zeros_like(shares)])
    return jax.lax.scan(one_more, none, shares)[0]
