"""Which of many signals would help a fit most, if it were added to the model's equations."""

import numpy as np

from pykoopctl.checks import Array
from pykoopctl.identification.state_space.fitting.budget import Budget
from pykoopctl.identification.state_space.fitting.levenberg_marquardt import ShootingFit
from pykoopctl.identification.state_space.fitting.multiple_shooting import responses

#: So many responses are held at once.
_VALUES = 3_000_000


class Screen:
    """Answers to first order, with all present parameters free to adjust: no model is fitted."""

    def __init__(self, fit: ShootingFit, budget: Budget) -> None:
        self.fit, self._budget, self._equations = fit, budget, fit.equations()
        self._M = fit.system.linearised(fit.signals)[1]
        self._known = self._equations.J @ self._equations.basis(1e-9)
        r = self._equations.r
        self._r = r - self._known @ (r @ self._known)

    def gains(self, features: Array, directions: list[Array]) -> Array:
        """Return the share of the squared error that each feature removes, (directions, features).

        Each of `directions` has a row for each state and output, and its columns span the ways
        in which the feature may be added to them.
        """
        rows = len(self.fit.system.G)
        batch = max(_VALUES // (len(self._r) * rows), 1)
        parts = [self._moments(features[i : i + batch]) for i in range(0, len(features), batch)]
        grams, gradients = (np.concatenate(part) for part in zip(*parts, strict=True))
        found = []
        for V in directions:
            g = gradients @ V
            steps = np.linalg.solve(V.T @ grams @ V, g[..., None])[..., 0]
            found.append(np.sum(g * steps, axis=1) / (self._r @ self._r + 1e-300))
        return np.clip(np.nan_to_num(found), 0, 1 - 1e-6)

    def _moments(self, features: Array) -> tuple[Array, Array]:
        system, runs, rows = self.fit.system, self.fit.runs, len(self.fit.system.G)
        features = features - features.mean(axis=1, keepdims=True)
        features /= features.std(axis=1, keepdims=True) + 1e-12
        J = responses(self._M, runs, features, np.zeros((rows, 0)), np.zeros((0, len(runs))))
        J = self._equations.weighted(J[..., : -system.order])
        self._equations.eliminate(J)
        self._budget.charge_derivatives(len(runs), system, J.shape[1])
        whole = _grams(J, rows)
        floor = 1e-7 * np.trace(whole, axis1=1, axis2=2)[:, None, None] / rows + 1e-9
        new = whole - _grams(self._known.T @ J, rows) + floor * np.eye(rows)
        return new, (self._r @ J).reshape(rows, -1).T


def _grams(columns: Array, rows: int) -> Array:
    """Return each feature's Gram matrix, from columns that run over rows, then features."""
    by_feature = np.ascontiguousarray(columns.T).reshape(rows, -1, len(columns)).transpose(1, 0, 2)
    return by_feature @ by_feature.transpose(0, 2, 1)
