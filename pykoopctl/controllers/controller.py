"""A control law on lifted states, as a python-control system on physical signals."""

from collections.abc import Callable, Mapping
from typing import Any, ClassVar, NamedTuple, Protocol, Self

import control as ct
import numpy as np

from pykoopctl import checks
from pykoopctl.checks import Array, Timebase
from pykoopctl.controllers.branchless import undefined
from pykoopctl.controllers.estimation.observer import Observation, Observer
from pykoopctl.controllers.estimation.output_feedback import FilteredObserver
from pykoopctl.controllers.preview import read_preview
from pykoopctl.controllers.signals import Signals
from pykoopctl.controllers.threads import PerThread, Turns
from pykoopctl.errors import InputError, KoopmanError
from pykoopctl.typing import Values

_ANSWERS_KEPT = 8


class Situation(NamedTuple):
    """What a law knows at one sample. All but the plant's state are deviations.

    The reference and the disturbance are previews, (signals, steps).
    """

    seen: Observation
    reference: Array | None
    disturbance: Array
    last_input: Array
    #: 0 at the first sample, and 1 from then on.
    running: float
    memory: Array

    @property
    def x(self) -> Array:
        return self.seen.state.x

    @property
    def z(self) -> Array:
        return self.seen.state.z


class Law(Protocol):
    """Maps a situation to u - u_op and its next memory (in continuous time, the derivative)."""

    memory_labels: list[str]
    #: Whether it reads `last_input` or `running`.
    looks_back: bool
    #: Whether it may refuse a state at which the observables are defined.
    can_refuse: bool

    def __call__(self, now: Situation, /) -> tuple[Array, Array]: ...


class _NoEstimateError(InputError, AttributeError):
    """Also an AttributeError, so that ``hasattr`` and inspectors get an answer."""


class _Recent(PerThread):
    def __init__(self) -> None:
        self.answers: dict[bytes, tuple[Array, Array] | KoopmanError] = {}


