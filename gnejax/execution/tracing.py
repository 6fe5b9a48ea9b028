"""Trace the library's own functions, as quickly as JAX allows."""

import contextlib
import contextvars
import gc
import threading
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
from jax.extend import core

from gnejax.execution.jaxprs import spec_of
from gnejax.execution.promotion import with_usual_promotion

_for_program = contextvars.ContextVar("for_program", default=False)
_pausing = threading.Lock()


def trace(function: Callable[..., Any], arguments: Sequence[Any]) -> tuple[core.ClosedJaxpr, Any]:
    """The jaxpr for a program, on the leaves of these arguments, and the shapes of its results."""
    specs = jax.tree.map(spec_of, tuple(arguments))
    token = _for_program.set(True)
    try:
        with collector_paused(), jax.disable_jit(False):
            # As one call, which later transformations and compiling need not trace again
            whole = jax.jit(with_usual_promotion(function))
            return jax.make_jaxpr(whole, return_shape=True)(*specs)
    finally:
        _for_program.reset(token)


def is_for_program() -> bool:
    """Whether the trace in progress may run on NumPy, unlike one for the user's own `jit`."""
    return _for_program.get()


@contextlib.contextmanager
def collector_paused() -> Iterator[None]:
    """Tracing makes many objects that stay alive, and Python would walk them again and again."""
    if not (gc.isenabled() and _pausing.acquire(blocking=False)):
        yield
        return
    gc.disable()
    try:
        yield
    finally:
        gc.enable()
        _pausing.release()
