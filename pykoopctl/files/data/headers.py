"""Where the data of a table start, and what stands above them: titles, settings, names, units."""

import itertools
import re
import statistics
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property

from pykoopctl.files.data.cells import Row, is_missing, is_value
from pykoopctl.files.data.columns import Key, locate, matches

HEAD_ROWS, HEAD_CELLS = 300, 50_000

_UNIT = re.compile(
    r"|[(\[].*[)\]]|[-%]|°.|sec|min|deg ?C?|rpm|bar|rad|[kmµ]?([smgAVNWK]|Pa|Hz)|.+/s"
)
_SETTING = re.compile(
    r"[:=]$|\b(scale|offset|range|rate|interval|period|gain|probe|units?|points|samples|length"
    r"|position|frequency|delay|resolution|coupling|version|date|baud)\b",
    re.I,
)
_LEFT_OUT = "Row {} holds text, so it is not read as a sample."


@dataclass(frozen=True)
class Table:
    """A header if there is one, the first rows of data, and all rows `above` those."""

    header: Row | None
    head: list[Row]
    above: list[Row] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)

    @cached_property
    def names(self) -> list[str]:
        """A name for each column; empty where the file gives none."""
        named = self.header.names[: self.header.width] if self.header else []
        return named + [""] * (max(row.width for row in self.head) - len(named))

    def naming(self, key: Key) -> list[str]:
        """Return the names among which to look: a header may have two rows, as CH1 over Volt."""
        if isinstance(key, str) and self.header in self.above and not matches(key, self.names):
            at = self.above.index(self.header)
            for row in self.above[max(at - 1, 0) : at + 2]:
                if row.width == self.head[-1].width and matches(key, row.names):
                    return row.names
        return self.names

    def position(self, key: Key) -> int:
        """Return the position of the column that `key` stands for."""
        return locate(key, self.naming(key))

    def left_out(self, chosen: list[int]) -> list[str]:
        """Return a note if the row above the data has a value in each of the `chosen` columns."""
        rows = [row for row in self.above[-1:] if row != self.header and row.values]
        rows = [row for row in rows if not row.names[0].endswith((":", "="))]
        return [_LEFT_OUT.format(row.number) for row in rows if set(chosen) <= set(row.places)]


def leading(rows: Iterator[Row]) -> list[Row]:
    """Take the rows that decide the layout: fewer of them where the table is very wide."""
    head, cells = [], 0
    for row in itertools.islice(rows, HEAD_ROWS):
        head.append(row)
        if (cells := cells + len(row.cells)) > HEAD_CELLS:
            break
    return head


def find_table(head: list[Row], wanted: list[str]) -> Table | None:
    """Tell the titles, the header and the units from the data; None if there are no data."""
    valued = [(row, places) for row in head if not row.comment and (places := row.places)]
    if not valued:
        return None
    # The last rows show what a sample looks like, however long the preamble is.
    sample, numeric = max(valued[:-4:-1], key=lambda own: (len(own[1]), own[0].width))
    counts = {
        row.number: len(places)
        for row, places in valued
        if len(places) == row.width or not _is_setting(row, numeric, sample.width)
    }
    most = max(counts.values())
    first = next(
        index
        for index, row in enumerate(head)
        if (count := counts.get(row.number, 0)) == most or (2 * count > most and not row.has_text)
    )
    width = statistics.mode(row.width for row in head[first:])
    header = _header(head[:first], width, wanted)
    if wanted and not (header and _names_in(header, wanted)):
        # A device that restarts when its port opens sends old samples before its header.
        for at, row in enumerate(head[first:-1], first):
            if not row.values and _names_in(row, wanted) == len(wanted):
                note = f"The rows above the header in row {row.number} are left out."
                later = find_table(head[at:], wanted)
                return later and replace(later, notes=[note, *later.notes])
    start, doubtful = head.index(header) + 1 if header else 0, []
    for index, row in enumerate(head[start:first], start):
        if _is_caption(row) and not any(own.number in counts for own in head[start:index]):
            start = index + 1
        elif index == start and row.number not in counts and row.has_text:
            unlike = row.width != width or not set(row.places) & set(numeric)
            if unlike or _SETTING.search(str(row.cell(numeric[0]))):
                start += 1
            elif not header:
                doubtful.append(start)
                start += 1
    if len(doubtful) > 3:  # so many are samples, with a column that holds text or numbers
        start, doubtful = doubtful[0], []
    while _is_caption(head[start]):
        start += 1
    notes = [_LEFT_OUT.format(head[k].number) for k in doubtful]
    return Table(header, [row for row in head[start:] if not row.comment], head[:start], notes)


def is_numbered(row: Row) -> bool:
    """Tell whether the numbers in a row count columns, as in "time, 1, 2" or "0, 1, 2"."""
    found = [name for name in row.names if is_value(name)]
    counts = ([str(start + k) for k in range(len(found))] for start in (0, 1))
    return len(found) > 1 and found in counts


def _is_setting(row: Row, numeric: list[int], width: int) -> bool:
    """Tell a setting or a banner by its text where the samples have their numbers."""
    text = [k for k in numeric if not is_value(row.cell(k)) and not is_missing(row.cell(k))]
    return bool(text) and (text[0] == numeric[0] or row.width > width or 2 * len(text) >= width)


def _names_in(row: Row, wanted: list[str]) -> int:
    return sum(bool(matches(key, row.names)) for key in wanted)


def _is_caption(row: Row) -> bool:
    """Tell a title or units from a first sample with a flaw, which must not be passed over."""
    return not row.values and (row.has_text or "-" in row.cells)


def _header(above: list[Row], width: int, wanted: list[str]) -> Row | None:
    def rank(row: Row) -> tuple[int, bool, int]:
        units = all(_UNIT.fullmatch(name) for name in row.names)
        return _names_in(row, wanted), not units, -abs(len(set(row.names) - {""}) - width)

    def could_name(row: Row) -> bool:
        fits = row.width == width or (row.width > 1 and not row.comment)
        reports = all(re.search(r":( ?0x| \d)|= ?[-\d]", name) for name in row.names if name)
        return fits and row.has_text and not reports and (not row.values or is_numbered(row))

    candidates = [row for row in above if _names_in(row, wanted) or could_name(row)]
    if not candidates:
        return None
    best = max(reversed(candidates), key=rank)
    return next(row for row in candidates if row.cells == best.cells)
