"""Count the time that NumPy spends and compiled code would not.

It is estimated from the steps that are run, and not read from a clock. So a script makes the same
choices of what to compile on a busy machine as on an idle one.
"""

import contextlib
import contextvars
import math
from collections.abc import Callable, Iterator

STEP_SECONDS = 1e-6
"""One NumPy call on a short array, with the interpreter's own work."""

ENTRY_SECONDS = 1e-9
"""More for each entry of its largest array."""

XLA_CALL_SECONDS = 1e-4
"""One call of a primitive that is left to XLA."""

_REPORT_SECONDS = 0.05  # Often enough to notice a finished compilation soon


class Meter:
    """Adds up seconds. After the first `quiet` ones, it hands them to `report` now and then.

    `report` may raise to end the run.

    Attributes:
        seconds: All so far.
        overhead: The part that would not grow if `vmap` made every array longer.
    """

    def __init__(self, report: Callable[[float], None] | None = None, quiet: float = 0.0) -> None:
        self.seconds = self.overhead = self._reported = 0.0
        self._report, self._alarm = report, quiet + _REPORT_SECONDS if report else math.inf

    def add(self, overhead: float, work: float) -> None:
        self.overhead += overhead
        self.seconds += overhead + work
        if self.seconds > self._alarm and self._report is not None:
            self._alarm = self.seconds + _REPORT_SECONDS
            self._report(self.take())

    def take(self) -> float:
        """The seconds that have not been reported yet. They now count as reported."""
        new, self._reported = self.seconds - self._reported, self.seconds
        return new

    @contextlib.contextmanager
    def running(self) -> Iterator["Meter"]:
        """Count this thread's steps here."""
        token = current_meter.set(self)
        try:
            yield self
        finally:
            current_meter.reset(token)


current_meter: contextvars.ContextVar[Meter | None] = contextvars.ContextVar("meter", default=None)
