"""JAX's loops and branches as Python's.

Each rule takes the equation and `block`, which turns a jaxpr into a function of NumPy arrays.
"""

import functools
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np
from jax.extend import core

from gnejax.execution.interpreter import NeedsCompilingError, OnNumpy
from gnejax.execution.interpreter.rules import has_plain_type, on_xla
from gnejax.execution.jaxprs import equations_in
from gnejax.execution.routines import routines_in

# A scan is compiled on its own if it runs this many equations, and is so long that compiling its
# body costs about ten calls on NumPy. A solve calls a game's functions hundreds of times.
_MANY_EQUATIONS, _LONG = 5_000, 100


def _cond(equation: Any, block: Callable[[Any], OnNumpy]) -> OnNumpy:
    """A branch is prepared when it is first taken, since most never are."""
    branches = equation.params["branches"]
    branch = functools.cache(lambda index: block(branches[min(max(index, 0), len(branches) - 1)]))
    return lambda index, *operands: branch(int(index))(*operands)


def _while(equation: Any, block: Callable[[Any], OnNumpy]) -> OnNumpy:
    """Under `vmap` the test gives a flag for each lane, and a lane that is done keeps its state."""
    params = equation.params
    test, body = block(params["cond_jaxpr"]), functools.cache(lambda: block(params["body_jaxpr"]))
    first, second = params["cond_nconsts"], params["cond_nconsts"] + params["body_nconsts"]

    def alone(*operands: Any) -> Sequence[Any]:
        for_test, for_body, state = operands[:first], operands[first:second], operands[second:]
        while test(*for_test, *state)[0]:
            state = tuple(body()(*for_body, *state))
        return state

    def in_step(*operands: Any) -> Sequence[Any]:
        for_test, for_body, state = operands[:first], operands[first:second], operands[second:]
        while (going := test(*for_test, *state)[0]).any():
            state = tuple(
                np.where(going.reshape(going.shape + (1,) * (old.ndim - going.ndim)), new, old)
                for old, new in zip(state, body()(*for_body, *state), strict=True)
            )
        return state

    if not params["cond_jaxpr"].out_avals[0].shape:
        return alone
    is_plain = all(has_plain_type(var.aval) for var in equation.outvars)
    return in_step if is_plain else _compiled_alone(equation)


def _scan(equation: Any, block: Callable[[Any], OnNumpy]) -> OnNumpy:
    params, results = equation.params, [var.aval for var in equation.outvars]
    jaxpr, length = params["jaxpr"], params["length"]
    # What is scanned over, or stacked, has one more axis outside the body than in it.
    unscanned = _count_alike([var.aval for var in equation.invars], jaxpr.in_avals)
    carried = _count_alike(results, jaxpr.out_avals)
    if not all(map(has_plain_type, results[carried:])) or _repays_compiling(jaxpr, length):
        return _compiled_alone(equation)
    body, order = block(jaxpr), range(length)[:: -1 if params["reverse"] else 1]

    def scan(*operands: Any) -> Sequence[Any]:
        fixed, scanned = operands[: unscanned - carried], operands[unscanned:]
        state: Sequence[Any] = operands[unscanned - carried : unscanned]
        stacks = [np.empty(aval.shape, aval.dtype) for aval in results[carried:]]
        for i in order:
            outputs = body(*fixed, *state, *[each[i] for each in scanned])
            state = outputs[:carried]
            for stack, output in zip(stacks, outputs[carried:], strict=True):
                stack[i] = output
        return [*state, *stacks]

    return scan


def _count_alike(outside: Sequence[Any], inside: Sequence[Any]) -> int:
    return sum(a.shape == b.shape for a, b in zip(outside, inside, strict=True))


def _repays_compiling(body: core.ClosedJaxpr, length: int) -> bool:
    if length < _LONG or _has_routine([body]):
        return False
    return length * sum(1 for _ in equations_in(body)) >= _MANY_EQUATIONS


def _compiled_alone(equation: Any) -> OnNumpy:
    if _has_routine(core.jaxprs_in_params(equation.params)):
        raise NeedsCompilingError
    return on_xla(equation.primitive, equation.params)


def _has_routine(jaxprs: Iterable[Any]) -> bool:
    """Its operands may have been made on NumPy, in a form that XLA's code would misread."""
    return any(map(routines_in, jaxprs))


RULES = {"cond": _cond, "scan": _scan, "while": _while}
