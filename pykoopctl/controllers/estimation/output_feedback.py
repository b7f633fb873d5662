"""A Kalman filter joined to a law, which acts on the estimate as if it were measured."""

from typing import Any

import numpy as np

from pykoopctl import checks
from pykoopctl.checks import Array, Timebase
from pykoopctl.controllers.branchless import undefined
from pykoopctl.controllers.estimation.estimator import Estimator
from pykoopctl.controllers.estimation.filters import Filter, SteadyFilter
from pykoopctl.controllers.estimation.observer import LiftedState, Observation, Observer
from pykoopctl.controllers.linear_law import LinearLaw
from pykoopctl.controllers.signals import Signals
from pykoopctl.errors import InputError
from pykoopctl.models.provenance import mean_other_states

#: The share of each new error that an estimate of the drift takes up, unless the user says.
DRIFT_SHARE = 0.3


class FilteredObserver(Observer):
    """Estimates the state. Inputs of the filter that the controller lacks stay at rest."""

    def __init__(self, signals: Signals, estimator: Estimator, dt: Timebase, share: float) -> None:
        super().__init__(signals)
        frame, whole = signals.frame, signals.whole
        known = whole.held | dict(zip(whole.inputs, whole.u_op, strict=True))
        rest = np.append(frame.observables.origin, [known.get(n, 0.0) for n in estimator.inputs])
        self.filter: Filter = estimator._built(dt, rest, share)
        own = zip(estimator.inputs, self.filter.rest[len(frame.states) :], strict=True)
        self._u_op = np.array([known.get(name, value) for name, value in own])
        self._from_v, self._from_w = (
            np.array([[name == one for one in some] for name in estimator.inputs], dtype=float)
            for some in (frame.inputs, signals.disturbances)
        )
        self.measured, self.memory_labels = estimator.measured, self.filter.memory_labels
        self.looks_back, self.can_refuse = bool((self.filter.D @ self._from_v).any()), True
        self._shares_lifting = isinstance(self.filter, SteadyFilter) and self.filter.phi.same_as(
            frame.observables
        )
        _ = self.filter.model.gain  # A filter that does not settle is refused now.

    def correct(self, memory: Array, y: Array, running: Any, v: Array, w: Array) -> Observation:
        """The sensors are read before the new input is known, so they still show the last, v."""
        corrected = self._defined(self.filter.correct(memory, y, self._inputs(v, w)), memory)
        return Observation(self._estimate(corrected), self._estimate(memory), corrected)

    def predict(self, carried: Array, v: Array, w: Array) -> Array:
        return self._defined(self.filter.predict(carried, self._inputs(v, w)), carried)

    def around(self, law: LinearLaw, lifted: bool) -> LinearLaw:
        """Return filter and law as one law on the plant's state. A `lifted` law reads z."""
        model, reads = self.filter.model, self.filter.model.recovery
        if lifted:
            slopes = self.signals.slopes
            reads = np.eye(len(slopes), len(model.A)) if self._shares_lifting else slopes @ reads
        sizes = [len(model.A), len(law.A), len(model.recovery)]
        prior, memory, x = np.split(np.eye(sum(sizes)), np.cumsum(sizes[:-1]))
        change = model.gain @ model.C @ (model.slopes @ x - prior)
        state = reads @ (prior + change)
        # A law compares its own prediction with the filter's, and not with the corrected state.
        memory = memory + law.start @ reads @ change
        v = law.C @ memory + law.D @ state
        following = model.A @ (prior + change) + model.B @ self._from_v @ v
        return LinearLaw.of(np.vstack([following, law.A @ memory + law.B @ state]), v)

    def _inputs(self, v: Array, w: Array) -> Array:
        return self._u_op + self._from_v @ v + self._from_w @ w

    def _estimate(self, memory: Array) -> LiftedState:
        if isinstance(self.filter, SteadyFilter) and self._shares_lifting:
            return LiftedState(self.filter.state(memory), self.filter.lifted(memory))
        return self.lifted(self.filter.state(memory))

    def _defined(self, memory: Array, before: Array) -> Array:
        if undefined(memory):
            point = checks.describe_point(self.signals.frame.states, self.filter.state(before))
            raise InputError(
                f"The estimate cannot go on from {point}: the model is undefined there, or "
                "overflows. Check the sensors, and reset() the controller with a better estimate=."
            )
        return memory


def observer_for(
    signals: Signals, estimator: Any, dt: Timebase, share: float, track: Any, option: str
) -> Observer:
    """Return a controller's observer. With a `share`, `option` promises that `track` is met."""
    if estimator is None:
        return Observer(signals)
    _require_match(estimator, signals, dt)
    observer = FilteredObserver(signals, estimator, dt, share)
    if share and track is not None:
        tracked = signals.tracked(track)
        shown = observer.filter.model.shows(signals.select(tracked)[0] @ signals.slopes)
        if not shown.all():
            raise InputError(
                f"{option} cannot remove the offset of {tracked[shown.argmin()]}, which estimator= "
                "does not measure. Add it to measured=, or track a signal that is measured."
            )
    return observer


def _require_match(estimator: Any, signals: Signals, dt: Timebase) -> None:
    frame = signals.frame
    if not isinstance(estimator, Estimator):
        raise InputError(f"estimator must come from kalman(), not be a {type(estimator).__name__}.")
    if estimator.states != frame.states or not set(frame.inputs) <= set(estimator.inputs):
        raise InputError(
            f"estimator= has the states {checks.listing(estimator.states)} and the inputs "
            f"{checks.listing(estimator.inputs)}, but the model has {checks.listing(frame.states)} "
            f"and {checks.listing(frame.inputs)}. Build both from the same plant or model."
        )
    if mean_other_states(estimator._provenance, frame.provenance):
        raise InputError(
            "estimator= and the model come from different fits, whose states share only their "
            "names. Build both from fit.lti, or both from fit.plant and its liftings."
        )
    if not dt:
        raise InputError("estimator= works from samples, so the controller needs dt=.")
    if not (checks.same_timebase(estimator.dt, dt) if estimator.dt else dt is not True):
        raise InputError(
            f"estimator= has dt={estimator.dt} and the controller has dt={dt}. Give both the same "
            "sampling time."
        )
