"""A limit on the wall-clock time of one solve."""

import collections
import contextlib
import math
import time
from collections.abc import Iterator, Sequence
from typing import Any

from gnejax.methods.base import number_between

_REMEMBERED = 8  # Timings of one piece of work
_CAUTION = 1.5  # On the work that is left, for the Python around it
_AT_ONCE = 0.25  # Of the time left: one repeat of a piece of work may take four times another.
# Of the limit. Work that is expected to take longer still begins while this much is left, or else
# one slow spell would bar it, and so its next timing, for ever.
_MOST_RESERVED = 0.5
# The system now and then holds a thread up for one tick of its scheduler. So many seconds are kept
# for that, but at most this share of the limit.
_STALL, _MOST_FOR_STALL = 0.004, 0.2
_LONGEST_LOOK = 4.0  # Seconds ahead. With its share above, Ctrl-C is then seen within one.


def now() -> float:
    """The clock, in seconds."""
    return time.perf_counter()


class Duration:
    """How long one piece of work has lately taken."""

    def __init__(self) -> None:
        self._seconds: collections.deque[float] = collections.deque(maxlen=_REMEMBERED)

    @property
    def expected(self) -> float:
        """In seconds: the longest but one, which may have been interrupted. At first it is 0."""
        return sorted(self._seconds.copy() or [0.0])[-2:][0]

    @contextlib.contextmanager
    def timed(self) -> Iterator[None]:
        began = now()
        yield
        self.add(now() - began)

    def add(self, seconds: float) -> None:
        self._seconds.append(seconds)


class Deadline:
    """The moment `seconds` from now, less some time for a stall."""

    def __init__(self, seconds: float) -> None:
        self._limit = seconds - min(_STALL, _MOST_FOR_STALL * seconds)
        self._end = now() + self._limit

    def leaves_time_for(self, *work: Duration, then: Sequence[Duration] = ()) -> bool:
        """Whether this work is likely to be done in time, and `then` what is done in any case."""
        reserved = min(_allowance(work), _MOST_RESERVED * self._limit)
        return now() + reserved + _allowance(then) < self._end

    def repeats(self, work: Duration) -> int:
        """How often this work may be done before the next look at the clock: at least once."""
        if not (seconds := work.expected):
            return 1
        return max(int(_AT_ONCE * min(self._end - now(), _LONGEST_LOOK) / seconds), 1)

    @contextlib.contextmanager
    def paused(self) -> Iterator[None]:
        """Move the deadline on by the time spent inside."""
        began = now()
        yield
        self._end += now() - began


def _allowance(work: Sequence[Duration]) -> float:
    return _CAUTION * sum(each.expected for each in work)


def checked_limit(time_limit: Any) -> float | None:
    """A user's `time_limit` in seconds, or None if it is no limit."""
    if time_limit is None or (isinstance(time_limit, float) and time_limit == math.inf):
        return None
    if isinstance(time_limit, bool | str):
        raise TypeError(f"time_limit must be a number of seconds, not {time_limit!r}.")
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
