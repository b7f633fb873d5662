"""Excel workbooks: the sheet that holds the data, and its rows."""

import datetime
import functools
import io
import itertools
import threading
import warnings
from collections.abc import Iterator
from typing import Any

from pykoopctl import checks
from pykoopctl.errors import InputError
from pykoopctl.files.data import limits
from pykoopctl.files.data.cells import Cell, Row
from pykoopctl.files.data.columns import Log, Request, locate, matches
from pykoopctl.files.data.headers import Table, find_table, leading
from pykoopctl.files.data.stated_settings import stated_settings
from pykoopctl.files.data.tables import ChosenColumns

#: Only a filter quietens openpyxl. Filters belong to the process, so one thread at a time sets it.
_FILTERS = threading.Lock()
_DAY = 86_400
#: Smaller day numbers are times of day that may have run past midnight, and no dates.
_FIRST_DATE = 10_000


class _Duration(float):
    """Seconds in a format such as [h]:mm. As the time, they are read like a time of day."""


def read_workbook(content: bytes, request: Request) -> Log:
    """Read the sheet that was asked for, or else the only one with the columns."""
    import openpyxl

    with limits.parsing("xlsx"), _FILTERS, warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="openpyxl")  # about styles and extensions
        book = openpyxl.load_workbook(
            io.BytesIO(content), read_only=True, data_only=True, keep_links=False
        )
    book._date_formats = set()  # or openpyxl converts times itself, to whole milliseconds
    sheets = book.worksheets
    if request.sheet is not None:
        sheets = [sheets[locate(request.sheet, [sheet.title for sheet in sheets], "sheet")]]
    rows = {sheet.title: _rows(sheet) for sheet in sheets}
    found = {title: find_table(leading(own), request.column_names) for title, own in rows.items()}
    tables = {title: table for title, table in found.items() if table}
    if not tables:
        raise InputError(
            f"There are no rows of numbers in {checks.listing(found)}. Check the export."
        )
    fitting = [
        title
        for title, table in tables.items()
        if all(matches(n, [*table.naming(n), *stated_settings(table)]) for n in request.names)
    ]
    if len(fitting) > 1:
        raise InputError(f"The sheets {checks.listing(fitting)} all hold data. Pass one as sheet=.")
    title = (fitting or list(tables))[0]
    return _read_sheet(tables[title], rows[title], request)


def _read_sheet(table: Table, rest: Iterator[Row], request: Request) -> Log:
    """Read without the empty columns to the left, so that positions count from the table's edge."""
    rows = [table.header, *table.head] if table.header else table.head
    margin = min(next(k for k, cell in enumerate(row.cells) if cell != "") for row in rows)

    def cut(row: Row) -> Row:
        return Row(row.number, row.cells[margin:] or [""])

    header, head = table.header and cut(table.header), [cut(row) for row in table.head]
    above = [cut(row) for row in table.above if row.width > margin]
    table = Table(header, head, above, table.notes)
    time = [table.position(key) for key in request.keys["time"]]

    def clocked(row: Row) -> Row:
        for k in time:
            if isinstance(cell := row.cell(k), _Duration):
                row.cells[k] = _timestamp(cell, datetime.datetime(1900, 1, 1))
        return row

    head[:] = map(clocked, head)
    columns = ChosenColumns(table, request)
    columns.add_rows(itertools.chain(head, map(clocked, map(cut, rest))))
    return columns.log()


def _rows(sheet: Any) -> Iterator[Row]:
    sheet.reset_dimensions()  # some writers declare too few rows, and some the whole grid
    count = 0
    with limits.parsing("xlsx"):
        for number, row in enumerate(sheet.iter_rows(), start=1):
            count += len(row)
            limits.require_within(number, limits.MOST_ROWS, "rows")
            limits.require_within(count, limits.MOST_VALUES, "cells")
            cells = [_cell(cell, sheet.parent.epoch) for cell in row]
            if any(cell != "" for cell in cells):
                if isinstance(cells[0], str):
                    cells[0] = cells[0].removeprefix("# ")
                yield Row(number, cells)


def _cell(cell: Any, epoch: datetime.datetime) -> Cell:
    value = cell.value
    if isinstance(value, datetime.date | datetime.time):
        return value.isoformat()
    if isinstance(value, datetime.timedelta):
        return value.total_seconds()
    if not isinstance(value, int | float):
        return "" if value is None else str(value).strip()
    is_time, is_duration = _kind_of_format(cell.number_format)
    if not is_time or not abs(value) < 2_900_000:  # the year 9999
        return float(value)
    seconds = value * _DAY
    # Day numbers are saved with 15 digits or more, so this much is rounding.
    if abs(seconds - round(seconds, 3)) <= 2e-15 * max(abs(seconds), _DAY):
        seconds = round(seconds, 3)
    return _Duration(seconds) if is_duration else _timestamp(seconds, epoch)


@functools.lru_cache(maxsize=256)
def _kind_of_format(number_format: str) -> tuple[bool, bool]:
    from openpyxl.styles.numbers import is_date_format, is_timedelta_format

    return is_date_format(number_format), is_timedelta_format(number_format)


def _timestamp(seconds: float, epoch: datetime.datetime) -> str:
    if seconds >= _FIRST_DATE * _DAY:
        return (epoch + datetime.timedelta(seconds=seconds)).isoformat()
    minutes, nanoseconds = divmod(round(abs(seconds) * 1e9), 60 * 10**9)
    clock = f"{minutes // 60:02}:{minutes % 60:02}:{nanoseconds / 1e9:012.9f}"
    return "-" * (seconds < 0) + clock.rstrip("0").removesuffix(".")
