"""The range of each function, and of its second derivative, on arrays of intervals.

mpmath and python-flint enclose one number at a time; branch and bound needs thousands at once.
"""

import math
from collections.abc import Callable
from functools import reduce
from typing import Any

import numpy as np

from pykoopctl.checks import Array
from pykoopctl.symbolic.operations import NUMERIC

Interval = tuple[Array, Array]
Function = Callable[[Array], Array]


def hull(*values: Any) -> Interval:
    return reduce(np.minimum, values), reduce(np.maximum, values)


def _range(f: Function, lo: Array, hi: Array, *turning_points: Any) -> Interval:
    return hull(f(lo), f(hi), *(f(np.clip(point, lo, hi)) for point in turning_points))


#: The second derivative of each function that is monotone away from zero, and where it turns.
_CURVATURES: dict[str, tuple[Function, tuple[float, ...]]] = {
    "exp": (np.exp, ()),
    "log": (lambda x: -1 / x**2, ()),
    "sinh": (np.sinh, ()),
    "cosh": (np.cosh, (0.0,)),
    "arcsin": (lambda x: x / (1 - x**2) ** 1.5, ()),
    "tanh": (
        lambda x: -2 * np.tanh(x) / np.cosh(x) ** 2,
        (-math.atanh(3**-0.5), math.atanh(3**-0.5)),
    ),
    "arctan": (lambda x: -2 * x / (1 + x**2) ** 2, (-(3**-0.5), 3**-0.5)),
}


def domain(op: str, exponent: float, lo: Array, hi: Array) -> Interval:
    """Trim the overestimate that pokes out of a closed domain, such as that of a square root."""
    if op == "pow" and exponent > 0 and exponent % 1:
        return np.maximum(lo, 0.0), hi
    if op == "arcsin":
        return np.maximum(lo, -1.0), np.minimum(hi, 1.0)
    return lo, hi


def ranges(op: str, exponent: float, lo: Array, hi: Array) -> tuple[Interval, Interval]:
    """Return the ranges of f and of f'' on [lo, hi]; they are not finite where f is not."""
    if op == "pow":
        low, high = _power(exponent - 2, lo, hi)
        factor = exponent * (exponent - 1)
        return _power(exponent, lo, hi), hull(factor * low, factor * high)
    f, unknown = NUMERIC[op], (np.full_like(lo, -np.inf), np.full_like(lo, np.inf))
    if op in ("sin", "cos"):
        phase = math.pi / 2 * (op == "sin")
        turn = phase + math.pi * np.ceil((lo - phase) / math.pi)
        low, high = _range(f, lo, hi, turn, turn + math.pi)
        return (low, high), (-high, -low)
    if op == "sign":
        return (f(lo), f(hi)), unknown
    if op == "step":
        return (f(np.where(lo == 0, hi, lo)), f(np.where(hi == 0, lo, hi))), unknown
    curvature, turning_points = _CURVATURES[op]
    return _range(f, lo, hi, 0.0), _range(curvature, lo, hi, *turning_points)


def _power(k: float, lo: Array, hi: Array) -> Interval:
    low, high = _range(lambda x: np.power(x, k), lo, hi, 0.0)
    if k < 0:
        pole = (lo <= 0) & (hi >= 0)
        return np.where(pole, -np.inf, low), np.where(pole, np.inf, high)
    return low, high
