"""The data that a study fits, and the data on which it scores its models."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from pykoopctl import checks
from pykoopctl.errors import InputError
from pykoopctl.files.data.read_data import read_data
from pykoopctl.files.paths import as_path
from pykoopctl.identification.data.cutting import cut
from pykoopctl.identification.data.decimation import decimate
from pykoopctl.identification.data.records import Record, read_record, require_timebase
from pykoopctl.study.definition import Section

_SHARE = 0.25
#: A log with fewer samples cannot spare any.
_SHORT = 120
#: Outputs that cover less than this share of their range are at rest.
_RESTING = 0.1


@dataclass(frozen=True, eq=False)
class Holdout:
    """A `log` whose last `held` samples, or else a `test` file, are kept from the fit.

    `reason` says why nothing is, and `asked` whether the user chose what is.
    """

    log: Any
    record: Record
    held: int = 0
    test: Any = None
    test_name: str = ""
    reason: str = ""
    asked: bool = True
    horizon: int | None = None
    initial: int | None = None

    @staticmethod
    def read(folder: Path, source: Section, options: Section) -> "Holdout":
        """Take the keys of [data] and of [validation]. Paths start at `folder`."""
        log = _read(folder, source)
        steps = {
            key: checks.integer(options[key], key, least=1)
            for key in options.keys() & {"horizon", "initial"}
        }
        whole = Holdout(
            log, read_record(log), horizon=steps.get("horizon"), initial=steps.get("initial")
        )
        other = {key: options[key] for key in options.keys() & {"inputs", "outputs"}}
        if other or "test" in options:
            if "hold_out" in options:
                raise InputError("The test data are given twice. Pass test=, or pass hold_out=.")
            path = options.get("test", source["path"])
            test = _read(folder, source | other | {"path": path})
            return whole._tested_on(test, as_path(path).name + " (its test columns)" * bool(other))
        if "hold_out" in options:
            share = checks.positive(options["hold_out"], "The share to hold out", or_zero=True)
            if share >= 1:
                raise InputError(f"The share to hold out must be below 1, not {share:g}.")
            held = min(max(round(share * whole.samples), int(share > 0)), whole.samples - 1)
            return replace(whole, held=held, reason="" if held else "as was asked")
        held = round(_SHARE * whole.samples)
        reason = _why_not(whole.record, held)
        return replace(whole, held=0 if reason else held, reason=reason, asked=False)

    @property
    def samples(self) -> int:
        return self.record.y.shape[1]

    @property
    def train(self) -> Any:
        return cut(self.log, -self.held)[0] if self.held else self.log

    def with_all_fitted(self) -> "Holdout":
        """Return a holdout that keeps nothing back, unless the user asked for that."""
        return self if self.asked or not self.held else replace(self, held=0)

    def scored(self, initial: int) -> Any:
        """Return the data to score on. The `initial` samples that set the state come first."""
        if self.test is not None:
            return self.test
        reach = self.held + initial
        return cut(self.log, -reach)[1] if self.held and reach < self.samples else self.log

    @property
    def scope(self) -> str:
        """Say what the scores are of."""
        if self.test is not None:
            return f"The scores are on {self.test_name}, which no model was fitted to."
        if self.held:
            count = min(self.held, self.samples - (self.initial or 0))
            return (
                f"The scores are on the last {count:,} of the {self.samples:,} samples, which "
                "these models were not fitted to."
            )
        if not self.reason:
            return "These are the data that the models were fitted to."
        return (
            "These are the data that the models were fitted to, so the scores flatter them. "
            f"Nothing was held out, {self.reason}. To score on another log, pass test=."
        )

    def _tested_on(self, test: Any, name: str) -> "Holdout":
        """Refuse test data that will not fit the models, before the time is spent on those."""
        own = self.record
        other = read_record(test, measured=own.measured, inputs=own.inputs)
        if np.array_equal(other.y, own.y):
            raise InputError(
                f"{name} holds the data to fit, so it is no test. To score on those, pass "
                "hold_out=0."
            )
        try:
            require_timebase(other, own.dt)
        except InputError:
            raise InputError(
                f"{name} has a sampling time of {other.dt:g}, and the data to fit have {own.dt:g}. "
                "Test on a log of the same rate."
            ) from None
        return replace(self, test=test, test_name=name)


def _read(folder: Path, source: Section) -> Any:
    options = dict(source)
    path, factor = folder / as_path(options.pop("path")), options.pop("decimate", None)
    log = read_data(path, **options)
    return log if factor is None else decimate(log, factor)


def _why_not(record: Record, held: int) -> str:
    """Return why the last `held` samples are no test, or the fit cannot do without them."""
    (u, u_last), (_, y_last) = (np.hsplit(rows, [-held]) for rows in (record.u, record.y))
    if len(u) and np.count_nonzero(np.diff(record.u).any(axis=0)) <= 1:
        return "since the log is one step, and the fit needs its end for the gain"
    if record.y.shape[1] < _SHORT:
        return f"since a log of {record.y.shape[1]} samples cannot spare any"
    late = np.ptp(u, axis=1) < 0.25 * np.ptp(record.u, axis=1)
    if late.any():
        return f"since {record.inputs[late.argmax()]} hardly moves before the log's last quarter"
    if np.all(np.ptp(y_last, axis=1) < _RESTING * np.ptp(record.y, axis=1)) or (
        not np.ptp(u_last, axis=1).any() and np.all(_drift(y_last) < _RESTING * record.y.std(1))
    ):
        return "since the plant rests in the log's last quarter"
    return ""


def _drift(y: np.ndarray) -> np.ndarray:
    """Return how far each signal moves, without its noise."""
    return np.ptp([part.mean(axis=1) for part in np.array_split(y, 5, axis=1)], axis=0)
