"""The columns of a DataFrame that `read_data` is asked for, with its index as their time."""

from typing import Any

import numpy as np

from pykoopctl.checks import Array
from pykoopctl.errors import InputError, warn
from pykoopctl.files.data.cells import Cell, numbers
from pykoopctl.files.data.columns import Column, Key, Log, Request, locate, refuse_repeats
from pykoopctl.files.data.timing.timestamps import are_timestamps, packed, seconds


def read_data_frame(frame: Any, request: Request, *, timed_by_index: bool) -> Log:
    """Convert the columns that `request` asks for; a named index counts as one more column."""
    index = frame.index
    levels = [index.get_level_values(k) for k, name in enumerate(index.names) if name is not None]
    names = [_name(label) for label in [*frame.columns, *(level.name for level in levels)]]
    rows, width = np.arange(len(frame)), frame.shape[1]
    if not width:
        raise InputError("There are no columns. Pass a DataFrame with one for each signal.")
    columns: dict[str, list[Column]] = {role: [] for role in request.keys}
    titles = []
    for role, keys in request.keys.items():
        for key in keys:
            k = locate(key, names) if isinstance(key, str) else _position(key, names[:width])
            titles.append(f"Column {k} ({names[k]})")
            series = frame.iloc[:, k] if k < width else levels[k - width]
            values = _values(series, titles[-1], request, timed=role in ("time", "dt"))
            columns[role].append(Column(key if isinstance(key, str) else names[k], values))
    refuse_repeats(titles)
    if timed_by_index and _holds_times(index):
        label = "The index" if index.name is None else _name(index.name)
        columns["time"] = [Column(label, _values(index, label, request, timed=True))]
    elif not columns["time"] and index.dtype.kind in "iu":
        _warn_of_dropped_rows(index.to_numpy(dtype=float, na_value=np.nan))
    return Log(columns, names, rows, "position")


def _name(label: Any) -> str:
    return ".".join(map(str, label)) if isinstance(label, tuple) else str(label)


def _position(key: Key, names: list[str]) -> int:
    if str(key) in names and names.index(str(key)) != key:
        raise InputError(
            f"{key} may be a position or the name of the column at position "
            f"{names.index(str(key))}. Give names as text, such as '{key}'."
        )
    return locate(key, names)


def _holds_times(index: Any) -> bool:
    if index.dtype.kind in "Mmf" or hasattr(index, "to_timestamp"):
        return True
    if index.dtype.kind in "iu":
        return index.name is not None
    return index.nlevels == 1 and are_timestamps(map(str, index[:10]))


def _values(series: Any, title: str, request: Request, *, timed: bool) -> Array:
    import pandas as pd

    series = pd.Series(series.array)
    if isinstance(series.dtype, pd.PeriodDtype):
        series = series.dt.to_timestamp()
    kind = series.dtype.kind
    if kind in "Mm" and timed:
        elapsed = series - series.min() if kind == "M" else series
        series, kind = elapsed / pd.Timedelta(seconds=1), "f"
    if kind in "biuf":
        return np.array(series.to_numpy(dtype=float, na_value=np.nan))
    if kind in "Mmc":
        raise InputError(f"{title} must hold real numbers, not {series.dtype}. Choose another.")
    cells: list[Cell] = [
        "" if absent else str(cell).strip()
        for cell, absent in zip(series, series.isna(), strict=True)
    ]
    rows = range(len(cells))
    if timed and are_timestamps(cells):
        return seconds(packed(cells), np.array(rows), title)
    return numbers(cells, rows, title, decimal=request.decimal, usual=set())


def _warn_of_dropped_rows(index: Array) -> None:
    steps = np.diff(index)
    if len(steps) and (uneven := steps != np.median(steps)).any():
        at = int(uneven.argmax())
        warn(
            f"The index goes from {index[at]:.0f} to {index[at + 1]:.0f}, so rows may have been "
            "dropped or joined there, but the samples are taken as evenly spaced. Give the index "
            "a name to use it as the time, or reset it."
        )
