"""Lines as a serial terminal saves them: behind a time stamp or a tag, or as label:value pairs."""

import dataclasses
import re
from collections import Counter

import numpy as np

from pykoopctl.errors import InputError
from pykoopctl.files.data.columns import Column, Key, Log, Request, fold, matches
from pykoopctl.files.data.text.delimited import read_delimited
from pykoopctl.files.data.text.labelled_values import read_labelled
from pykoopctl.files.data.text.splitting import find_separator, first_lines
from pykoopctl.files.data.timing.timestamps import seconds

_WHEN = rb"(?:\d{4}-\d\d-\d\d[ T])?\d\d?:\d\d:\d\d(?:[.,:]\d+)?"
#: Arduino's "12:00:01.123 -> ", PlatformIO's "12:00:01.123 > ", and "[12:00:01.123] ".
_STAMP = re.compile(rb"^(?:(" + _WHEN + rb") -?>|\[(" + _WHEN + rb")\](?![,;\t])) ?", re.M)
#: Words before the first of several numbers, as in "DATA: 1,2" or "I (310) motor: 1,2".
_TAG = re.compile(r"([A-Za-z\[][^,;\t:=]{0,60}[:>\]] *)[-+.\d]+ *[,;\t] *[-+.\d][^:=]*$")


def read_lines(content: bytes, request: Request) -> Log:
    """Read a table, whose lines a terminal may have stamped with the time."""
    lines = [line.encode() for line in first_lines(content)]
    stamped = [stamp for line in lines if (stamp := _STAMP.match(line))]
    if 2 * len(stamped) <= len(lines):
        return _read_printed(content, request)
    printed = _STAMP.sub(b"", content)
    if not request.column_names and find_separator(printed, request.decimal).startswith(" "):
        request = _counting_prefix(request, len(stamped[-1][0].split()))
    time = request.keys["time"]
    wants_stamp = bool(time) and fold(str(time[0])) in ("time", "timestamp")
    if wants_stamp and not _prints(str(time[0]), printed):
        log = _read_printed(printed, request.asking(time=[]))
        return _with_stamps(log, content, str(time[0]))
    try:
        log = _read_printed(printed, request)
    except InputError as error:
        if not time or isinstance(time[0], str):
            raise
        raise InputError(f"{error} The time stamp has no position: pass time='time'.") from None
    return dataclasses.replace(log, names=[*log.names, "time"])


def _prints(name: str, printed: bytes) -> bool:
    """Tell whether the device itself prints a column of this name."""
    head = "".join(first_lines(printed))
    return bool(matches(name, re.split(r"[,;\t\n:=]", head) + head.split()))


def _counting_prefix(request: Request, words: int) -> Request:
    """Where spaces separate the cells, the words of the prefix count as cells too."""

    def shifted(role: str, key: Key) -> Key:
        if isinstance(key, str) or key < 0:
            return key
        if key < words and role != "time":
            raise InputError(
                f"Column {key} is part of the time stamp that starts each line. The values start "
                f"at position {words}."
            )
        return "time" if key < words else key - words

    keys = {role: [shifted(role, key) for key in own] for role, own in request.keys.items()}
    return request.asking(**keys)


def _with_stamps(log: Log, content: bytes, label: str) -> Log:
    """Add the stamps as the time. They show any loss, so messages need not break the log."""
    kept = ~np.isin(log.rows, log.restarts)
    lines, rows = content.split(b"\n"), log.rows[kept]
    found = (_STAMP.match(lines[row - 1]) for row in rows.tolist())
    stamps = np.array([stamp[1] or stamp[2] if stamp else b"" for stamp in found], dtype=bytes)
    signals = {
        role: [Column(name, values[kept]) for name, values in log.columns[role]]
        for role in ("inputs", "outputs")
    }
    times = [Column(label, seconds(stamps, rows, "The time stamp"))] if len(rows) else []
    return dataclasses.replace(log.having(time=times, **signals), rows=rows)


def _read_printed(content: bytes, request: Request) -> Log:
    """Read a plain table or, failing that, values behind labels or a tag."""
    try:
        return read_delimited(content, request)
    except InputError:
        if tag := _tag(first_lines(content)):
            return read_delimited(tag.sub(b"", content), request)
        if log := read_labelled(content, request):
            return log
        raise


def _tag(lines: list[str]) -> re.Pattern[bytes] | None:
    """Return the pattern of the words that most lines start with; numbers in brackets may vary."""
    tags = [re.escape(tag[1]) for line in lines if (tag := _TAG.match(line[:2000]))]
    counts = Counter(re.sub(r"(?<=[(\[])\d+", r"\\d+", tag) for tag in tags)
    if 2 * len(tags) <= len(lines) or 2 * max(counts.values()) <= len(tags) + 1:
        return None
    return re.compile(b"^" + counts.most_common(1)[0][0].encode(), re.M)
