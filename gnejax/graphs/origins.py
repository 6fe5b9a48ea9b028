"""Where in the user's source an equation comes from, and what the user called it."""

import os
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import jax

_JAX = os.path.dirname(jax.__file__) + os.sep
_REPLAYED = os.path.dirname(__file__) + os.sep
_PUBLIC = (jax.numpy, jax.numpy.linalg, jax.nn, jax.lax)
_SYMBOLS = {"gt": ">", "ge": ">=", "lt": "<", "le": "<=", "eq": "==", "ne": "!=", "rem": "%"}
_PRIMITIVES = _SYMBOLS | {"max": "maximum", "min": "minimum", "convert_element_type": "astype"}
_PRIMITIVES |= {"atan2": "arctan2"}


class Origin(NamedTuple):
    operation: str
    file: str = ""  # Empty if it is not known
    line: int = 0

    def __str__(self) -> str:
        return f"`{self.operation}`" + f" ({self.file}, line {self.line})" * bool(self.file)

    @property
    def is_comparison(self) -> bool:
        return self.operation in _SYMBOLS.values()


def origin_of(equations: Sequence[Any], name: str) -> Origin:
    """Of the last equation, which lies inside the others. `name` is that of its primitive."""
    operation = _PRIMITIVES.get(name, name)
    # JAX keeps the traces of its own functions, so what lies inside one may name another caller.
    for place, equation in enumerate(equations):
        if equation.primitive.name == "jit" and is_from_jax(equation.params["jaxpr"]):
            operation = _public(equation.params["name"]) or operation
            equations = equations[: place + 1]
            break
    for equation in reversed(equations):
        for code, position in _frames(equation):
            if code.co_filename.startswith(_REPLAYED):
                break
            if not code.co_filename.startswith(_JAX):
                line = type(equation.source_info.traceback).code_addr2line(code, position)
                return Origin(operation, code.co_filename, line)
            operation = _public(code.co_qualname) or operation
    return Origin(operation)


def is_from_jax(jaxpr: Any) -> bool:
    """Whether it was traced from one of JAX's own functions."""
    return _JAX in jaxpr.jaxpr.debug_info.func_src_info


def _frames(equation: Any) -> Iterator[tuple[Any, int]]:
    """From the innermost."""
    traceback = equation.source_info.traceback
    return zip(*traceback.raw_frames(), strict=True) if traceback else iter(())


def _public(name: str) -> str | None:
    """The name by which users know this function of JAX's, if they do."""
    name = name.lstrip("_")
    known = name not in _PRIMITIVES and any(name in vars(module) for module in _PUBLIC)
    return name if known else None
