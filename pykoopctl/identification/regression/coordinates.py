"""The coordinates in which a fit is made: its states, observables and operating point."""

import re
from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import numpy as np

from pykoopctl import checks
from pykoopctl.checks import Array
from pykoopctl.errors import InputError, warn
from pykoopctl.identification.data.records import Record, delayed_names, read_record
from pykoopctl.lifting.basis import resolve_observables
from pykoopctl.models.dictionaries import Dictionary
from pykoopctl.models.frame import Frame
from pykoopctl.models.observables import Lifting, Terms
from pykoopctl.models.operating_point import read_operating_point
from pykoopctl.symbolic.algebra import as_text

#: An equilibrium this many deviations from the data would cost too many digits.
_FARTHEST = 1e5


def framed(
    data: Any, observables: Any, delays: Any, offsets: Any, operating_point: Any
) -> tuple[Record, Frame, bool]:
    """Return the record, the frame to fit in, and whether a constant term must be fitted."""
    existing = isinstance(observables, Lifting)
    if existing:
        record = _record_of_states(data, observables.states, delays)
    else:
        if isinstance(observables, Iterable) and not isinstance(observables, str):
            observables = list(observables)
        record = read_record(data, delays, from_zero=_counts_from_zero(observables))
    if offsets is None:
        offsets = not (record.has_states or existing or operating_point is not None)
    if checks.flag(offsets, "offsets") and (existing or operating_point is not None):
        raise InputError(
            "offsets=True finds an operating point, but operating_point= or a model's own "
            "observables fix it. Leave one out; list(model.observables) gives the bare terms."
        )

    x_op, u_op = None, np.zeros(len(record.inputs))
    if operating_point is not None:
        x_op, u_op = read_operating_point(
            operating_point, record.measured, record.inputs, record.states
        )
        if len(x_op) < len(record.states):  # The measured signals stand for their delays too.
            x_op = record.spread_over_state(x_op, u_op)
    elif offsets:
        y_op, u_op = _centre(record.y[:, : None if record.dt else record.stride]), _centre(record.u)
        x_op = record.spread_over_state(y_op, u_op)
    elif existing:
        u_op = _resting_input(observables, record)
    if not existing:
        extent = record.extent()
        observables = resolve_observables(observables, record.states, origin=x_op, extent=extent)
    y_op = observables.origin[: len(record.measured)]
    frame = Frame(observables, record.inputs, record.measured, u_op, y_op, record.delays)
    return record, frame, bool(offsets) and not observables.terms.constant.any()


def without_constant_term(
    frame: Frame, A: Array, constant: Array, spread: Array, discrete: bool
) -> Frame | None:
    """Move the origin to the equilibrium of z⁺ = A z + constant; None if there is none nearby."""
    rest = (np.eye(len(A)) * discrete - A) * spread / spread[:, None]
    shift = np.linalg.lstsq(rest, constant / spread, rcond=1e-13)[0]
    missed = np.abs(rest @ shift - constant / spread).max()
    if np.abs(shift).max() > _FARTHEST or missed > 1e-10 * max(np.abs(rest).max(), 1):
        return None
    phi, shift = frame.observables, shift * spread
    phi = replace(phi, offset=phi.offset + shift, origin=phi.origin + phi.recovery @ shift)
    return replace(frame, observables=phi, y_op=phi.origin[: len(frame.outputs)])


def with_constant_observable(frame: Frame) -> Frame:
    phi = frame.observables
    terms = Terms(phi.states, (*phi.terms.items, "1"))
    offset, recovery = np.append(phi.offset, 0.0), np.pad(phi.recovery, [(0, 0), (0, 1)])
    return replace(frame, observables=Lifting(terms, offset, recovery, phi.origin))


def _counts_from_zero(observables: Any) -> bool:
    entries = observables if isinstance(observables, list) else [observables]
    texts = [str(e.states) if isinstance(e, Dictionary) else as_text(e) for e in entries]
    return any(re.search(r"\bx\[\d", text or "") for text in texts)


def _record_of_states(data: Any, states: tuple[str, ...], delays: Any) -> Record:
    """Read the data as these states, whose names tell how they are delayed."""
    for own in range(len(states) // 2, 0, -1):
        for count in range(1, len(states) // (own + 1) + 1):
            measured, rest = states[:count], states[count * (own + 1) :]
            if states[count] != delayed_names(measured[:1], (), 1)[1]:
                continue
            inputs = [re.sub(r"_lag1(?=(\[\d+\])?\Z)", "", n) for n in rest[: len(rest) // own]]
            if delayed_names(measured, inputs, own) == states and delays in (0, own):
                return read_record(data, own, measured=measured, inputs=inputs)
    if checks.integer(delays, "delays"):
        raise InputError(
            f"These observables are for the states {checks.listing(states)}, which delays={delays} "
            "does not give. Leave delays out, or pass list(model.observables)."
        )
    return read_record(data, measured=states)


def _centre(rows: Array) -> Array:
    """Return each row's mean, rounded so that it reads well in the observables."""
    return np.array(
        [
            round(float(row.mean()), 2 - int(np.floor(np.log10(span)))) if span else row[0]
            for row, span in zip(rows, np.ptp(rows, axis=1), strict=True)
        ]
    )


def _resting_input(observables: Lifting, record: Record) -> Array:
    count = len(record.inputs)
    if record.delays:
        return observables.origin[len(record.states) - count :]
    if count and observables.origin.any():
        warn(
            "These observables are shifted to an operating point, whose input is taken to be "
            "zero. Pass operating_point=model.operating_point to say what it is."
        )
    return np.zeros(count)
