"""Turn a jaxpr into a list of NumPy calls on numbered slots, and run it.

Short calls are written out in place, what no result needs or what repeats an earlier equation is
dropped, and what reads only constants is computed once. A slot is used again once its value is
dead, which frees that value.
"""

import itertools
import math
import operator
from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.extend import core

from gnejax.execution.interpreter import NeedsCompilingError, control, draws
from gnejax.execution.interpreter.meter import (
    ENTRY_SECONDS,
    STEP_SECONDS,
    XLA_CALL_SECONDS,
    current_meter,
)
from gnejax.execution.interpreter.rules import RULES, on_numpy, on_xla, to_numpy
from gnejax.execution.jaxprs import PLAIN_CALLS
from gnejax.execution.routines import routine_p

# Primitives that only call the jaxpr in this parameter, now that nothing will transform them
_CALLS = PLAIN_CALLS | {
    "custom_jvp_call": "call_jaxpr",
    "custom_vjp_call": "call_jaxpr",
    "custom_vmap_call": "call",
}
_IDENTITIES = ("name", "optimization_barrier", "stop_gradient", "xla_metadata_value")
_VIEWS = ("broadcast_in_dim", "dynamic_slice", "reshape", "slice", "split", "squeeze", "transpose")
_SHORT_CALL = 400  # Equations. A longer call is a block of its own, which its callers share.
_LARGEST_CONSTANT = 2**16  # Entries. Larger results are not kept from one run to the next.


class Interpreter:
    """Prepares each jaxpr once, however many programs call it."""

    def __init__(self) -> None:
        self._blocks: dict[int, tuple[Any, Block]] = {}

    def block(self, jaxpr: Any) -> "Block":
        if id(jaxpr) not in self._blocks:
            self._blocks[id(jaxpr)] = jaxpr, Block(jaxpr, self)
        return self._blocks[id(jaxpr)][1]


class _Node(NamedTuple):
    """An equation whose operands and results are numbered values."""

    equation: Any
    inputs: tuple[int, ...]
    outputs: tuple[int, ...]
    callee: Any = None  # The jaxpr that it calls, if that is all it does


class _Call(NamedTuple):
    function: Callable[..., Any]
    inputs: tuple[int, ...]
    outputs: tuple[int, ...]
    returns_list: bool


class Block:
    """A jaxpr as a function from NumPy arrays to a list of them. Call it with errors ignored."""

    def __init__(self, jaxpr: Any, interpreter: Interpreter) -> None:
        listing = _Listing(jaxpr)
        constants, calls = listing.constants, []
        self._overhead = self._work = 0.0
        for node in listing.needed():
            equation = node.equation
            function, is_rule, overhead = _prepare(node, interpreter)
            call = _Call(function, node.inputs, node.outputs, equation.primitive.multiple_results)
            is_constant = is_rule and constants.keys() >= set(node.inputs)
            if is_constant and _most_entries(equation.outvars) <= _LARGEST_CONSTANT:
                results = function(*map(constants.get, node.inputs))
                results = results if call.returns_list else [results]
                constants.update(zip(node.outputs, map(to_numpy, results), strict=True))
            else:
                calls.append(call)
                self._overhead += overhead
                self._work += _work(equation, is_rule)
        self._assign_slots(calls, listing)

    def _assign_slots(self, calls: list[_Call], listing: "_Listing") -> None:
        """The arguments come first, then the constants that are read, then all other values."""
        last_use = {value: i for i, call in enumerate(calls) for value in call.inputs}
        last_use.update(dict.fromkeys(listing.outputs, len(calls)))
        kept = [value for value in listing.constants if value in last_use]
        slots = {value: slot for slot, value in enumerate([*listing.inputs, *kept])}
        unused = itertools.count(len(slots))
        free: list[int] = []
        self._steps: list[tuple[Any, Any, Any]] = []
        for i, (function, inputs, outputs, returns_list) in enumerate(calls):
            read = _reader([slots[value] for value in inputs])
            free += [slots[value] for value in set(inputs) if last_use[value] == i]
            slots.update({value: free.pop() if free else next(unused) for value in outputs})
            targets = [slots[value] for value in outputs]
            self._steps.append((function, read, targets if returns_list else targets[0]))
        blank = [None] * (next(unused) - len(listing.inputs) - len(kept))
        self._after_arguments = [*map(listing.constants.get, kept), *blank]
        self._read_results = _reader([slots[value] for value in listing.outputs])

    def __call__(self, *arguments: Any) -> Sequence[Any]:
        if meter := current_meter.get():
            meter.add(self._overhead, self._work)
        values = [*arguments, *self._after_arguments]
        for function, read, target in self._steps:
            if type(target) is int:
                values[target] = function(*read(values))
            else:
                for slot, result in zip(target, function(*read(values)), strict=True):
                    values[slot] = result
        return self._read_results(values)


