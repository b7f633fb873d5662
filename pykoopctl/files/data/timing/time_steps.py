"""The time step of records."""

import math

import numpy as np

from pykoopctl import checks
from pykoopctl.checks import Array
from pykoopctl.errors import InputError, warn
from pykoopctl.files.data.columns import Log, Mask, without_unit
from pykoopctl.identification.data.clock_resolution import plainest

JITTER = 0.25  # of one step from the usual step
DRIFT = 0.05  # of the mean step, from one part of a file to another, or from dt
OVERLOAD = 9.9e37  # what SCPI instruments write for infinity


def time_step(records: list[Log], dt: float | str | None) -> float:
    """Return the one step of all records: `dt` if given, or else the mean of the regular steps."""
    if isinstance(dt, str):
        dt = _stated_step(records, dt)
    if not records[0].columns["time"]:
        if dt is None:
            _warn_of_unused_time(records[0].names)
        return dt or 1.0
    mean = _mean_step(records)
    if dt is None:
        _warn_of_serial_dates(records[0], mean)
        return plainest(float(f"{mean:.12g}"), _rounding(records))
    if abs(mean - dt) > DRIFT * dt:
        raise InputError(f"dt is {dt:g}, but the times are {mean:g} apart. Pass only one of them.")
    return dt


def steps_of(record: Log) -> Array:
    """Return the steps of the time column, with NaN beside a missing time."""
    times = record.columns["time"][0].values
    if not -OVERLOAD < times.min(initial=0) <= times.max(initial=0) < OVERLOAD:
        times = np.where(np.abs(times) < OVERLOAD, times, np.nan)
    return np.diff(times)


def is_regular(steps: Array, step: float) -> Mask:
    """Mark the steps that differ from `step` by no more than jitter."""
    return (steps >= (1 - JITTER) * step) & (steps <= (1 + JITTER) * step)


def _stated_step(records: list[Log], name: str) -> float:
    values = np.concatenate([c.values for record in records for c in record.columns["dt"]])
    found = np.unique(values[~np.isnan(values)])
    if len(found) != 1:
        raise InputError(
            f"dt={name!r} must hold one sampling time, but holds {len(found)} different values. "
            "For the times of the samples, pass it as time=."
        )
    return checks.positive(float(found[0]), f"The sampling time in {name!r}")


def _mean_step(records: list[Log]) -> float:
    label = records[0].columns["time"][0].label
    by_record = [steps_of(record) for record in records]
    steps = np.concatenate(by_record)
    if len(steps) and steps.max() < (1 + DRIFT) * steps.min():
        return float(steps.mean())
    by_record, steps = [own[~np.isnan(own)] for own in by_record], steps[~np.isnan(steps)]
    if not len(steps):
        raise InputError(
            f"{label} has no two times in a row. If it holds the sampling time, pass dt={label!r}."
        )
    usual = np.quantile(steps, 0.5, method="lower")
    regular = steps[is_regular(steps, usual)]
    if usual <= 0:
        raise InputError(
            f"{label} does not increase: its usual step is {usual:g}. Sort the rows by time or, if "
            "the times are too coarse or this is the sampling time, pass dt= in place of time=."
        )
    if len(steps) - len(regular) > max(4, len(steps) / 4):
        raise InputError(
            f"{label} is not evenly spaced: {len(steps) - len(regular)} of {len(steps)} steps are "
            f"far from {usual:g}. Resample the data or, if only the clock is coarse, pass dt= in "
            "place of time=."
        )
    # Jitter averages out over a long part of the file; a change of rate does not.
    parts = [own[is_regular(own, usual)] for own in by_record] + np.array_split(regular, 4)
    means = [part.mean() for part in parts if len(part) >= 20]
    if means and max(means) - min(means) > DRIFT * usual + 4 * _noise(regular):
        raise InputError(
            f"The step of {label} changes within the file, between {min(means):g} and "
            f"{max(means):g}. Resample the data, or save each rate in a file of its own."
        )
    return float(regular.mean())


def _rounding(records: list[Log]) -> float:
    """Return the error that floating point leaves in the mean step, as of seconds since 1970."""
    times = [record.columns["time"][0].values for record in records]
    ends = np.abs(np.concatenate([[*own[:1], *own[-1:]] for own in times]))
    return float(np.spacing(ends[ends < OVERLOAD]).sum()) / sum(map(len, times))


def _noise(steps: Array) -> float:
    """Estimate the deviation that jitter alone gives to the mean of 20 steps."""
    return float(np.median(np.abs(np.diff(steps)))) / math.sqrt(20)


def _warn_of_unused_time(names: list[str]) -> None:
    options = dict.fromkeys(
        ("t", "time", "timestamp", "datetime", "xvalue", "x-axis", "second"), "time"
    )
    options |= dict.fromkeys(("ts", "dt", "increment", "sampleinterval", "tinc", "xinc"), "dt")
    for name in names:
        if option := options.get(without_unit(name).rpartition(".")[2]):
            warn(
                f"The samples are numbered 0, 1, 2, ... although the log has {name!r}. Pass "
                f"{option}={name!r} to use it, or dt=True to number them."
            )
            return


def _warn_of_serial_dates(record: Log, step: float) -> None:
    label, times = record.columns["time"][0]
    seconds = step * 86_400
    whole_seconds = math.isclose(seconds, round(seconds), abs_tol=0.02) and seconds > 0.5
    # Days 36,526 to 73,051 of a spreadsheet are the years 2000 to 2099.
    if 36_526 <= times[0] < 73_051 and whole_seconds and abs(step - round(step, 3)) > 1e-7:
        warn(
            f"{label} looks like spreadsheet dates, so the step of {step:g} is in days. For "
            f"seconds, pass dt={round(seconds)} in place of time=."
        )
