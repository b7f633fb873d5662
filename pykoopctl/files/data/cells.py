"""Numbers and timestamps from the cells of a table."""

import contextlib
import re
import unicodedata
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from pykoopctl.checks import Array
from pykoopctl.errors import InputError

Cell = str | float

_DAY = 86_400.0
_MISSING = re.compile(
    r"|-+|—|\?|[+-]?(nan|inf|infinity)|na|nat|n/a|null|none|#(n/a|nv|[a-z/0]+[!?])", re.I
)
_TRUTH = {"true": 1.0, "false": 0.0}
_NUMBER = {
    mark: re.compile(
        rf"[+-]?((\d+|[1-9]\d{{0,2}}([{group}'_]\d{{3}})+)([{mark}]\d*)?|[{mark}]\d+)(e[+-]?\d+)?",
        re.I,
    )
    for mark, group in (".,", ",.")
}
_CLOCK = re.compile(r"(?:(\d{1,6}):)?(\d\d?):(\d\d(?:[.,]\d+)?)(?: ?([ap])m)?", re.I)
_STAMP = re.compile(
    r"(\d{1,4}([-/.])\d\d?\2\d{1,4}|(\d\d?[ -][a-z]{3,9}|[a-z]{3,9} \d\d?,?)[ -]\d{2,4})"
    r"(,?[ t]+\d\d?:\d\d.{0,30})?",
    re.I,
)
_TYPOGRAPHY = str.maketrans({"−": "-", "–": "-", "’": "'", "\u00a0": "_", "\u202f": "_"})


def is_missing(cell: Cell) -> bool:
    """Tell whether a cell is empty or marks a missing value."""
    return isinstance(cell, str) and bool(_MISSING.fullmatch(cell))


def is_value(cell: Cell) -> bool:
    """Tell whether a cell holds a number or a timestamp."""
    return not isinstance(cell, str) or bool(
        _readings(cell) or _CLOCK.fullmatch(cell) or _STAMP.fullmatch(cell)
    )


def decimal_marks(cells: Iterable[Cell]) -> set[str]:
    """Return the decimal marks that these cells prove: 0,5 proves a comma, 1,234 nothing."""
    readings = (_readings(cell) for cell in cells if isinstance(cell, str))
    return {mark for reading in readings if len(reading) == 1 for mark in reading}


def numbers(
    cells: Sequence[Cell], rows: Sequence[int], name: str, *, decimal: str | None, usual: set[str]
) -> Array:
    """Convert a column, with NaN for missing values; `usual` has the table's decimal marks."""
    if decimal == "." or (decimal is None and "," not in usual):
        with contextlib.suppress(ValueError):
            if not any("_" in cell for cell in cells if isinstance(cell, str)):
                return np.array([float(cell) if cell != "" else np.nan for cell in cells])
    marks = {decimal} if decimal else decimal_marks(cells) or usual or {"."}
    values = np.empty(len(cells))
    for index, cell in enumerate(cells):
        try:
            values[index] = _number(cell, marks, decimal) if isinstance(cell, str) else cell
        except ValueError as cause:
            raise InputError(
                f"{name} has {str(cell)[:40]!r} in row {rows[index]}, {cause}"
            ) from None
    return values


def _readings(text: str) -> dict[str, float]:
    """Return the number that `text` is under each decimal mark that it allows."""
    if "_" in text:  # stands for a no-break space below
        return {}
    if not text.isascii():
        text = re.sub(r"[！-～]", lambda wide: unicodedata.normalize("NFKC", wide[0]), text)
        text = text.translate(_TYPOGRAPHY)
    return {
        mark: float(re.sub(rf"[^\deE+\-{mark}]", "", text).replace(",", "."))
        for mark, pattern in _NUMBER.items()
        if pattern.fullmatch(text)
    }


def _number(text: str, marks: set[str], decimal: str | None) -> float:
    readings = _readings(text)
    if decimal in readings:
        return readings[decimal]
    if not readings:
        if is_missing(text):
            return np.nan
        if text.lower() in _TRUTH:
            return _TRUTH[text.lower()]
        raise ValueError("which is not a number. Correct the cell, empty it or delete the row.")
    if decimal:
        raise ValueError(f"which is not a number with decimal={decimal!r}.")
    if len(set(readings.values())) == 1:
        return readings.popitem()[1]
    if len(marks) == 1 and min(marks) in text:
        return readings[min(marks)]
    raise ValueError(
        f"which is {readings['.']:g} with decimal='.' and {readings[',']:g} with decimal=','. "
        "Pass the one that the file uses."
    )


