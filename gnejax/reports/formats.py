"""Numbers and tables as text."""

import dataclasses
import math
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

_MULTIPLES = ("", "thousands", "millions", "billions", "trillions")


class TextTable(NamedTuple):
    """A table ready to show. Each row starts with its label."""

    title: str
    headings: list[str]
    rows: list[list[str]]


@dataclasses.dataclass(frozen=True)
class Scale:
    """One way to print a set of numbers, so that their digits line up."""

    divisor: float
    decimals: int
    name: str

    def __call__(self, value: float) -> str:
        return f"{value / self.divisor:z,.{self.decimals}f}" if math.isfinite(value) else "n/a"

    def title(self, text: str) -> str:
        return f"{text}, in {self.name}" if self.name else text


def scale_for(values: ArrayLike, digits: int = 6, shorten: bool = True) -> Scale:
    """Show `digits` digits of the largest value; in thousands, millions, ... if it has more."""
    sizes = np.abs(np.asarray(values, float))
    largest = sizes[np.isfinite(sizes)].max(initial=0)
    whole = math.floor(math.log10(largest)) + 1 if largest else 1
    steps = min(max(math.ceil((whole - digits) / 3), 0), len(_MULTIPLES) - 1) if shorten else 0
    return Scale(1000.0**steps, min(max(digits - whole + 3 * steps, 0), 12), _MULTIPLES[steps])


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * (count != 1)}"
