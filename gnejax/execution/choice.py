"""Whether the user wants programs compiled: True always, False never, and None if it pays."""

import contextlib
import contextvars
import os
from collections.abc import Iterator

VARIABLE = "GNEJAX_COMPILE"
_MEANINGS = {"": None, "auto": None, "1": True, "always": True, "0": False, "never": False}

_choice: contextvars.ContextVar[bool | None] = contextvars.ContextVar("compile", default=None)


def compile_choice() -> bool | None:
    """That of the call in progress, or else the environment's."""
    if (choice := _choice.get()) is not None:
        return choice
    value = os.environ.get(VARIABLE, "")
    if value.lower() not in _MEANINGS:
        raise ValueError(f"{VARIABLE} must be always, never or auto, not {value!r}.")
    return _MEANINGS[value.lower()]


def choice_on(cpu: bool) -> bool | None:
    """The same for a device. NumPy cannot stand in for an accelerator unless it is told to."""
    choice = compile_choice()
    return True if choice is None and not cpu else choice


@contextlib.contextmanager
def choosing(compile: bool | None) -> Iterator[None]:
    """Hold this choice in this thread. None leaves the one in force."""
    if compile not in (None, True, False):
        raise TypeError(f"compile must be True, False or None, not {compile!r}.")
    token = _choice.set(_choice.get() if compile is None else bool(compile))
    try:
        yield
    finally:
        _choice.reset(token)