class Controller(ct.NonlinearIOSystem):
    """From measurements, references and disturbances to the plant's input, in physical units.

    `optimal_feedback`, `state_feedback` and `mpc` make one. Its state is all zeros before the first
    sample. A simulation keeps that state itself, and is independent of `compute` and of other
    threads. `compute` has one memory, whichever thread calls it, and takes its calls in turn.
    """

    #: Supplied by `codegen`, which builds on this module and so cannot be imported here.
    _compiler: ClassVar[Callable[[Any], Any]]

    def __init__(
        self,
        law: Law,
        signals: Signals,
        track: Any,
        dt: Timebase,
        name: str | None,
        observer: Observer | None = None,
    ) -> None:
        checks.system_name(name)
        frame, observer = signals.frame, observer or Observer(signals)
        self._law, self._signals, self._frame, self._observer = law, signals, frame, observer
        self._measured, self._tracked = observer.measured, signals.tracked(track)
        self._resting = signals.select(self._tracked)[1][:, None]
        self._calm = signals.disturbance_rest[:, None]
        self._follows = track is not None
        past = []
        if law.looks_back or observer.looks_back:
            past = ["running", *(f"last_{label}" for label in frame.inputs)]
        #: Where the observer's part of the memory starts, and the law's.
        self._past, self._observed = len(past), len(past + observer.memory_labels)
        self._memory_labels = past + observer.memory_labels + law.memory_labels
        idle = ["idle"] if law.can_refuse or observer.can_refuse else []
        references = [f"{label}_ref" for label in self._tracked if self._follows]
        super().__init__(
            self._update,
            self._trial_output,
            inputs=[*self._measured, *references, *signals.disturbances],
            outputs=list(frame.inputs),
            states=self._memory_labels or idle,
            dt=dt,
            name=name,
        )
        self._recent, self._turns = _Recent(), Turns()
        self._memory = np.zeros(len(self._memory_labels))

    def __str__(self) -> str:
        return str(ct.InputOutputSystem.__str__(self))

    def compute(
        self, x: Values, reference: Values | None = None, *, disturbance: Values | None = None
    ) -> Array:
        """Return the input (inputs,) for this sample, and remember the sample for the next call.

        Parameters
        ----------
        x : array (states,) or dict
            The plant's state or, if the model has delays, its present outputs. With an estimator,
            the signals that it measures.
        reference : array or dict, optional
            A value for each signal in `track`, or else for each output.
        disturbance : array or dict, optional
            A value for each input in `disturbances`.

        Notes
        -----
        Either of the last two may be a preview, (signals, steps), which starts at this sample and
        whose last column is held. By default, they rest at the operating point.
        """
        if self._memory_labels and not self.dt:
            raise InputError(
                "compute() needs a sampling time to integrate: pass dt= when building."
            )
        given = self._read(x, reference, disturbance)
        with self._turns.lock:
            u, self._memory = self._step(self._memory, *given)
        return u

    @property
    def estimate(self) -> Array:
        """The state (states,) that the estimator expects at the next call of `compute`."""
        return self._filtered.filter.state(self._memory[self._past : self._observed])

    def reset(self, *, last_input: Values | None = None, estimate: Values | None = None) -> None:
        """Make `compute` forget all samples, and take the plant to be resting at `last_input`.

        An estimator starts from the state `estimate`. Both default to the operating point.
        """
        frame, memory = self._frame, np.zeros(len(self._memory_labels))
        if last_input is not None:
            v = checks.vector(last_input, frame.inputs, "last_input") - frame.u_op
            memory[: self._past] = np.append(0.0, v)[: self._past]
        if estimate is not None:
            away = self._filtered.filter.deviation(
                checks.vector(estimate, frame.states, "estimate")
            )
            memory[self._past : self._past + len(away)] = away
        with self._turns.lock:
            self._memory = memory

    def compile(self) -> Self:
        """Return a copy whose steps run through the C that `export` writes. It needs a C compiler.

        The copy starts with this one's memory, and can be used wherever this one can.
        """
        return Controller._compiler(self)

    def output(
        self, t: float, x: Values, u: Values, params: Mapping[str, float] | None = None
    ) -> Array:
        """Return the plant's input, from this system's state `x` and its inputs `u`."""
        signals = checks.vector(u, self.input_labels, "The controller's input")
        memory = np.zeros(0)
        if self._memory_labels:
            memory = checks.vector(x, self.state_labels, "The controller's state")
        return self._answer(memory, signals)[0].copy()

    @property
    def _filtered(self) -> FilteredObserver:
        if not isinstance(self._observer, FilteredObserver):
            raise _NoEstimateError("This controller has no estimate: build it with estimator=.")
        return self._observer

    def _input_on_sensors(self, memory: Array) -> Array | None:
        """Return the last input, if the estimator expects the measurements to show it."""
        if not (isinstance(self._observer, FilteredObserver) and self._observer.looks_back):
            return None
        return self._frame.u_op + memory[1 : self._past]

    def _read(
        self, x: Any, reference: Any, disturbance: Any = None
    ) -> tuple[Array, Array | None, Array]:
        """Return the measurement, and the previews of the reference and of the disturbance."""
        y, names = checks.vector(x, self._measured, "The measurement"), self._signals.disturbances
        if disturbance is None:
            return y, self._reference(reference), self._calm
        if not names:
            raise InputError("This controller measures no disturbance: name one in disturbances=.")
        return y, self._reference(reference), read_preview(disturbance, names, "The disturbance")

    def _reference(self, reference: Any) -> Array | None:
        """Return None if the law need not look for a steady state but the operating point."""
        if reference is None:
            return self._resting if self._follows or len(self._calm) else None
        return read_preview(reference, self._tracked, "The reference")

    def _parts(self, signals: Array) -> tuple[Array, Array | None, Array]:
        """Split this system's inputs into what `_read` returns."""
        first, last = len(self._measured), self.ninputs - len(self._calm)
        reference = signals[first:last, None] if self._follows else self._reference(None)
        return signals[:first], reference, signals[last:, None]

    def _situation(
        self, memory: Array, y: Array, reference: Array | None, disturbance: Array
    ) -> Situation:
        """The first half of a step. Like the second, it also runs on stand-ins."""
        running = memory[0] if self._past else 0.0
        last = memory[1 : self._past] if self._past else np.zeros(self.noutputs)
        own, w = memory[self._past : self._observed], disturbance - self._calm
        seen = self._observer.correct(own, y, running, last, w[:, 0])
        wanted = None if reference is None else reference - self._resting
        return Situation(seen, wanted, w, last, running, memory[self._observed :])

    def _remembered(self, now: Situation, v: Array, kept: Array) -> Array:
        """The second half of a step: the next memory, from the law's input and its own memory."""
        if self._observer.memory_labels:
            own = self._observer.predict(now.seen.carried, v, now.disturbance[:, 0])
            kept = np.concatenate([own, kept])
        return np.concatenate([[1.0], v, kept]) if self._past else kept

    def _step(
        self, memory: Array, y: Array, reference: Array | None, disturbance: Array
    ) -> tuple[Array, Array]:
        with np.errstate(all="ignore"):
            now = self._situation(memory, y, reference, disturbance)
            v, kept = self._law(now)
            if undefined(u := v + self._frame.u_op):
                raise InputError(
                    f"The input overflows at {checks.describe_point(self._measured, y)}: the loop "
                    "has diverged."
                )
            return u, self._remembered(now, v, kept)

    def _answer(self, state: Array, signals: Array) -> tuple[Array, Array]:
        """Take a step once, however often python-control asks, so that its answers agree."""
        memory = np.asarray(state, dtype=float)[: len(self._memory_labels)]
        key, answers = np.concatenate([memory, signals]).tobytes(), self._recent.answers
        if (answer := answers.pop(key, None)) is None:
            try:
                y, reference, disturbance = self._parts(signals)
                given = self._read(y, reference, disturbance if len(disturbance) else None)
                answer = self._step(memory, *given)
            except KoopmanError as error:
                answer = error
        answers[key] = answer
        if len(answers) > _ANSWERS_KEPT:
            del answers[next(iter(answers))]
        if isinstance(answer, KoopmanError):
            raise answer.with_traceback(None)
        return answer

    def _update(self, t: float, state: Array, signals: Array, params: Any) -> Array:
        memory = self._answer(state, signals)[1]
        return memory.copy() if len(memory) else np.zeros(self.nstates)

    def _trial_output(self, t: float, state: Array, signals: Array, params: Any) -> Array:
        # interconnect() first tries signals that are not the real ones, such as zeros. Only the
        # update is sure to get the real ones, so refusals are left to it. That is why a
        # controller that can refuse has a state, if only an idle one.
        try:
            return self._answer(state, signals)[0].copy()
        except KoopmanError:
            if self.nstates and np.isfinite(signals).all():
                return self._frame.u_op.copy()
            raise
