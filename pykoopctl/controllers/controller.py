"""A control law on lifted states, as a python-control system on physical signals."""

from collections.abc import Mapping
from typing import Any, NamedTuple, Protocol

import control as ct
import numpy as np

from pykoopctl import checks
from pykoopctl.checks import Array, Timebase
from pykoopctl.controllers.branchless import either, undefined
from pykoopctl.controllers.signals import Signals
from pykoopctl.controllers.threads import PerThread, Turns
from pykoopctl.errors import InputError, KoopmanError
from pykoopctl.symbolic.evaluator import Evaluator
from pykoopctl.typing import Values

_ANSWERS_KEPT = 8


class Situation(NamedTuple):
    """What a law knows at one sample. All but `x` are deviations from the operating point."""

    x: Array
    z: Array
    reference: Array | None
    last_input: Array
    #: 0 at the first sample, and 1 from then on.
    running: float
    memory: Array


class Law(Protocol):
    """Maps a situation to u - u_op and its next memory (in continuous time, the derivative)."""

    memory_labels: list[str]
    #: Whether it reads `last_input` or `running`.
    looks_back: bool
    #: Whether it may refuse a state at which the observables are defined.
    can_refuse: bool

    def __call__(self, now: Situation, /) -> tuple[Array, Array]: ...


class _Recent(PerThread):
    def __init__(self) -> None:
        self.answers: dict[bytes, tuple[Array, Array] | KoopmanError] = {}


class Controller(ct.NonlinearIOSystem):
    """From the measured state, and any references, to the plant's input, in physical units.

    `state_feedback` and `mpc` make one. Its state is all zeros before the first sample. A
    simulation keeps that state itself, and is independent of `compute` and of other threads.
    `compute` has one memory, whichever thread calls it, and takes its calls in turn.
    """

    def __init__(
        self, law: Law, signals: Signals, track: Any, dt: Timebase, name: str | None
    ) -> None:
        checks.system_name(name)
        frame, phi = signals.frame, signals.frame.observables
        self._law, self._signals, self._frame = law, signals, frame
        self._lift = Evaluator(phi.program or phi, len(frame.states))
        self._measured, self._tracked = signals.measured, signals.tracked(track)
        self._resting = signals.select(self._tracked)[1]
        self._follows = track is not None
        past = []
        if law.looks_back or frame.delays:
            past = ["running", *(f"last_{label}" for label in frame.inputs)]
            past += [f"history[{i}]" for i in range(len(frame.states) - len(self._measured))]
        self._past, self._memory_labels = len(past), past + law.memory_labels
        idle = ["idle"] if law.can_refuse or not _always_defined(signals) else []
        references = [f"{label}_ref" for label in self._tracked if self._follows]
        super().__init__(
            self._update,
            self._trial_output,
            inputs=[*self._measured, *references],
            outputs=list(frame.inputs),
            states=self._memory_labels or idle,
            dt=dt,
            name=name,
        )
        self._recent, self._turns = _Recent(), Turns()
        self._memory = np.zeros(len(self._memory_labels))

    def compute(self, x: Values, reference: Values | None = None) -> Array:
        """Return the input (inputs,) for this sample, and remember the sample for the next call.

        Parameters
        ----------
        x : array (states,) or dict
            The plant's state or, if the model has delays, its present outputs.
        reference : array or dict, optional
            A value for each signal in `track`, or else for each output. By default, the
            operating point.
        """
        if self._memory_labels and not self.dt:
            raise InputError(
                "compute() needs a sampling time to integrate: pass dt= when building."
            )
        y, reference = self._read(x, reference)
        with self._turns.lock:
            u, self._memory = self._step(self._memory, y, reference)
        return u

    def reset(self, *, last_input: Values | None = None) -> None:
        """Make `compute` forget all samples, and take the plant to be resting at `last_input`."""
        frame = self._frame
        u = (
            frame.u_op
            if last_input is None
            else checks.vector(last_input, frame.inputs, "last_input")
        )
        memory = np.zeros(len(self._memory_labels))
        if self._past:
            memory[1 : 1 + len(u)] = u - frame.u_op
        with self._turns.lock:
            self._memory = memory

    def output(
        self, t: float, x: Values, u: Values, params: Mapping[str, float] | None = None
    ) -> Array:
        """Return the plant's input, from this system's state `x` and its inputs `u`."""
        signals = checks.vector(u, self.input_labels, "The controller's input")
        memory = np.zeros(0)
        if self._memory_labels:
            memory = checks.vector(x, self.state_labels, "The controller's state")
        return self._answer(memory, signals)[0].copy()

    def _read(self, x: Any, reference: Any) -> tuple[Array, Array | None]:
        return checks.vector(x, self._measured, "The measurement"), self._reference(reference)

    def _reference(self, reference: Any) -> Array | None:
        if reference is None:
            return self._resting if self._follows else None
        return checks.vector(reference, self._tracked, "The reference")

    def _situation(self, memory: Array, y: Array, reference: Array | None) -> Situation:
        frame, m = self._frame, self.noutputs
        running = memory[0] if self._past else 0.0
        last_input, x = memory[1 : 1 + m] if self._past else np.zeros(m), y
        if frame.delays:
            at_rest = np.tile(y, frame.delays), np.tile(last_input + frame.u_op, frame.delays)
            x = np.append(y, either(running, memory[1 + m : self._past], np.concatenate(at_rest)))
        z = self._lift.one(x)
        if undefined(z):
            z = frame.observables.lift(x)  # This names the observable in its refusal.
        wanted = None if reference is None else reference - self._resting
        return Situation(x, z, wanted, last_input, running, memory[self._past :])

    def _step(self, memory: Array, y: Array, reference: Array | None) -> tuple[Array, Array]:
        now = self._situation(memory, y, reference)
        with np.errstate(all="ignore"):
            v, kept = self._law(now)
        u = v + self._frame.u_op
        if undefined(u):
            raise InputError(
                f"The input overflows at {checks.describe_point(self._measured, y)}: the loop "
                "has diverged."
            )
        if not self._past:
            return u, kept
        outputs, inputs = np.split(now.x, [len(y) * (self._frame.delays + 1)])
        history = outputs[: -len(y)], np.append(u, inputs)[: len(inputs)]
        return u, np.concatenate([[1.0], v, *history, kept])

    def _answer(self, state: Array, signals: Array) -> tuple[Array, Array]:
        """Take a step once, however often python-control asks, so that its answers agree."""
        memory = np.asarray(state, dtype=float)[: len(self._memory_labels)]
        key, answers = np.concatenate([memory, signals]).tobytes(), self._recent.answers
        if (answer := answers.pop(key, None)) is None:
            y, reference = np.split(signals, [len(self._measured)])
            try:
                answer = self._step(memory, *self._read(y, reference if self._follows else None))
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


def _always_defined(signals: Signals) -> bool:
    program = signals.frame.observables.program
    return program is not None and not any(
        op in ("log", "arcsin") or (op == "pow" and (number < 0 or number % 1))
        for op, _, number in program.steps
    )