def are_timestamps(cells: Iterable[Cell]) -> bool:
    """Tell whether a column starts with a date or a time of day."""
    first = next((cell for cell in cells if not is_missing(cell)), "")
    return isinstance(first, str) and is_value(first) and not _readings(first)


def seconds(cells: Sequence[Cell], rows: Sequence[int], name: str) -> Array:
    """Convert timestamps to seconds from some origin, with NaN for missing ones."""
    present = [index for index, cell in enumerate(cells) if not is_missing(cell)]
    texts = [str(cells[index]) for index in present]
    times = (
        _clock_seconds(texts, name) if _CLOCK.fullmatch(texts[0]) else _date_seconds(texts, name)
    )
    if np.isnan(times).any():
        bad = int(np.isnan(times).argmax())
        raise InputError(
            f"{name} has {texts[bad][:40]!r} in row {rows[present[bad]]}, which is not a valid "
            "timestamp like the others. Correct the cell or delete the row."
        )
    values = np.full(len(cells), np.nan)
    values[present] = times
    return values


def _clock_seconds(texts: list[str], name: str) -> Array:
    if all(re.fullmatch(r"\d+:\d+( ?[ap]m)?", text, re.I) for text in texts):
        raise InputError(
            f"{name} has times like {texts[0]!r}, which may be hours:minutes or minutes:seconds. "
            "Pass dt= in place of time=."
        )
    parts = np.full((len(texts), 3), np.nan)
    for index, text in enumerate(texts):
        if clock := _CLOCK.fullmatch(text):
            parts[index] = [float(part.replace(",", ".")) for part in clock.groups("0")[:3]]
            if clock[4]:
                parts[index, 0] = parts[index, 0] % 12 + 12 * (clock[4] in "pP")
    times = parts @ [3600.0, 60.0, 1.0]
    midnights = np.diff(times, prepend=times[0]) < -_DAY / 2
    return times + _DAY * np.cumsum(midnights)


def _date_seconds(texts: list[str], name: str) -> Array:
    texts = [
        re.sub(r"(:\d\d),(?=\d)", r"\1.", text) if _STAMP.fullmatch(text) else "" for text in texts
    ]
    orders = [False] if re.match(r"\d{4}", texts[0]) else [False, True]
    # Taking days for months stretches the log, so the shorter reading is the true one...
    readings = [_elapsed(texts, dayfirst=dayfirst) for dayfirst in orders]
    readings.sort(key=lambda times: np.nansum(np.abs(np.diff(times))))
    short, long = readings[0], readings[-1]
    # ...unless it has a sample a day, and the other reading a sample a month.
    if (short != long).any() and (np.diff(short) >= _DAY).all() and (np.diff(long) > 0).all():
        raise InputError(
            f"{name} has dates like {texts[0]!r}, which may start with the day or the month. "
            "Write them as year-month-day, or pass dt= in place of time=."
        )
    return short


def _elapsed(texts: list[str], *, dayfirst: bool) -> Array:
    import pandas as pd

    def parse(items: list[str], form: str, dayfirst: bool = False) -> Any:
        return pd.to_datetime(items, format=form, dayfirst=dayfirst, utc=True, errors="coerce")

    # Only ISO 8601 is parsed quickly, so the few distinct days are rewritten in that form.
    pieces = [re.split(r",?[ tT]+(?=\d\d?:)", text, maxsplit=1) for text in texts]
    days = list({piece[0] for piece in pieces})
    iso = dict(
        zip(days, parse(days, "mixed", dayfirst).strftime("%Y-%m-%d").fillna("?"), strict=True)
    )
    texts = [" ".join([iso[day], *clock]) for day, *clock in pieces]
    stamps = parse(texts, "ISO8601")
    if stamps.hasnans:
        stamps = parse(["" if text.startswith("?") else text for text in texts], "mixed")
    return np.array((stamps - stamps.min()) / pd.Timedelta(seconds=1), dtype=float)
