"""Dates and times of day as seconds.

Timestamps that differ only in their digits have their fields in the same places. So a pattern is
matched once for each such shape, and NumPy reads the digits of all that have it.
"""

import re
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pykoopctl import checks
from pykoopctl.checks import Array
from pykoopctl.errors import InputError
from pykoopctl.files.data.cells import CLOCK, DATE, Cell, is_missing, is_timestamp

Stamps = NDArray[np.bytes_]

LONGEST_STAMP = 80
_HOUR, _DAY = 3600.0, 86_400.0
_AT_ONCE = 20_000
_AROUND = ' \t\r"\0'
_ENDING = (
    r"(?:(?:[.,]|:(?=\d{3}\b))(?P<fraction>\d+))? *(?:(?P<half>[ap])\.?m\b\.?)? *"
    r"(?:(?:utc|gmt)?(?P<east>[+-])(?P<hours>\d\d?):?(?P<minutes>\d\d)?)?"
    r" *[(\[]?(?P<zone>[a-z][a-z_/ ]*)?[)\]]?"
)
_UNDATED = re.compile(rf"(?P<minus>-)?(?:(?P<h>\d+):)?(?P<m>\d\d?):(?P<s>\d\d){_ENDING}", re.I)
_DATED = re.compile(
    rf"(?P<day>{DATE})(?:,?[ t]+(?P<h>\d\d?):(?P<m>\d\d)(?::(?P<s>\d\d?))?{_ENDING})?", re.I
)
#: The names of summer time, each an hour ahead of the other name of its zone.
_SUMMER = {"BST": "GMT", "CEST": "CET", "EEST": "EET", "WEST": "WET", "MESZ": "MEZ", "MEST": "MET"}
_SUMMER |= {f"{zone}DT": f"{zone}ST" for zone in ("A", "E", "C", "M", "P", "AK", "AC", "AE", "NZ")}


def are_timestamps(cells: Iterable[Cell]) -> bool:
    """Tell whether a column starts with a date or a time of day."""
    return is_timestamp(next((cell for cell in cells if not is_missing(cell)), ""))


def packed(cells: Sequence[Cell]) -> Stamps:
    """Return cells as bytes, which take a fraction of the memory of Python's strings."""
    try:
        stamps = np.asarray(cells, dtype=f"S{LONGEST_STAMP}")
    except UnicodeEncodeError:
        texts = [" ".join(str(cell).split()).encode("ascii", "replace") for cell in cells]
        stamps = np.array(texts, dtype=f"S{LONGEST_STAMP}")
    return stamps.astype(f"S{np.strings.str_len(stamps).max(initial=1)}")


def seconds(stamps: Stamps, rows: NDArray[Any], name: str) -> Array:
    """Convert timestamps to seconds from some origin, with NaN for missing ones."""
    whole, fraction = np.full(len(stamps), np.nan), np.zeros(len(stamps))
    day, valid = np.zeros(len(stamps), dtype=int), np.ones(len(stamps), dtype=bool)
    days: dict[str, int] = {}
    fields: list[dict[str, str | None]] = []
    pattern = None
    for at, codes, shape in _shapes(stamps):
        if is_missing(text := _shown(codes[0].tobytes())):
            continue
        pattern = pattern or (_UNDATED if CLOCK.fullmatch(" ".join(text.split())) else _DATED)
        if not (
            match := pattern.fullmatch(
                shape.rstrip(_AROUND), len(shape) - len(shape.lstrip(_AROUND))
            )
        ):
            valid[at] = False
            break
        whole[at], fraction[at], valid[at] = _time_of_day(codes, match)
        if pattern is _DATED:
            day[at] = _numbered_days(codes[:, slice(*match.span("day"))], days)
        fields.append(match.groupdict())
        _require_one_zone(fields, name)
    present = ~np.isnan(whole)
    if valid.all() and days:
        whole[present] = _with_days(whole[present], day[present], list(days), name)
        valid = ~(present & np.isnan(whole))
    if not valid.all():
        bad = int(valid.argmin())
        like = " like the others" if present[:bad].any() else " such as 2024-01-31 10:00:00.5"
        raise InputError(
            f"{name} has {_shown(stamps[bad])!r} in row {rows[bad]}, which is not a valid "
            f"timestamp{like}. Correct the cell or delete the row."
        )
    if fields and not days:
        whole[present] = _past_midnight(whole[present], fields, stamps[present.argmax()], name)
    return whole - whole[present.argmax()] + fraction


def _plain(stamp: bytes) -> str:
    """Return a character for each byte, so that fields keep their places."""
    return stamp.replace(b"\xe2\x80\xaf", b"   ").replace(b"\xc2\xa0", b"  ").decode("latin-1")


