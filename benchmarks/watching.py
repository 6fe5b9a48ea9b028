"""See what JAX does while some code runs."""

import contextlib
from collections.abc import Iterator
from typing import Any

import jax

TRACING_TOO = "/jax/core/compile/"
XLA_ALONE = TRACING_TOO + "backend_compile"


@contextlib.contextmanager
def compilations(kind: str = TRACING_TOO) -> Iterator[list[tuple[str, Any]]]:
    """JAX's own record of what it traces, lowers and compiles, on any thread."""
    events: list[tuple[str, Any]] = []

    def listen(event: str, duration_secs: float, **details: Any) -> None:
        if event.startswith(kind):
            events.append((event, details))

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        yield events
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)
