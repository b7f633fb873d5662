"""Rows with too few or too many cells: cut lines, messages, and values under the wrong name."""

import dataclasses
import re
import statistics
from collections.abc import Iterable, Iterator

from pykoopctl.errors import InputError
from pykoopctl.files.data.cells import Row, is_value
from pykoopctl.files.data.columns import Request
from pykoopctl.files.data.headers import Table
from pykoopctl.files.data.text.splitting import rows_of

_CUT = "Row {} is cut short, as when a capture starts or stops within a line. It is left out."


class RowWidths:
    """Makes sure that every cell lies under its own name, which text does not guarantee.

    If the samples are `timed`, a message between them is passed over, since a loss would show.
    """

    def __init__(self, table: Table, separator: str, *, timed: bool) -> None:
        header, self.separator, self._timed = table.header, separator, timed
        samples = [row for row in table.head if not _is_message(row)] or table.head
        #: The numbers of cells that most rows have, and that a row may have at least and at most.
        self.usual = statistics.mode(len(row.cells) for row in samples)
        self.most = len(header.cells) if header else max(self.usual, len(samples[0].cells))
        self.least = statistics.mode(max(row.places, default=-1) + 1 for row in reversed(samples))
        if header and header.number:
            padded = "" in header.cells[: header.width]
            if padded or separator.startswith(" "):
                self.least = header.width

    def checked(self, rows: Iterable[Row]) -> Iterator[Row]:
        """Yield the rows that fit, and mark those that hold no sample."""
        least, most = self.least, self.most
        for row in rows:
            if row.comment or least <= len(row.cells) <= most or least <= row.width <= most:
                yield row
            elif _is_message(row):
                if not self._timed:
                    yield Row(row.number, [])
            elif len(row.cells) < min(least, self.usual) and not row.has_text:
                yield Row(row.number, ["nan"] * most)  # nothing tells which of its cells were lost
            else:
                raise InputError(
                    f"Row {row.number} has {row.width} cells, but the table has "
                    f"{most if row.width > most else least} columns. Correct or delete the row. "
                    "Names, text and decimal commas that hold the separator need quotes."
                )


def _is_message(row: Row) -> bool:
    text = "".join(map(str, row.cells))
    wordy = sum(map(str.isalpha, text)) > sum(map(str.isdigit, text))
    return wordy and row.has_text and not row.values


def without_cut_lines(
    table: Table, content: bytes, separator: str, request: Request
) -> tuple[Table, int]:
    """Leave out a first or last line that is incomplete. Also return where the others end."""
    head, cut, end = table.head, [], len(content)
    if len(head) < 3:
        return table, end
    width = min((row.width for row in head[1:-1] if row.values), default=0)
    is_first = table.header is None or not table.header.number
    if is_first and head[0].width < width and len(head[0].cells) < len(head[1].cells):
        cut.append(head[0].number)
    start = content.rfind(b"\n", 0, end - 1) + 1
    line = content[start : start + 100_000].decode(errors="replace").replace("\r", "")
    if '"' not in line or line.lstrip().startswith('"'):  # or it may end a cell of several lines
        for last in rows_of([(0, line)], separator):
            others = [row for row in head[len(cut) : -1] if row.values]
            if _is_cut(last, others, [] if line.endswith("\n") else _chosen(table, request)):
                cut.append(content.count(b"\n", 0, end := start) + 1)
    head = [row for row in head if row.number not in cut]
    notes = table.notes + [_CUT.format(number) for number in cut]
    return dataclasses.replace(table, head=head, notes=notes), end


def _chosen(table: Table, request: Request) -> list[int]:
    return [table.position(k) for role in ("inputs", "outputs", "time") for k in request.keys[role]]


def _is_cut(last: Row, others: list[Row], doubted: list[int]) -> bool:
    """Tell whether a row lacks cells, or ends in part of a number in a `doubted` column."""
    if last.comment or not others or _is_message(last):
        return False
    if len(last.cells) < min(row.places[-1] + 1 for row in others):
        return True
    final = len(last.cells) - 1
    above, cell = [str(row.cell(final)) for row in others], str(last.cells[final])
    if final not in doubted or not all(map(is_value, above)):
        return False
    if re.fullmatch(r"[+-]?|.*\d[eE][+-]?", cell):
        return True
    # Where every number has as many decimals, one with fewer has lost its end.
    lengths = {_decimals(text) for text in above}
    return (
        len(above) >= 3 and len(lengths) == 1 and is_value(cell) and _decimals(cell) < min(lengths)
    )


def _decimals(text: str) -> int:
    """Count the characters from the decimal mark on."""
    return len(re.sub(r"^[^.,]*", "", text))
