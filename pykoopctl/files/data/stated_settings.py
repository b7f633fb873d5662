"""The numbers that an instrument states above its data, such as "Sample Interval, 1e-6"."""

import itertools
import re

from pykoopctl.files.data.headers import Table

_NUMBER = re.compile(
    r"(?:CH\d: *)?([+-]?\d+(?:[.,]\d*)?(?:e[+-]?\d+)?) *(?:([munµμ]?)s(?:ec(?:onds?)?)?)?", re.I
)
_PREFIXES = {"": 0, "m": 3, "u": 6, "µ": 6, "μ": 6, "n": 9}


def stated_settings(table: Table) -> dict[str, float]:
    """Return each number that follows its name, or stands under a name that has no column."""
    pairs: list[tuple[str, str]] = []
    width = max(row.width for row in table.head)
    for row in table.above:
        cells = [str(cell) for cell in row.cells]
        pairs += zip(table.names[width:], cells[width:], strict=False)
        pairs += [cell.partition("=" if "=" in cell else ":")[::2] for cell in cells]
        if row != table.header:
            pairs += itertools.pairwise(cells)
    settings: dict[str, float] = {}
    for name, text in pairs:
        if name[:1].isalpha() and (number := _NUMBER.fullmatch(text.strip())):
            scale = 10 ** _PREFIXES[(number[2] or "").lower()]
            settings.setdefault(name.rstrip(" :="), float(number[1].replace(",", ".")) / scale)
    return settings
