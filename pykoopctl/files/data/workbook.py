"""Excel workbooks: the sheet that holds the data, and its rows."""

import datetime
import io
import threading
import warnings
from collections.abc import Iterator
from typing import Any

from pykoopctl import checks
from pykoopctl.errors import InputError
from pykoopctl.files.data import limits
from pykoopctl.files.data.cells import Cell
from pykoopctl.files.data.columns import Log, Request, locate, matches
from pykoopctl.files.data.tables import Row, Table, find_table, read_table

#: Only a filter quietens openpyxl. Filters belong to the process, so one thread at a time sets it.
_FILTERS = threading.Lock()


def read_workbook(content: bytes, request: Request) -> Log:
    """Read the sheet that was asked for, or else the only one with the columns."""
    import openpyxl

    with limits.parsing("xlsx"), _FILTERS, warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="openpyxl")  # about styles and extensions
        sheets = openpyxl.load_workbook(
            io.BytesIO(content), read_only=True, data_only=True, keep_links=False
        ).worksheets
    if request.sheet is not None:
        sheets = [sheets[locate(request.sheet, [sheet.title for sheet in sheets], "sheet")]]
    found = {sheet.title: find_table(_rows(sheet), request.names) for sheet in sheets}
    tables = {title: table for title, table in found.items() if table}
    if not tables:
        raise InputError(
            f"There are no rows of numbers in {checks.listing(found)}. Check the export."
        )
    fitting = [
        title
        for title, table in tables.items()
        if all(matches(name, table.names) for name in request.names)
    ]
    if len(fitting) > 1:
        raise InputError(f"The sheets {checks.listing(fitting)} all hold data. Pass one as sheet=.")
    return read_table(_without_margin(tables[(fitting or list(tables))[0]]), request)


def _rows(sheet: Any) -> Iterator[Row]:
    sheet.reset_dimensions()  # some writers declare too few rows, and some the whole grid
    count = 0
    with limits.parsing("xlsx"):
        for number, values in enumerate(sheet.iter_rows(values_only=True), start=1):
            count += len(values)
            limits.require_within(number, limits.MOST_ROWS, "rows")
            limits.require_within(count, limits.MOST_VALUES, "cells")
            cells = [_cell(value) for value in values]
            if any(cell != "" for cell in cells):
                if isinstance(cells[0], str):
                    cells[0] = cells[0].removeprefix("# ")
                yield Row(number, cells)


def _cell(value: Any) -> Cell:
    if isinstance(value, datetime.date | datetime.time):
        return value.isoformat()
    if isinstance(value, datetime.timedelta):
        return value.total_seconds()
    if isinstance(value, int | float):
        return float(value)
    return "" if value is None else str(value).strip()


def _without_margin(table: Table) -> Table:
    """Drop the empty columns to the left, so that positions count from the table's edge."""
    rows = [table.header, *table.head] if table.header else table.head
    margin = min(next(k for k, cell in enumerate(row.cells) if cell != "") for row in rows)

    def cut(row: Row) -> Row:
        return Row(row.number, row.cells[margin:])

    header = cut(table.header) if table.header else None
    return Table(header, [cut(row) for row in table.head], map(cut, table.rest))
