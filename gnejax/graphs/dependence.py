"""Which inputs each entry of a graph's outputs may depend on, read from the graph alone.

No number is probed, so the answer holds at every point and for all `params`: a `where` depends on
both of its branches, and an index that is not a constant may point anywhere along its axis. A
primitive with no rule here makes every output depend on every input.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from gnejax.graphs.folding import fold, move
from gnejax.graphs.graph import Custom, Graph, Step, Type, scan_parts
from gnejax.graphs.primitives import ENTRYWISE, IDENTITIES, MOVES, STAIRS, SUMS, names
from gnejax.graphs.sets import ALL, MOST_MEMBERS, NONE, ZERO, Sets

_LINEAR_MAPS = names("fft reduce_window_sum")
_MUTABLE_READS = names("freeze get swap")
_PASSES = 24  # Of a loop's body, before its dependence is taken to be total


class Value(NamedTuple):
    """An array of sets, and the array's own value if that is a constant."""

    sets: np.ndarray
    known: np.ndarray | None = None

    @property
    def varies(self) -> bool:
        return bool((self.sets > NONE).any())


def fixed(shape: tuple[int, ...]) -> Value:
    """An array that is unknown, but depends on no input."""
    return Value(np.broadcast_to(np.int32(NONE), shape))


def _constant(value: Any) -> Value:
    if not isinstance(value, np.ndarray):
        return fixed(value.shape)
    return Value(np.where(value == 0, ZERO, NONE).astype(np.int32), value)


