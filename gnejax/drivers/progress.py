"""A one-line progress bar. It only uses a carriage return, so notebooks need no widgets for it."""

import sys
import time

_PATIENCE = 2.0  # Seconds before work counts as long
_REFRESH = 0.1
_WIDTH = 30


class Progress:
    """Counts finished lanes. `show=None` draws only on long work in a terminal or notebook."""

    def __init__(self, total: int, show: bool | None) -> None:
        self._total = total
        self._done = 0
        self._show = _is_watched() if show is None else show
        self._began = time.monotonic()
        self._due = self._began + (_PATIENCE if show is None else 0)
        self._drawn = False

    def advance(self, lanes: int) -> None:
        self._done += lanes
        if self._show and time.monotonic() >= self._due:
            self._draw("")

    def close(self) -> None:
        if self._drawn:
            self._draw("\n")

    def _draw(self, end: str) -> None:
        now = time.monotonic()
        bar = "#" * (_WIDTH * self._done // self._total)
        line = (
            f"[{bar:-<{_WIDTH}}] {self._done:,}/{self._total:,} solves, {now - self._began:.0f} s"
        )
        print(f"\r{line}", end=end, file=sys.stderr, flush=True)
        self._drawn, self._due = True, now + _REFRESH


def _is_watched() -> bool:
    return sys.stderr is not None and (sys.stderr.isatty() or "ipykernel" in sys.modules)
