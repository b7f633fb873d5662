"""The chosen columns of a table, gathered as numbers from its rows."""

import re
from collections import deque
from collections.abc import Iterable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pykoopctl import checks
from pykoopctl.errors import InputError
from pykoopctl.files.data import limits
from pykoopctl.files.data.cells import Cell, Row, decimal_marks, is_value, numbers
from pykoopctl.files.data.columns import Column, Log, Request, locate, matches, refuse_repeats
from pykoopctl.files.data.headers import HEAD_CELLS, HEAD_ROWS, Table, is_numbered
from pykoopctl.files.data.stated_settings import stated_settings
from pykoopctl.files.data.timing.timestamps import are_timestamps, packed, seconds

_SUMMARY = re.compile(r"(grand )?(totals?|sum|mean|average|avg):?", re.I)
_CELLS_AT_ONCE = 200_000


class ChosenColumns:
    """Takes the rows of a table, in any order, and keeps the columns that `request` asks for.

    `mark` is the decimal mark that the kind of file suggests, where no cell proves one.
    """

    def __init__(self, table: Table, request: Request, mark: str | None = None) -> None:
        _refuse_transposed(table)
        self.table, self.request = table, request
        self._settings = stated_settings(table)
        self._chosen = [
            (role, key)
            for role, keys in request.keys.items()
            for key in keys
            if role != "dt" or not self._is_setting(str(key))
        ]
        self.positions = [table.position(key) for _, key in self._chosen]
        self._titles = [
            f"Column {k} ({table.names[k]})".removesuffix(" ()") for k in self.positions
        ]
        refuse_repeats(self._titles)
        #: Which of the columns hold timestamps.
        self.stamped = [
            role == "time" and are_timestamps(row.cell(k) for row in table.head)
            for (role, _), k in zip(self._chosen, self.positions, strict=True)
        ]
        sample = [cell for row in table.head for cell in row.cells]
        #: The decimal marks of the table's first rows.
        self.marks = decimal_marks(sample)
        if mark and not self.marks and any(mark in str(c) and is_value(c) for c in sample):
            self.marks = {mark}
        self._headings = {tuple(row.cells) for row in table.above if not row.comment}
        self._headings |= {(), tuple(table.header.cells if table.header else ())}
        self._parts: list[list[NDArray[Any]]] = []
        self._waiting: list[tuple[int, list[Cell]]] = []
        self._restarts: list[int] = []
        self._last: deque[Row] = deque(maxlen=5)
        self._end = self._count = 0

    def add_rows(self, rows: Iterable[Row]) -> None:
        """Take rows of cells. One without cells, or a heading that comes again, is a break."""
        for row in rows:
            if tuple(row.cells) in self._headings:
                self._restarts.append(row.number)
                row = Row(row.number, [])
            elif row.comment:
                continue
            cells = [row.cell(k) for k in self.positions]
            if cells.count("") < len(cells):
                self._end = max(self._end, row.number)
            self._last.append(row)
            self._waiting.append((row.number, cells))
            if len(self._waiting) * len(cells) >= _CELLS_AT_ONCE:
                self._convert()

    def add_values(self, rows: NDArray[Any], columns: list[NDArray[Any]]) -> None:
        """Take rows that are numbers already, or packed timestamps."""
        self._keep(rows, columns)
        self._end = max(self._end, rows.max(initial=0))

    def log(self) -> Log:
        """Return the columns, down to where they all end."""
        _refuse_summary(row for row in self._last if row.number <= self._end)
        if not self._end:
            raise InputError(f"{checks.listing(self._titles)}: every cell is empty. Choose others.")
        self._convert()
        (rows, *found), names = _in_order(self._parts, self._end), self.table.names
        self._parts.clear()
        columns: dict[str, list[Column]] = {role: [] for role in self.request.keys}
        for k, (role, key) in enumerate(self._chosen):
            values = found.pop(0)
            if self.stamped[k]:
                values = seconds(values, rows, self._titles[k])
            label = key if isinstance(key, str) else names[self.positions[k]]
            columns[role].append(Column(label, values))
        for name in filter(self._is_setting, map(str, self.request.keys["dt"])):
            value = list(self._settings.values())[locate(name, list(self._settings), "setting")]
            columns["dt"] = [Column(name, np.array([value]))]
        notes = self.table.notes + self.table.left_out(self.positions)
        notes += _doubts_of_numbered_header(self.table)
        return Log(columns, [*names, *self._settings], rows, restarts=self._restarts, notes=notes)

    def _is_setting(self, name: str) -> bool:
        filled = self.table.names[: max(row.width for row in self.table.head)]
        return bool(matches(name, list(self._settings))) and not matches(name, filled)

    def _convert(self) -> None:
        rows, columns = [number for number, _ in self._waiting], []
        for k, title in enumerate(self._titles):
            cells = [own[k] for _, own in self._waiting]
            columns.append(
                packed(cells)
                if self.stamped[k]
                else numbers(cells, rows, title, decimal=self.request.decimal, usual=self.marks)
            )
        self._keep(np.array(rows, dtype=int), columns)
        self._waiting.clear()

    def _keep(self, rows: NDArray[Any], columns: list[NDArray[Any]]) -> None:
        self._count += len(rows) * len(columns)
        limits.require_within(self._count, limits.MOST_VALUES, "chosen values")
        self._parts.append([rows, *columns])


def _in_order(parts: list[list[NDArray[Any]]], end: int) -> list[NDArray[Any]]:
    """Join parts, each of ascending row numbers and their columns, down to row `end`."""
    parts = [part for part in parts if len(part[0])]
    size = max(int(part[0].max(initial=0)) for part in parts) + 1
    joined = [np.zeros(size, max(p.dtype for p in pieces)) for pieces in zip(*parts, strict=True)]
    for part in parts:
        for whole, piece in zip(joined, part, strict=True):
            whole[_as_slice(part[0])] = piece
    present = _as_slice(np.flatnonzero(joined[0][: end + 1] > 0))
    return [whole[present] for whole in joined]


def _as_slice(rows: NDArray[Any]) -> Any:
    """Return ascending indices as a slice where they have no holes, which saves a copy."""
    return slice(rows[0], rows[-1] + 1) if len(rows) and rows[-1] - rows[0] < len(rows) else rows


def _refuse_transposed(table: Table) -> None:
    rows, columns = len(table.head), len(table.names)
    whole = rows < HEAD_ROWS and rows * columns <= HEAD_CELLS
    if table.header is None and columns > max(rows, 3) and (whole or columns > 1000):
        raise InputError(
            f"The table has {columns} columns without names, so its signals seem to lie in rows. "
            "Save it transposed or, if these are all signals, add a header."
        )


def _refuse_summary(last: Iterable[Row]) -> None:
    for row in last:
        for name in filter(_SUMMARY.fullmatch, row.names):
            raise InputError(f"Row {row.number} is a summary ({name!r}), not a sample. Delete it.")


def _doubts_of_numbered_header(table: Table) -> list[str]:
    first, *others = table.head
    if table.header or not is_numbered(first):
        return []
    if not any(re.search(r"[.,]", name) for row in others for name in row.names):
        return []
    return [
        f"Row {first.number} is read as a sample, but it may be a header that numbers the "
        "columns. If so, delete it or put names there."
    ]
