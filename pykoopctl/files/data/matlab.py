"""The variables of a MAT file: arrays, structs, cells of episodes, and Simulink's structures."""

import io
from collections.abc import Iterator
from typing import Any

import numpy as np

from pykoopctl.errors import InputError
from pykoopctl.files.data import limits
from pykoopctl.files.data.variables import UnreadObject, Variable

_FROM_SIMULINK = 'In Simulink, choose the format "Structure With Time" or "Array"'
_WAYS_OUT = {
    "timeseries": f"Save its Time and Data as plain arrays. {_FROM_SIMULINK}",
    "Dataset": f"Save each element's Values.Time and Values.Data as plain arrays. {_FROM_SIMULINK}",
    "SimulationOutput": f"Take the signals out of it, as in y = out.y. {_FROM_SIMULINK}",
    "table": "Export it with writetable",
    "timetable": "Export it with writetimetable",
    "iddata": "Save its InputData, OutputData and Ts as plain arrays",
    "datetime": "Save seconds(t - t(1)) in its place",
    "duration": "Save seconds(t) in its place",
}


def load_mat(content: bytes) -> dict[str, Variable]:
    """Return the variables of a MAT file, with the fields of structs as ``struct.field``."""
    from scipy.io import matlab

    with limits.parsing("binary MAT"), np.errstate(all="raise", under="ignore"):
        version, _ = matlab.matfile_version(stream := io.BytesIO(content))
        if version == 2:
            raise InputError("This is a version 7.3 MAT file. Save it with save(..., '-v7').")
        if version == 1:
            limits.check_mat(content)
        elif min(int.from_bytes(content[:4], "little"), int.from_bytes(content[:4], "big")) >= 2000:
            raise ValueError("its numbers are not in IEEE format")
        # One by one, since SciPy before 1.18 calls every object "None" and keeps only the last.
        parts = [part for _, part in matlab.varmats_from_mat(stream)] if version else [stream]
        loaded = [item for part in parts for item in _named(matlab.loadmat(part))]
        if len(dict(loaded)) < len(loaded):
            raise ValueError("two variables have the same name")
        return dict(item for name, value in loaded for item in _flatten(name, value))


def _named(loaded: dict[str, Any]) -> Iterator[tuple[str, Any]]:
    for name, value in loaded.items():
        if name.startswith("__"):
            continue
        if isinstance(value, str):  # SciPy's report of what it could not read
            raise ValueError(value)
        is_object = type(value).__name__ == "MatlabOpaque" and "s0" in _fields(value)
        yield _text(value["s0"]) if is_object else name, value


def _fields(value: Any) -> tuple[str, ...]:
    return getattr(getattr(value, "dtype", None), "names", None) or ()


def _text(value: Any) -> str:
    while isinstance(value, np.ndarray) and value.size:
        value = value.flat[0]
    if isinstance(value, bytes):
        return value.decode("latin-1")
    return str(value) if isinstance(value, str) else ""


def _flatten(name: str, value: Any) -> Iterator[tuple[str, Variable]]:
    if type(value) is not np.ndarray:
        yield name, _why_unread(value)
    elif value.size == 1 and "signals" in _fields(value) and _is_scope(value["signals"].item()):
        yield from _simulink_structure(name, value)
    elif value.dtype.names and value.size == 1:
        for field in value.dtype.names:
            yield from _flatten(f"{name}.{field}", value[field].item())
    elif value.dtype.names or value.dtype == object:
        if value.size != max(value.shape):
            yield name, f"has shape {value.shape}. Save episodes in one row or column of cells"
            return
        items = value.reshape(-1, 1) if value.dtype.names else value.ravel()
        episodes = [dict(_flatten(name, item)) for item in items]
        for path in {path: None for episode in episodes for path in episode}:
            yield path, [episode.get(path, "is absent. Add it") for episode in episodes]
    else:
        yield name, value


def _why_unread(value: Any) -> str:
    if not isinstance(value, np.ndarray):
        return "is a sparse matrix. Save it as a full one"
    classes = [_text(value[field]) for field in ("s2", "_Class") if field in _fields(value)]
    kind = getattr(value, "classname", None) or "".join(classes)
    way_out = _WAYS_OUT.get(kind.rpartition(".")[2], "Save its numbers as plain arrays")
    return UnreadObject(
        f"is a MATLAB {kind[:60] or 'class'} object, which cannot be read. {way_out}"
    )


def _is_scope(signals: Any) -> bool:
    return type(signals) is np.ndarray and "values" in _fields(signals)


def _simulink_structure(name: str, value: Any) -> Iterator[tuple[str, Variable]]:
    """Yield the elements of ``signals`` as signals, where any other struct array is episodes."""
    signals = value["signals"].item().reshape(-1, 1)
    for field in value.dtype.names:
        if field == "time" and not np.size(value[field].item()):
            yield f"{name}.time", 'is empty, as in the format "Structure". Pass dt= in its place'
        elif field != "signals":
            yield from _flatten(f"{name}.{field}", value[field].item())
    labels = [
        _text(own["label"]).strip("<> ") if "label" in _fields(own) else "" for own in signals
    ]
    for index, (signal, label) in enumerate(zip(signals, labels, strict=True)):
        yield from _flatten(f"{name}.signals" + f"[{index}]" * (len(signals) > 1), signal)
        if label and labels.count(label) == 1 and label not in value.dtype.names:
            yield from _flatten(f"{name}.{label}", signal["values"].item())
