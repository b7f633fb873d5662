"""Measured data from a file, as python-control time responses."""

import numbers
import os
import re
from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING, Any

import control as ct
import numpy as np

from pykoopctl import checks
from pykoopctl.errors import InputError, warn
from pykoopctl.files.data import limits
from pykoopctl.files.data.columns import Column, Key, Log, Request
from pykoopctl.files.data.matlab import load_mat
from pykoopctl.files.data.pandas_columns import read_data_frame
from pykoopctl.files.data.text.read_text import read_text
from pykoopctl.files.data.timing.gaps import filled, stretches
from pykoopctl.files.data.timing.rounded_times import unrounded
from pykoopctl.files.data.timing.time_steps import time_step
from pykoopctl.files.data.variables import load_npz, read_variables
from pykoopctl.files.data.workbook import read_workbook
from pykoopctl.files.paths import as_path, read_file
from pykoopctl.identification.data.data_frames import is_data_frame
from pykoopctl.plotting.responses import Response, Responses

if TYPE_CHECKING:
    import pandas as pd

_MAT_HEADER = re.compile(rb".{124}(\x00[\x01\x02]IM|[\x01\x02]\x00MI)", re.DOTALL)
_NO_SHEETS = "sheet= is for xlsx workbooks, and this is none. Leave it out."


def read_data(
    path: "str | os.PathLike[str] | pd.DataFrame",
    *,
    inputs: Key | Sequence[Key] | None,
    outputs: Key | Sequence[Key],
    dt: float | str | None = None,
    time: Key | None = None,
    split: bool = False,
    fill: bool = False,
    decimal: str | None = None,
    sheet: Key | None = None,
) -> ct.TimeResponseData | list[ct.TimeResponseData]:
    """Read measured inputs and outputs from a text, xlsx, MAT or NPZ file, or a DataFrame.

    The format, encoding, separator and header are found from the file's content. Text may
    also be a LabVIEW measurement file, an oscilloscope's export or a serial log.

    Parameters
    ----------
    path : str, path or pandas.DataFrame
        A file of at most 256 MB, packed or unpacked. With neither `dt` nor `time`, the index of
        a DataFrame is its time if it holds timestamps, durations or floats, or has a name.
    inputs, outputs : str, int or list of them
        Columns or variables, by name or by position from 0. Letter case, spaces and a unit
        in brackets need not match. `inputs` is None for a system without inputs.
    dt : float or str, optional
        The sampling time, or the name of the column, variable or setting that holds it. With
        True, or with neither `dt` nor `time`, the step is 1.
    time : str or int, optional
        The column with the time of each sample. Numbers keep their unit, and timestamps become
        seconds. Steps may jitter by 25%; their mean is the sampling time unless `dt` is given.
    split : bool
        Cut the data into episodes at gaps and missing values, which are otherwise refused.
        Incomplete samples are left out, and so are samples that have no neighbour.
    fill : bool
        Fill in each single missed sample, a row or a cell, with a warning: inputs are held and
        outputs interpolated. Longer gaps are still refused, or cut out with `split`.
    decimal : {".", ","}, optional
        The decimal mark, for tables in which 1,234 could mean either.
    sheet : str or int, optional
        The sheet, for workbooks in which several have these columns.

    Returns
    -------
    control.TimeResponseData or list of them
        With `outputs` (outputs, samples), `inputs` (inputs, samples), and an evenly spaced
        `time` (samples,) from 0. A list if `split` is true or the file holds episodes.

    Raises
    ------
    InputError
        If the file is damaged, ambiguous or too large. The message names the row.

    Examples
    --------
    >>> import pathlib, tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = pathlib.Path(folder, "log.csv")
    ...     _ = path.write_text("Time (s);Pump;Level\\n0;1;0,5\\n2;1;0,75\\n4;0;0,9\\n")
    ...     data = read_data(path, inputs="Pump", outputs="Level", time="Time")
    >>> data.time.tolist(), data.outputs.tolist(), data.output_labels
    ([0.0, 2.0, 4.0], [[0.5, 0.75, 0.9]], ['Level'])
    """
    file = None if is_data_frame(path) else as_path(path)
    split, fill = checks.flag(split, "split"), checks.flag(fill, "fill")
    if dt is not None and not isinstance(dt, str):
        dt = 1.0 if dt is True else checks.positive(dt, "dt")
    request = Request(
        {
            "inputs": _keys(inputs, "inputs"),
            "outputs": _keys(outputs, "outputs"),
            "time": [] if time is None else [_key(time, "time")],
            "dt": [_key(dt, "dt")] if isinstance(dt, str) else [],
        },
        decimal=None if decimal is None else checks.choice(decimal, [".", ","], "decimal"),
        sheet=None if sheet is None else _key(sheet, "sheet"),
    )
    if not request.keys["outputs"]:
        raise InputError("outputs must name at least one column.")
    content = read_file(file, limits.MOST_BYTES) if file else b""
    try:
        if file:
            records = _records(content, file.suffix, request)
        elif sheet is None:
            records = [read_data_frame(path, request, timed_by_index=dt is None and time is None)]
        else:
            raise InputError(_NO_SHEETS)
        episodes = _episodes(records, dt, split=split, fill=fill)
    except InputError as error:
        raise InputError(f"{file or 'DataFrame'}: {error}") from error.__cause__
    return Responses(episodes) if split or records[0].episode else episodes[0]


