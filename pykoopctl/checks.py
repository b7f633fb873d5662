"""Checks that public functions run on their arguments, once."""

import difflib
import math
import numbers
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pykoopctl.errors import InputError

Array = NDArray[np.float64]
Timebase = bool | float


def real_array(value: Any, what: str) -> Array:
    """Return `value` as a new array of finite floats."""
    try:
        if np.iscomplexobj(value):
            raise TypeError
        array = np.array(value, dtype=float)
    except (TypeError, ValueError, OverflowError):
        if isinstance(value, str | None):
            raise InputError(
                f"{what} must be given in real numbers, not as {value!r:.40}."
            ) from None
        raise InputError(f"{what} must be real numbers, in rows of equal length.") from None
    if not np.isfinite(array).all():
        index = np.argwhere(~np.isfinite(array))[0].tolist()
        where = f" at index {index}" if index else ""
        raise InputError(f"{what} must be finite, but is {array[tuple(index)]}{where}.")
    return array


def matrix(value: Any, shape: tuple[int, int], what: str) -> Array:
    """Return `value` with this shape; a flat list will do for a single row or column."""
    array = real_array(value, what)
    if array.ndim < 2 and min(shape) <= 1 and array.size == math.prod(shape):
        return array.reshape(shape)
    if array.shape != shape:
        raise InputError(f"{what} must have shape {shape}, not {array.shape}.")
    return array


def vector(value: Any, names: Sequence[str], what: str) -> Array:
    """Return one value for each name, from a list, a column or a dict keyed by name."""
    plain = type(value) is np.ndarray and value.dtype == float and value.shape == (len(names),)
    if plain and math.isfinite(sum(value.tolist())):
        return value.copy()  # What follows would take longer than a compiled controller's step.
    if isinstance(value, dict):
        require_names(value, names, what)
    if isinstance(value, dict) or _is_row_of(value, names):
        value = [value[name] for name in names]
    array = real_array(value, what)
    if array.size != len(names) or max(array.shape, default=1) < array.size:
        raise InputError(
            f"{what} needs one value for each of {listing(names)}, but has shape {array.shape}."
        )
    return array.ravel()


def _is_row_of(value: Any, names: Sequence[str]) -> bool:
    """Tell whether this is a pandas Series with just these labels, in any order."""
    return hasattr(value, "iloc") and value.ndim == 1 and set(value.index) == set(names)


def batch(value: Any, names: Sequence[str], what: str) -> tuple[Array, bool]:
    """Return points as (signals, points), and whether `value` was one single point."""
    if isinstance(value, dict) or _is_row_of(value, names):
        return vector(value, names, what)[:, None], True
    array = real_array(value, what)
    if array.ndim == 2 and len(array) == len(names):
        return array, False
    if array.ndim < 2 and array.size == len(names):
        return array.reshape(-1, 1), True
    if array.ndim == 1 and len(names) == 1:
        return array[None], False
    raise InputError(
        f"{what} must have shape ({len(names)},) or ({len(names)}, points), one row for each of "
        f"{listing(names)}, not {array.shape}."
    )


def integer(value: Any, what: str, *, least: int = 0, most: float = math.inf) -> int:
    """Return a whole number within these limits."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < least:
        raise InputError(f"{what} must be a whole number of at least {least}, not {value!r}.")
    if int(value) > most:
        raise InputError(f"{what} is {value:,}, past the limit of {most:,}.")
    return int(value)


def positive(value: Any, what: str, *, or_zero: bool = False) -> float:
    """Return a finite number above zero or, with `or_zero`, not below it."""
    if not isinstance(value, bool) and isinstance(value, numbers.Real):
        number = float(value)
        if math.isfinite(number) and (number > 0 or (or_zero and number == 0)):
            return number
    kind = "zero or a positive number" if or_zero else "a positive number"
    raise InputError(f"{what} must be {kind}, not {value!r}.")


def choice(value: Any, options: Sequence[str], what: str) -> str:
    """Return `value`, which must be one of `options`."""
    if not isinstance(value, str) or value not in options:
        raise InputError(f"{what} must be one of {listing(map(repr, options))}, not {value!r}.")
    return value


def flag(value: Any, what: str) -> bool:
    """Return `value`, which must be True or False."""
    if not isinstance(value, bool | np.bool_):
        raise InputError(f"{what} must be True or False, not {value!r}.")
    return bool(value)


def system_name(name: Any) -> str | None:
    """Return a name that python-control accepts for a system, or None."""
    if name is not None and (not isinstance(name, str) or "." in name):
        raise InputError(f"The name {name!r} must be text without dots, as python-control asks.")
    return name


def timebase(dt: Any) -> Timebase:
    """Return 0 for continuous time, and True or the sampling time for discrete time."""
    if dt is True:
        return True
    try:
        return positive(dt, "dt", or_zero=True) or 0
    except InputError:
        raise InputError(
            f"dt={dt!r} is no time base. Use dt=0 for continuous time, and dt=True or the "
            "sampling time for discrete time."
        ) from None


def same_timebase(first: Timebase, second: Timebase) -> bool:
    """Tell whether two time bases agree; True agrees with any sampling time."""
    if first is True or second is True:
        return bool(first) and bool(second)
    return math.isclose(first, second, rel_tol=1e-9)


def listing(names: Iterable[str], most: int = 12) -> str:
    """Join names for a message, cut short if there are many."""
    items = [str(name) for name in names]
    return ", ".join(items[:most]) + (", ..." if len(items) > most else "") if items else "(none)"


def suggestion(name: str, known: Iterable[str]) -> str:
    """Return a sentence that offers the nearest known name, and lists them."""
    names = list(known)
    folded = {item.casefold(): item for item in names}
    close = difflib.get_close_matches(str(name).casefold(), folded, n=1, cutoff=0.5)
    guess = f"Did you mean {folded[close[0]]!r}? " if close else ""
    return f"{guess}The choices are {listing(names)}."


def known_names(given: Iterable[str], known: Sequence[str], what: str) -> None:
    """Refuse any name in `given` that is not in `known`."""
    for name in given:
        if name not in known:
            raise InputError(f"Unknown name {name!r} in {what}. {suggestion(name, known)}")


def require_names(given: Iterable[str], needed: Sequence[str], what: str) -> None:
    """Refuse unless `given` holds exactly the `needed` names."""
    names = list(given)
    known_names(names, needed, what)
    if missing := [name for name in needed if name not in names]:
        verb = "is" if len(missing) == 1 else "are"
        raise InputError(f"{listing(missing)} {verb} missing from {what}: give {listing(needed)}.")


def describe_point(names: Iterable[str], values: Iterable[float]) -> str:
    """Write a point as ``x1=0.5, u=2``."""
    return ", ".join(f"{name}={value:.6g}" for name, value in zip(names, values, strict=True))
