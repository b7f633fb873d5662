"""Lines of label:value pairs, as Arduino's Serial Plotter takes them, rewritten as a table."""

import io
import re
from collections import Counter
from typing import NamedTuple

from pykoopctl import checks
from pykoopctl.errors import InputError
from pykoopctl.files.data.columns import Log, Request, matches
from pykoopctl.files.data.text.delimited import read_delimited
from pykoopctl.files.data.text.splitting import first_lines, lines_of

_UNIT = r"%|°[CF]?|[CF]|deg ?[CF]?|rpm|RPM|bar|rad(?:/s)?|[kmuµhc]?(?:[smgAVNWK]|Pa|Hz)(?:/s)?"
#: As in "[INFO] u=1" or "I (310) motor: u=1".
_TAG = re.compile(r"(?:\[[^]]{1,40}\] *|[^:=,;\t]{1,40}: +)(?=[^\W\d]\w* *[:=])")
_PAIR = re.compile(
    r"[ \t,;|>]*(?:([^\W\d][^:=,;|\t]{0,60}?) *[:=][ \t]*)?"  # the label
    r"(?:([-+]?[\d.]+(?:[,:][\d.]+)*(?:[eE][-+]?\d+)?)"  # a number...
    rf"(?: ?({_UNIT})(?! *[:=])|([^\W\d]+))?"  # ...and its unit...
    r"|([-+]?\w+))(?=[ \t,;|]|$)"  # ...or a word
)


class LabelledValue(NamedTuple):
    """One pair. The label is empty for a bare number at the start of a line."""

    label: str
    value: str
    unit: str


def read_labelled(content: bytes, request: Request) -> Log | None:
    """Read such lines, or return None if most lines are of another kind."""
    head = [_pairs(line) for line in first_lines(content)]
    kinds = Counter(tuple(pair.label for pair in pairs) for pairs in reversed(head) if pairs)
    if 2 * kinds.total() < len(head) or max(kinds.values(), default=0) < 2:
        return None
    labels = max(kinds, key=lambda kind: kinds[kind] * len(kind))
    _refuse_scattered(labels, kinds, request)
    usual = next(pairs for pairs in head if tuple(pair.label for pair in pairs) == labels)
    if request.decimal is None and any("," in pair.value for pair in usual):
        raise InputError(
            f"A label has {next(p.value for p in usual if ',' in p.value)!r} behind it. If that is "
            "one number, pass decimal=','. Otherwise print a label for each number."
        )
    # A line with any of the labels is a sample, whole or not. Others are messages.
    mentions = re.compile("|".join(rf"{re.escape(name)} *[:=]" for name in labels if name), re.I)
    table, started = io.StringIO(), False
    for number, line in lines_of(io.BytesIO(content)):
        cells = _cells(_pairs(line), usual, number)
        started |= bool(cells)
        if cells:
            table.write("\t".join(cells))
        elif mentions.search(line) or (started and re.fullmatch(r"[\W\d]*\d\W*", line[:200])):
            table.write("nan")
        elif started and line.strip():
            table.write("message\t" * (len(labels) + 1))  # too wide to pass for a sample
        table.write("\n" * line.endswith("\n"))
    return read_delimited(table.getvalue().encode(), request, separator="\t", names=list(labels))


def _pairs(line: str) -> list[LabelledValue]:
    """Return the pairs of a line that consists of them, and otherwise none."""
    pairs: list[LabelledValue] = []
    line, at = line.rstrip(" \t\n,;|"), tag.end() if (tag := _TAG.match(line)) else 0
    while at < len(line):
        if not (pair := _PAIR.match(line, at)) or not (pair[1] or (pair[2] and not pairs)):
            return []
        pairs.append(LabelledValue(pair[1] or "", pair[2] or pair[5], pair[3] or pair[4] or ""))
        at = pair.end()
    return pairs if any(pair.label for pair in pairs) else []


def _cells(pairs: list[LabelledValue], usual: list[LabelledValue], number: int) -> list[str]:
    """Return a line's values in the usual order, or none if a label is absent or comes twice."""
    given = {pair.label: pair for pair in pairs}
    if len(given) < len(pairs) or any(label not in given for label, _, _ in usual):
        return []
    for label, _, unit in usual:
        if unit and given[label].unit not in (unit, ""):
            raise InputError(
                f"{label} is in {given[label].unit} in row {number}, but in {unit} before. Print "
                "it in one unit."
            )
    return [given[label].value + given[label].unit * (not unit) for label, _, unit in usual]


def _refuse_scattered(
    labels: tuple[str, ...], kinds: Counter[tuple[str, ...]], request: Request
) -> None:
    if len(set(labels)) < len(labels):
        raise InputError(f"The labels {checks.listing(labels)} repeat. Give each value its own.")
    others = [label for kind, count in kinds.items() if count > 1 for label in kind]
    for name in request.names:
        if matches(name, others) and not matches(name, labels):
            raise InputError(
                f"{name} is printed on other lines than {checks.listing(labels)}, so nothing tells "
                "which values belong together. Print each sample on one line."
            )
