"""Units, as they are written in headings and after the numbers in cells."""

import functools
import re
from typing import Literal, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from gnejax.tables.names import unaccented

Kind = Literal["ratio", "power", "energy", "energy a month", "time", "price", "unknown"]


class Unit(NamedTuple):
    """`factor` turns a number into a plain ratio, MW, MWh, hours, or money per MWh."""

    kind: Kind
    factor: float = 1.0


PERCENT = Unit("ratio", 0.01)

_PREFIXES = {"k": 1e-3, "m": 1.0, "g": 1e3, "t": 1e6}
_WATT = r"(?P<thousand>(?:mil|thousand|1[.,]?000) )?(?:a|avg |average )?(?P<prefix>[kmgt])w"
_PER = r" ?(?:/|por |per ) ?"
_PATTERNS: dict[Kind, re.Pattern[str]] = {
    "power": re.compile(rf"{_WATT}(?:h/h|[ .-]?(?:m|med|medios?|mes|a|avg|average))?\.?"),
    "energy": re.compile(rf"{_WATT}[ .]?h(?:{_PER}(?:a|ano|yr|year)| anual| anuais)?"),
    "energy a month": re.compile(rf"{_WATT}h(?:{_PER}(?:mes|month)| mensal| mensais)"),
    "price": re.compile(rf"(?:(?:r|us)?\$|€|rs|brl|usd|eur|reais)(?:{_PER}| )(?P<prefix>[kmg])wh"),
}
_PERCENT = re.compile(r"(?:%|pct|percent|percentual|por cento)(?: ?(?:d[aeo]|of) .*| gf)?")
_TIMES = {
    **dict.fromkeys(("h", "hr", "hrs", "horas", "hours"), Unit("time")),
    **dict.fromkeys(("d", "dias", "days"), Unit("time", 24)),
}
_LOOKS_LIKE_A_UNIT = re.compile(r"(?<![a-z])[kmgt]wh?(?![a-z])|%")
_BRACKET = re.compile(r"[(\[]([^()\[\]]*)[)\]]$")
_FOOTNOTE_MARKS = "*¹²³⁴⁵⁶⁷⁸⁹† "


@functools.lru_cache(maxsize=1024)
def unit(text: str) -> Unit | None:
    """The unit that the whole of `text` names."""
    words = re.sub(r"^(em|in) ", "", " ".join(unaccented(text).replace("_", " ").split()))
    if _PERCENT.fullmatch(words):
        return PERCENT
    if words in ("pu", "p.u.", "p.u"):
        return Unit("ratio")
    for kind, pattern in _PATTERNS.items():
        if match := pattern.fullmatch(words):
            size = _PREFIXES[match["prefix"]] * (1000 if match.groupdict().get("thousand") else 1)
            return Unit(kind, 1 / size if kind == "price" else size)
    return _TIMES.get(words)


@functools.lru_cache(maxsize=4096)
def split_unit(heading: str) -> tuple[str, Unit | None]:
    """`Geração (MWh)`, `geracao_mwh` or `Geração em MWh¹` as its name and its unit.

    Brackets after the unit leave the name too. What looks like a unit but is none is `unknown`.
    """
    name, found = heading.rstrip(_FOOTNOTE_MARKS), None
    while not found and (match := _BRACKET.search(name)):
        parts = (match[1], *re.split(r"[,;]| - ", match[1]))
        found = next(filter(None, map(unit, parts)), None)
        if not found and _LOOKS_LIKE_A_UNIT.search(unaccented(match[1])):
            found = Unit("unknown")
        name = name[: match.start()].rstrip(_FOOTNOTE_MARKS)
    if not found:
        for gap in re.finditer(r"[ _,:-]+|(?=%)", name):
            last = unit(name[gap.end() :])
            if last and last.kind != "time":  # `hours` and `days` are also the names of columns.
                return name[: gap.start()], last
    return name, found


def without_unit(heading: str) -> str:
    return split_unit(heading)[0]


def as_power(hours: ArrayLike) -> dict[Kind, ArrayLike]:
    """What turns MW, or MWh over so many hours, into average MW."""
    per_hour = 1 / np.asarray(hours, float)
    return {"power": 1.0, "energy": per_hour, "energy a month": per_hour}


def split_number(cell: str) -> tuple[str, Unit | None]:
    """`650 MW` as `650` and its unit. Any other text is returned whole."""
    match = re.fullmatch(r"(.*\d[.,]?)\s*([^\d\s.,]\D*)", cell)
    found = unit(match[2]) if match else None
    return (match[1], found) if match and found else (cell, None)