def _key(value: Any, what: str) -> Key:
    if isinstance(value, str) and value.strip():
        return str(value)
    if isinstance(value, numbers.Integral) and not isinstance(value, bool):
        return int(value)
    raise InputError(f"{what} takes a name or a position, not {value!r}.")


def _keys(value: Any, what: str) -> list[Key]:
    if value is None:
        return []
    if isinstance(value, str | bytes | set) or not isinstance(value, Iterable):
        return [_key(value, what)]
    return [_key(item, what) for item in value]


def _records(content: bytes, suffix: str, request: Request) -> list[Log]:
    """Read a file by what it holds, since extensions are often wrong."""
    if not content:
        raise InputError("The file is empty. Save it again.")
    members = limits.zip_members(content) if content.startswith(b"PK\x03\x04") else []
    if any(name.startswith("xl/") for name in members):
        return [read_workbook(content, request)]
    if request.sheet is not None:
        raise InputError(_NO_SHEETS)
    if members and all(name.endswith(".npy") for name in members):
        return read_variables(load_npz(content), request)
    if members or content.startswith((b"\xd0\xcf\x11\xe0", b"\x93NUMPY", b"\x1f\x8b")):
        raise InputError(
            "Archives, npy and ods files, and old or encrypted Excel files cannot be read. "
            "Unpack the file, or save it as CSV, xlsx or NPZ."
        )
    if suffix.lower() == ".mat" or _MAT_HEADER.match(content):
        return read_variables(load_mat(content), request)
    return [read_text(content, request)]


def _episodes(
    records: list[Log], dt: float | str | None, *, split: bool, fill: bool
) -> list[ct.TimeResponseData]:
    for record in records:
        if len(record.columns["time"]) > 1:
            raise InputError("time must be one vector. Pick a column of the matrix, as in 't[0]'.")
        if len(record.rows) < 2 and not split:
            where = f"Episode {record.episode}" if record.episode else "The log"
            raise InputError(f"{where} has fewer than two samples of these signals. Choose others.")
    labels = [[column.label for column in _signals(record)] for record in records]
    if any(own != labels[0] for own in labels):
        raise InputError("The episodes differ in their number of signals. Save the same in each.")
    records = [unrounded(record) for record in records]
    for note in dict.fromkeys(note for record in records for note in record.notes):
        warn(note)
    step = time_step(records, dt)
    records = filled(records, step) if fill else records
    parts = [(record, part) for record in records for part in stretches(record, step, split=split)]
    if not parts:
        raise InputError("No two complete samples follow each other. Leave out the empty columns.")
    limits.require_within(len(parts), limits.MOST_ARRAYS, "episodes")
    return [_response(record, part, step) for record, part in parts]


def _signals(record: Log) -> list[Column]:
    return record.columns["inputs"] + record.columns["outputs"]


def _response(record: Log, part: slice, step: float) -> ct.TimeResponseData:
    values = np.array([column.values[part] for column in _signals(record)])
    labels, count = _legal_labels(record), len(record.columns["inputs"])
    return Response(
        step * np.arange(values.shape[1], dtype=float),
        values[count:],
        inputs=values[:count] if count else None,
        output_labels=labels[count:],
        input_labels=labels[:count],
        issiso=count == 1 and len(values) == 2,
        squeeze=False,
        sysname="data",
        title=f"From {record.place(part.start)} to {record.place(part.stop - 1)}",
    )


def _legal_labels(record: Log) -> list[str]:
    """Return distinct labels without dots or a leading minus, which python-control parses."""
    labels: dict[str, None] = {}
    for role, letter in (("inputs", "u"), ("outputs", "y")):
        for index, column in enumerate(record.columns[role]):
            label = column.label.strip().replace(".", "_") or f"{letter}[{index}]"
            label = "_" + label[1:] if label.startswith("-") else label
            while label in labels:
                label += "_"
            labels[label] = None
    return list(labels)
