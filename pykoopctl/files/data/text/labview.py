"""LabVIEW measurement files (.lvm): a file header, and segments that may each have their own."""

import dataclasses
import datetime
import re
from dataclasses import dataclass

import numpy as np

from pykoopctl import checks
from pykoopctl.checks import Array
from pykoopctl.errors import InputError
from pykoopctl.files.data import limits
from pykoopctl.files.data.cells import PLAIN
from pykoopctl.files.data.columns import Column, Key, Log, Request, fold, locate, matches
from pykoopctl.files.data.text.delimited import read_delimited
from pykoopctl.files.data.text.splitting import rows_of

_END = b"***End_of_Header***"
_SPECIAL = re.compile(rb"\*\*\*Start_Special\*\*\*.*?(\*\*\*End_Special\*\*\*|\Z)", re.DOTALL)
#: Lines that start with a word, and the empty ones among them. No sample starts so.
_HEADER = re.compile(rb'\n(?:[ "]*(?!NaN|Inf)[A-Za-z*][^\n]*(?:\n|\Z)(?:[\t,; "]*\n)*)+')


@dataclass(frozen=True)
class LabviewSegment:
    """The settings of a segment, each with one cell for each column, and its first row."""

    settings: dict[str, list[str]]
    row: int

    def number(self, name: str, column: int) -> float:
        text = self._cell(name, column).replace(",", ".")
        return float(text) if PLAIN["."].fullmatch(text) else np.nan

    def started(self, column: int) -> float:
        """Return the date and time of the first sample, in seconds."""
        stamp = f"{self._cell('Date', column)} {self._cell('Time', column)}".replace(",", ".")
        try:
            moment = datetime.datetime.fromisoformat(stamp.replace("/", "-") + "Z")
        except ValueError:
            return np.nan
        return moment.timestamp()

    def _cell(self, name: str, column: int) -> str:
        return "".join(self.settings.get(name, [])[column : column + 1])


def is_labview(content: bytes) -> bool:
    """Tell whether a text has the header of such a file."""
    return b"LabVIEW Measurement" in content[:1000] and _END in content[:100_000]


def read_labview(content: bytes, request: Request) -> Log:
    """Read the channels, as one run where the segments follow each other without a pause."""
    found = re.search(rb'\n"?(?:Separator|Writer_Version)"? *([\t,;])', content[:100_000])
    separator = found[1].decode() if found else "\t"
    body, segments = _split(content.replace(b"\r", b""), separator)
    names = _channel_names(segments)
    channels = [locate(key, names) for role in ("outputs", "inputs") for key in request.keys[role]]
    _require_one_rate(segments, channels, names)
    channel, time, dt = channels[0], request.keys["time"], request.keys["dt"]
    x = max(k for k in range(channel + 1) if names[k] == "X_Value")
    by_x = bool(time) and _means_x(time[0], names)
    by_delta = bool(dt) and bool(matches(str(dt[0]), ["Delta_X"]))
    asked = request.asking(time=[] if by_x else time, dt=[] if by_delta else dt, x=[x])
    mark = "".join(segments[0].settings.get("Decimal_Separator", [])[1:2])
    log = read_delimited(body, asked, separator=separator, names=names, mark=mark or None)

    segment = np.searchsorted([own.row for own in segments], log.rows, side="right") - 1
    deltas = np.array([own.number("Delta_X", channel) for own in segments])
    # A loop that writes single samples leaves Delta_X at 1, whatever its rate.
    deltas[(deltas == 1) & [own.number("Samples", channel) == 1 for own in segments]] = np.nan
    times = _times(log.columns["x"][0].values, segments, segment, deltas, channel)
    if (by_delta and np.isnan(deltas).all()) or (by_x and np.isnan(times).all()):
        way_out = "dt= as a number" if np.isnan(times).all() else "time='X_Value'"
        raise InputError(f"Delta_X does not give the sampling time in this file. Pass {way_out}.")
    if by_delta:
        log = log.having(dt=[Column("Delta_X", deltas)])
    if by_x:
        return log.having(time=[Column("X_Value", times)])
    # Without times to show it, a pause between segments must be marked.
    pauses = np.abs(np.diff(times) / deltas[segment[:-1]] - 1) > 0.5
    pauses |= np.isnan(np.diff(times)) & ~np.isnan(deltas[segment[:-1]])
    return _with_breaks(log, np.flatnonzero(pauses & (np.diff(segment) > 0)) + 1)


