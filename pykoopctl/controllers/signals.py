"""The named signals of a model, as a controller sees them."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import control as ct
import numpy as np

from pykoopctl import checks
from pykoopctl.checks import Array, Timebase
from pykoopctl.errors import InputError
from pykoopctl.lifting.basis import resolve_observables
from pykoopctl.models.frame import Frame, frame_of
from pykoopctl.models.lpv import KoopmanLPV
from pykoopctl.models.lti import KoopmanStateSpace


@dataclass(frozen=True, eq=False)
class Signals:
    """Each state, and each output without feedthrough, as ``rows[name] @ z + rest[name]``."""

    frame: Frame
    rows: Mapping[str, Array]
    rest: Mapping[str, float]

    @staticmethod
    def of(model: ct.StateSpace | KoopmanLPV) -> "Signals":
        """Return the signals of a Koopman model, or of a plain `StateSpace` about the origin."""
        if not model.ninputs or not model.nstates:
            raise InputError("The model has no inputs or no states, so it cannot be controlled.")
        lifted = isinstance(model, KoopmanStateSpace | KoopmanLPV)
        frame = frame_of(model) if lifted else _plain_frame(model)
        if frame.delays and model.D.any():
            raise InputError(
                "The model has delays and D != 0: its outputs depend on the input that the "
                "controller is about to compute from them. Fit it without feedthrough."
            )
        phi = frame.observables
        table = [
            (name, row, rest)
            for name, row, D, rest in zip(frame.outputs, model.C, model.D, frame.y_op, strict=True)
            if not D.any()
        ]
        table += zip(frame.states, phi.recovery, phi.origin, strict=True)
        return Signals(frame, {n: row for n, row, _ in table}, {n: rest for n, _, rest in table})

    @property
    def measured(self) -> tuple[str, ...]:
        """What a controller reads: the states or, if the model has delays, the outputs."""
        return self.frame.outputs if self.frame.delays else self.frame.states

    def select(self, names: Sequence[str]) -> tuple[Array, Array]:
        """Return the rows (names, observables) of these signals, and their resting values."""
        rows = np.reshape([self.rows[name] for name in names], (-1, len(self.frame.observables)))
        return rows, np.array([self.rest[name] for name in names])

    def names(self, value: Any, what: str) -> tuple[str, ...]:
        """Read one signal name, or a list of them."""
        names = [value] if isinstance(value, str) else value
        if not isinstance(names, list | tuple) or not all(isinstance(n, str) for n in names):
            raise InputError(f"{what} must name states or outputs, as in [{self.measured[0]!r}].")
        checks.known_names(names, list(self.rows), what)
        if not names or len(set(names)) < len(names):
            raise InputError(f"{what} must name at least one signal, and each only once.")
        return tuple(names)

    def tracked(self, track: Any) -> tuple[str, ...]:
        """Return the signals that a reference is given for: by default, the outputs."""
        if track is not None:
            return self.names(track, "track")
        return tuple(name for name in self.frame.outputs if name in self.rows) or self.measured


def _plain_frame(model: ct.StateSpace) -> Frame:
    return Frame(
        resolve_observables(None, model.state_labels),
        tuple(model.input_labels),
        tuple(model.output_labels),
        np.zeros(model.ninputs),
        np.zeros(model.noutputs),
    )


def linear_model(model: Any) -> tuple[Array, Array, Signals]:
    """Return A, B and the signals of an LTI model."""
    if not isinstance(model, ct.StateSpace):
        raise InputError(
            f"The model must be a StateSpace, as from l2_optimal(), edmd() or lpv.frozen(x, u), "
            f"not a {type(model).__name__}."
        )
    discrete = bool(checks.timebase(model.dt))
    signals = Signals.of(model)
    A, B = checks.real_array(model.A, "The model's A"), checks.real_array(model.B, "The model's B")
    # A fit leaves round-off in the row of a constant, which would make it seem controllable.
    constant = signals.frame.observables.terms.constant
    A[constant], B[constant] = np.eye(len(A))[constant] * discrete, 0.0
    return A, B, signals


def sampling_time(model_dt: Timebase, dt: Any) -> Timebase:
    """Return the time base of a controller, from its model's and the user's `dt`."""
    if dt is None:
        return model_dt
    dt = checks.positive(dt, "dt")
    if model_dt and not checks.same_timebase(model_dt, dt):
        raise InputError(
            f"The model has dt={model_dt}, so its controller cannot run at dt={dt:g}. Leave dt "
            "out, or build the model at that sampling time."
        )
    return dt
