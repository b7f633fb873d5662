"""What stands between the sensors and a law, and its plainest form: the state as measured."""

from typing import Any, NamedTuple

import numpy as np

from pykoopctl.checks import Array
from pykoopctl.controllers.branchless import either, undefined
from pykoopctl.controllers.signals import Signals
from pykoopctl.symbolic.evaluator import Evaluator


class LiftedState(NamedTuple):
    """The plant's state in physical units, and the model's."""

    x: Array
    z: Array


class Observation(NamedTuple):
    """The state, what a filter took it to be before the measurement, and what `predict` needs."""

    state: LiftedState
    expected: LiftedState
    carried: Array


class Observer:
    """Reads the whole state or, if the model has delays, builds it from past signals.

    Its methods run on numbers and on stand-ins. Inputs v and disturbances w are deviations.
    """

    def __init__(self, signals: Signals) -> None:
        frame, phi = signals.frame, signals.frame.observables
        self.signals, self.measured = signals, signals.measured
        self.lift = Evaluator(phi.program or phi, len(frame.states))
        past = len(frame.states) - len(self.measured)
        self.memory_labels = [f"history[{i}]" for i in range(past)]
        self.looks_back, self.can_refuse = bool(frame.delays), not _always_defined(signals)

    def correct(self, memory: Array, y: Array, running: Any, v: Array, w: Array) -> Observation:
        """Take in a measurement. Unless it is `running`, the plant has been at rest at v and w."""
        if delays := self.signals.frame.delays:
            at_rest = np.tile(y, delays), np.tile(self.signals.inputs(v, w), delays)
            y = np.append(y, either(running, memory, np.concatenate(at_rest)))
        state = self.lifted(y)
        return Observation(state, state, y)

    def predict(self, carried: Array, v: Array, w: Array) -> Array:
        """Return the memory for the next sample, if the plant gets these inputs."""
        count, delays = len(self.measured), self.signals.frame.delays
        outputs, inputs = np.split(carried, [count * (delays + 1)])
        inputs = np.append(self.signals.inputs(v, w), inputs)[: len(inputs)]
        return np.append(outputs[:-count], inputs)

    def lifted(self, x: Array) -> LiftedState:
        if undefined(z := self.lift.one(x)):
            z = self.signals.frame.observables.lift(x)  # This names the observable in its refusal.
        return LiftedState(x, z)


def _always_defined(signals: Signals) -> bool:
    program = signals.frame.observables.program
    return program is not None and not any(
        op in ("log", "arcsin") or (op == "pow" and (number < 0 or number % 1))
        for op, _, number in program.steps
    )
