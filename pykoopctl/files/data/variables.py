"""Signals and episodes from the named arrays of a MAT or NPZ file."""

import io
import re
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pykoopctl import checks
from pykoopctl.errors import InputError
from pykoopctl.files.data import limits
from pykoopctl.files.data.columns import Column, Key, Log, Request, locate, matches, refuse_repeats

# An array, or a list with one for each episode, or the reason why there is neither.
Variable = NDArray[Any] | list[Any] | str


class UnreadObject(str):
    """The reason why a MATLAB object cannot be read."""


def load_npz(content: bytes) -> dict[str, Variable]:
    """Return the arrays of an NPZ file, with the fields of records as ``array.field``."""
    variables: dict[str, Variable] = {}
    with limits.parsing("NPZ"), np.load(io.BytesIO(content), allow_pickle=False) as archive:
        for name in archive.files:
            try:
                array = archive[name]
            except ValueError as error:
                if "allow_pickle" not in str(error):
                    raise
                variables[name] = "is pickled, and unpickling can run code. Save plain arrays"
                continue
            fields = array.dtype.names
            variables |= {f"{name}.{f}": array[f] for f in fields} if fields else {name: array}
    return variables


def read_variables(variables: dict[str, Variable], request: Request) -> list[Log]:
    """Return a record for each episode, or a single one that has no episode number."""
    chosen = [
        (role, key, *_find(key, variables)) for role, keys in request.keys.items() for key in keys
    ]
    counts = {name: len(v) for *_, name, _ in chosen if isinstance(v := variables[name], list)}
    if len(set(counts.values())) > 1:
        sizes = checks.listing(f"{name} has {count}" for name, count in counts.items())
        raise InputError(f"The numbers of episodes differ: {sizes}. Save as many of each.")
    names = [name for name, value in variables.items() if not isinstance(value, str)]
    records, total = [], 0
    for episode in range(1, max(counts.values()) + 1) if counts else [None]:
        within = "" if episode is None else f" in episode {episode}"
        columns: dict[str, list[Column]] = {role: [] for role in request.keys}
        sources = []
        for role, key, name, index in chosen:
            variable = variables[name]
            value = variable[episode - 1] if episode and name in counts else variable
            signals = _signals(value, name + within, timed=role in ("time", "dt"))
            picked = range(len(signals))
            if index is not None:
                picked = range(k := locate(index, [""] * len(signals), f"{name} column"), k + 1)
            total += len(picked) * signals.shape[1]
            limits.require_within(total, limits.MOST_VALUES, "chosen values")
            for k in picked:
                sources.append(name if len(signals) == 1 else f"{name}[{k}]")
                whole = f"{key}[{k}]" if len(picked) > 1 else key
                label = whole if isinstance(whole, str) else sources[-1]
                columns[role].append(Column(label, signals[k].astype(float)))
        refuse_repeats(sources)
        rows = np.arange(1, _length(columns, within) + 1)
        records.append(Log(columns, names, rows, "sample", episode))
    return records


def _find(key: Key, variables: dict[str, Variable]) -> tuple[str, int | None]:
    """Return the variable that `key` means, and the one signal of it, if it picks one."""
    names = list(variables)
    if not names:
        raise InputError("The file has no variables. Save it again.")
    if isinstance(key, int):
        arrays = [n for n, v in variables.items() if isinstance(v, list) or np.size(v) > 1]
        if len(arrays) != 1:
            raise InputError(
                f"Positions need a file with one matrix. Choose by name: {checks.listing(names)}."
            )
        return arrays[0], key
    if not matches(key, names):
        key = re.sub(r"signals\((\d{1,9})\)", lambda at: f"signals[{int(at[1]) - 1}]", key)
    if not matches(key, names) and matches(only := key.replace("signals[0]", "signals"), names):
        key = only
    if not matches(key, names):
        part = re.fullmatch(r"(.+)\[(\d{1,9})\]", key)
        if not (part and matches(part[1], names)):
            _refuse_objects(key, variables)
        if part:
            return names[locate(part[1], names, "variable")], int(part[2])
    return names[locate(key, names, "variable")], None


def _refuse_objects(key: str, variables: dict[str, Variable]) -> None:
    """Say so if what was asked for may lie within an object."""
    objects = [name for name, value in variables.items() if isinstance(value, UnreadObject)]
    if objects:
        name = max(objects, key=key.startswith)
        plain = [other for other in variables if other not in objects]
        others = f" The other variables are {checks.listing(plain)}." if plain else ""
        raise InputError(f"There is no variable {key!r}, and {name} {variables[name]}.{others}")


def _signals(value: Variable, name: str, *, timed: bool) -> NDArray[Any]:
    """Return a variable as (signal, time), taking its longer axis for time."""
    if isinstance(value, str):
        raise InputError(f"{name} {value}.")
    if isinstance(value, list):
        raise InputError(f"{name} holds cells within cells. Save one array for each episode.")
    if value.dtype.kind not in ("biufMm" if timed else "biuf") or not value.size:
        raise InputError(f"{name} must hold real numbers, not {value.size} of {value.dtype}.")
    if value.dtype.kind in "Mm":
        value = (value - value.flat[0] if value.dtype.kind == "M" else value) / np.timedelta64(
            1, "s"
        )
    signals = np.atleast_2d(np.squeeze(value))
    if signals.ndim > 2 or 1 < len(signals) == signals.shape[1]:
        raise InputError(
            f"{name} has shape {value.shape}, which does not tell which axis is time. Save "
            "vectors, or a matrix with more samples than signals; episodes go in a cell array."
        )
    return signals.T if len(signals) > signals.shape[1] else signals


def _length(columns: dict[str, list[Column]], within: str) -> int:
    """Return the number of samples, on which all signals must agree."""
    signals = [column for role in columns if role != "dt" for column in columns[role]]
    if len({len(column.values) for column in signals}) > 1:
        sizes = checks.listing(f"{label} has {len(values)}" for label, values in signals)
        raise InputError(
            f"The numbers of samples differ{within}: {sizes}. Save equal lengths; if only the "
            "last output lacks its input, repeat the last input."
        )
    return len(signals[0].values)
