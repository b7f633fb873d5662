"""From a record in physical units to the log that is fitted."""

import itertools
import math
from dataclasses import dataclass

import numpy as np

from pykoopctl import checks
from pykoopctl.checks import Array
from pykoopctl.errors import InputError
from pykoopctl.identification.data.decimation import full_turn
from pykoopctl.identification.data.records import Record
from pykoopctl.identification.state_space.fitting.experiment_log import ExperimentLog
from pykoopctl.identification.state_space.structure.brief import SEARCHED_ORDER
from pykoopctl.symbolic.parser import MAX_LENGTH

#: Signals that vary by less than this share of their size vary by round-off alone.
_STILL = 1e-12


@dataclass(frozen=True, eq=False)
class Prepared:
    """The `log` holds (y - y_mean) / y_spread, and likewise those inputs that are `moving`.

    `notes` say what was done to the data, and `doubts` what they cannot tell.
    """

    record: Record
    log: ExperimentLog
    moving: np.ndarray
    u_mean: Array
    u_spread: Array
    y_mean: Array
    y_spread: Array
    periods: Array
    notes: list[str]
    doubts: list[str]

    def place(self, sample: int) -> str:
        """Say where a sample of the log lies in the record, which has no added rest."""
        assert self.record.edges is not None
        episode = int(np.searchsorted(self.log.edges, sample, side="right"))
        length = self.record.edges[episode] - self.record.edges[episode - 1]
        index = max(length - (self.log.edges[episode] - sample), 0)
        return f"sample {index:,}" + f" of episode {episode}" * (len(self.log.edges) > 2)


def prepared(record: Record, input_before: Array | None) -> Prepared:
    assert record.edges is not None
    spans = list(itertools.starmap(slice, itertools.pairwise(record.edges)))
    u, y = [record.u[:, span] for span in spans], [record.y[:, span].copy() for span in spans]
    if still := [name for name, row in zip(record.measured, record.y, strict=True) if _still(row)]:
        raise InputError(
            f"The output {checks.listing(still)} is constant, so it has no dynamics to identify. "
            "Leave it out."
        )
    notes, doubts = [], []
    periods = np.array([max(full_turn(part[i]) for part in y) for i in range(len(record.y))])
    for i in np.flatnonzero(periods):
        notes.append(f"{record.measured[i]} wraps at a turn of {periods[i]:.4g}: it was unwrapped.")
        for part in y:
            part[i] = np.unwrap(part[i], period=periods[i])

    changes = max(int(np.diff(part).any(axis=0).sum()) for part in u)
    if input_before is None and not changes and record.u.any():
        input_before = np.zeros(len(record.u))
        doubts.append(
            "The inputs never change, so the log is taken as a step test, from rest with every "
            "input at 0. If they rested elsewhere, pass input_before=."
        )
    is_step_test = changes <= 1 and (changes == 1 or input_before is not None)
    if is_step_test or input_before is not None:
        notes.append("The plant is taken to be at rest before the first sample.")
        u, y = map(
            list, zip(*(_after_rest(*e, input_before) for e in zip(u, y, strict=True)), strict=True)
        )

    U, Y = np.hstack(u), np.hstack(y)
    moving = np.array([not _still(row) for row in U], bool)
    if idle := [name for name, moves in zip(record.inputs, moving, strict=True) if not moves]:
        doubts.append(
            f"The input {checks.listing(idle)} is constant, so the data say nothing of its effect, "
            "and the model gives it none. Leave it out, or record data in which it varies."
        )
    u_mean, u_spread = U.mean(axis=1), np.where(moving, U.std(axis=1), 1.0)
    y_mean, y_spread = Y.mean(axis=1), Y.std(axis=1)
    scaled = ((U - u_mean[:, None]) / u_spread[:, None])[moving]
    doubts += _dependent(scaled, list(itertools.compress(record.inputs, moving)))
    names = sum(len(name) + 32 for name in (*record.inputs, *record.measured))
    log = ExperimentLog(
        scaled,
        (Y - y_mean[:, None]) / y_spread[:, None],
        np.cumsum([0, *(part.shape[1] for part in y)]),
        is_step_test,
        np.array([_radians(*pair) for pair in zip(Y, periods, strict=True)]) * y_spread,
        turning=periods > 0,
        most_forms=min(MAX_LENGTH // (names + 26 * SEARCHED_ORDER + 100) - 3, 28),
    )
    return Prepared(record, log, moving, u_mean, u_spread, y_mean, y_spread, periods, notes, doubts)


def _still(row: Array) -> bool:
    return bool(np.ptp(row) <= _STILL * np.abs(row).max())


def _radians(row: Array, period: float) -> float:
    """Return the unit of an output as an angle, if its sine could matter, and otherwise zero."""
    if period:
        return 2 * math.pi / period
    for unit in 1.0, math.pi / 180:
        if 0.7 < unit * np.ptp(row) < 40 and unit * np.abs(row).min() < 2 * math.pi:
            return unit
    return 0.0


def _after_rest(u: Array, y: Array, input_before: Array | None) -> tuple[Array, Array]:
    """Put a stretch of rest before an episode, which ties its first state to the offsets."""
    before = u[:, 0] if input_before is None else input_before
    resting = max(int(np.argmax((u != before[:, None]).any(axis=0))), 1)
    count = max(u.shape[1] // 3, 10)
    return (
        np.hstack([np.tile(before[:, None], count), u]),
        np.hstack([np.tile(y[:, :resting].mean(axis=1, keepdims=True), count), y]),
    )


def _dependent(u: Array, names: list[str]) -> list[str]:
    if len(u) < 2:
        return []
    values, vectors = np.linalg.eigh(np.cov(u))
    tied = itertools.compress(names, np.abs(vectors[:, 0]) > 0.1)
    return [
        f"The inputs {checks.listing(tied)} move together, so the data cannot tell their effects "
        "apart. Leave one out, or record data in which they vary independently."
    ] * bool(values[0] < 1e-4)
