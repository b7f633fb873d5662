"""How a lifted model's signals relate to the plant's physical ones."""

from dataclasses import dataclass
from typing import Any

import control as ct
import numpy as np

from pykoopctl.checks import Array, describe_point
from pykoopctl.models.observables import Observables


@dataclass(frozen=True, eq=False)
class Frame:
    """The model runs on z = observables(x) and u - u_op, and gives y - y_op.

    With `delays`, the state x is built from measured signals: the outputs now, the outputs one to
    `delays` samples ago, and then the inputs one to `delays` samples ago, newest first.
    """

    observables: Observables
    inputs: tuple[str, ...]
    outputs: tuple[str, ...]
    u_op: Array
    y_op: Array
    delays: int = 0

    @property
    def states(self) -> tuple[str, ...]:
        return self.observables.states

    @property
    def signals(self) -> tuple[str, ...]:
        """The names that a region must give: the states, then the inputs."""
        return self.states + self.inputs

    @property
    def rest(self) -> Array:
        """The operating point, as a value for each of `signals`."""
        return np.append(self.observables.origin, self.u_op)


class _NamedPoint(ct.OperatingPoint):
    """An operating point that prints its values."""

    def __init__(self, frame: Frame) -> None:
        super().__init__(frame.observables.origin.copy(), frame.u_op.copy(), frame.y_op.copy())
        self._names = frame.signals

    def __repr__(self) -> str:
        return f"<operating point {describe_point(self._names, [*self.states, *self.inputs])}>"


class Framed:
    """What the LPV and the LTI model share."""

    _frame: Frame

    @property
    def observables(self) -> Observables:
        """The observables Φ, as a sequence of their texts."""
        return self._frame.observables

    @property
    def operating_point(self) -> ct.OperatingPoint:
        """The physical states, inputs and outputs at which the model's own signals are zero."""
        return _NamedPoint(self._frame)

    def lift(self, x: Any) -> Array:
        """Return the lifted state of a physical state (states,), or of a batch (states, points)."""
        return self.observables.lift(x)


def frame_of(model: Framed) -> Frame:
    """Return a model's frame, which is no part of its public interface."""
    return model._frame
