"""Interval arithmetic on arrays, rounded outwards: each operation's range, and its curvature's.

mpmath and python-flint enclose one number at a time; branch and bound needs thousands at once.
An end that is NaN is unknown. The caller sets NumPy's error state.
"""

import math
from collections.abc import Callable
from functools import reduce

import numpy as np

from pykoopctl.checks import Array
from pykoopctl.symbolic.operations import NUMERIC
from pykoopctl.symbolic.rounding import LIBRARY, TINY, Interval, outwards

Function = Callable[[Array], Array]

#: The second derivative of each function that is monotone away from zero, and where it turns.
#: They are written so that nothing cancels, and only a result below `TINY` is lost to overflow.
_CURVATURES: dict[str, tuple[Function, tuple[float, ...]]] = {
    "exp": (np.exp, ()),
    "log": (lambda x: -1 / x / x, ()),
    "sinh": (np.sinh, ()),
    "cosh": (np.cosh, (0.0,)),
    "arcsin": (lambda x: x / ((1 - x) * (1 + x)) ** 1.5, ()),
    "tanh": (
        lambda x: -2 * np.tanh(x) / np.cosh(x) ** 2,
        (-math.atanh(3**-0.5), math.atanh(3**-0.5)),
    ),
    "arctan": (lambda x: -2 * x / (1 + x**2) / (1 + x**2), (-(3**-0.5), 3**-0.5)),
}
#: A curvature takes several library calls, and a power's a rounded exponent: |log x| < 750 times
#: the round-off of an exponent up to a thousand, past which x**k is in range only near x = 1.
_CURVATURE_ALLOWANCE = 1e-9


def hull(*values: Array) -> Interval:
    return reduce(np.minimum, values), reduce(np.maximum, values)


def add(a: Interval, b: Interval) -> Interval:
    return outwards(a[0] + b[0], a[1] + b[1])


def multiply(a: Interval, b: Interval) -> Interval:
    """Zero times infinity is unknown, since the infinity may be a pole."""
    low, high = hull(*(x * y for x in _ends(a) for y in _ends(b)))
    if not (low.all() and high.all()):  # An end at zero may have underflowed.
        least, most = hull(*(np.sign(x) * np.sign(y) for x in _ends(a) for y in _ends(b)))
        low, high = _past_underflow(low, high, least < 0, most > 0)
    return outwards(low, high)


def domain(op: str, exponent: float, lo: Array, hi: Array) -> Interval:
    """Trim the overestimate that pokes out of a closed domain, such as that of a square root."""
    if op == "pow" and exponent > 0 and exponent % 1:
        return np.maximum(lo, 0.0), hi
    if op == "arcsin":
        return np.maximum(lo, -1.0), np.minimum(hi, 1.0)
    return lo, hi


def ranges(op: str, exponent: float, lo: Array, hi: Array) -> tuple[Interval, Interval]:
    """Enclose f and f'' on [lo, hi]; the ends are not finite where f is not."""
    if op == "pow":
        factor = exponent * (exponent - 1)
        low, high = _power(exponent - 2, lo, hi)
        return _power(exponent, lo, hi), _curvature(*hull(factor * low, factor * high))
    if op in ("sin", "cos"):
        low, high = _wave(op, lo, hi)
        return (low, high), (-high, -low)
    f = NUMERIC[op]
    if op in ("sign", "step"):
        if op == "step":
            lo, hi = np.where(lo == 0, hi, lo), np.where(hi == 0, lo, hi)
        return (f(lo), f(hi)), (np.full_like(lo, -np.inf), np.full_like(lo, np.inf))
    low, high = _range(f, lo, hi, *[0.0] * (op == "cosh"))
    if op == "exp":
        high = np.maximum(high, TINY)
    curvature, turning_points = _CURVATURES[op]
    return outwards(low, high, LIBRARY), _curvature(*_range(curvature, lo, hi, *turning_points))


def _ends(a: Interval) -> tuple[Array, ...]:
    return a[:1] if a[0] is a[1] else a


def _range(f: Function, lo: Array, hi: Array, *turning_points: float) -> Interval:
    return hull(f(lo), f(hi), *(f(np.minimum(np.maximum(x, lo), hi)) for x in turning_points))


def _past_underflow(
    low: Array, high: Array, negative: np.ndarray, positive: np.ndarray
) -> Interval:
    """Let a range reach `TINY` on each side of zero on which it is known to have values."""
    return (
        np.where(negative, np.minimum(low, -TINY), low),
        np.where(positive, np.maximum(high, TINY), high),
    )


def _curvature(low: Array, high: Array) -> Interval:
    return outwards(low - TINY, high + TINY, _CURVATURE_ALLOWANCE)


def _wave(op: str, lo: Array, hi: Array) -> Interval:
    """Find crests by the sign of the slope, which unlike a multiple of π is right at any size."""
    sines, cosines = (np.sin(lo), np.sin(hi)), (np.cos(lo), np.cos(hi))
    values, (first, last) = (sines, cosines) if op == "sin" else (cosines, np.negative(sines))
    low, high = outwards(*hull(*values), LIBRARY)
    short = hi - lo < 3.1415  # Then it turns at most once.
    return (
        np.where(short & ~((first < 0) & (last > 0)), np.maximum(low, -1.0), -1.0),
        np.where(short & ~((first > 0) & (last < 0)), np.minimum(high, 1.0), 1.0),
    )


def _power(k: float, lo: Array, hi: Array) -> Interval:
    odd = k % 2 == 1
    if k < 0:  # An end at zero must have the sign of the side that the interval is on.
        lo, hi = np.where(lo == 0, 0.0, lo), np.where((hi == 0) & (lo < 0), -0.0, hi + 0.0)
    low, high = _range(lambda x: NUMERIC["pow"](x, float(k)), lo, hi)
    across = (lo < 0) & (hi > 0)
    if k < 0:
        low, high = np.where(across & odd, -np.inf, low), np.where(across, np.inf, high)
    elif k > 0 and not odd:
        low = np.where(across, np.minimum(low, 0.0), low)
    if k % 1:  # NumPy gives a number for a root of -inf.
        low, high = np.where(lo < 0, np.nan, low), np.where(lo < 0, np.nan, high)
    low, high = _past_underflow(low, high, odd & (lo < 0), (hi > 0) | ((not odd) & (lo < 0)))
    return outwards(low, high, LIBRARY)
