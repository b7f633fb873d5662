"""The linear-quadratic regulator of a model that may have modes which no input reaches."""

import control as ct
import numpy as np
from scipy import linalg

from pykoopctl.checks import Array
from pykoopctl.errors import UnstabilisableError
from pykoopctl.linear.modes import stuck_modes


def regulator(A: Array, B: Array, Q: Array, R: Array, discrete: bool) -> tuple[Array, Array]:
    """Return the gain K and the cost matrix S.

    Marginal modes that no input reaches act as known signals. K is then the limit of the
    finite-horizon gain, and S leaves out the part of the cost that no input changes.
    """
    stuck = stuck_modes(A, B, discrete)
    if not len(stuck):
        return _solved(A, B, Q, R, discrete)
    # Keep the states' own coordinates, and with them their scaling, but for one state a mode.
    order = linalg.qr(stuck, mode="r", pivoting=True)[1]
    T = np.vstack([np.eye(len(A))[np.sort(order[len(stuck) :])], stuck])
    inverse, k = np.linalg.inv(T), len(A) - len(stuck)
    if not k:
        return np.zeros(B.T.shape), np.zeros(A.shape)
    A, B, Q = T @ A @ inverse, (T @ B)[:k], inverse.T @ Q @ inverse
    A11, A12, A22 = A[:k, :k], A[:k, k:], A[k:, k:]
    K1, S11 = _solved(A11, B, Q[:k, :k], R, discrete)
    closed = A11 - B @ K1
    if discrete:
        # S12 = Q12 + closedᵀ (S11 A12 + S12 A22); the marginal A22 has an inverse.
        back = np.linalg.inv(A22)
        S12 = linalg.solve_sylvester(-closed.T, back, (Q[:k, k:] + closed.T @ S11 @ A12) @ back)
        K2 = np.linalg.solve(R + B.T @ S11 @ B, B.T @ (S11 @ A12 + S12 @ A22))
    else:
        S12 = linalg.solve_sylvester(closed.T, A22, -Q[:k, k:] - S11 @ A12)
        K2 = np.linalg.solve(R, B.T @ S12)
    S = T.T @ np.block([[S11, S12], [S12.T, S12.T @ linalg.pinvh(S11) @ S12]]) @ T
    return np.hstack([K1, K2]) @ T, (S + S.T) / 2


def _solved(A: Array, B: Array, Q: Array, R: Array, discrete: bool) -> tuple[Array, Array]:
    # In units in which R is the identity, SciPy's balancing copes with any scaling.
    unit = np.linalg.inv(np.linalg.cholesky(R)).T
    try:
        with np.errstate(all="ignore"):
            K, S, poles = (ct.dlqr if discrete else ct.lqr)(
                A, B @ unit, (Q + Q.T) / 2, np.eye(len(R)), method="scipy"
            )
        if np.all(np.abs(poles) < 1 - 1e-12 if discrete else poles.real < 0):
            return unit @ K, S
    except (np.linalg.LinAlgError, ValueError):
        pass
    raise UnstabilisableError(
        "The Riccati equation has no stabilising solution: Q does not see a marginal mode, or the "
        "inputs barely reach one that does not decay. Weigh every state, or use fewer observables."
    )
