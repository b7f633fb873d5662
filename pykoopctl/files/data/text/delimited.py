"""A table of separated or aligned values: its layout from the first lines, and then the rest."""

import dataclasses
import io
import re

from pykoopctl.errors import InputError
from pykoopctl.files.data import limits
from pykoopctl.files.data.cells import Row
from pykoopctl.files.data.columns import Log, Request
from pykoopctl.files.data.headers import Table, find_table, leading
from pykoopctl.files.data.tables import ChosenColumns
from pykoopctl.files.data.text.bulk_reading import read_body
from pykoopctl.files.data.text.cut_lines import without_cut_lines
from pykoopctl.files.data.text.decoding import count_of
from pykoopctl.files.data.text.row_widths import RowWidths
from pykoopctl.files.data.text.splitting import find_separator, lines_of, rows_of

_NO_SAMPLE = re.compile(rb"\n(?=[ \t\r,;]*[\n#%])")


def read_delimited(
    content: bytes,
    request: Request,
    *,
    separator: str | None = None,
    names: list[str] | None = None,
    mark: str | None = None,
) -> Log:
    """Read UTF-8 text. With `names`, every line is a sample; `mark` is the likely decimal mark."""
    separator = separator or find_separator(content, request.decimal)
    stream = io.BytesIO(content)
    head = leading(rows_of(lines_of(stream), separator))
    if names:
        head = [row for row in head if not row.comment]
        table = Table(Row(0, [*names]), head) if head else None
    else:
        table = find_table(head, request.column_names)
    if table is None:
        raise _without_numbers(head, content)
    if not request.column_names and not names and _has_title_only(table, separator):
        table = dataclasses.replace(table, header=None)
    table, end = without_cut_lines(table, content, separator, request)
    widths = RowWidths(table, separator, timed=bool(request.keys["time"]))
    table = dataclasses.replace(table, head=list(widths.checked(table.head)) or table.head)
    columns = ChosenColumns(table, request, mark or ("," if separator == ";" else None))
    _require_few_values(content, stream.tell(), len(columns.positions))
    columns.add_rows(table.head)
    read_body(content, stream.tell(), end, widths, columns)
    return columns.log()


def _without_numbers(head: list[Row], content: bytes) -> InputError:
    rows = [row.number for row in head if re.search(r"\d", "".join(row.names))]
    if len(rows) < 2:
        return InputError("The file has no rows of numbers. Check the export.")
    number = rows[len(rows) // 2]
    line = content.split(b"\n", number)[number - 1][:80].decode(errors="replace").strip()
    return InputError(
        f"No number stands in a cell of its own: row {number} is {line!r}. Remove the prefixes, "
        "words or units that are joined to the numbers, or put a separator between them."
    )


def _has_title_only(table: Table, separator: str) -> bool:
    """Tell whether the header is only a sentence, which the separator has cut into pieces."""
    if not table.header or table.header.width == table.head[0].width:
        return False
    if separator.startswith(" "):
        return True
    # A header that is too short also comes of unquoted decimal commas, which must be refused.
    has_points = any("." in name for row in table.head for name in row.names)
    prose = r"[:!]|\.$" + r"|[a-z] [a-z]" * has_points
    narrow = table.header.width < table.head[-1].width
    return narrow and any(re.search(prose, name) for name in table.header.names)


def _require_few_values(content: bytes, start: int, chosen: int) -> None:
    """Refuse too many values before any is read; each takes two bytes or more."""
    if len(content) <= 2 * limits.MOST_VALUES or chosen * limits.MOST_ROWS <= limits.MOST_VALUES:
        return
    lines = count_of("\n", content) - content.count(b"\n", 0, start)
    if lines * chosen > limits.MOST_VALUES:
        lines -= sum(1 for _ in _NO_SAMPLE.finditer(content, start))
        limits.require_within(lines * chosen, limits.MOST_VALUES, "chosen values")
