"""A first or last line that is incomplete, as when a capture starts or stops within a line."""

import dataclasses
import re

from pykoopctl.files.data.cells import Row, is_value
from pykoopctl.files.data.columns import Request
from pykoopctl.files.data.headers import Table
from pykoopctl.files.data.text.row_widths import is_message
from pykoopctl.files.data.text.splitting import rows_of

_CUT = "Row {} is cut short, as when a capture starts or stops within a line. It is left out."
_DOUBTFUL = (
    "Row {} ends in {!r}, with fewer decimals than the numbers above it, and is read as it stands. "
    "If it is cut short, delete it; if not, end it with a line break."
)
#: So many decimals of a fixed format, over all rows, were printed and not typed.
_PRINTED = 60


def without_cut_lines(
    table: Table, content: bytes, separator: str, request: Request
) -> tuple[Table, int]:
    """Leave out a first or last line that is clearly cut. Also return where the others end."""
    head, cut, doubts, end = table.head, [], [], len(content)
    if len(head) < 3:
        return table, end
    width = min((row.width for row in head[1:-1] if row.values), default=0)
    is_first = table.header is None or not table.header.number
    if is_first and head[0].width < width and len(head[0].cells) < len(head[1].cells):
        cut.append(head[0].number)
    start = content.rfind(b"\n", 0, end - 1) + 1
    others = [row for row in head[len(cut) : -1] if row.values]
    if others and (last := _last_sample(content, start, separator)):
        cell, above = str(last.cells[-1]), [str(row.cell(len(last.cells) - 1)) for row in others]
        is_open = not content.endswith(b"\n") and len(last.cells) - 1 in _chosen(table, request)
        is_open = is_open and all(map(is_value, above))
        is_short = is_open and _lacks_decimals(cell, above)
        if (
            len(last.cells) < min(row.places[-1] + 1 for row in others)
            or (is_open and re.fullmatch(r"[+-]?|.*\d[eE][+-]?", cell))
            or (is_short and _are_printed(above))
        ):
            cut.append(content.count(b"\n", 0, end := start) + 1)
        elif is_short and (_are_padded(above) or _decimals(above[0]) > 2):
            doubts.append(_DOUBTFUL.format(content.count(b"\n") + 1, cell))
    head = [row for row in head if row.number not in cut]
    notes = table.notes + [_CUT.format(number) for number in cut] + doubts
    return dataclasses.replace(table, head=head, notes=notes), end


def _last_sample(content: bytes, start: int, separator: str) -> Row | None:
    """Return the line from `start` on, unless it is a comment or a message."""
    line = content[start : start + 100_000].decode(errors="replace").replace("\r", "")
    if '"' in line and not line.lstrip().startswith('"'):  # It may end a cell of several lines.
        return None
    row = next(rows_of([(0, line)], separator), None)
    return None if row is None or row.comment or is_message(row) else row


def _chosen(table: Table, request: Request) -> list[int]:
    return [table.position(k) for role in ("inputs", "outputs", "time") for k in request.keys[role]]


def _lacks_decimals(cell: str, above: list[str]) -> bool:
    """Tell whether a number has fewer decimals than those above it, which all have as many."""
    usual, *other = {_decimals(text) for text in above}
    return len(above) >= 3 and not other and is_value(cell) and _decimals(cell) < usual


def _are_printed(numbers: list[str]) -> bool:
    return _are_padded(numbers) and sum(map(_decimals, numbers)) >= _PRINTED


def _are_padded(numbers: list[str]) -> bool:
    """Tell a fixed format by its zeros: 1.50 shows one, but 0.25, 1.25 and 2.25 do not."""
    return any(re.search(r"[.,]\d*0([eE]|$)", text) for text in numbers)


def _decimals(text: str) -> int:
    """Count the characters after the decimal mark."""
    return len(re.sub(r"^[^.,]*[.,]?", "", text))