def _shown(stamp: bytes) -> str:
    return stamp.decode(errors="replace").strip(_AROUND)[:40]


def _shapes(stamps: Stamps) -> Iterator[tuple[Any, NDArray[np.uint8], str]]:
    """Yield the positions, bytes and shape of the stamps that are alike but for their digits."""
    for start in range(0, len(stamps), _AT_ONCE):
        codes = stamps[start : start + _AT_ONCE].view(np.uint8).reshape(-1, stamps.itemsize)
        digits = codes - np.uint8(ord("0"))
        shapes = codes - digits * (digits < 10)
        if np.array_equal(shapes[1:], shapes[:-1]):
            yield slice(start, start + len(codes)), codes, _plain(shapes[0].tobytes())
            continue
        left = np.arange(len(codes))
        while len(left):
            alike = (shapes[left] == shapes[left[0]]).all(axis=1)
            yield start + left[alike], codes[left[alike]], _plain(shapes[left[0]].tobytes())
            left = left[~alike]


def _time_of_day(codes: NDArray[np.uint8], match: re.Match[str]) -> tuple[Any, Any, Any]:
    """Return the whole seconds since midnight, their fractions, and whether they are valid."""

    def number(field: str) -> Any:
        value: Any = 0.0
        for place in range(*match.span(field)):
            value = 10 * value + (codes[:, place] - ord("0"))
        return value

    h, m, s = number("h"), number("m"), number("s")
    valid = (h <= 24) & (m < 60) & (s <= 60) if match.re is _DATED else True
    if match["half"]:
        h = h % 12 + 12 * (match["half"] in "pP")
    whole = _HOUR * h + 60 * m + s
    if match["east"]:
        whole -= int(match["east"] + "1") * (_HOUR * number("hours") + 60 * number("minutes"))
    elif (match["zone"] or "").strip().upper() in _SUMMER:
        whole -= _HOUR
    sign = -1 if match.groupdict().get("minus") else 1
    return sign * whole, sign * number("fraction") / 10.0 ** len(match["fraction"] or ""), valid


def _require_one_zone(fields: list[dict[str, str | None]], name: str) -> None:
    named = [own for own in (fields[0], fields[-1]) if not own["east"]]
    zones = [(own["zone"] or "UTC").strip().upper() for own in named]
    if len({re.sub("^(Z|GMT)$", "UTC", _SUMMER.get(zone, zone)) for zone in zones}) > 1:
        raise InputError(
            f"{name} has times in the zones {checks.listing(zones)}, whose difference is not "
            "known. Write offsets such as +01:00, or pass dt= in place of time=."
        )


def _numbered_days(codes: NDArray[np.uint8], days: dict[str, int]) -> NDArray[np.intp]:
    """Return the number of each date among `days`, to which new ones are added."""
    dates, width = codes.ravel(), codes.shape[1]
    starts = np.unique(np.r_[0, np.flatnonzero(dates[width:] != dates[:-width]) // width + 1])
    numbers = [days.setdefault(_plain(date.tobytes()), len(days)) for date in codes[starts]]
    return np.repeat(numbers, np.diff(starts, append=len(codes)))


def _with_days(times: Array, day: NDArray[np.intp], days: list[str], name: str) -> Array:
    import pandas as pd

    def elapsed(dayfirst: bool) -> Array:
        dates = pd.to_datetime(days, format="mixed", dayfirst=dayfirst, errors="coerce")
        return times + np.array((dates - dates.min()) / pd.Timedelta(seconds=1), dtype=float)[day]

    if re.match(r"\d{4}", days[0]):
        return elapsed(dayfirst=False)
    # Taking days for months stretches the log, so the shorter reading is the true one...
    short, long = sorted(map(elapsed, (False, True)), key=lambda t: np.nansum(np.abs(np.diff(t))))
    # ...unless it has a sample a day, and the other reading a sample a month.
    if (short != long).any() and (np.diff(short) >= _DAY).all() and (np.diff(long) > 0).all():
        raise InputError(
            f"{name} has dates like {days[0]!r}, which may start with the day or the month. "
            "Write them as year-month-day, or pass dt= in place of time=."
        )
    return short


def _past_midnight(
    times: Array, fields: list[dict[str, str | None]], first: bytes, name: str
) -> Array:
    """Let a clock run on where it starts again: each day or, if it shows no hours, each hour."""
    if not any(own["h"] or own["fraction"] for own in fields):
        raise InputError(
            f"{name} has times like {_shown(first)!r}, which may be hours:minutes or "
            "minutes:seconds. Pass dt= in place of time=."
        )
    period = _DAY if any(own["h"] for own in fields) else _HOUR
    return times + period * np.cumsum(np.diff(times, prepend=times[0]) < -period / 2)