class Dependence:
    """One analysis. It follows derivatives, or values if `curved` is given.

    Args:
        sets: The table that the inputs' sets are in.
        curved: The set to add to each entry that is not affine in the inputs.
        unroll: The most steps of a `scan` to follow one by one. A longer one is treated as a
            `while` loop is, where all iterations mix.
    """

    def __init__(self, sets: Sets, unroll: int, curved: np.ndarray | None = None) -> None:
        self.sets, self.unroll, self.curved = sets, unroll, curved

    def run(self, graph: Graph, inputs: Sequence[Value]) -> list[Value]:
        """The outputs."""
        values = {slot: _constant(value) for slot, value in graph.constants.items()}
        values.update(zip(graph.inputs, inputs, strict=True))
        for step in graph.needed():
            results = self._step(graph, step, [values[slot] for slot in step.inputs])
            values.update(zip(step.outputs, results, strict=True))
        return [values[slot] for slot in graph.outputs]

    def _step(self, graph: Graph, step: Step, inputs: list[Value]) -> list[Value]:
        known = [value.known for value in inputs if value.known is not None]
        if len(known) == len(inputs) and (folded := fold(graph, step, known)) is not None:
            return [_constant(value) for value in folded]
        kinds = graph.types_of(step.outputs)
        found = self._rule(step)(step, inputs, kinds)
        found = found if isinstance(found, list) else [found]
        return [Value(np.broadcast_to(s, k.shape)) for s, k in zip(found, kinds, strict=True)]

    def _rule(self, step: Step) -> Callable[[Step, list[Value], list[Type]], Any]:
        name = step.name
        if name in MOVES:
            return lambda step, inputs, kinds: move(step, [value.sets for value in inputs], kinds)
        if name in IDENTITIES:
            return lambda _, inputs, __: [value.sets for value in inputs]
        if name in _MUTABLE_READS:
            return lambda *_: np.asarray(ALL, np.int32)
        if name in ENTRYWISE:
            return getattr(self, f"_on_{name}", self._entrywise)
        if "axes" in step.params and name.startswith(("reduce_", "arg")):
            return self._reduction
        if name.startswith("cum"):
            return self._cumulative
        if name.startswith("scatter"):
            return self._scatter
        return getattr(self, f"_on_{name}", self._opaque)

    def _curve(self, sets: np.ndarray) -> np.ndarray:
        """A function of these entries that is not affine."""
        sets = np.maximum(sets, NONE)
        if self.curved is None:
            return sets
        return self.sets.union(sets, np.where(sets > NONE, self.curved, NONE))

    def _stair(self, sets: np.ndarray) -> np.ndarray:
        """A piecewise constant function of these entries."""
        return np.asarray(NONE, np.int32) if self.curved is None else self._curve(sets)

    def _everything(self, values: Sequence[Value]) -> np.ndarray:
        sets = np.concatenate([[NONE], *(value.sets.ravel() for value in values)])
        return self.sets.group(sets, np.zeros(len(sets), int), 1).reshape(())

    def _opaque(self, step: Step, inputs: list[Value], kinds: list[Type]) -> list[np.ndarray]:
        varies = [value.varies for value in inputs]
        linear = step.name in _LINEAR_MAPS
        linear |= step.name == "conv_general_dilated" and not all(varies)
        linear |= step.name == "triangular_solve" and not varies[0]
        linear |= step.name == "custom_linear_solve" and not any(varies[: -len(kinds)])
        sets = self._everything(inputs)
        return [sets if linear else self._curve(sets)] * len(kinds)

    def _entrywise(self, step: Step, inputs: list[Value], _: list[Type]) -> np.ndarray:
        sets = self.sets.union(*(value.sets for value in inputs))
        if step.name in SUMS or (step.name == "integer_pow" and step.params["y"] == 1):
            return sets
        return self._stair(sets) if step.name in STAIRS else self._curve(sets)

    def _on_convert_element_type(self, _: Step, inputs: list[Value], kinds: list[Type]) -> Any:
        return inputs[0].sets if kinds[0].inexact else self._stair(inputs[0].sets)

    def _on_mul(self, _: Step, inputs: list[Value], __: list[Type]) -> np.ndarray:
        a, b = (value.sets for value in inputs)
        zero = (a == ZERO) | (b == ZERO)
        return self._product(np.where(zero, ZERO, a), np.where(zero, ZERO, b))

    def _product(self, a: np.ndarray, b: np.ndarray) -> np.ndarray:
        curved = ZERO if self.curved is None else np.where((a > NONE) & (b > NONE), self.curved, 0)
        return self.sets.union(a, b, curved)

    def _on_div(self, _: Step, inputs: list[Value], __: list[Type]) -> np.ndarray:
        top, bottom = (value.sets for value in inputs)
        return self.sets.union(top, np.where(top == ZERO, ZERO, self._curve(bottom)))

    def _on_select_n(self, _: Step, inputs: list[Value], __: list[Type]) -> np.ndarray:
        which, cases = inputs[0], [value.sets for value in inputs[1:]]
        if which.known is not None:
            return np.choose(which.known.astype(int), cases, mode="clip")
        either = self.sets.union(*cases)
        return self.sets.union(either, np.where(either == ZERO, ZERO, self._stair(which.sets)))

    def _reduction(self, step: Step, inputs: list[Value], kinds: list[Type]) -> np.ndarray:
        sets = self.sets.reduce(inputs[0].sets, step.params["axes"]).reshape(kinds[0].shape)
        if step.name == "reduce_sum":
            return sets
        return self._curve(sets) if kinds[0].inexact else self._stair(sets)

    def _cumulative(self, step: Step, inputs: list[Value], _: list[Type]) -> np.ndarray:
        axis, order = step.params["axis"], -1 if step.params["reverse"] else 1
        sets, span = np.moveaxis(inputs[0].sets, axis, 0)[::order].copy(), 1
        while span < len(sets):
            sets[span:] = self.sets.union(sets[span:], sets[:-span])
            span *= 2
        sets = np.moveaxis(sets[::order], 0, axis)
        return sets if step.name == "cumsum" else self._curve(sets)

    def _on_sort(self, step: Step, inputs: list[Value], _: list[Type]) -> list[np.ndarray]:
        lines = [self.sets.reduce(value.sets, [step.params["dimension"]]) for value in inputs]
        order = self._stair(self.sets.union(*lines))
        return [self.sets.union(line, order) for line in lines]

    def _on_dot_general(self, step: Step, inputs: list[Value], kinds: list[Type]) -> np.ndarray:
        def matrices(side: int) -> np.ndarray:
            """`(batch, free, contracted)`."""
            sets = inputs[side].sets
            summed, batch = (list(axes[side]) for axes in step.params["dimension_numbers"])
            free = [axis for axis in range(sets.ndim) if axis not in summed + batch]
            shape = [math.prod(sets.shape[a] for a in axes) for axes in (batch, free, summed)]
            return sets.transpose(batch + free + summed).reshape(shape)

        a, b = matrices(0), matrices(1)
        met = (a != ZERO).astype(np.float32) @ (b != ZERO).astype(np.float32).swapaxes(1, 2) > 0
        sets = self._product(self._contract(a, b), self._contract(b, a).swapaxes(1, 2))
        return np.where(met, np.maximum(sets, NONE), ZERO).reshape(kinds[0].shape)

    def _contract(self, a: np.ndarray, b: np.ndarray) -> np.ndarray:
        """Entry (n, i, j) is the union of a[n, i, k] over the k where b[n, j, k] is not zero."""
        (lanes, rows, _), columns = a.shape, b.shape[1]
        if not (a > NONE).any():
            return np.full((1, 1, 1), NONE, np.int32)
        if b.all() or np.count_nonzero(b) * rows > MOST_MEMBERS:
            return self.sets.reduce(a, [2])
        n, j, k = (index[:, None] for index in np.nonzero(b))
        i = np.arange(rows)
        places = (n * rows + i) * columns + j
        merged = self.sets.group(a[n, i, k].ravel(), places.ravel(), lanes * rows * columns)
        return merged.reshape(lanes, rows, columns)

    def _smear(self, sets: np.ndarray, axes: Sequence[int], indices: Sequence[Value]) -> np.ndarray:
        """Allow for unknown indices, which may point anywhere along these axes."""
        if not axes:
            return sets
        merged = self.sets.union(
            self.sets.reduce(sets, axes), self._stair(self._everything(indices))
        )
        return np.broadcast_to(merged, sets.shape)

    def _window(self, starts: list[Value], whole: Any, part: Any) -> tuple[Any, list[int]]:
        """A dynamic slice, with the axes on which its start is unknown."""
        room = [n - size for n, size in zip(whole, part, strict=True)]
        unknown = [axis for axis, start in enumerate(starts) if start.known is None and room[axis]]
        first = np.clip(
            [0 if start.known is None else int(start.known) for start in starts], 0, room
        )
        return tuple(map(slice, first, first + np.array(part, int))), unknown

    def _on_dynamic_slice(self, _: Step, inputs: list[Value], kinds: list[Type]) -> np.ndarray:
        (sets, _known), *starts = inputs
        window, unknown = self._window(starts, sets.shape, kinds[0].shape)
        return self._smear(sets, unknown, starts)[window]

    def _on_dynamic_update_slice(self, _: Step, inputs: list[Value], __: list[Type]) -> np.ndarray:
        (sets, _known), (update, _known), *starts = inputs
        window, unknown = self._window(starts, sets.shape, update.shape)
        placed = np.zeros_like(sets) if unknown else sets.copy()
        placed[window] = update
        return self.sets.union(sets, self._smear(placed, unknown, starts)) if unknown else placed

    def _on_gather(self, step: Step, inputs: list[Value], _: list[Type]) -> np.ndarray:
        (sets, _known), indices = inputs
        if not inputs[0].varies and indices.known is None:
            return self._stair(self._everything([indices]))
        if indices.known is None:
            sets = self._smear(sets, step.params["dimension_numbers"].start_index_map, [indices])
        return _gather(sets, indices, step.params | {"fill_value": NONE})

    def _scatter(self, step: Step, inputs: list[Value], _: list[Type]) -> np.ndarray:
        (sets, _known), indices, (updates, _known) = inputs
        places = _destinations(step, sets.shape, indices, updates.shape)
        inside, replaces = places >= 0, step.params["update_jaxpr"] is None
        added = self.sets.group(updates[inside], places[inside], sets.size).reshape(sets.shape)
        if indices.known is None:
            axes = step.params["dimension_numbers"].scatter_dims_to_operand_dims
            added = self._smear(added, axes, [indices])
        elif replaces:
            sets = sets.copy()
            sets.reshape(-1)[places[inside]] = ZERO
        merged = self.sets.union(sets, added)
        linear = step.name in ("scatter-add", "scatter-sub") or replaces
        return merged if linear else self._curve(merged)

    def _on_custom(self, step: Step, inputs: list[Value], kinds: list[Type]) -> list[np.ndarray]:
        custom: Custom = step.operation
        follows_rule = custom.has_rule and self.curved is None
        if not (follows_rule and any(value.varies for value in inputs)):
            return [value.sets for value in self.run(custom.primal, inputs)]
        given = custom.primal.types_of(custom.primal.inputs)
        at = [fixed(kind.shape) for kind in given]
        along = [
            Value(np.maximum(v.sets, NONE)) for v, k in zip(inputs, given, strict=True) if k.inexact
        ]
        changes = iter(self.run(custom.rule, at + along)[len(kinds) :])
        return [
            np.maximum(next(changes).sets, NONE) if k.inexact else fixed(()).sets for k in kinds
        ]

    def _on_cond(self, step: Step, inputs: list[Value], _: list[Type]) -> list[np.ndarray]:
        which, branches = inputs[0], step.params["branches"]
        if which.known is not None:
            branches = [branches[np.clip(int(which.known), 0, len(branches) - 1)]]
        results = zip(*(self.run(branch, inputs[1:]) for branch in branches), strict=True)
        return [
            self.sets.union(self._stair(which.sets), *(v.sets for v in each)) for each in results
        ]

    def _on_while(self, step: Step, inputs: list[Value], kinds: list[Type]) -> list[np.ndarray]:
        tests, reads = step.params["cond_nconsts"], step.params["body_nconsts"]
        carry = inputs[tests + reads :]
        settled = self._settle(step.params["body_jaxpr"], inputs[tests : tests + reads], carry, [])
        if settled is None:
            return self._opaque(step, inputs, kinds)
        going = self._everything(self.run(step.params["cond_jaxpr"], inputs[:tests] + settled))
        return [self.sets.union(value.sets, self._stair(going)) for value in settled]

    def _on_scan(self, step: Step, inputs: list[Value], kinds: list[Type]) -> list[np.ndarray]:
        body, length = step.params["jaxpr"], step.params["length"]
        given, returned = body.types_of(body.inputs), body.types_of(body.outputs)
        if (len(given), len(returned)) != (len(inputs), len(kinds)) or not length:
            return self._opaque(step, inputs, kinds)
        fixed_count, carried = scan_parts(body, [value.sets for value in inputs], kinds)
        reads, carry = inputs[:fixed_count], inputs[fixed_count : fixed_count + carried]
        xs = inputs[fixed_count + carried :]
        if length * len(body.steps) > self.unroll:
            mixed = [Value(self.sets.reduce(x.sets, [0])[0, ...]) for x in xs]
            settled = self._settle(body, reads, carry, mixed)
            return (
                self._opaque(step, inputs, kinds) if settled is None else [v.sets for v in settled]
            )
        order, ys = -1 if step.params["reverse"] else 1, []
        for t in range(length)[::order]:
            now = [Value(x.sets[t, ...], None if x.known is None else x.known[t, ...]) for x in xs]
            results = self.run(body, reads + carry + now)
            carry = results[:carried]
            ys.append([value.sets for value in results[carried:]])
        return [value.sets for value in carry] + [
            np.stack(y) for y in zip(*ys[::order], strict=True)
        ]

    def _settle(
        self, body: Graph, before: list[Value], carry: list[Value], after: list[Value]
    ) -> list[Value] | None:
        """A loop body's outputs once another pass would add nothing, or None if that takes long."""
        carry = [Value(np.maximum(value.sets, NONE)) for value in carry]
        for _ in range(_PASSES):
            results = self.run(body, before + carry + after)
            grown = [
                Value(self.sets.union(a.sets, b.sets)) for a, b in zip(carry, results, strict=False)
            ]
            sizes = [sum(self.sets.sizes(v.sets).sum() for v in side) for side in (carry, grown)]
            if sizes[0] == sizes[1]:
                return carry + results[len(carry) :]
            carry = grown
        return None


def _gather(numbers: np.ndarray, indices: Value, params: dict[str, Any]) -> np.ndarray:
    at = np.zeros(indices.sets.shape, np.int32) if indices.known is None else indices.known
    with jax.core.eval_context():  # Now, even in the middle of a trace
        return np.asarray(jax.lax.gather(numbers.astype(np.int32), at, **params))


def _destinations(scatter: Step, shape: Any, indices: Value, updates: Any) -> np.ndarray:
    """The flat place that each update goes to, or -1: the gather that undoes the scatter."""
    axes = scatter.params["dimension_numbers"]
    single = (*axes.inserted_window_dims, *axes.operand_batching_dims)
    windows = (updates[axis] for axis in axes.update_window_dims)
    params = {
        "dimension_numbers": jax.lax.GatherDimensionNumbers(*axes),
        "slice_sizes": tuple(1 if axis in single else next(windows) for axis in range(len(shape))),
        "unique_indices": False,
        "indices_are_sorted": False,
        "mode": scatter.params["mode"],
        "fill_value": -1,
    }
    return _gather(np.arange(math.prod(shape)).reshape(shape), indices, params)
