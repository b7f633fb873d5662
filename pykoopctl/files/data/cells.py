"""The cells and rows of a table, and the numbers in them."""

import contextlib
import functools
import re
import unicodedata
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from pykoopctl.checks import Array
from pykoopctl.errors import InputError

Cell = str | float

_OVERLOAD = re.compile(r"[+-]?(inf|infinity|∞|ovf)", re.I)
_MISSING = re.compile(
    rf"|-+|—|\?|[+-]?nan|{_OVERLOAD.pattern}|na|nat|n/a|null|none|#(n/a|nv|[a-z/0]+[!?])", re.I
)
_TRUTH = {"true": 1.0, "false": 0.0}
#: Numbers without thousands marks, by their decimal mark.
PLAIN = {mark: re.compile(rf"[+-]?(\d+([{mark}]\d*)?|[{mark}]\d+)([eE][+-]?\d+)?") for mark in ".,"}
_NUMBER = {
    mark: re.compile(
        rf"[+-]?((\d+|[1-9]\d{{0,2}}([{group}'_]\d{{3}})+)([{mark}]\d*)?|[{mark}]\d+)(e[+-]?\d+)?",
        re.I,
    )
    for mark, group in (".,", ",.")
}
CLOCK = re.compile(
    r"-?(\d{1,6}:)?\d\d?:\d\d([.,]\d+|:\d{3})?( ?[ap]m)?(z| (?-i:[A-Z]{2,3}[TZC]))?", re.I
)
DATE = (
    r"\d{1,4}(?:-\d\d?-|/\d\d?/|\.\d\d?\.)\d{1,4}"
    r"|(?:\d\d?[ -][a-z]{3,9}|[a-z]{3,9} \d\d?,?)[ -]\d{2,4}"
)
_STAMP = re.compile(rf"({DATE})(,?[ t]+\d\d?:\d\d.{{0,50}})?", re.I)
_ONES = str.maketrans("23456789", "11111111")
_TYPOGRAPHY = str.maketrans({"−": "-", "–": "-", "’": "'", "\u00a0": "_", "\u202f": "_"})


@dataclass
class Row:
    """A row that is not empty, and its number in the file."""

    number: int
    cells: list[Cell]
    comment: bool = False

    @property
    def width(self) -> int:
        """The number of cells, up to the last that is filled."""
        width = len(self.cells)
        while width and self.cells[width - 1] == "":
            width -= 1
        return width

    @functools.cached_property
    def places(self) -> list[int]:
        """The positions of the cells that hold a number or a timestamp."""
        return [k for k, cell in enumerate(self.cells) if is_value(cell)]

    @property
    def values(self) -> int:
        """The number of such cells, of which a comment has none."""
        return 0 if self.comment else len(self.places)

    @property
    def has_text(self) -> bool:
        """Whether any cell holds words."""
        return self.comment or not all(is_missing(cell) or is_value(cell) for cell in self.cells)

    @property
    def names(self) -> list[str]:
        """The cells as column names."""
        return [" ".join(c.split()) if isinstance(c, str) else f"{c:g}" for c in self.cells]

    def cell(self, position: int) -> Cell:
        """Return a cell, which is empty past the end of the row."""
        return self.cells[position] if position < len(self.cells) else ""


def is_missing(cell: Cell) -> bool:
    """Tell whether a cell is empty or marks a missing value."""
    return isinstance(cell, str) and bool(_MISSING.fullmatch(cell))


def is_value(cell: Cell) -> bool:
    """Tell whether a cell holds a number or a timestamp."""
    if not isinstance(cell, str) or PLAIN["."].fullmatch(cell):
        return True
    return len(cell) < 1000 and _is_value(cell.translate(_ONES))


@functools.lru_cache(maxsize=1024)
def _is_value(shape: str) -> bool:
    return bool(_readings(shape)) or is_timestamp(shape)


def is_timestamp(cell: Cell) -> bool:
    """Tell whether a cell holds a date or a time of day."""
    if not isinstance(cell, str):
        return False
    text = cell.replace("\u202f", " ")
    return bool(CLOCK.fullmatch(text) or _STAMP.fullmatch(text)) and not _readings(cell)


def decimal_marks(cells: Iterable[Cell]) -> set[str]:
    """Return the decimal marks that these cells prove: 0,5 proves a comma, 1,234 nothing."""
    # One cell of each shape is enough. Only a leading zero tells 0,123 from 1,123.
    texts = "\0".join(cell for cell in cells if isinstance(cell, str))
    readings = map(_readings, set(texts.translate(_ONES).split("\0")))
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
    if len(marks) == 1 and PLAIN[min(marks)].fullmatch(text):
        return float(text.replace(",", "."))
    readings = _readings(text)
    if decimal in readings:
        return readings[decimal]
    if not readings:
        if is_missing(text):
            return np.inf if _OVERLOAD.fullmatch(text) else np.nan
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
