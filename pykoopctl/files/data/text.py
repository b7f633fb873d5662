"""Text files: their encoding, their separator and their rows."""

import codecs
import csv
import dataclasses
import io
import itertools
import re
import statistics
from collections.abc import Iterable, Iterator

from pykoopctl.errors import InputError
from pykoopctl.files.data import limits
from pykoopctl.files.data.cells import Cell, is_value
from pykoopctl.files.data.columns import Log, Request, fold
from pykoopctl.files.data.tables import HEAD_ROWS, Row, Table, find_table, read_table

_MARKED = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_CODE_PAGES = [f"cp{page}" for page in (1252, 1250, 1251, 1253, 1254, 850, 936, 932, 949, 950)]
_STRAY_BYTES = {
    0xDC00 + byte: bytes([byte]).decode("cp1252", "replace") for byte in range(128, 256)
}
_COMMENT = re.compile(r"[ \t]*(#(?!N/A|NV\b|[A-Z/0]+[!?])#*|%+|//|```) *")
_SPACES, _ALIGNED = " ", "  "
_FIELD = {
    _SPACES: re.compile(r'"[^"]*"|[^ \t\n]+(?: [(\[][^()\[\]]*[)\]])?'),
    _ALIGNED: re.compile(r"[^ \t\n]+(?: [^ \t\n]+)*"),
}
_FRAGMENT = re.compile(r"\d[,;\t]|[,;\t]\d|^[-+]?\d.* .*\d$")
_LONGEST_LINE = 1_000_000


def read_text(content: bytes, request: Request) -> Log:
    """Read a table of separated or aligned values."""
    text = _decode(content, request.names).lstrip("\ufeff").rstrip("\0\x1a")
    if re.search("[\x01-\x08].*[\x01-\x08]", text[:4096]):
        raise InputError("The file is not text, xlsx, MAT or NPZ. Unpack it, or export it as CSV.")
    limits.require_within(max(text.count("\n"), text.count("\r")), limits.MOST_ROWS, "rows")
    encoded = text.encode(errors="replace")
    head = list(itertools.islice(filter(str.strip, _lines(encoded)), HEAD_ROWS))
    separator = _separator(head, request.decimal)
    table = find_table(_rows(_lines(encoded), separator), request.names)
    if table is None:
        raise InputError("The file has no rows of numbers. Check the export.")
    unnamed = separator in _FIELD and not request.names
    if unnamed and table.header and table.header.width != table.head[0].width:
        table = dataclasses.replace(table, header=None)  # a title, cut into its words
    return read_table(_regular(table, separator), request, semicolons=separator == ";")


def _decode(content: bytes, wanted: list[str]) -> str:
    for mark, encoding in _MARKED.items():
        if content.startswith(mark):
            with limits.parsing(encoding.upper()):
                return content.decode(encoding)
    start = content[:2000]
    for encoding, high_bytes in (("utf-16-le", start[1::2]), ("utf-16-be", start[::2])):
        if 2 * high_bytes.count(0) > len(high_bytes):
            return content.decode(encoding, "replace")
    try:
        return content.decode()
    except UnicodeDecodeError:
        pass
    # Digits are alike in every code page, so the right one is that which spells the names.
    if foreign := [fold(name) for name in wanted if not name.isascii()]:
        for encoding in _CODE_PAGES:
            head = fold(content[:100_000].decode(encoding, "replace"))
            if all(name in head for name in foreign):
                return content.decode(encoding, "replace")
    return content.decode(errors="surrogateescape").translate(_STRAY_BYTES)


def _lines(encoded: bytes) -> Iterator[str]:
    stream = io.TextIOWrapper(io.BytesIO(encoded), encoding="utf-8")
    while line := stream.readline(_LONGEST_LINE + 1):
        limits.require_within(len(line), _LONGEST_LINE, "characters a line")
        yield line


def _separator(head: list[str], decimal: str | None) -> str:
    """Return the separator that cuts the rows into the most values and the fewest fragments."""
    sample = [line[:2000] for line in head if not _COMMENT.match(line)]
    sample = sample[len(sample) // 2 :][-30:]

    def score(separator: str) -> int:
        rows = [row for line in sample for row in _rows([line], separator)]
        cells = [str(cell) for row in rows if len(row.cells) > 1 for cell in row.cells]
        return sum(1 if is_value(cell) else -bool(_FRAGMENT.search(cell)) for cell in cells)

    commas = [","] if decimal != "," or any('"' in line for line in sample) else []
    best = max(["\t", ";", "|", *commas], key=score)
    if best != "," and score(best) > 0:
        return best
    best = max([best, _ALIGNED, _SPACES], key=score)
    if best == _ALIGNED:
        # Columns two spaces apart may hold single spaces, but only if the header agrees.
        rows = list(_rows(head, best))
        above = {row.width for row in rows if not row.values}
        if above and rows[-1].width not in above:
            return _SPACES
    return best


def _rows(lines: Iterable[str], separator: str) -> Iterator[Row]:
    number, comment = 0, False

    def uncommented() -> Iterator[str]:
        nonlocal number, comment
        for line in lines:
            number += 1
            mark = _COMMENT.match(line)
            comment = bool(mark)
            yield line[mark.end() :].replace('"', "") if mark else line

    split: Iterable[list[str]]
    if separator in _FIELD:
        find = _FIELD[separator].findall
        split = ([field.strip('"') for field in find(line)] for line in uncommented())
    else:
        split = csv.reader(uncommented(), delimiter=separator, skipinitialspace=True)
    start = 1
    try:
        for fields in split:
            limits.require_within(
                len(fields), limits.MOST_COLUMNS, "columns (signals go in columns)"
            )
            if number > start:
                _refuse_open_quote(fields, separator, start)
            cells: list[Cell] = [field.strip() for field in fields]
            if any(cells):
                yield Row(start, cells, comment)
            start = number + 1
    except csv.Error:
        raise InputError(f"Row {start} has an endless cell. Close its quotation mark.") from None


def _refuse_open_quote(fields: list[str], separator: str, number: int) -> None:
    """Refuse a cell of several lines that has swallowed rows of data."""
    for line in (line for field in fields for line in field.split("\n")[1:]):
        if separator in line and any(is_value(part.strip()) for part in line.split(separator)):
            raise InputError(f"Row {number} opens a quotation mark that spans data. Close it.")


def _regular(table: Table, separator: str) -> Table:
    """Make sure that every cell lies under its own name, which text does not guarantee."""
    header, spaced = table.header, separator in _FIELD
    usual = statistics.mode(len(row.cells) for row in table.head)
    most = len(header.cells) if header else max(usual, len(table.head[0].cells))
    filled = statistics.mode(
        max((k + 1 for k, cell in enumerate(row.cells) if is_value(cell)), default=0)
        for row in reversed(table.head)
    )
    padded = header is not None and "" in header.cells[: header.width]
    least = header.width if header and (spaced or padded) else filled

    def checked(row: Row) -> Row:
        if row.comment or least <= len(row.cells) <= most or least <= row.width <= most:
            return row
        if len(row.cells) < min(least, usual) and not row.has_text:
            return Row(row.number, ["nan"] * most)  # nothing tells which of its cells were lost
        raise InputError(
            f"Row {row.number} has {row.width} cells, but the table has {most} columns. Correct or "
            "delete the row. Names, text and decimal commas that hold the separator need quotes."
        )

    head = [checked(row) for row in table.head]
    return dataclasses.replace(table, head=head, rest=map(checked, table.rest))
