"""Numbers written with a decimal point or a decimal comma, and with marks between thousands."""

import re
import unicodedata
from typing import Literal

from gnejax.tables.cells import Row
from gnejax.tables.units import split_number

Decimal = Literal["point", "comma"]


def _notation(decimal: str, thousands: str) -> re.Pattern[str]:
    grouped = rf"[1-9]\d{{0,2}}(?:[{thousands} ']\d{{3}})+"
    digits = rf"(?:{grouped}|\d+)(?:[{decimal}]\d*)?|[{decimal}]\d+"
    return re.compile(rf"[+-]?(?:{digits})(?:[eE][+-]?\d+)?", re.ASCII)


_NOTATIONS: dict[Decimal, tuple[re.Pattern[str], dict[int, int | None]]] = {
    "point": (_notation(".", ","), str.maketrans("", "", ", '")),
    "comma": (_notation(",", "."), str.maketrans(",", ".", ". '")),
}


def readings(text: str) -> dict[Decimal, float]:
    """The value under each decimal mark that fits: none for a word, two that differ for 1.234."""
    text = unicodedata.normalize("NFKC", text).replace("−", "-").removeprefix("R$").strip()
    return {
        mark: float(text.translate(plain))
        for mark, (pattern, plain) in _NOTATIONS.items()
        if pattern.fullmatch(text)
    }


def has_number(row: Row) -> bool:
    """Whether any cell holds a number, with or without a unit."""
    return any(isinstance(cell, float) or readings(split_number(cell)[0]) for cell in row)
