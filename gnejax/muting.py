"""Hide a library's needless warnings from one thread, for a while.

`warnings.catch_warnings` puts back the whole list of filters as it found it. Two threads that
overlap in it put back each other's lists, and one's filter then stays for good.
"""

import contextlib
import re
import threading
import warnings
from collections.abc import Iterator
from typing import Any


class _LocalPattern(threading.local):
    """Stands in a filter for its regular expression. It matches nothing until a thread sets it."""

    match: Any = re.compile("(?!)").match


@contextlib.contextmanager
def muted(message: str = "") -> Iterator[None]:
    """Ignore this thread's warnings that start with the regular expression `message`."""
    pattern = _LocalPattern()
    pattern.match = re.compile(message).match
    filters: Any = warnings.filters
    entry = ("ignore", pattern, Warning, None, 0)
    filters.insert(0, entry)
    try:
        yield
    finally:
        del pattern.match  # Another thread's `catch_warnings` may hold a copy of the list.
        with contextlib.suppress(ValueError):  # The filters were reset meanwhile.
            filters.remove(entry)
