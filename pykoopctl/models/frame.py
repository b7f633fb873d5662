"""How a lifted model's signals relate to the plant's physical ones."""

from dataclasses import dataclass, field, replace

import control as ct
import numpy as np

from pykoopctl.checks import Array, Timebase, describe_point
from pykoopctl.linear.recursion import zero_order_hold
from pykoopctl.models.observables import Lifting
from pykoopctl.models.provenance import Provenance
from pykoopctl.read_only import ReadOnlyArrays
from pykoopctl.symbolic.program import Program
from pykoopctl.typing import Values


@dataclass(frozen=True, eq=False)
class Tangent(ReadOnlyArrays):
    """The true plant next to its operating point: δx⁺ = A δx + B δu, or the derivative."""

    A: Array
    B: Array
    dt: Timebase

    def sampled(self, dt: float) -> "Tangent":
        """Return a continuous-time tangent with its input held for `dt`."""
        return Tangent(*zero_order_hold(self.A, self.B, dt), dt)


@dataclass(frozen=True, eq=False)
class Equations:
    """The true plant's formula in [x; `inputs`], and the bounds on x that it was lifted on."""

    update: Program
    inputs: tuple[str, ...]
    dt: Timebase
    extent: tuple[Array, Array] | None


@dataclass(frozen=True, eq=False)
class Frame(ReadOnlyArrays):
    """The model runs on z = observables(x) and u - u_op, and gives y - y_op.

    With `delays`, the state x is built from measured signals: the outputs now, the outputs one to
    `delays` samples ago, and then the inputs one to `delays` samples ago, newest first.
    `tangent` is known if the model comes from equations, and rests at an equilibrium.
    """

    observables: Lifting
    inputs: tuple[str, ...]
    outputs: tuple[str, ...]
    u_op: Array
    y_op: Array
    delays: int = 0
    tangent: Tangent | None = None
    equations: Equations | None = None
    #: The operating values of the inputs that slicing left out.
    held: dict[str, float] = field(default_factory=dict)
    #: Known if the states are those of an identified plant, which no sensor gives.
    provenance: Provenance | None = None

    @property
    def states(self) -> tuple[str, ...]:
        return self.observables.states

    @property
    def measured(self) -> tuple[str, ...]:
        """The states that are no delayed copies."""
        count = (len(self.states) - self.delays * len(self.inputs)) // (self.delays + 1)
        return self.states[:count]

    @property
    def signals(self) -> tuple[str, ...]:
        """The names that a region must give: the states, then the inputs."""
        return self.states + self.inputs

    @property
    def rest(self) -> Array:
        """The operating point, as a value for each of `signals`."""
        return np.append(self.observables.origin, self.u_op)

    def sliced(self, outputs: list[int], inputs: list[int]) -> "Frame":
        """Return the frame of some outputs and inputs; the other inputs stay at rest."""
        whole = (outputs, inputs) == (list(range(len(self.y_op))), list(range(len(self.u_op))))
        left = {name: self.u_op[j] for j, name in enumerate(self.inputs) if j not in inputs}
        return Frame(
            self.observables,
            tuple(self.inputs[j] for j in inputs),
            tuple(self.outputs[i] for i in outputs),
            self.u_op[inputs],
            self.y_op[outputs],
            # The signals that are left no longer make up the state, so it must be given whole.
            self.delays if whole else 0,
            self.tangent and replace(self.tangent, B=self.tangent.B[:, inputs]),
            self.equations,
            self.held | left,
            self.provenance and self.provenance.of_outputs(outputs),
        )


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
    def observables(self) -> Lifting:
        """The observables Φ, as a sequence of their texts."""
        return self._frame.observables

    @property
    def operating_point(self) -> ct.OperatingPoint:
        """The physical states, inputs and outputs at which the model's own signals are zero."""
        return _NamedPoint(self._frame)

    def lift(self, x: Values) -> Array:
        """Return the lifted state of a physical state (states,), or of a batch (states, points)."""
        return self.observables.lift(x)


def frame_of(model: Framed) -> Frame:
    """Return a model's frame, which is no part of its public interface."""
    return model._frame
