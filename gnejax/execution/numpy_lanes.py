"""Run a function of one lane over many on NumPy: in turn, or in step under `vmap`.

In step, the lanes share the overhead of each NumPy call, which is most of a small game's time. But
the function is traced again, and every lane waits for the slowest.
"""

import contextlib
import functools
import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

from gnejax.execution.choice import compile_choice
from gnejax.execution.compilation import Compilation, OvertakenError
from gnejax.execution.interpreter import NeedsCompilingError
from gnejax.execution.interpreter.blocks import Interpreter
from gnejax.execution.interpreter.meter import Meter
from gnejax.execution.program import Program
from gnejax.execution.routines import routines_in

_SLOWEST_LANE = 1.5  # Against a typical one, at each of its loops
_MAPPING_SHARE = 0.15  # Tracing a function under `vmap`, against compiling it
_MARGIN = 2  # Lanes may take this many times their expected cost before compiling begins.


class Work(NamedTuple):
    """Some lanes to run."""

    shared: list[Any]
    own: list[Any]  # Each has a batch axis.
    lanes: np.ndarray  # Their places along it
    repeats: float  # So many more lanes are to come that the whole job is this many times these.


class NumpyLanes:
    """For `lane(shared, own)`, which takes and returns lists of arrays, given their shapes."""

    def __init__(
        self, lane: Callable[..., Any], shared: list[Any], own: list[Any], interpreter: Interpreter
    ) -> None:
        self._lane, self._shared, self._own, self._interpreter = lane, shared, own, interpreter
        self._mapped: dict[int, Program] = {}

    @functools.cached_property
    def alone(self) -> Program:
        return Program(self._lane, (self._shared, self._own), self._interpreter)

    @functools.cached_property
    def _broadcasts(self) -> bool:
        """If a routine does not, lanes in step would call it one by one, the finished ones too."""
        return all(routine.broadcasts for routine in routines_in(self.alone.jaxpr))

    def run(
        self, work: Work, width: int, compilation: Compilation
    ) -> Iterator[tuple[np.ndarray, list[Any]]]:
        """Yield parts of the lanes in order, each with its results. The first lane shows the cost.

        Unless NumPy is forced, it stops early if the compiled program is there or would be sooner.
        """
        is_free = compile_choice() is None

        def metered(expected: float) -> contextlib.AbstractContextManager[Meter]:
            return compilation.charged(max(expected, 0)) if is_free else Meter().running()

        if is_free and compilation.if_repaid() is not None:
            return
        with contextlib.suppress(NeedsCompilingError, OvertakenError):
            with metered(0) as meter:
                results = self._part(work, work.lanes[:1], width=1)
            size, expected = _quickest(meter, work, width if self._broadcasts else 1, compilation)
            if is_free and compilation.takes_less_than(expected):
                return
            done = 0
            if size == 1:
                yield work.lanes[:1], results
                done = 1
            allowed = _MARGIN * expected
            for start in range(done, len(work.lanes), size):
                if is_free and allowed < 0 and compilation.if_repaid() is not None:
                    return
                part = work.lanes[start : start + size]
                with metered(allowed) as meter:
                    results = self._part(work, part, size)
                allowed -= meter.seconds
                yield part, results

    def _part(self, work: Work, part: np.ndarray, width: int) -> list[Any]:
        if width > 1:
            return self._in_step(work, part, width)
        results = self.alone.on_numpy([*work.shared, *(leaf[part[0]] for leaf in work.own)])
        return [np.asarray(leaf)[None] for leaf in results]

    def _in_step(self, work: Work, part: np.ndarray, width: int) -> list[Any]:
        if width not in self._mapped:
            own = [jax.ShapeDtypeStruct((width, *a.shape), a.dtype) for a in self._own]
            mapped = jax.vmap(self._lane, (None, 0), axis_size=width)
            self._mapped[width] = Program(mapped, (self._shared, own), self._interpreter)
        padded = part.take(np.arange(width), mode="clip")
        results = self._mapped[width].on_numpy([*work.shared, *(a[padded] for a in work.own)])
        return [leaf[: len(part)] for leaf in results]


def _quickest(first: Meter, work: Work, width: int, compilation: Compilation) -> tuple[int, float]:
    """How many lanes to run at once, 1 or `width`, and the seconds that the whole job will take."""
    in_turn = first.seconds * (work.repeats * len(work.lanes) - 1)
    one_chunk = first.overhead + width * (first.seconds - first.overhead)
    in_step = _SLOWEST_LANE * one_chunk * math.ceil(len(work.lanes) / width) * work.repeats
    if in_step < in_turn:
        in_step += _MAPPING_SHARE * compilation.seconds
    return (width, in_step) if in_step < in_turn else (1, in_turn)
