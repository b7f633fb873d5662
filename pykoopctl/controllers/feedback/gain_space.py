"""The gains on the lifted state that hold a model at its equilibrium."""

from typing import NamedTuple

import numpy as np
from scipy import linalg

from pykoopctl.checks import Array
from pykoopctl.controllers.feedback.ensemble import quadratic
from pykoopctl.controllers.feedback.trim import Trim, restless
from pykoopctl.errors import UnstabilisableError
from pykoopctl.linear.matrices import square_root
from pykoopctl.linear.riccati import regulator
from pykoopctl.models.frame import Frame


class GainSpace(NamedTuple):
    """The gains lqr + unit·θ·basis, where a θ of size 1 is a large change in any units."""

    lqr: Array
    unit: Array
    basis: Array

    @staticmethod
    def of(frame: Frame, local: Trim, Q: Array, R: Array, x: Array) -> "GainSpace":
        """Begin at the Jacobian's LQR, and take all sizes from the states x (states, points)."""
        (point, A, B, C), phi = local, frame.observables
        K, P = regulator(A, B, C.T @ Q @ C, R, True)
        if abs(pole := np.real_if_close(max(linalg.eigvals(A - B @ K), key=abs))) > 1 - 1e-8:
            raise UnstabilisableError(
                f"No input reaches the plant's mode with the eigenvalue {pole:.6g}, so no gain "
                "brings it to rest. It needs another input, or input_bounds= that leave one free."
            )
        rest, u = np.split(point, [len(A)])
        # A push v costs vᵀ(R + BᵀPB)v more than the LQR's own input does.
        typical = quadratic(P, x - rest[:, None]).mean() or 1.0
        unit = square_root(np.linalg.inv(R + B.T @ P @ B) * typical)

        z = phi.lift(x)
        sizes = np.sqrt(np.mean(z**2, axis=1))
        scale = np.diag(1 / np.where(sizes > 0, sizes, 1.0))
        K, z, at_rest = K @ phi.recovery, scale @ z, scale @ phi.lift(rest)
        missing = K @ phi.lift(rest) + u - frame.u_op
        if np.abs(np.linalg.solve(unit, missing)).max() > 1e-9:
            if (one := _nearly_constant(z, at_rest, scale @ C * np.ptp(x, axis=1))) is None:
                raise restless(frame)
            K = K - np.outer(missing, one @ scale)
        return GainSpace(K, unit, _whitening(z, at_rest) @ scale)

    def gain(self, theta: Array) -> Array:
        return self.lqr + self.unit @ theta.reshape(len(self.lqr), -1) @ self.basis


def _nearly_constant(z: Array, at_rest: Array, slopes: Array) -> Array | None:
    """Return the row that makes z nearest to 1 over its points, and 1 with no slope at rest."""
    conditions, wanted = np.vstack([at_rest, slopes.T]), np.eye(1 + slopes.shape[1])[0]
    row, free = linalg.lstsq(conditions, wanted, 1e-8)[0], linalg.null_space(conditions, 1e-8)
    if not np.allclose(conditions @ row, wanted, atol=1e-6):
        return None
    return np.asarray(row + free @ linalg.pinv(z.T @ free) @ (1 - row @ z))


def _whitening(z: Array, at_rest: Array) -> Array:
    """Return rows that make z orthonormal over its points, and zero at rest."""
    rows = linalg.null_space([at_rest * (np.abs(at_rest).max() > 1e-12)]).T
    U, s, _ = linalg.svd(rows @ z / np.sqrt(z.shape[1]), full_matrices=False)
    used = s > 1e-4 * s[0]
    return np.asarray((U[:, used] / s[used]).T @ rows)
