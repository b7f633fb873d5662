"""The small change to a fitted matrix that makes it stable."""

import numpy as np
from scipy import linalg

from pykoopctl.checks import Array


def stabilised(A: Array, freedom: Array, spread: Array, limit: float, discrete: bool) -> Array:
    """Reflect A's eigenvalues beyond `limit`, a radius or a real part, to just inside it.

    The others stay. Row i moves in proportion to `freedom[i]`, and the change is kept small on
    states with the covariance ``spread @ spread.T``. It is the least-effort stabilising feedback.
    """

    def outside(real: float, imag: float) -> bool:
        return bool((np.hypot(real, imag) if discrete else real) > limit)

    T, Z, k = linalg.schur(np.linalg.solve(spread, A @ spread).T, sort=outside)
    if not k:
        return A
    rows = np.linalg.solve(spread.T, Z[:, :k]).T  # They span the left invariant subspace.
    F, G = T[:k, :k].T, rows * freedom
    scale = np.linalg.norm(G, 2)
    G, effort, nudge = G / scale, np.eye(len(A)), 1e-9 * np.eye(k)
    if discrete:
        P = linalg.solve_discrete_are(F / limit, G, nudge, effort)
        K = np.linalg.solve(effort + G.T @ P @ G, G.T @ P @ F)
    else:
        K = G.T @ linalg.solve_continuous_are(F - limit * np.eye(k), G, nudge * limit**2, effort)
    return A - freedom[:, None] / scale * K @ rows
