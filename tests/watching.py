"""See what JAX does while some code runs."""

import contextlib

import jax

TRACING_TOO = "/jax/core/compile/"
XLA_ALONE = TRACING_TOO + "backend_compile"


@contextlib.contextmanager
def compilations(kind=TRACING_TOO):
    """JAX's own record of what it traces, lowers and compiles, on any thread."""
    events = []

    def listen(event, duration, **details):
        if event.startswith(kind):
            events.append((event, details))

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        yield events
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)
