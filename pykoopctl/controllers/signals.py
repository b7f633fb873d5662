"""The named signals of a model, as a controller sees them."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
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
from pykoopctl.models.provenance import refuse_whole_fit
from pykoopctl.symbolic.evaluator import Evaluator


@dataclass(frozen=True, eq=False)
class Signals:
    """Each state and output, as ``rows[name] @ z + rest[name]``.

    An output with feedthrough also has a row in `direct`, on the deviations of all inputs.
    The model's own frame is `whole`. `frame` has only the inputs that the controller drives.
    """

    frame: Frame
    whole: Frame
    rows: Mapping[str, Array]
    rest: Mapping[str, float]
    direct: Mapping[str, Array]
    disturbances: tuple[str, ...] = ()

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
        names = frame.outputs + frame.states
        rows = dict(zip(names, [*model.C, *phi.recovery], strict=True))
        rests = dict(zip(names, [*frame.y_op, *phi.origin], strict=True))
        D = dict(zip(frame.outputs, model.D, strict=True))
        direct = {name: row for name, row in D.items() if row.any() and name not in frame.states}
        return Signals(frame, frame, rows, rests, direct)

    def disturbed_by(self, disturbances: Any) -> "Signals":
        """Return the signals if these inputs, or None, are measured and not driven."""
        if disturbances is None:
            return self
        whole = self.whole
        names = read_names(disturbances, whole.inputs, "disturbances", "inputs")
        if not (driven := [j for j, name in enumerate(whole.inputs) if name not in names]):
            raise InputError("disturbances= names every input; leave at least one to be driven.")
        frame = whole.sliced(list(range(len(whole.outputs))), driven)
        return replace(self, frame=replace(frame, delays=whole.delays), disturbances=names)

    @cached_property
    def order(self) -> list[int]:
        """For each input of the model, its place among the driven ones and the disturbances."""
        return [(self.frame.inputs + self.disturbances).index(name) for name in self.whole.inputs]

    @cached_property
    def disturbance_rest(self) -> Array:
        return np.array([self.frame.held[name] for name in self.disturbances])

    def inputs(self, v: Array, w: Array) -> Array:
        """Return the model's physical inputs, from the driven and the disturbing deviations."""
        return np.concatenate([v, w])[self.order] + self.whole.u_op

    def split(self, B: Array) -> list[Array]:
        """Return the columns of the driven inputs, and those of the disturbances."""
        return np.hsplit(B[:, np.argsort(self.order)], [len(self.frame.inputs)])

    @cached_property
    def slopes(self) -> Array:
        """∂z/∂x at the operating point."""
        phi = self.frame.observables
        return Evaluator(phi.program or phi, len(phi.states)).jacobian(phi.origin)

    @property
    def measured(self) -> tuple[str, ...]:
        """What a controller reads: the states or, if the model has delays, the outputs."""
        return self.frame.outputs if self.frame.delays else self.frame.states

    def select(self, names: Sequence[str]) -> tuple[Array, Array]:
        """Return the rows (names, observables) of these signals, and their resting values."""
        rows = np.reshape([self.rows[name] for name in names], (-1, len(self.frame.observables)))
        return rows, np.array([self.rest[name] for name in names])

    def feedthrough(self, names: Sequence[str]) -> Array:
        """Return the rows (names, driven inputs) by which inputs reach these signals at once."""
        none = np.zeros(len(self.whole.inputs))
        rows = np.reshape([self.direct.get(name, none) for name in names], (-1, len(none)))
        driven, disturbing = self.split(rows)
        if disturbing.any():
            raise InputError(
                f"{names[np.argwhere(disturbing)[0, 0]]} depends directly on a disturbance, so "
                "it cannot be tracked or bounded. Add a state for its sensor."
            )
        return driven

    def names(self, value: Any, what: str) -> tuple[str, ...]:
        """Read the name of a state or an output, or a list of them."""
        return read_names(value, list(self.rows), what, "states or outputs")

    def tracked(self, track: Any) -> tuple[str, ...]:
        """Return the signals that a reference is given for: by default, the outputs that have no
        feedthrough.
        """
        if track is None:
            return tuple(n for n in self.frame.outputs if n not in self.direct) or self.measured
        names, inputs = self.names(track, "track"), len(self.frame.inputs)
        if len(names) > inputs and self.feedthrough(names).any():
            raise InputError(
                f"An output with feedthrough can only be tracked exactly, and {inputs} input(s) "
                f"cannot hold {checks.listing(names)}. Track fewer signals."
            )
        return names


def read_names(value: Any, known: Sequence[str], what: str, kind: str) -> tuple[str, ...]:
    """Read one of the `known` names, or a list of them."""
    names = [value] if isinstance(value, str) else value
    if not isinstance(names, list | tuple) or not all(isinstance(n, str) for n in names):
        raise InputError(f"{what} must name {kind}, as in [{known[0]!r}].")
    checks.known_names(names, known, what)
    if not names or len(set(names)) < len(names):
        raise InputError(f"{what} must name at least one signal, and each only once.")
    return tuple(names)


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
    refuse_whole_fit(model, "fit.lti")
    if not isinstance(model, ct.StateSpace):
        raise InputError(
            f"The model must be a StateSpace, as from l2_optimal(), edmd() or lpv.frozen(x, u), "
            f"not a {type(model).__name__}."
            + " For a plant, call linearize(), or lift() for nonlinear MPC."
            * (type(model) is ct.NonlinearIOSystem)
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
