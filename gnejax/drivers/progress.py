"""One line of progress. It only uses a carriage return, so notebooks need no widgets for it."""

import abc
import sys
import threading
import time

_PATIENCE = 2.0  # Seconds before work counts as long
_REFRESH = 0.25
_WIDTH = 30


class _Line(abc.ABC):
    """A line with a clock. `show=None` draws only on long work in a terminal or notebook.

    A thread draws, so that the clock also runs while a program compiles or a chunk takes long.
    """

    def __init__(self, show: bool | None) -> None:
        self._began = time.monotonic()
        self._closed = threading.Event()
        self._drawer = None
        if _is_watched() if show is None else show:
            delay = _PATIENCE if show is None else 0
            self._drawer = threading.Thread(target=self._keep_drawing, args=(delay,), daemon=True)
            self._drawer.start()

    @abc.abstractmethod
    def _text(self) -> str:
        """What has been done so far."""

    def close(self) -> None:
        self._closed.set()
        if self._drawer is not None:
            self._drawer.join()

    def _keep_drawing(self, delay: float) -> None:
        if delay and self._closed.wait(delay):
            return
        self._draw("")
        while not self._closed.wait(_REFRESH):
            self._draw("")
        self._draw("\n")

    def _draw(self, end: str) -> None:
        line = f"\r{self._text()}, {time.monotonic() - self._began:.0f} s"
        print(line, end=end, file=sys.stderr, flush=True)


class Progress(_Line):
    """Counts the finished lanes of a batch."""

    def __init__(self, total: int, show: bool | None) -> None:
        self._total, self._done = total, 0
        super().__init__(show)

    def advance(self, lanes: int) -> None:
        self._done += lanes

    def _text(self) -> str:
        bar = "#" * (_WIDTH * self._done // self._total)
        return f"[{bar:-<{_WIDTH}}] {self._done:,}/{self._total:,} solves"


class Steps(_Line):
    """Follows one solve."""

    def __init__(self) -> None:
        self._latest = "starting"
        super().__init__(show=True)

    def show(self, steps: int, residual: float) -> None:
        self._latest = f"{steps:,} steps, residual {residual:.1e}"

    def _text(self) -> str:
        return self._latest


def _is_watched() -> bool:
    return sys.stderr is not None and (sys.stderr.isatty() or "ipykernel" in sys.modules)