class _Listing:
    """A jaxpr's equations in one list, with its short calls written out."""

    def __init__(self, jaxpr: Any) -> None:
        self._numbers = itertools.count()
        self._nodes: list[_Node] = []
        self._alike: dict[Hashable, list[_Node]] = {}  # By primitive and operands
        self._scalars: dict[Hashable, int] = {}  # The constants' numbers, by type and bits
        self.constants: dict[int, Any] = {}
        self.inputs = [next(self._numbers) for _ in getattr(jaxpr, "jaxpr", jaxpr).invars]
        self.outputs = self._add(jaxpr, self.inputs)

    def needed(self) -> list[_Node]:
        """Those that the results use, or that have an effect such as printing."""
        used, nodes = set(self.outputs), []
        for node in reversed(self._nodes):
            if node.equation.effects or not used.isdisjoint(node.outputs):
                used.update(node.inputs)
                nodes.append(node)
        return nodes[::-1]

    def _add(self, jaxpr: Any, inputs: Sequence[int]) -> list[int]:
        body, constants = getattr(jaxpr, "jaxpr", jaxpr), getattr(jaxpr, "consts", ())
        numbers = dict(zip(body.invars, inputs, strict=True))
        for var, value in zip(body.constvars, constants, strict=True):
            numbers[var] = self._constant(value, var.aval)

        def read(atom: Any) -> int:
            is_literal = isinstance(atom, core.Literal)
            return self._constant(atom.val, atom.aval) if is_literal else numbers[atom]

        for equation in body.eqns:
            callee, operands = _called(equation, tuple(map(read, equation.invars)))
            results: Sequence[int]
            if _is_identity(equation):
                results = operands
            elif callee is not None and len(callee.eqns) <= _SHORT_CALL:
                results = self._add(callee, operands)
            else:
                results = self._node(equation, operands, callee).outputs
            numbers.update(zip(equation.outvars, results, strict=True))
        return list(map(read, body.outvars))

    def _node(self, equation: Any, operands: tuple[int, ...], callee: Any) -> _Node:
        """An earlier one that computes the same, or else a new one."""
        alike = self._alike.setdefault((equation.primitive, operands), [])
        for earlier in alike:
            if earlier.equation.params == equation.params:
                return earlier
        results = tuple(itertools.islice(self._numbers, len(equation.outvars)))
        self._nodes.append(node := _Node(equation, operands, results, callee))
        if equation.primitive.name in RULES:  # Any other might draw, print or call back.
            alike.append(node)
        return node

    def _constant(self, value: Any, aval: Any) -> int:
        _require_arrays([aval])
        value, number = to_numpy(value, aval.dtype), next(self._numbers)
        if isinstance(value, np.generic):
            number = self._scalars.setdefault((value.dtype, value.tobytes()), number)
        self.constants[number] = value
        return number


def _is_identity(equation: Any) -> bool:
    name = equation.primitive.name
    if name == "convert_element_type":  # Most only drop a weak type.
        return equation.invars[0].aval.dtype == equation.outvars[0].aval.dtype
    return name in _IDENTITIES


def _called(equation: Any, operands: tuple[int, ...]) -> tuple[Any, tuple[int, ...]]:
    """The one jaxpr that an equation runs, or None, and the operands that go to it."""
    name, params = equation.primitive.name, equation.params
    if name != "custom_linear_solve":
        return params.get(_CALLS.get(name)), operands
    counts = params["const_lengths"]
    first = counts.matvec + counts.vecmat
    return params["jaxprs"].solve, operands[first : first + counts.solve] + operands[sum(counts) :]


class _Prepared(NamedTuple):
    function: Callable[..., Any]
    is_rule: bool = False
    overhead: float = STEP_SECONDS


def _prepare(node: _Node, interpreter: Interpreter) -> _Prepared:
    equation, primitive, params = node.equation, node.equation.primitive, node.equation.params
    operands, results = ([var.aval for var in side] for side in (equation.invars, equation.outvars))
    if function := on_numpy(primitive, params, operands, results):
        return _Prepared(function, is_rule=True)
    _require_arrays([*operands, *results])
    if node.callee is not None:
        return _Prepared(interpreter.block(node.callee))
    if primitive.name in control.RULES:
        return _Prepared(control.RULES[primitive.name](equation, interpreter.block))
    if primitive.name == "platform_index":
        return _Prepared(lambda: _cpu_among(params["platforms"]), is_rule=True)
    if primitive is routine_p:
        return _Prepared(params["routine"].on_numpy)
    if function := draws.on_keys(equation, interpreter.block):
        return _Prepared(function, overhead=XLA_CALL_SECONDS)
    return _Prepared(on_xla(primitive, params), overhead=XLA_CALL_SECONDS)


def _work(equation: Any, is_rule: bool) -> float:
    """Its seconds besides the call's own. A loop's or a call's are counted in its blocks."""
    if equation.primitive is routine_p:
        return equation.params["routine"].overhead + ENTRY_SECONDS * _most_entries(equation.invars)
    if not is_rule or equation.primitive.name in _VIEWS:
        return 0
    return ENTRY_SECONDS * _most_entries([*equation.invars, *equation.outvars])


def _most_entries(variables: Sequence[Any]) -> int:
    return max([math.prod(var.aval.shape) for var in variables], default=0)


def _cpu_among(groups: Sequence[Sequence[str] | None]) -> np.int32:
    """The last group is None if it stands for all other platforms."""
    return np.int32(next(i for i, group in enumerate(groups) if group is None or "cpu" in group))


def _require_arrays(avals: Sequence[Any]) -> None:
    if not all(isinstance(aval, jax.core.ShapedArray) for aval in avals):
        raise NeedsCompilingError


def _reader(slots: Sequence[int]) -> Callable[[list[Any]], Sequence[Any]]:
    """Picks these slots from a list, as a sequence however few they are."""
    if len(slots) > 1:
        return operator.itemgetter(*slots)
    return operator.itemgetter(slice(slots[0], slots[0] + 1) if slots else slice(0))
