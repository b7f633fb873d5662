"""The body of a text file, read in blocks by pandas' C reader.

pandas gets only the lines that have the usual number of cells, and is believed only where it finds
plain numbers. Every other line takes the way of the first rows, so the rules exist once.
"""

import io
import re
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pykoopctl.checks import Array
from pykoopctl.files.data import limits
from pykoopctl.files.data.cells import PLAIN
from pykoopctl.files.data.columns import Mask
from pykoopctl.files.data.tables import ChosenColumns
from pykoopctl.files.data.text.cell_offsets import find_cells
from pykoopctl.files.data.text.decoding import count_of
from pykoopctl.files.data.text.row_widths import RowWidths
from pykoopctl.files.data.text.splitting import lines_of, rows_of

BLOCK = 1 << 22
_LAST_LINES = 6  # which may be a summary
_MISSING = ["", "nan", "NaN", "NAN", "NA", "n/a", "N/A", "#N/A", "null", "NULL", "None", "-"]


def read_body(content: bytes, start: int, end: int, widths: RowWidths, into: ChosenColumns) -> None:
    """Add the lines between two offsets to the columns."""
    number, stop = content.count(b"\n", 0, start) + 1, end
    for _ in range(_LAST_LINES):
        while stop > start and content[stop - 1] in b"\r\n":
            stop -= 1
        stop = max(content.rfind(b"\n", start, stop) + 1, start)
    mark = _decimal_mark(content, start, widths.separator, into)
    while start < stop and mark:
        block = content[start : content.find(b"\n", min(start + BLOCK, stop - 1)) + 1]
        job = block, number, mark, widths, into
        if not (count := _read_flawless(*job) or _read_block(*job)):
            break
        start, number = start + len(block), number + count
    lines = lines_of(io.BytesIO(content[start:end]), number)
    into.add_rows(widths.checked(rows_of(lines, widths.separator)))


def _decimal_mark(content: bytes, start: int, separator: str, into: ChosenColumns) -> str | None:
    """Return the one decimal mark of the body, or None if each column must prove its own."""
    if into.request.decimal or into.marks:
        return into.request.decimal or (min(into.marks) if len(into.marks) == 1 else None)
    if content.find(b",", start) < 0 or (separator == "," and content.find(b'"', start) < 0):
        return "."
    if separator == ";" and content.find(b".", start) < 0:
        into.marks = {","}
        return ","
    return None


def _read_flawless(
    block: bytes, first: int, mark: str, widths: RowWidths, into: ChosenColumns
) -> int:
    """Add lines that hold numbers only and return their number, or add none and return 0.

    No line needs measuring: if each reaches the last column, and the separators add up, then no
    line has a cell too many.
    """
    simple = widths.separator in ",;|\t" and b'"' not in block and not any(into.stamped)
    if not simple or widths.usual != max(into.positions) + 1 or widths.usual < widths.least:
        return 0
    count, separator = count_of("\n", block), widths.separator.encode()
    if (
        count_of(widths.separator, block) != count * (widths.usual - 1)
        or block.count(separator, 0, block.find(b"\n")) != widths.usual - 1
        or _doubtful_places(block, into)
    ):
        return 0
    columns, _ = _parse(block, count, mark, widths, into)
    if not all(np.isfinite(column).all() for column in columns):
        return 0
    into.add_values(np.arange(first, first + count), columns)
    return count


def _read_block(block: bytes, first: int, mark: str, widths: RowWidths, into: ChosenColumns) -> int:
    """Add whole lines and return their number, or 0 if a quoted cell runs past its line."""
    if not (cells := find_cells(block, widths.separator)):
        return 0
    ends = cells.edges.take(cells.last)
    lengths = np.diff(ends, prepend=-1)
    limits.require_within(int(lengths.max()), limits.LONGEST_LINE, "characters a line")
    filled = lengths > 1
    plain = filled & (cells.counts == widths.usual)
    plain[np.searchsorted(ends, _doubtful_places(block, into))] = False
    if widths.usual < max(widths.least, max(into.positions) + 1):
        plain[:] = False
    if plain.any():
        text = block if plain.all() else cells.codes[np.repeat(plain, lengths)].tobytes()
        rows = np.flatnonzero(plain)
        columns, sound = _parse(text, len(rows), mark, widths, into)
        if any(into.stamped):
            at = into.stamped.index(True)
            columns.insert(at, cells.stamps(rows, into.positions[at]))
        if not sound.all():
            plain[rows[~sound]] = False
            rows, columns = rows[sound], [column[sound] for column in columns]
        into.add_values(first + rows, columns)
    others = np.flatnonzero(filled & ~plain).tolist()
    lines = (
        (first + k, block[ends[k] + 1 - lengths[k] : ends[k]].decode().rstrip("\r")) for k in others
    )
    into.add_rows(widths.checked(rows_of(lines, widths.separator)))
    return len(ends)


def _doubtful_places(block: bytes, into: ChosenColumns) -> list[int]:
    """Return offsets in the lines that may be comments or headings, or that hold a null."""
    starts = [start for start in (b"#", b"%", b"`", b"//") if start[:1] in block]
    # A heading shows by its text, unless the chosen columns have numbers in it.
    headings = [row for row in into.table.above if set(into.positions) & set(row.places)]
    starts += {str(row.cells[0]).encode() for row in headings}
    places = [found.start() for found in re.finditer(b"\0+", block)] if b"\0" in block else []
    if starts := [start for start in starts if start in block]:
        pattern = rb'\n[ \t"]*(?:' + b"|".join(map(re.escape, starts)) + b")"
        places += [found.start() for found in re.finditer(pattern, b"\n" + block[:-1])]
    return places


def _parse(
    text: bytes, count: int, mark: str, widths: RowWidths, into: ChosenColumns
) -> tuple[list[NDArray[Any]], Mask]:
    """Return the chosen numbers of these lines, and which lines can be taken as they are."""
    import pandas as pd

    chosen = [k for k, stamped in zip(into.positions, into.stamped, strict=True) if not stamped]
    surplus = list(range(widths.most, widths.usual))  # after a separator at the end of the line
    # Before 3.1, pandas rounds correctly only on request.
    old = tuple(map(int, re.findall(r"\d+", pd.__version__)[:2])) < (3, 1)
    frame = pd.read_csv(
        io.BytesIO(text),
        sep=r"\s+" if widths.separator.startswith(" ") else widths.separator,
        header=None,
        names=range(widths.usual),
        index_col=False,
        usecols=chosen + surplus,
        decimal=mark,
        na_values=dict.fromkeys(chosen, _MISSING) | {k: [""] for k in surplus},
        keep_default_na=False,
        skipinitialspace=b" " in text,  # which slows it by a third
        skip_blank_lines=False,
        low_memory=False,
        **({"float_precision": "round_trip"} if old else {}),
    )
    columns: list[NDArray[Any]] = []
    sound, filled = np.ones(count, dtype=bool), np.zeros(count, dtype=bool)
    for k in surplus:
        sound &= frame[k].isna().to_numpy()
    for k in chosen:
        columns.append(values := _numbers(frame[k].to_numpy(), mark))
        sound &= ~np.isinf(values)
        filled |= ~np.isnan(values)
    return columns, sound & filled


def _numbers(cells: NDArray[Any], mark: str) -> Array:
    """Return a column as floats, with infinity for each cell that is not a plain number."""
    if cells.dtype.kind in "biuf":
        return cells.astype(float, copy=False)
    plain, texts = PLAIN[mark].fullmatch, map(str, cells)
    return np.array([float(text.replace(",", ".")) if plain(text) else np.inf for text in texts])
