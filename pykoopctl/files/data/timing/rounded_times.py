"""Evenly spaced times that look uneven because they were rounded when they were saved."""

import dataclasses
import math

import numpy as np

from pykoopctl.checks import Array
from pykoopctl.errors import InputError
from pykoopctl.files.data.columns import Column, Log
from pykoopctl.files.data.timing.time_steps import JITTER
from pykoopctl.identification.data.clock_resolution import is_single_precision, plainest, tick_of

#: Fewer odd steps than this are gaps, and no sign of rounding.
_RHYTHM = 5


def unrounded(log: Log) -> Log:
    """Return the log with even times, if rounding explains all that is uneven in its own."""
    if not log.columns["time"] or len(log.rows) < 3:
        return log
    label, times = log.columns["time"][0]
    with np.errstate(all="ignore"):
        steps = np.diff(times)
        short, long = float(steps.min()), float(steps.max())
        if not 1e-9 * abs(long) < long - short < math.inf or times[-1] <= times[0]:
            return log
    if is_single_precision(times):
        return _from_single_precision(log, short, long)
    if short < 0 or long - short <= JITTER * short or not _alternate_evenly(steps, short, long):
        return log
    tick, step = long - short, float(steps.mean())
    ticks = short / tick
    if ticks > 1.5 and math.isclose(ticks, round(ticks), rel_tol=1e-3):
        return _with_step(log, step)
    if ticks > 1.5 or abs(math.log10(tick) - round(math.log10(tick))) > 1e-3:
        return log
    note = (
        f"{label} has steps of {short:g} and {long:g} in a fixed rhythm. If that is because its "
        f"times are rounded, no sample is missing: pass dt={step:.6g} in place of time=."
    )
    return dataclasses.replace(log, notes=[*log.notes, note])


def _from_single_precision(log: Log, short: float, long: float) -> Log:
    label, times = log.columns["time"][0]
    tick = tick_of(times)
    count = np.arange(len(times)) - (len(times) - 1) / 2
    step = float(count @ (times - times.mean()) / (count @ count))
    # With a coarser tick, a missed sample could pass for rounding.
    if tick <= 0.4 * step and np.ptp(times - step * count) <= min(2 * tick, 0.5 * step):
        return _with_step(log, plainest(step, 2 * tick / len(times)))
    # Exact times such as 5000000.5 fit into single precision too, and may just have gaps.
    steps = np.diff(times)
    uneven = np.count_nonzero(steps != np.median(steps)) >= _RHYTHM
    if uneven and JITTER * step < min(tick, long - short) and long - short <= 2 * tick:
        raise InputError(
            f"{label} is in single precision, which rounds its times to {tick:g}: too coarse for "
            f"steps of about {step:g}. Pass dt= in place of time=."
        )
    return log


def _alternate_evenly(steps: Array, short: float, long: float) -> bool:
    """Tell whether there are two steps only, the rarer of which comes at even intervals."""
    is_short, is_long = (np.abs(steps - step) < 0.01 * (long - short) for step in (short, long))
    rarer = np.flatnonzero(min(is_short, is_long, key=np.count_nonzero))
    if len(rarer) < _RHYTHM or not (is_short | is_long).all():
        return False
    intervals = np.diff(rarer)
    ends = max(rarer[0], len(steps) - 1 - rarer[-1])
    return bool(np.ptp(intervals) <= 1 and ends <= intervals.max())


def _with_step(log: Log, step: float) -> Log:
    label, times = log.columns["time"][0]
    return log.having(time=[Column(label, step * np.arange(len(times), dtype=float))])
