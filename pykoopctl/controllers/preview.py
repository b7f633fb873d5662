"""Signals that may be known ahead, as (signals, steps): column k lies k samples ahead."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from pykoopctl import checks
from pykoopctl.checks import Array
from pykoopctl.errors import InputError


def read_preview(value: Any, names: Sequence[str], what: str) -> Array:
    """Read a value or a row of values for each name: as an array, or in a dict."""
    if isinstance(value, dict):
        checks.require_names(value, names, what)
        rows = [read_preview(value[name], [name], what) for name in names]
        return np.vstack([held(row, max(one.shape[1] for one in rows)) for row in rows])
    array = checks.real_array(value, what)
    if array.size == len(names) and max(array.shape, default=1) == array.size:
        return array.reshape(-1, 1)
    preview = np.atleast_2d(array)
    if preview.ndim > 2 or len(preview) != len(names) or not preview.size:
        raise InputError(
            f"{what} needs one value for each of {checks.listing(names)} or, as a preview, the "
            f"shape ({len(names)}, steps), but has shape {array.shape}."
        )
    return preview


def held(preview: Array, steps: int) -> Array:
    """Return a preview with just so many steps: cut short, or with its last column held."""
    return preview.take(np.arange(steps), axis=1, mode="clip")
