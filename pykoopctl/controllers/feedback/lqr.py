"""Linear-quadratic regulators for lifted models."""

from collections.abc import Mapping

import control as ct
import numpy as np
from scipy import linalg

from pykoopctl.checks import Array
from pykoopctl.controllers.linear_law import LinearLaw
from pykoopctl.controllers.signals import linear_model
from pykoopctl.controllers.stability import MISLEADING_MODEL, warn_if_unstable
from pykoopctl.controllers.steady_state import require_reachable
from pykoopctl.controllers.weights import state_weight, weight
from pykoopctl.errors import InputError
from pykoopctl.linear.riccati import regulator
from pykoopctl.typing import Weight


def lqr(
    model: ct.StateSpace, Q: Weight, R: Weight, *, integral: Mapping[str, float] | None = None
) -> tuple[Array, Array, np.ndarray]:
    """Return the gain of u = u_op - K z that minimises the sum, or integral, of xᵀQx + uᵀRu.

    Here x and u are deviations from the operating point. A constant observable, or any other
    marginal mode that no input reaches, gets the feedforward gain that is best against it.

    Parameters
    ----------
    model : KoopmanStateSpace or StateSpace
        In either time base.
    Q : float, array or dict
        The weight on the plant's states (on its outputs, if the model has delays) or on all
        observables: a number, a diagonal or a matrix. A dict weighs states and outputs by name.
        Of an output with feedthrough, it weighs the part that comes from the state.
    R : float, array or dict
        The weight on the inputs, positive definite.
    integral : dict, optional
        For each state or output that is to have no offset, the weight on the integral of its
        error (in discrete time, on the sum). K gets one more column for each, in this order.

    Returns
    -------
    K : array (inputs, observables + integrals)
        For `state_feedback`.
    S : array (observables + integrals, observables + integrals)
        The cost from z is zᵀSz, less any part that grows without end whatever the input.
    E : array (observables + integrals,)
        The eigenvalues of the model's closed loop.

    Warns
    -----
    KoopmanWarning
        If the model comes from equations, and the loop is found to be unstable on them.

    Examples
    --------
    >>> plant = kc.plant({"x": "x + 0.5 + u"}, inputs=["u"], dt=True)
    >>> model = kc.lift(plant, ["x", "1"]).frozen([0], [0])
    >>> K, S, E = kc.lqr(model, 1, 1)
    >>> K.round(3)
    array([[0.618, 0.5  ]])
    """
    A, B, signals = linear_model(model)
    discrete = bool(model.dt)
    W, R = state_weight(Q, signals, "Q"), weight(R, signals.frame.inputs, "R", definite=True)
    H, J = np.zeros((0, len(A))), B[:0]
    if integral is not None:
        if not isinstance(integral, Mapping):
            raise InputError(
                f"integral must be a dict of weights, such as {{{signals.measured[0]!r}: 0.1}}."
            )
        names = signals.names(list(integral), "integral")
        H, J = signals.select(names)[0], signals.feedthrough(names)
        require_reachable(A - np.eye(len(A)) * discrete, B, H, J, names)
        A = np.block([[A, np.zeros(H.T.shape)], [H, np.eye(len(H)) * discrete]])
        B = np.vstack([B, J])
        W = linalg.block_diag(W, weight(integral, names, "integral", definite=True))
    K, S = regulator(A, B, W, R, discrete)
    if signals.frame.tangent:
        law = LinearLaw.feedback(K, H, J, float(discrete))
        warn_if_unstable(model, law, model.dt, MISLEADING_MODEL)
    return K, S, np.linalg.eigvals(A - B @ K)
