"""A limit on the wall-clock time of one solve."""

import collections
import contextlib
import math
import statistics
import time
from collections.abc import Iterator
from typing import Any

from gnejax.methods.base import number_between

_REMEMBERED = 5  # Timings of one piece of work. Their median ignores two that were interrupted.
# Of the limit. Work that is expected to take longer still begins while this much is left, or else
# one slow spell would bar it, and so its next timing, for ever.
_MOST_RESERVED = 0.5


class Duration:
    """How long one piece of work has lately taken."""

    def __init__(self) -> None:
        self._seconds: collections.deque[float] = collections.deque(maxlen=_REMEMBERED)

    @property
    def typical(self) -> float:
        """In seconds, or 0 if it has never been timed."""
        return statistics.median(self._seconds.copy() or [0.0])

    @contextlib.contextmanager
    def timed(self) -> Iterator[None]:
        began = time.perf_counter()
        yield
        self._seconds.append(time.perf_counter() - began)


class Deadline:
    """The moment `seconds` from now."""

    def __init__(self, seconds: float) -> None:
        self._limit, self._end = seconds, time.perf_counter() + seconds

    def leaves_time_for(self, *work: Duration) -> bool:
        """Whether all of this work is likely to be done by then."""
        needed = min(sum(each.typical for each in work), _MOST_RESERVED * self._limit)
        return time.perf_counter() + needed < self._end

    @contextlib.contextmanager
    def paused(self) -> Iterator[None]:
        """Move the deadline on by the time spent inside."""
        began = time.perf_counter()
        yield
        self._end += time.perf_counter() - began


def checked_limit(time_limit: Any) -> float | None:
    """A user's `time_limit` in seconds, or None if it is no limit."""
    if time_limit is None or (isinstance(time_limit, float) and time_limit == math.inf):
        return None
    return number_between(time_limit, "time_limit", 0, math.inf)


def deadline_in(time_limit: Any) -> Deadline | None:
    """Start the clock for a user's `time_limit`, if there is one."""
    seconds = checked_limit(time_limit)
    return None if seconds is None else Deadline(seconds)


def require_clock(can_look: bool) -> None:
    """Refuse a `time_limit` in a call that is being traced."""
    if not can_look:
        raise TypeError(
            "time_limit needs a plain call, since traced code cannot read a clock. Under jit, vmap "
            "or grad, limit the work with max_steps."
        )
