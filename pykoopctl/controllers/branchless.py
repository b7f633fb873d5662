"""Decisions without branches, so that one law runs on numbers and records as a `Program`.

Arrays hold floats, or else the stand-ins of a recording.
"""

from functools import partial
from typing import Any

import numpy as np

from pykoopctl.checks import Array
from pykoopctl.symbolic.operations import NUMERIC, apply


def clip(values: Array, lower: Array, upper: Array) -> Array:
    return -_entrywise("max", -_entrywise("max", values, lower), -upper)


def shortfall(values: Array, lower: Array, upper: Array) -> Array:
    """Return clip(values) - values, written so that its enclosure is zero if nothing is clipped."""
    below, above = (
        _entrywise("max", sign * (np.where(np.isinf(end), 0.0, end) - values), 0.0) * ~np.isinf(end)
        for sign, end in ((1.0, lower), (-1.0, upper))
    )
    return below - above


def is_positive(values: Array) -> Array:
    """Return 1 for each value above zero, and 0 for the rest."""
    return _entrywise("max", _entrywise("sign", values), 0.0)


def either(flag: Any, chosen: Array, otherwise: Array) -> Array:
    """Return `chosen` if the flag is 1, and `otherwise` if it is 0."""
    if isinstance(flag, float):
        return chosen if flag else otherwise
    return flag * chosen + (1 - flag) * otherwise


def undefined(values: Array) -> bool:
    """Tell whether any value is known to be NaN or infinite."""
    return values.dtype != object and int(np.count_nonzero(np.isfinite(values))) < values.size


def _entrywise(op: str, values: Array, *others: Any) -> Array:
    if values.dtype != object:
        return NUMERIC[op](values, *others)
    return np.frompyfunc(partial(apply, op), 1 + len(others), 1)(values, *others)