def _split(content: bytes, separator: str) -> tuple[bytes, list[LabviewSegment]]:
    """Return the text with empty lines in place of the headers, and what those said."""
    segments: list[LabviewSegment] = []
    opening: dict[str, list[str]] = {}
    if b"***Start_Special***" in content:
        content = _SPECIAL.sub(lambda special: b"\n" * special[0].count(b"\n"), content)
    content, row, counted = b"\n" + content, 0, 0

    def take(header: re.Match[bytes]) -> bytes:
        nonlocal row, counted
        row, counted = row + content.count(b"\n", counted, header.end()), header.end()
        lines = header[0].decode().split("\n")
        rows = [own.names for line in lines for own in rows_of([(0, line)], separator)]
        settings = {cells[0]: cells for cells in rows}
        if "X_Value" in settings or (segments and "Channels" in settings):
            settings = settings if segments else opening | settings
            segments.append(LabviewSegment(settings, row))
            limits.require_within(len(segments), limits.MOST_ARRAYS, "segments")
        elif segments:
            return header[0]
        else:
            opening.update(settings)
        return b"\n" * (len(lines) - 1)

    body = _HEADER.sub(take, content)[1:]
    # A description may have lines of any kind, but no sample comes before the first names.
    above = segments[0].row - 1 if segments else 0
    return b"\n" * above + body.split(b"\n", above)[-1], segments


def _channel_names(segments: list[LabviewSegment]) -> list[str]:
    if not segments:
        raise InputError("This LabVIEW file has no row X_Value above its samples. Save it again.")
    names = segments[0].settings["X_Value"]
    for segment in segments:
        if (own := segment.settings.get("X_Value", names)) != names:
            raise InputError(
                f"The segment at row {segment.row} has other channels ({checks.listing(own[1:])}) "
                "than the first. Save each kind of segment in a file of its own."
            )
    return names


def _require_one_rate(
    segments: list[LabviewSegment], channels: list[int], names: list[str]
) -> None:
    """Refuse channels whose samples share a row but not a time."""
    for segment in segments:
        first, delta = channels[0], segment.number("Delta_X", channels[0])
        for k in channels:
            if names[k] == "X_Value":
                raise InputError(f"Column {k} (X_Value) holds the times. Pass it as time=.")
            if segment.number("Samples", k) == 0 and len(segments) == 1:
                raise InputError(f"Column {k} ({names[k]}) has no samples. Choose another.")
            for name, slack in ("Delta_X", 1e-6 * delta), ("X0", delta / 2):
                one, other = segment.number(name, first), segment.number(name, k)
                if abs(one - other) > slack:
                    raise InputError(
                        f"{name} is {one:g} for {names[first]} and {other:g} for {names[k]}, so "
                        "they were not sampled together. Resample them, or choose others."
                    )


def _means_x(key: Key, names: list[str]) -> bool:
    if isinstance(key, int):
        return names[locate(key, names)] == "X_Value"
    return fold(key) == "xvalue" or (fold(key) == "time" and not matches(key, names))


def _times(
    x: Array, segments: list[LabviewSegment], segment: np.ndarray, deltas: Array, channel: int
) -> Array:
    """Return the time of each sample, from its X value or else from its segment's header."""
    first, counts = np.searchsorted(segment, segment), np.bincount(segment, minlength=len(segments))
    stated = not np.isnan(x).all()
    starts = (
        x[first] if stated else np.array([own.number("X0", channel) for own in segments])[segment]
    )
    clock = np.array([own.started(channel) for own in segments])
    restarting = (starts == starts[:1]).all() and not np.isnan(clock).any()
    later = (clock - clock[0])[segment] if restarting else 0  # Each counts from its own start.
    if stated:
        return x + later
    # Delta_X has six decimals. Where a segment ends at the next, their starts give more.
    starts, count, delta = starts + later, counts[segment], deltas[segment]
    finer = (starts[np.minimum(first + count, len(x) - 1)] - starts) / count
    delta = np.where(np.abs(finer - delta) <= np.minimum(5e-7, 0.9 * delta / count), finer, delta)
    within = np.arange(len(x)) - first
    times = starts + np.where(within > 0, within * delta, 0)
    return times if np.isfinite(times[1:]).any() else np.full(len(x), np.nan)


def _with_breaks(log: Log, before: np.ndarray) -> Log:
    """Put a missing sample in the last row of the header `before` each of these samples."""
    breaks = log.rows[before] - 1
    columns = {
        role: [
            Column(label, np.insert(values, before, np.nan)) for label, values in log.columns[role]
        ]
        for role in ("inputs", "outputs", "time")
    }
    rows, restarts = np.insert(log.rows, before, breaks), [*log.restarts, *breaks]
    return dataclasses.replace(log.having(**columns), rows=rows, restarts=restarts)
