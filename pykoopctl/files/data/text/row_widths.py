"""Rows with too few or too many cells: lost cells, messages, and values under the wrong name."""

import statistics
from collections.abc import Iterable, Iterator

from pykoopctl.errors import InputError
from pykoopctl.files.data.cells import Row
from pykoopctl.files.data.headers import Table


class RowWidths:
    """Makes sure that every cell lies under its own name, which text does not guarantee.

    If the samples are `timed`, a message between them is passed over, since a loss would show.
    """

    def __init__(self, table: Table, separator: str, *, timed: bool) -> None:
        header, self.separator, self._timed = table.header, separator, timed
        samples = [row for row in table.head if not is_message(row)] or table.head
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
            elif is_message(row):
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


def is_message(row: Row) -> bool:
    """Tell whether a row holds words, and no sample."""
    text = "".join(map(str, row.cells))
    wordy = sum(map(str.isalpha, text)) > sum(map(str.isdigit, text))
    return wordy and row.has_text and not row.values
