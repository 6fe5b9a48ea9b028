"""The programs that belong to one owner, and die with it."""

import functools
from collections.abc import Callable, Hashable
from typing import Any, TypeVar

from gnejax.execution.function import Function
from gnejax.execution.interpreter.blocks import Interpreter

_Kept = TypeVar("_Kept")


class Cache:
    """Each entry is made when it is first asked for. Threads that race agree on one of theirs."""

    def __init__(self) -> None:
        self.interpreter = Interpreter()
        self._entries: dict[Hashable, Any] = {}

    def get(self, key: Any, make: Callable[[], _Kept]) -> _Kept:
        try:
            return self._entries[key]
        except KeyError:
            pass  # An error in making it has nothing to do with this one.
        return self._entries.setdefault(key, make())

    def function(self, function: Callable[..., Any], *static: Hashable) -> Function:
        """`function`, with these first arguments fixed."""
        fixed = functools.partial(function, *static)
        return self.get((function, *static), lambda: Function(fixed, self.interpreter))
