"""The two kinds of oscilloscope export that are more than a table under some settings."""

import io
import re

import numpy as np

from pykoopctl.errors import InputError
from pykoopctl.files.data.cells import PLAIN
from pykoopctl.files.data.columns import Column, Log, Request, fold, matches
from pykoopctl.files.data.headers import leading
from pykoopctl.files.data.text.delimited import read_delimited
from pykoopctl.files.data.text.splitting import lines_of, rows_of

_RIGOL = re.compile(rb"^(?=.*\bX\b)(?=.*\bStart\b)(?=.*\bIncrement\b).*?([,;\t])", re.I | re.M)
_TEKTRONIX = re.compile(
    rb'^[ "]*Record Length[ "]*([,;\t])(?:[^\n]*?\1){2} *"?[+-]?\d.*', re.I | re.M
)


def read_oscilloscope(content: bytes, request: Request) -> Log | None:
    """Read such an export, or return None if this is none."""
    if found := _RIGOL.search(content[:2000]):
        return _read_counted(content, request, found[1].decode())
    if found := _TEKTRONIX.search(content[:2000]):
        above = b"\n" * content.count(b"\n", 0, found.start())
        return _read_beside_settings(above + content[found.start() :], request, found[1].decode())
    return None


def _read_counted(content: bytes, request: Request, separator: str) -> Log:
    """Rigol: the column X counts the samples, and the header gives the Increment between them."""
    time = request.keys["time"]
    if not time or fold(str(time[0])) not in ("0", "x", "sequence", "time"):
        return read_delimited(content, request, separator=separator)
    asked = request.asking(time=["X"], dt=["Increment"])
    log = read_delimited(content, asked, separator=separator)
    counts, increment = log.columns["time"][0].values, log.columns["dt"][0].values[:1]
    if not (increment > 0).any():
        raise InputError("X counts the samples, and no Increment is given. Pass dt= in its place.")
    scale = 1 if (counts % 1 > 0).any() else increment  # Some models write seconds there.
    return log.having(time=[Column("X", counts * scale)])


def _read_beside_settings(content: bytes, request: Request, separator: str) -> Log | None:
    """Tektronix: each trace has three columns of settings, and then its times and its values."""
    head = leading(rows_of(lines_of(io.BytesIO(content)), separator))
    starts = [k for k, name in enumerate(head[0].names) if fold(name) == "recordlength"]
    # The third cell is the setting's unit. Other models list their settings above the samples.
    if not starts or any({k + 2, k + 3, k + 4} - set(head[0].places) != {k + 2} for k in starts):
        return None
    names = [""] * max(len(row.cells) for row in head)
    traces = [{fold(str(row.cell(k))): str(row.cell(k + 1)) for row in head} for k in starts]
    for start, settings in zip(starts, traces, strict=True):
        names[start + 4] = settings.get("source") or "Value"
    names[3] = "Time"
    if len({settings.get("sampleinterval") for settings in traces}) > 1:
        raise InputError("The traces differ in their Sample Interval. Save each in its own file.")
    dt, interval = request.keys["dt"], traces[0].get("sampleinterval", "").replace(",", ".")
    stated = dt and matches(str(dt[0]), ["Sample Interval"]) and PLAIN["."].fullmatch(interval)
    asked = request.asking(dt=[]) if stated else request
    log = read_delimited(content, asked, separator=separator, names=names)
    return log.having(dt=[Column(str(dt[0]), np.array([float(interval)]))]) if stated else log
