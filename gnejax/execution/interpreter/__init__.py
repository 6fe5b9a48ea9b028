"""Run a jaxpr on NumPy, which needs no compiling."""

from collections.abc import Callable
from typing import Any

OnNumpy = Callable[..., Any]
"""A function of NumPy arrays and scalars."""


class NeedsCompilingError(Exception):
    """A jaxpr cannot run on NumPy, as when it handles a mutable reference."""
