"""The gencost table as convex blocks."""

from typing import NamedTuple

import numpy as np
from numpy.polynomial import Polynomial

from gnejax.grid.case import Blocks, Generators
from gnejax.grid.reading.matrix import LARGEST, Matrix

_PIECEWISE, _POLYNOMIAL = 1, 2
_FIRST = 4  # The column at which a curve's numbers begin
_MOST_COEFFICIENTS = 8
# Points printed with few digits make equal slopes differ. A fall within this share is no bend.
_ROUNDING = 1e-5


class _Block(NamedTuple):
    origin: float
    lower: float
    upper: float
    coefficients: np.ndarray


def read_blocks(table: Matrix, generators: Generators, in_service: np.ndarray) -> Blocks:
    """The curves of the units in service, between their limits."""
    used = np.pad(in_service, (0, len(table) - len(in_service)))
    model, count = table.column("model", used), table.column("n", used)
    known = np.isin(model, (_PIECEWISE, _POLYNOMIAL))
    table.require(~used | known, "model", "is neither 1 (piecewise linear) nor 2 (polynomial).")
    table.require((count >= 0) & (count % 1 == 0), "n", "is not a count.")
    owners, blocks = [], []
    for row in np.flatnonzero(in_service).tolist():
        needed = int(count[row]) * (2 if model[row] == _PIECEWISE else 1)
        numbers, rest = np.split(table.values[row, _FIRST:], [needed])
        if len(numbers) < needed or not (np.abs(numbers) < LARGEST).all():
            raise table.error(row, f"n is {count[row]:g}, so {needed} finite numbers must follow.")
        if np.nan_to_num(rest).any():
            raise table.error(row, f"n is {count[row]:g}, but more than {needed} numbers follow.")
        read = _segments if model[row] == _PIECEWISE else _polynomial
        found = read(table, row, numbers, generators.lower[row], generators.upper[row])
        owners += [row] * len(found)
        blocks += found
    coefficients = np.zeros((max([3, *(len(b.coefficients) for b in blocks)]), len(blocks)))
    for column, block in zip(coefficients.T, blocks, strict=True):
        column[: len(block.coefficients)] = block.coefficients
    origin, lower, upper = np.reshape([block[:3] for block in blocks], (-1, 3)).T
    return Blocks(np.array(owners, int), origin, lower, upper, coefficients)


def _polynomial(
    table: Matrix, row: int, numbers: np.ndarray, lower: float, upper: float
) -> list[_Block]:
    cost = Polynomial(np.append(numbers[::-1], 0)).trim()
    if len(cost) > _MOST_COEFFICIENTS:
        limit = _MOST_COEFFICIENTS - 1
        raise table.error(row, f"the cost has degree {cost.degree()}, and the limit is {limit}.")
    if lower < upper and cost.degree() > 1:
        points = np.clip([lower, upper, *cost.deriv(3).roots().real], lower, upper)
        curvature = cost.deriv(2)(points)
        if curvature.min() < -_ROUNDING * np.abs(curvature).max():
            at = points[curvature.argmin()]
            raise table.error(row, f"the cost is not convex: marginal cost falls at {at:g} MW.")
    return [_Block(0, lower, upper, cost.coef)]


def _segments(
    table: Matrix, row: int, numbers: np.ndarray, lower: float, upper: float
) -> list[_Block]:
    """As in MATPOWER, the first and the last segment go on beyond their points."""
    output, cost = numbers.reshape(-1, 2).T
    if lower == upper and len(output) and (output == lower).all():
        return [_Block(0, lower, upper, cost[:1])]
    if len(output) < 2 or (np.diff(output) <= 0).any():
        raise table.error(row, "a piecewise-linear cost needs two or more points of rising output.")
    slopes, bends = np.diff(cost) / np.diff(output), output[1:-1]
    first = int(np.searchsorted(bends, lower, side="right"))
    inner = bends[first:][bends[first:] < upper]
    slopes = slopes[first : first + len(inner) + 1]
    for k in np.flatnonzero(np.diff(slopes) < -_ROUNDING * np.abs(slopes).max())[:1]:
        fall = f"from {slopes[k]:.7g} to {slopes[k + 1]:.7g} at {inner[k]:g} MW"
        raise table.error(row, f"the cost is not convex: marginal cost falls {fall}.")
    ends = np.append(inner, upper)
    intercept = cost[first] - slopes[0] * output[first]
    return [
        _Block(0, lower, ends[0], np.array([intercept, slopes[0]])),
        *(
            _Block(start, 0, end - start, np.array([0, slope]))
            for start, end, slope in zip(inner, ends[1:], slopes[1:], strict=True)
        ),
    ]
