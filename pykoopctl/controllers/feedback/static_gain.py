"""A clipped gain on the lifted state, with integral action that does not wind up."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from pykoopctl.checks import Array
from pykoopctl.controllers.branchless import clip, is_positive, shortfall
from pykoopctl.controllers.controller import Controller, Situation
from pykoopctl.controllers.linear_law import LinearLaw
from pykoopctl.display import text_table
from pykoopctl.read_only import read_only
from pykoopctl.symbolic.program import Program


@dataclass(eq=False)
class Feedback:
    """v = clip(-K z - K_integral·integrals + what holds the steady state that is asked for).

    Of a preview, only the present counts.
    """

    K: Array
    K_integral: Array
    from_state: Array
    from_reference: Array
    from_disturbance: Array
    #: The tracked signals are H z + J v.
    H: Array
    J: Array
    input_range: tuple[Array, Array]
    #: What an error adds to its integral in one sample; 0 in continuous time.
    step: float
    memory_labels: list[str]
    looks_back: bool = False
    can_refuse: bool = False

    def linear(self, follows: bool) -> LinearLaw:
        """Return the law on z while no input is clipped, except those that are locked."""
        K = np.hstack([self.K - follows * self.from_state, self.K_integral])
        K[np.equal(*self.input_range)] = 0.0
        integrated = slice(len(self.memory_labels))
        return LinearLaw.feedback(K, self.H[integrated], self.J[integrated], self.step)

    def __call__(self, now: Situation) -> tuple[Array, Array]:
        wanted = -self.K @ now.z - self.K_integral @ now.memory
        if now.reference is not None:
            wanted = wanted + self.from_state @ now.z + self.from_reference @ now.reference[:, 0]
            wanted = wanted + self.from_disturbance @ now.disturbance[:, 0]
        v = clip(wanted, *self.input_range)
        if now.reference is None or not self.memory_labels:
            return v, now.memory
        error = self.H @ now.z + self.J @ v - now.reference[:, 0]
        clipped = shortfall(wanted, *self.input_range)
        error = error * (1 - is_positive(clipped @ self.K_integral * error))
        return v, now.memory + self.step * error if self.step else error


class FeedbackController(Controller):
    """A `Controller` whose law is a gain on the lifted state."""

    _law: Feedback

    @property
    def K(self) -> Array:
        """The gain (inputs, observables) of u = u_op - K z. Each integral adds a column."""
        return read_only(np.hstack([self._law.K, self._law.K_integral]))

    def __str__(self) -> str:
        return f"{super().__str__()}\n\n{gain_table(self)}"

    def _program(self) -> Program:
        """Return one whole step: [its inputs; memory] to [its outputs; next memory].

        All are in the order of their labels. In continuous time, the memory's derivative is given.
        Raises `NoFormulaError` if an observable has no formula.
        """

        def step(arguments: list) -> Array:
            signals, memory = np.split(np.array(arguments, dtype=object), [self.ninputs])
            return np.concatenate(self._step(memory, *self._parts(signals)))

        return Program.record(step, self.ninputs + len(self._memory_labels))


def gain_table(controller: FeedbackController, notes: Sequence[str] = ()) -> str:
    """Lay out K, with a row for each observable and each integral."""
    terms = [*controller._frame.observables, *controller._law.memory_labels]
    rows = [
        [term, *(f"{gain:#.5g}" for gain in gains)]
        for term, gains in zip(terms, controller.K.T, strict=True)
    ]
    return text_table(["gain K", *controller.output_labels], rows, notes)
