"""State bounds moved inwards by the error tube, so that they hold for the true plant."""

from dataclasses import dataclass, replace
from typing import Any

import control as ct
import numpy as np

from pykoopctl import checks
from pykoopctl.analysis.tube import error_tube
from pykoopctl.certification.error_system import ErrorSystem, error_system
from pykoopctl.checks import Array
from pykoopctl.controllers.constraints import Inequality, Limits, read_rows
from pykoopctl.controllers.predictive.qp import TOLERANCE
from pykoopctl.controllers.signals import Signals
from pykoopctl.errors import InfeasibleError, InputError, warn
from pykoopctl.models.frame import frame_of
from pykoopctl.models.lpv import internals_of
from pykoopctl.models.lti import KoopmanStateSpace
from pykoopctl.models.regions import Box


@dataclass(frozen=True, eq=False)
class Tube:
    """The bound (states, steps + 1) on each state's error, and the box in which it holds."""

    widths: Array
    signals: Signals
    box: dict[str, tuple[float, float]]

    @staticmethod
    def of(error: Any, model: ct.InputOutputSystem, signals: Signals, horizon: int) -> "Tube":
        _require_own(error, model, signals)
        lpv, frame = error.lpv, signals.whole
        on_states = error_system(lpv, model, error.region, outputs=list(lpv.observables.states))
        subject = on_states.subject
        if not np.allclose(subject.C, frame.observables.recovery, rtol=1e-12, atol=1e-15):
            raise InputError("An output has the name of a state but is not that state; rename it.")
        if internals_of(lpv).fitted or frame_of(lpv).provenance or not subject.has_formulas:
            warn(
                "The tightened bounds are no guarantee: the LPV model is fitted to data, or has "
                "no formula, so that its tube is sampled. Lift the plant's equations for a proof."
            )
        ends = [error.region.bounds[name] for name in subject.signals]
        box = dict(zip(frame.signals, ends, strict=True))
        return Tube(error_tube(on_states, horizon), signals, box)

    def tightened(self, rows: list[Inequality]) -> Limits:
        """Return the limits of these rows and of the box, less the tube."""
        frame, horizon = self.signals.frame, self.widths.shape[1] - 1
        for what, names in ("state_bounds", frame.states), ("input_bounds", frame.inputs):
            rows = rows + read_rows({name: self.box[name] for name in names}, self.signals, what)
        limits = Limits.of(_merged(rows), self.signals, horizon)
        recovery = frame.observables.recovery
        on_x = limits.state @ np.linalg.pinv(recovery)
        beyond = np.abs(on_x @ recovery - limits.state).max(axis=1)
        if (lifted := beyond > 1e-10 * np.abs(limits.state).max(axis=1)).any():
            raise InputError(
                f"tighten= covers bounds that are linear in the plant's states, and "
                f"{limits.labels[lifted.argmax()]} is not. Bound the states themselves."
            )
        if not np.isfinite(self.widths).all():
            raise InputError("The error tube overflows, so it leaves no room. Shorten the horizon.")
        widths = self.widths.T @ np.abs(on_x).T
        margin = np.where(limits.input.any(axis=1), widths[:-1], widths[1:])
        margin += 10 * TOLERANCE * limits.sizes * limits.on_states
        _require_room(limits, margin)
        return replace(limits, lower=limits.lower + margin, upper=limits.upper - margin)

    def require_inside(self, x: Array, w: Array) -> None:
        """Refuse a state, or a deviation of the disturbances, that the tube does not cover."""
        names = self.signals.frame.states + self.signals.disturbances
        values = x.tolist() + (w + self.signals.disturbance_rest).tolist()
        for name, value in zip(names, values, strict=True):
            lower, upper = self.box[name]
            if not lower <= value <= upper:
                raise InfeasibleError(
                    f"{name} is outside [{lower:g}, {upper:g}], the region in which the tube holds"
                )


def _require_own(error: Any, model: ct.InputOutputSystem, signals: Signals) -> None:
    if not isinstance(error, ErrorSystem):
        raise InputError("tighten must come from error_system(lpv, model, region).")
    if not isinstance(model, KoopmanStateSpace) or not model.dt or signals.frame.delays:
        raise InputError(
            "tighten= needs a discrete-time KoopmanStateSpace without delays. An LPV model "
            "predicts with no such error; for continuous time, sample() the plant before lifting."
        )
    aligned, frame = error.aligned, signals.whole
    if frame.held or (
        frame.outputs != frame.states and {*frame.outputs} < {*aligned.frame.outputs}
    ):
        raise InputError("tighten= needs the whole model of its error system, not a slice of it.")
    if not (
        aligned.frame.observables.same_as(frame.observables)
        and np.array_equal(aligned.frame.u_op, frame.u_op)
        and np.array_equal(aligned.A, model.A)
        and np.array_equal(aligned.B_hat, model.B)
        and checks.same_timebase(error.dt, model.dt)
    ):
        raise InputError(
            "tighten is the error system of another model. Pass error_system(lpv, model, region) "
            "for the model that mpc() is given."
        )
    if not isinstance(error.region, Box):
        raise InputError(
            "tighten= needs an error system on a box(): a tube on a grid or on points proves "
            "nothing between them."
        )


def _merged(rows: list[Inequality]) -> list[Inequality]:
    """Intersect the rows that bound the same signal."""
    merged: dict[tuple[float, ...], Inequality] = {}
    for row in rows:
        key = (*row.state, *row.input, row.rate)
        old = merged.get(key, row)
        merged[key] = old._replace(lower=max(old.lower, row.lower), upper=min(old.upper, row.upper))
    return list(merged.values())


def _require_room(limits: Limits, margin: Array) -> None:
    room = limits.upper - limits.lower
    if (room < 0).any():
        label = limits.labels[room[0].argmin()]
        raise InputError(f"The bounds on {label} lie outside the error system's region. Widen it.")
    if (full := 2 * margin > room).any():
        step, row = np.argwhere(full)[0]
        shorter = f"a horizon of at most {step}, " if step else ""
        raise InputError(
            f"The error tube leaves no room for {limits.labels[row]} at step {step + 1}: it is "
            f"±{margin[step, row]:.3g}, and the bounds, cut to the region, are "
            f"{room[step, row]:.3g} apart. Use {shorter}a better model or a smaller region."
        )
