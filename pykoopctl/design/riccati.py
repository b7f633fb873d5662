"""The linear-quadratic regulator of a model that may have modes which no input reaches."""

import control as ct
import numpy as np
from scipy import linalg

from pykoopctl.checks import Array
from pykoopctl.errors import InputError
from pykoopctl.lmi.modes import invariant_span

#: Round-off scatters a repeated eigenvalue, so modes this near the boundary are examined together.
_NEAR = 1e-4
_MARGINAL = 1e-7


class UnstabilisableError(InputError):
    """No regulator exists for this model and these weights."""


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


def stuck_modes(A: Array, B: Array, discrete: bool) -> Array:
    """Return rows W that span the marginal modes with W B = 0; refuse unstable such modes."""
    speed = max(np.abs(np.linalg.eigvals(A)).max(), 1e-6 * np.abs(A).max()) or 1.0

    def growth(poles: np.ndarray) -> np.ndarray:
        return np.abs(poles) - 1 if discrete else np.real(poles) / speed

    T, Z, k = linalg.schur(A.T, sort=lambda re, im: growth(np.array(re + 1j * im)) > -_NEAR)
    slow, A_slow = Z[:, :k].T, T[:k, :k].T
    noise = 1e-9 * (np.abs(slow) @ np.abs(B)).max(axis=0, initial=0) + 1e-13 * np.abs(B).max(axis=0)
    reached = invariant_span(A_slow, slow @ B / np.where(noise > 0, noise, 1.0), 1.0)
    rest = linalg.null_space(reached.T).T if reached.size else np.eye(k)
    poles = np.linalg.eigvals(rest @ A_slow @ rest.T)
    if np.all(growth(poles) < -1e-10):
        return np.empty((0, len(A)))
    if growth(poles).max() > _MARGINAL:
        raise UnstabilisableError(
            f"The model is not stabilisable: no input reaches its unstable eigenvalue "
            f"{np.real_if_close(poles[growth(poles).argmax()]):.6g}. If an observable causes it, "
            "leave that out, or use mpc() on the LPV model."
        )
    return rest @ slow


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
