"""Lines of text cut into cells, at the separator that suits them best."""

import csv
import io
import itertools
import re
from collections.abc import Iterable, Iterator

from pykoopctl.errors import InputError
from pykoopctl.files.data import limits
from pykoopctl.files.data.cells import Cell, Row, is_value
from pykoopctl.files.data.headers import HEAD_ROWS

#: A line, and its number in the file.
Line = tuple[int, str]

#: Beside single characters: any blanks, and two blanks or more.
SPACES, ALIGNED = " ", "  "
COMMENT = re.compile(r"[ \t]*(#(?!N/A|NV\b|[A-Z/0]+[!?])#*|%+|//|```) *")
_FIELD = {
    SPACES: re.compile(r'"[^"]*"|[^ \t\n]+(?: [(\[][^()\[\]]*[)\]])?'),
    ALIGNED: re.compile(r"[^ \t\n]+(?: [^ \t\n]+)*"),
}
_FRAGMENT = re.compile(r"\d[,;\t]|[,;\t]\d|^[-+]?\d.* .*\d$")


def lines_of(stream: io.BytesIO, first: int = 1) -> Iterator[Line]:
    """Yield the lines from where the stream stands, leaving it just behind the last one taken."""
    for number in itertools.count(first):
        if not (line := stream.readline(4 * limits.LONGEST_LINE + 1).decode(errors="replace")):
            return
        limits.require_within(len(line), limits.LONGEST_LINE, "characters a line")
        yield number, line.replace("\r", "")


def first_lines(content: bytes) -> list[str]:
    """Return the lines that decide the layout, without empty ones."""
    lines = (line for _, line in lines_of(io.BytesIO(content)) if line.strip())
    return list(itertools.islice(lines, HEAD_ROWS))


def find_separator(content: bytes, decimal: str | None) -> str:
    """Return the separator that cuts the rows into the most values and the fewest fragments."""
    head = first_lines(content)
    sample = [line[:2000] for line in head if not COMMENT.match(line)]
    sample = sample[len(sample) // 2 :][-30:]

    def score(separator: str) -> int:
        rows = [row for line in sample for row in rows_of([(1, line)], separator)]
        cells = [str(cell) for row in rows if len(row.cells) > 1 for cell in row.cells]
        return sum(1 if is_value(cell) else -bool(_FRAGMENT.search(cell)) for cell in cells)

    commas = [","] if decimal != "," or any('"' in line for line in sample) else []
    best = max(["\t", ";", "|", *commas], key=score)
    if best != "," and score(best) > 0:
        return best
    best = max([best, ALIGNED, SPACES], key=score)
    if best == ALIGNED:
        # Columns two spaces apart may hold single spaces, but only if the header agrees.
        rows = list(rows_of(enumerate(head), best))
        above = {row.width for row in rows if not row.values}
        if above and rows[-1].width not in above:
            return SPACES
    return best


def rows_of(lines: Iterable[Line], separator: str) -> Iterator[Row]:
    """Yield the rows that are not empty. One with a quoted cell may take several lines."""
    taken: list[int] = []
    comment = False

    def uncommented() -> Iterator[str]:
        nonlocal comment
        for number, line in lines:
            taken.append(number)
            mark = COMMENT.match(line)
            comment = bool(mark)
            yield line[mark.end() :].replace('"', "") if mark else line

    split: Iterable[list[str]]
    if separator in _FIELD:
        find = _FIELD[separator].findall
        split = ([field.strip('"') for field in find(line)] for line in uncommented())
    else:
        split = csv.reader(uncommented(), delimiter=separator, skipinitialspace=True)
    try:
        for fields in split:
            limits.require_within(
                len(fields), limits.MOST_COLUMNS, "columns (signals go in columns)"
            )
            if len(taken) > 1:
                _refuse_open_quote(fields, separator, taken[0])
            cells: list[Cell] = [field.strip() for field in fields]
            if any(cells):
                yield Row(taken[0], cells, comment)
            taken.clear()
    except csv.Error:
        raise InputError(f"Row {taken[0]} has an endless cell. Close its quotation mark.") from None


def _refuse_open_quote(fields: list[str], separator: str, number: int) -> None:
    """Refuse a cell of several lines that has swallowed rows of data."""
    for line in (line for field in fields for line in field.split("\n")[1:]):
        if separator in line and any(is_value(part.strip()) for part in line.split(separator)):
            raise InputError(f"Row {number} opens a quotation mark that spans data. Close it.")
