"""The weights of a predictive controller, and what remains to be paid after its horizon."""

from typing import Any, NamedTuple

import numpy as np
from scipy import linalg

from pykoopctl.checks import Array
from pykoopctl.controllers.signals import Signals
from pykoopctl.controllers.weights import NOISE, state_weight, weight
from pykoopctl.errors import UnstabilisableError
from pykoopctl.linear.matrices import square_root
from pykoopctl.linear.riccati import regulator

_Roots = tuple[Array, Array, Array, Array, Array]


class Cost(NamedTuple):
    """The weights on z, on v, on the change of v, and on the last z if the user gave that."""

    Q: Array
    R: Array
    S: Array
    P: Array | None

    @staticmethod
    def of(signals: Signals, Q: Any, R: Any, move_weight: Any, terminal_cost: Any) -> "Cost":
        inputs, Q = signals.frame.inputs, state_weight(Q, signals, "Q")
        R, S = weight(R, inputs, "R", definite=move_weight is None), np.zeros((len(inputs),) * 2)
        if move_weight is not None:
            S = weight(move_weight, inputs, "move_weight")
            weight(R + S, inputs, "R + move_weight", definite=True)
        P = None if terminal_cost is None else state_weight(terminal_cost, signals, "terminal_cost")
        return Cost(Q, R, S, P)

    def roots(self, A: Array, B: Array, C: Array, back: Array) -> tuple[Array, _Roots]:
        """Return a stabilising gain, and the roots of the weights as `OptimalControl` lists them.

        The model is s⁺ = A s + B v, with z = C s and s = back·z.
        """
        Q, (n, m) = C.T @ self.Q @ C, B.shape
        K, tail = self._tail(A, B, Q, self.R + self.S)
        if self.P is None and self.S.any():
            # The last input joins the state. Inputs v = v' + G·last leave no product of the two.
            G = np.linalg.solve(self.R + self.S, self.S)
            A, B = np.block([[A, B @ G], [np.zeros((m, n)), G]]), np.vstack([B, np.eye(m)])
            _, tail = self._tail(A, B, linalg.block_diag(Q, self.R @ G), self.R + self.S)
        if self.P is None:
            on_state, on_input = np.hsplit(_root(tail), [n])
            on_state = on_state @ back
        else:
            on_state, on_input = np.hsplit(_root(self.P), [len(self.P)])
        on_input = on_input if on_input.size else np.zeros((len(on_state), m))
        return K, (_root(self.Q), _root(self.R), _root(self.S), on_state, on_input)

    def _tail(self, A: Array, B: Array, Q: Array, R: Array) -> tuple[Array, Array]:
        """Return the LQR's gain and cost; zeros if there is none and its cost is not needed."""
        try:
            return regulator(A, B, Q, R, True)
        except UnstabilisableError as error:
            if self.P is None:
                raise UnstabilisableError(
                    f"{error} To plan over the horizon all the same, pass terminal_cost=."
                ) from None
            return np.zeros(B.T.shape), np.zeros(A.shape)


def _root(W: Array) -> Array:
    return square_root(W, noise=NOISE).T
