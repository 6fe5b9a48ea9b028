"""NumPy's form of the primitives that work entry by entry. `rules.py` says what a rule is.

Python's operators are used where they exist: on a scalar they take a tenth of a ufunc's time.
"""

import operator
from collections.abc import Callable
from typing import Any

import numpy as np

from gnejax.execution.interpreter import OnNumpy

_SAME: dict[str, OnNumpy] = {
    "abs": operator.abs, "add": operator.add, "add_any": operator.add, "mul": operator.mul,
    "neg": operator.neg, "sub": operator.sub, "max": np.maximum, "min": np.minimum,
    "eq": operator.eq, "ne": operator.ne, "lt": operator.lt, "le": operator.le,
    "gt": operator.gt, "ge": operator.ge, "is_finite": np.isfinite,
    "and": operator.and_, "or": operator.or_, "xor": operator.xor, "not": operator.invert,
    "sign": np.sign, "floor": np.floor, "ceil": np.ceil, "sqrt": np.sqrt, "cbrt": np.cbrt,
    "exp": np.exp, "exp2": np.exp2, "expm1": np.expm1, "log": np.log, "log1p": np.log1p,
    "sin": np.sin, "cos": np.cos, "tan": np.tan, "sinh": np.sinh, "cosh": np.cosh, "tanh": np.tanh,
    "asin": np.arcsin, "acos": np.arccos, "atan": np.arctan, "atan2": np.arctan2,
    "asinh": np.arcsinh, "acosh": np.arccosh, "atanh": np.arctanh,
    "square": lambda a: a * a,
    "rsqrt": lambda a: 1 / np.sqrt(a),
    "logistic": lambda a: 1 / (1 + np.exp(-a)),
    "clamp": lambda low, a, high: np.minimum(np.maximum(a, low), high),
}  # fmt: skip


def _whatever_the_types(function: OnNumpy) -> Callable[..., OnNumpy]:
    return lambda operands, result: function


def _div(operands: Any, result: Any) -> OnNumpy:
    """Whole numbers round towards zero, and dividing one by zero sets every bit."""
    if result.dtype.kind == "f":
        return operator.truediv
    every_bit = ~result.dtype.type(0)
    return lambda a, b: np.where(b == 0, every_bit, (a - np.fmod(a, b)) // b)


def _rem(operands: Any, result: Any) -> OnNumpy:
    """It has the sign of the dividend. Dividing a whole number by zero leaves all of it."""
    if result.dtype.kind == "f":
        return np.fmod
    return lambda a, b: np.where(b == 0, a, np.fmod(a, b))


def _pow(operands: Any, result: Any) -> OnNumpy:
    """`np.power` takes a square root for the exponent ½, which is wrong at -∞."""
    return lambda a, b: np.float_power(a, b).astype(result.dtype)


def _integer_pow(operands: Any, result: Any, *, y: int) -> OnNumpy:
    if y == 2:
        return _SAME["square"]
    return (lambda a: a**y) if y >= 0 else (lambda a: 1 / a**-y)


def _round(operands: Any, result: Any, *, rounding_method: Any) -> OnNumpy:
    def away_from_zero(a: Any) -> Any:
        whole = np.trunc(a)
        return np.where(np.abs(a - whole) >= 0.5, whole + np.sign(a), whole)

    return np.rint if rounding_method.name == "TO_NEAREST_EVEN" else away_from_zero


def _shift(function: OnNumpy, kind: str) -> Callable[..., OnNumpy]:
    """A shift of the bits as a signed ("i") or unsigned ("u") number."""

    def rule(operands: Any, result: Any) -> OnNumpy:
        seen = np.dtype(f"{kind}{result.dtype.itemsize}")
        return lambda a, b: function(a.astype(seen), b.astype(seen)).astype(result.dtype)

    return rule


def _select_n(operands: Any, result: Any) -> OnNumpy:
    which, *cases = operands
    if which.dtype.kind != "b" or len(cases) != 2:
        return lambda which, *cases: np.choose(which.astype(np.intp), cases, mode="clip")
    if which.shape:
        return lambda which, no, yes: np.where(which, yes, no)
    return lambda which, no, yes: yes if which else no


def _convert_element_type(operands: Any, result: Any, *, new_dtype: Any) -> OnNumpy:
    """A float that does not fit an integer type saturates, and NaN becomes 0."""
    if operands[0].dtype.kind != "f" or result.dtype.kind not in "iu":
        return lambda a: np.asarray(a).astype(new_dtype)[()]
    limits = np.iinfo(new_dtype)
    least, most = np.array([limits.min, limits.max], new_dtype)

    def saturating(a: Any) -> Any:
        whole = np.where(np.isnan(a), 0, a).astype(new_dtype)
        return np.where(a >= float(most), most, np.where(a <= float(least), least, whole))

    return saturating


def _bitcast_convert_type(operands: Any, result: Any, *, new_dtype: Any) -> OnNumpy:
    return lambda a: np.ravel(a).view(new_dtype).reshape(result.shape)


RULES: dict[str, Callable[..., Any]] = {
    **{name: _whatever_the_types(function) for name, function in _SAME.items()},
    "bitcast_convert_type": _bitcast_convert_type,
    "convert_element_type": _convert_element_type,
    "div": _div,
    "integer_pow": _integer_pow,
    "pow": _pow,
    "rem": _rem,
    "round": _round,
    "select_n": _select_n,
    "shift_left": _shift(np.left_shift, "u"),
    "shift_right_arithmetic": _shift(np.right_shift, "i"),
    "shift_right_logical": _shift(np.right_shift, "u"),
}
