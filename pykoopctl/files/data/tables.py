"""The header and the columns of a table, from its rows of cells."""

import itertools
import re
import statistics
import warnings
from collections import deque
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pykoopctl.errors import InputError, KoopmanWarning
from pykoopctl.files.data import limits
from pykoopctl.files.data.cells import (
    Cell,
    are_timestamps,
    decimal_marks,
    is_missing,
    is_value,
    numbers,
    seconds,
)
from pykoopctl.files.data.columns import Column, Log, Request, locate, matches, refuse_repeats

HEAD_ROWS = 300
_HEAD_CELLS = 50_000

_UNIT = re.compile(
    r"|[(\[].*[)\]]|[-%]|°.|sec|min|deg ?C?|rpm|bar|rad|[kmµ]?([smgAVNWK]|Pa|Hz)|.+/s"
)
_SUMMARY = re.compile(r"(grand )?(totals?|sum|mean|average|avg):?", re.I)


class Row(NamedTuple):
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

    @property
    def values(self) -> int:
        """The number of cells that hold a number or a timestamp."""
        return 0 if self.comment else sum(map(is_value, self.cells))

    @property
    def has_text(self) -> bool:
        """Whether any cell holds words."""
        return self.comment or not all(is_missing(cell) or is_value(cell) for cell in self.cells)

    @property
    def names(self) -> list[str]:
        """The cells as column names."""
        return [" ".join(c.split()) if isinstance(c, str) else f"{c:g}" for c in self.cells]


@dataclass(frozen=True)
class Table:
    """A header if there is one, the first rows of data, and the rows that are still unread."""

    header: Row | None
    head: list[Row]
    rest: Iterator[Row]

    @property
    def names(self) -> list[str]:
        """A name for each column; empty where the file gives none."""
        named = self.header.names[: self.header.width] if self.header else []
        return named + [""] * (max(row.width for row in self.head) - len(named))


def _leading(rows: Iterator[Row]) -> list[Row]:
    """Take the rows that decide the layout: fewer of them where the table is very wide."""
    head, cells = [], 0
    for row in itertools.islice(rows, HEAD_ROWS):
        head.append(row)
        if (cells := cells + len(row.cells)) > _HEAD_CELLS:
            break
    return head


def find_table(rows: Iterator[Row], wanted: list[str]) -> Table | None:
    """Tell the titles, the header and the units from the data; None if there are no data."""
    head = _leading(rows)
    counts = [row.values for row in head]
    if not (most := max(counts, default=0)):
        return None
    first = next(
        index
        for index, count in enumerate(counts)
        if count == most or (2 * count > most and not head[index].has_text)
    )
    header = _header(head[:first], statistics.mode(row.width for row in head[first:]), wanted)
    below = head[head.index(header) + 1 :] if header else head
    data = itertools.dropwhile(_is_caption, below)
    return Table(header, [row for row in data if not row.comment], rows)


def _is_caption(row: Row) -> bool:
    """Tell a title or units from a first sample with a flaw, which must not be passed over."""
    return not row.values and (row.has_text or "-" in row.cells)


def _header(above: list[Row], width: int, wanted: list[str]) -> Row | None:
    def named(row: Row) -> int:
        return sum(bool(matches(key, row.names)) for key in wanted)

    def rank(row: Row) -> tuple[int, bool, int]:
        units = all(_UNIT.fullmatch(name) for name in row.names)
        return named(row), not units, -abs(len(set(row.names) - {""}) - width)

    def could_name(row: Row) -> bool:
        fits = row.width == width or (row.width > 1 and not row.comment)
        return fits and row.has_text and (not row.values or _numbered(row))

    candidates = [row for row in above if named(row) or could_name(row)]
    if not candidates:
        return None
    best = max(reversed(candidates), key=rank)
    return next(row for row in candidates if row.cells == best.cells)


def _numbered(row: Row) -> bool:
    """Tell whether the numbers in a row count columns, as in "time, 1, 2" or "0, 1, 2"."""
    found = [name for name in row.names if is_value(name)]
    counts = ([str(start + k) for k in range(len(found))] for start in (0, 1))
    return len(found) > 1 and found in counts


def read_table(table: Table, request: Request, *, semicolons: bool = False) -> Log:
    """Convert the columns that `request` asks for."""
    names = table.names
    _refuse_transposed(table)
    _warn_of_numbered_header(table)
    chosen = [
        (role, key, locate(key, names)) for role, keys in request.keys.items() for key in keys
    ]
    titles = [f"Column {index} ({names[index]})".removesuffix(" ()") for _, _, index in chosen]
    refuse_repeats(titles)
    rows, cells, restarts = _collect(table, [index for _, _, index in chosen])
    sample = [cell for row in table.head for cell in row.cells]
    usual = decimal_marks(sample)
    if semicolons and not usual and any(is_value(c) and "," in str(c) for c in sample):
        usual = {","}
    columns: dict[str, list[Column]] = {role: [] for role in request.keys}
    for (role, key, index), title, column in zip(chosen, titles, cells, strict=True):
        if role == "time" and are_timestamps(column):
            values = seconds(column, rows, title)
        else:
            values = numbers(column, rows, title, decimal=request.decimal, usual=usual)
        columns[role].append(Column(key if isinstance(key, str) else names[index], values))
    return Log(columns, names, np.array(rows), restarts=restarts)


def _collect(table: Table, indices: list[int]) -> tuple[list[int], list[list[Cell]], list[int]]:
    """Return the row numbers and the cells of some columns, down to where they all end."""
    rows: list[int] = []
    restarts: list[int] = []
    columns: list[list[Cell]] = [[] for _ in indices]
    last: deque[Row] = deque(maxlen=5)
    header = table.header.cells if table.header else None
    for row in itertools.chain(table.head, table.rest):
        if row.comment and row.cells != header:
            continue
        # A header that comes again marks a restart, which counts as a missing sample.
        cells = [] if row.cells == header else row.cells
        restarts += [] if cells else [row.number]
        rows.append(row.number)
        last.append(row)
        for index, column in zip(indices, columns, strict=True):
            column.append(cells[index] if index < len(cells) else "")
        limits.require_within(len(rows) * len(indices), limits.MOST_VALUES, "chosen values")
    while rows and all(column[len(rows) - 1] == "" for column in columns):
        rows.pop()
    _refuse_summary(row for row in last if rows and row.number <= rows[-1] and row.cells != header)
    return rows, [column[: len(rows)] for column in columns], restarts


def _refuse_transposed(table: Table) -> None:
    rows, columns = len(table.head), len(table.names)
    whole = rows < HEAD_ROWS and rows * columns <= _HEAD_CELLS
    if table.header is None and columns > max(rows, 3) and (whole or columns > 1000):
        raise InputError(
            f"The table has {columns} columns without names, so its signals seem to lie in rows. "
            "Save it transposed or, if these are all signals, add a header."
        )


def _refuse_summary(last: Iterable[Row]) -> None:
    for row in last:
        for name in filter(_SUMMARY.fullmatch, row.names):
            raise InputError(f"Row {row.number} is a summary ({name!r}), not a sample. Delete it.")


def _warn_of_numbered_header(table: Table) -> None:
    first, *others = table.head
    fractions = any(re.search(r"[.,]", name) for row in others for name in row.names)
    if table.header is None and fractions and _numbered(first) and first.width > 1:
        warnings.warn(
            f"Row {first.number} is read as a sample, but it may be a header that numbers the "
            "columns. If so, delete it or put names there.",
            KoopmanWarning,
            stacklevel=6,
        )
