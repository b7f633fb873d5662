"""What a controller does while no bound is active."""

from typing import NamedTuple

import numpy as np

from pykoopctl.checks import Array
from pykoopctl.models.frame import Tangent
from pykoopctl.models.observables import Lifting
from pykoopctl.symbolic.evaluator import Evaluator


class LinearLaw(NamedTuple):
    """v = C m + D s, with the memory m⁺ = A m + B s, or that derivative, from m = start·s."""

    A: Array
    B: Array
    C: Array
    D: Array
    start: Array

    @staticmethod
    def of(memory: Array, v: Array) -> "LinearLaw":
        """Return the law whose next memory and input are these rows on [m; s], from m = 0."""
        (A, B), (C, D) = np.hsplit(memory, [len(memory)]), np.hsplit(v, [len(memory)])
        return LinearLaw(A, B, C, D, 0 * B)

    @staticmethod
    def feedback(K: Array, H: Array, J: Array, step: float) -> "LinearLaw":
        """v = -K [s; integrals of H s + J v], summed in steps of `step` unless that is 0."""
        (D, C), scale = np.hsplit(-K, [H.shape[1]]), step or 1
        A = np.eye(len(H)) * bool(step) + scale * J @ C
        return LinearLaw(A, scale * (H + J @ D), C, D, 0 * H)

    def around(self, plant: Tangent) -> Array:
        """Return the matrix of the loop of a law on x, for [x; m]."""
        return np.block([[plant.A + plant.B @ self.D, plant.B @ self.C], [self.B, self.A]])

    def on_states(self, phi: Lifting) -> "LinearLaw":
        """Return a law on z as one on the plant's state, next to the operating point."""
        slopes = Evaluator(phi.program or phi, len(phi.states)).jacobians(phi.origin[:, None])[0]
        return self._replace(B=self.B @ slopes, D=self.D @ slopes, start=self.start @ slopes)
