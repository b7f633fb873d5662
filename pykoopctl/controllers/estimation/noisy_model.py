"""A linear model under noise: whether its sensors show its state, and how well."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import linalg

from pykoopctl import checks
from pykoopctl.checks import Array
from pykoopctl.errors import InputError, UnstabilisableError
from pykoopctl.linear.matrices import powers_of_two, square_root
from pykoopctl.linear.modes import growth, invariant_span
from pykoopctl.linear.riccati import regulator

_MARGINAL, _RANK = 1e-7, 1e-9


@dataclass(frozen=True, eq=False)
class NoisyModel:
    """s⁺ = A s + B v + noise of covariance W, and y = C s + noise of covariance V.

    All are deviations from a resting point, next to which the plant's state is recovery·s, and s
    is slopes·x. `labels` name the entries of s, and `measured` those of y.
    """

    A: Array
    B: Array
    C: Array
    W: Array
    V: Array
    slopes: Array
    recovery: Array
    labels: tuple[str, ...]
    measured: tuple[str, ...]

    def require_detectable(self, discrete: bool, way_out: str) -> None:
        """Refuse a mode that does not decay and that no sensor shows."""
        identity = np.eye(len(self.A)) * discrete
        F, (units, _) = linalg.matrix_balance(self.A - identity, permute=False, separate=True)
        seen = invariant_span(F.T, _unit_rows(self.C * units).T, 1e-12)
        hidden = linalg.null_space(seen.T) if seen.size else np.eye(len(F))
        poles, shapes = np.linalg.eig(hidden.T @ (F + identity) @ hidden)
        rates = growth(poles, discrete, np.abs(np.linalg.eigvals(F)).max() or 1.0)
        if rates.max(initial=-1) < -_MARGINAL:
            return
        pole, shape = np.round(poles[rates.argmax()], 7), np.abs(hidden @ shapes[:, rates.argmax()])
        moving = [self.labels[i] for i in np.flatnonzero(shape > 1e-4 * shape.max())]
        raise InputError(
            f"The state cannot be told from {checks.listing(self.measured)}: the mode of "
            f"{checks.listing(moving)}, with the eigenvalue {np.real_if_close(pole):.6g}, neither "
            f"decays nor shows in any of them. Add one of its states to measured=, or {way_out}."
        )

    @cached_property
    def covariance(self) -> Array:
        """What the covariance of the error settles to, just before a measurement."""
        try:
            return regulator(self.A.T, self.C.T, self.W, self.V, True)[1]
        except UnstabilisableError:
            raise InputError(
                "The filter does not settle: process_noise= leaves out a mode that does not decay, "
                "or the sensors barely show one. Give each of "
                f"{checks.listing(self.labels)} some noise, or measure more."
            ) from None

    @cached_property
    def gain(self) -> Array:
        """What a unit of surprise in each measurement adds to the estimate."""
        spread = self.C @ self.covariance
        return linalg.cho_solve(linalg.cho_factor(spread @ self.C.T + self.V), spread).T

    def with_drift(self, share: float) -> "NoisyModel":
        """Return the model with unknown constants added to s at each step, one for each sensor.

        At rest, sensors show a drift d only as N d, where [N, ·] annuls [A - I; C]. The constants
        are that part of a random walk whose steps are `share` times the process noise.
        """
        n, units = len(self.A), powers_of_two(np.sqrt(np.abs(np.diag(self.covariance))))
        sensors, noise = _unit_rows(self.C * units), square_root(self.W)
        at_rest = np.vstack([self.A * units / units[:, None] - np.eye(n), sensors])
        N = np.linalg.svd(at_rest)[0][:n, n:].T / units
        _, sizes, directions = np.linalg.svd(N @ noise)
        count = np.linalg.matrix_rank(sensors, tol=_RANK)
        if len(sizes) < count or sizes[count - 1] <= 1e-7 * sizes[0]:
            raise InputError(
                "To remove offset, the filter needs an independent disturbance for each of "
                f"{checks.listing(self.measured)}, and its process noise allows too few. Give "
                f"each of {checks.listing(self.labels)} some noise, or measure less."
            )
        drift = noise @ directions[:count].T
        below, beside = ((0, count), (0, 0)), ((0, 0), (0, count))
        return replace(
            self,
            A=np.block([[self.A, drift], [np.zeros(drift.T.shape), np.eye(count)]]),
            B=np.pad(self.B, below),
            C=np.pad(self.C, beside),
            W=linalg.block_diag(self.W, share**2 * np.eye(count)),
            slopes=np.pad(self.slopes, below),
            recovery=np.pad(self.recovery, beside),
        )

    def shows(self, rows: Array) -> np.ndarray:
        """Tell for each row on the plant's state whether it is a combination of measurements."""
        sensors, rows = _unit_rows(self.C @ self.slopes), _unit_rows(rows)
        return np.linalg.norm(rows - rows @ np.linalg.pinv(sensors) @ sensors, axis=1) < 1e-6


def _unit_rows(M: Array) -> Array:
    norms = np.linalg.norm(M, axis=1, keepdims=True)
    return M / np.where(norms > 0, norms, 1.0)
