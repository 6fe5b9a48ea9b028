"""How messages refer to sets of rows and variables."""

import dataclasses
import math
from typing import NamedTuple

import numpy as np

from gnejax.model.flat import Model
from gnejax.model.layout import Layout, Span

_MOST_RUNS = 6  # Of consecutive numbers in one list


@dataclasses.dataclass(frozen=True)
class Names:
    """Plain data, since a solution carries it as a static field."""

    row_spans: tuple[Span, ...]
    variable_spans: tuple[Span, ...]
    row_count: int  # As written: a model may have a copy of a row for each player.

    @classmethod
    def of(cls, model: Model) -> "Names":
        def make() -> "Names":
            variables = tuple(_variable_spans(model.layout))
            return cls(tuple(_row_spans(model)), variables, model.written_rows)

        return model.cache.get(cls, make)

    def __hash__(self) -> int:
        """Cheap, as JAX hashes it whenever a solution is an argument."""
        return hash((len(self.row_spans), len(self.variable_spans), self.row_count))

    def rows(self, marked: np.ndarray) -> list[str]:
        """A phrase for each constraint that has a marked row."""
        return [phrase for span in self.row_spans for phrase in _phrases(span, marked, _ROW)]

    def variables(self, marked: np.ndarray, prefix: str) -> list[str]:
        """A phrase for each array of a strategy that has a marked entry."""
        spans = self.variable_spans
        return [prefix + phrase for span in spans for phrase in _phrases(span, marked, _ENTRY)]


class _Noun(NamedTuple):
    one: str
    many: str


_ROW, _ENTRY = _Noun("row", "rows"), _Noun("entry", "entries")


def _row_spans(model: Model) -> list[Span]:
    layout, spans, start = model.layout, [], 0
    for constraint in model.form.local:
        label = f"own_{constraint.kind}"
        spans.append(Span(label, start, constraint.size, "player", layout.players, model.own_rows))
        start += constraint.size
    start *= layout.players
    for constraint in model.form.dense:
        kind, owner = constraint.kind, constraint.owner
        label = f"the shared {kind}" if owner is None else f"the {kind} of {layout.label(owner)}"
        parts = layout.row_spans.get((kind, owner), [Span(label, 0, constraint.size)])
        spans += [part._replace(start=start + part.start) for part in parts]
        start += constraint.size
    return spans


def _variable_spans(layout: Layout) -> list[Span]:
    spans = []
    for v, strategy in enumerate(layout.strategies[:1] if layout.stacked else layout.strategies):
        start = int(layout.offsets[v])
        for path, shape in zip(strategy.paths, strategy.leaves, strict=True):
            size, label = math.prod(shape), f"{path or 'the strategy'} of {layout.label(v)}"
            if layout.stacked:
                label = path or "the strategy"
                spans.append(Span(label, start, size, "player", layout.players, strategy.size))
            elif layout.stepwise:
                spans.append(
                    Span(label, start, size // shape[0], "step", shape[0], size // shape[0])
                )
            else:
                spans.append(Span(label, start, size))
            start += size
    return spans


def _phrases(span: Span, marked: np.ndarray, noun: _Noun) -> list[str]:
    """One, or none if nothing in the span is marked."""
    table = marked[
        span.start + span.stride * np.arange(span.groups)[:, None] + np.arange(span.width)
    ]
    if not table.any():
        return []
    details = []
    if span.unit:
        groups = span.first + np.flatnonzero(table.any(1))
        details.append(_listed(_Noun(span.unit, f"{span.unit}s"), groups))
    if span.width > 1:
        details.append(_listed(noun, np.flatnonzero(table.any(0))))
    return [span.label + (f" ({'; '.join(details)})" if details else "")]


def _listed(noun: _Noun, numbers: np.ndarray) -> str:
    """As in "rows 0 to 3, 7"."""
    runs = np.split(numbers, np.flatnonzero(np.diff(numbers) > 1) + 1)
    shown = [f"{run[0]} to {run[-1]}" if len(run) > 1 else f"{run[0]}" for run in runs[:_MOST_RUNS]]
    rest = sum(map(len, runs[_MOST_RUNS:]))
    more = f" and {rest:,} more" if rest else ""
    return f"{noun.one if len(numbers) == 1 else noun.many} {', '.join(shown)}{more}"
