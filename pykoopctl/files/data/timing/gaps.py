"""Gaps and missing values: filled where one sample was missed, and otherwise cut out or refused."""

import dataclasses
import itertools

import numpy as np

from pykoopctl import checks
from pykoopctl.errors import InputError, warn
from pykoopctl.files.data.columns import Column, Log, Mask
from pykoopctl.files.data.timing.time_steps import JITTER, OVERLOAD, is_regular, steps_of

_ROLES = ("time", "inputs", "outputs")
_FILL = "Pass fill=True to fill in single missed samples"
_SPLIT = "or pass split=True to get the episodes between such places"


def stretches(log: Log, step: float, *, split: bool) -> list[slice]:
    """Return the unbroken runs of two samples or more; without `split`, refuse any break."""
    usable = _usable(log)
    complete = np.logical_and.reduce(usable)
    joined = complete[:-1] & complete[1:]
    if not split and not complete.all():
        raise _missing_value(log, step, usable)
    if log.columns["time"]:
        joined &= is_regular(steps_of(log), step)
        if not split and not joined.all():
            raise _irregular_step(log, step, joined)
    edges = [0, *(np.flatnonzero(~joined) + 1), len(complete)]
    return [slice(start, stop) for start, stop in itertools.pairwise(edges) if stop - start > 1]


def filled(logs: list[Log], step: float) -> list[Log]:
    """Fill in each lone missing row or cell, and warn of where they were."""
    places: list[str] = []
    result, count = [], 0
    for log in logs:
        cells, rows = _lone_cells(log, step), _lone_rows(log, step)
        found = [(k, f"in {log.place(k)}") for k in np.flatnonzero(cells.any(axis=0))[:6]]
        found += [(k + 0.5, f"after {log.place(k)}") for k in np.flatnonzero(rows)[:6]]
        places += [place for _, place in sorted(found)]
        count += int(cells.any(axis=0).sum() + rows.sum())
        result.append(_with_estimates(log, cells, np.flatnonzero(rows) + 1))
    if count:
        warn(
            f"Filled in {count:,} of {sum(len(log.rows) for log in result):,} samples, by holding "
            f"inputs and interpolating outputs: {checks.listing(places[:5])}"
            f"{' and later' if count > 5 else ''}."
        )
    return result


def _columns(log: Log) -> list[Column]:
    return [column for role in _ROLES for column in log.columns[role]]


def _usable(log: Log) -> Mask:
    return np.array([(values > -OVERLOAD) & (values < OVERLOAD) for _, values in _columns(log)])


def _lone_rows(log: Log, step: float) -> Mask:
    """Mark the complete samples that are followed by a complete one, two steps later."""
    complete = np.logical_and.reduce(_usable(log))
    if not log.columns["time"]:
        return np.zeros(len(complete[1:]), dtype=bool)
    return complete[:-1] & complete[1:] & (np.abs(steps_of(log) - 2 * step) <= JITTER * step)


def _lone_cells(log: Log, step: float) -> Mask:
    """Mark, as (column, sample), the missing values that have a value one step to either side."""
    usable = _usable(log)
    lone = np.zeros_like(usable)
    lone[:, 1:-1] = usable[:, :-2] & usable[:, 2:]
    lone &= np.array([np.isnan(column.values) for column in _columns(log)])
    lone[:, np.isin(log.rows, log.restarts)] = False
    if log.columns["time"]:
        times = log.columns["time"][0].values.copy()
        at = np.flatnonzero(lone[0])
        times[at] = (times[at - 1] + times[at + 1]) / 2
        with np.errstate(invalid="ignore"):
            regular = is_regular(np.diff(times), step)
        lone[:, 1:-1] &= regular[:-1] & regular[1:]
    return lone


def _with_estimates(log: Log, cells: Mask, before: np.ndarray) -> Log:
    """Return the log with its marked `cells` filled, and a new sample `before` each of these."""
    columns, marks = dict(log.columns), iter(cells)
    for role in _ROLES:
        columns[role] = []
        for label, values in log.columns[role]:
            at = np.flatnonzero(np.insert(next(marks), before, True))
            values = np.insert(values, before, np.nan)
            earlier, later = values[at - 1], values[at + 1]
            values[at] = earlier if role == "inputs" else (earlier + later) / 2
            columns[role].append(Column(label, values))
    rows = np.insert(log.rows, before, log.rows[before])
    return dataclasses.replace(log, columns=columns, rows=rows)


def _missing_value(log: Log, step: float, usable: Mask) -> InputError:
    complete = np.logical_and.reduce(usable)
    sample = int(complete.argmin())
    label, values = _columns(log)[column := int(usable[:, sample].argmin())]
    found = "no value" if np.isnan(values[sample]) else f"the overload value {values[sample]:g}"
    cause = f"incomplete samples: {(~complete).sum()} of {len(complete)}"
    way_out = _FILL if _lone_cells(log, step)[column, sample] else "Fill it in"
    if log.rows[sample] in log.restarts:
        cause, way_out = "a header or a message stands there", "Keep one unbroken run"
    return InputError(f"{label} has {found} in {log.place(sample)} ({cause}). {way_out}, {_SPLIT}.")


def _irregular_step(log: Log, step: float, joined: Mask) -> InputError:
    sample, steps = int(joined.argmin()), steps_of(log)
    kind = "a gap" if steps[sample] > step else "a time that comes too early"
    way_out = _FILL if _lone_rows(log, step)[sample] else "Correct it"
    return InputError(
        f"There is {kind} at {log.place(sample + 1)}: the step is {steps[sample]:g} in place of "
        f"{step:g} (irregular steps: {(~joined).sum()}). {way_out}, {_SPLIT}."
    )
