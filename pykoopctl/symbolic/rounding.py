"""Outward rounding, and the allowances for round-off that every enclosure rests on.

NumPy rounds to nearest, so a computed end is moved outwards by more than its error can be.
"""

import numpy as np

from pykoopctl.checks import Array

Interval = tuple[Array, Array]

#: Twice the relative error of a sum or a product.
EPS = float(np.finfo(float).eps)
#: The relative error allowed to sin, exp, a power and the like: at least 16 units in the last
#: place. The tests measure each of them against it.
LIBRARY = 16 * EPS
#: The most that one product loses to underflow.
UNDERFLOW = 2.0**-1074
#: More than millions of underflows can lose together.
TINY = 2.0**-1000
_HUGE = float(np.finfo(float).max)


def down(x: Array, allowance: float = EPS) -> Array:
    """Return a number below the one that was rounded to `x`, on the same side of zero.

    A zero is taken as exact, so that a kink on the edge of a box stays there. An operation that
    can underflow to zero must see to that itself. An overflow stands for any number past the last.
    """
    x = np.minimum(x, _HUGE)
    size = np.abs(x)
    return x - np.maximum(allowance * size, np.minimum(size, TINY))


def up(x: Array, allowance: float = EPS) -> Array:
    """Mirror `down`."""
    x = np.maximum(x, -_HUGE)
    size = np.abs(x)
    return x + np.maximum(allowance * size, np.minimum(size, TINY))


def outwards(low: Array, high: Array, allowance: float = EPS) -> Interval:
    return down(low, allowance), up(high, allowance)


def midpoint(low: Array, high: Array) -> Array:
    """Return a number of [low, high] at its middle, without overflow."""
    return np.clip(low / 2 + high / 2, low, high)


def ball(low: Array, high: Array) -> tuple[Array, Array]:
    """Return a centre and a radius that cover [low, high]."""
    centre = midpoint(low, high)
    return centre, up(np.maximum(high - centre, centre - low))


def product_error(matrix: Array, sizes: Array, more: int = 0) -> Array:
    """Bound the round-off in ``matrix @ x`` for |x| ≤ `sizes`, and in `more` sums after it."""
    used = matrix != 0
    operations = used.sum(axis=1, keepdims=True) + more
    return EPS * operations * (np.abs(matrix) @ sizes) + TINY * np.sign(used @ np.sign(sizes))
