"""The simulation error to first order, with the first state of each run eliminated."""

from functools import cached_property

import numpy as np

from pykoopctl.checks import Array
from pykoopctl.identification.state_space.fitting.lure_system import LureSystem, signals
from pykoopctl.identification.state_space.fitting.multiple_shooting import Stretches, sensitivities

#: Keeps a first state that the outputs hardly show near where it is.
_INERTIA = 0.1


def residuals(system: LureSystem, runs: Stretches, x: Array) -> Array:
    with np.errstate(all="ignore"):
        return runs.y - system(signals(x, runs.u))[system.order :]


def correlation_time(rows: Array) -> int:
    """Return the lag at which the slowest row's autocorrelation first falls below a half."""
    count = rows.shape[1]
    power = np.abs(np.fft.rfft(rows - rows.mean(axis=1, keepdims=True), 2 * count)) ** 2
    products = np.fft.irfft(power)[:, :count]
    return max(int(np.argmax(products < products[:, :1] / 2, axis=1).max()), 1)


def regressed(targets: Array, regressors: Array) -> Array:
    """Return W with `targets` ≈ W·`regressors` + a constant, also if those are dependent."""
    centred = regressors - regressors.mean(axis=1, keepdims=True)
    gram = centred @ centred.T
    gram += (1e-11 * np.diag(gram).mean() + 1e-300) * np.eye(len(gram))
    return np.linalg.solve(gram, centred @ targets.T).T


class NormalEquations:
    """Least squares for J·step ≈ r, the weighted residual. Rows run over samples, then outputs."""

    def __init__(self, system: LureSystem, runs: Stretches, x: Array, weights: Array) -> None:
        self.system, self.runs, self.x, self.weights = system, runs, x, weights
        J, starts = sensitivities(system, runs, x)
        self._rows = [slice(r.start * len(weights), r.stop * len(weights)) for r in runs]
        self._starts = self.weighted(starts)
        grams = np.array([self._starts[rows].T @ self._starts[rows] for rows in self._rows])
        inertia = _INERTIA + 1e-13 * np.trace(grams, axis1=1, axis2=2)
        self._inverses = np.linalg.inv(grams + inertia[:, None, None] * np.eye(system.order))
        self.J, r = self.weighted(J), self.weighted(residuals(system, runs, x).T[..., None])
        self._start_slopes, self.start_steps = self.eliminate(self.J), self.eliminate(r)[..., 0]
        self.r = r[:, 0]
        self.gram, self.gradient = self.J.T @ self.J, self.r @ self.J

    def weighted(self, columns: Array) -> Array:
        return (columns * self.weights[:, None]).reshape(-1, columns.shape[2])

    def eliminate(self, columns: Array) -> Array:
        """Take from `columns` what the first states can do too, and return those states."""
        states = []
        for rows, inverse in zip(self._rows, self._inverses, strict=True):
            states.append(inverse @ (self._starts[rows].T @ columns[rows]))
            columns[rows] -= self._starts[rows] @ states[-1]
        return np.array(states)

    @cached_property
    def _eigen(self) -> tuple[Array, Array]:
        """Damping is relative to each parameter's effect, but to no less than that of an offset:
        a weak parameter would otherwise take steps far beyond where the model is linear in it.
        """
        scales = np.sqrt(np.diag(self.gram) + len(self.runs) * np.mean(self.weights**2))
        values, vectors = np.linalg.eigh(self.gram / np.outer(scales, scales))
        return np.maximum(values, 0), vectors / scales[:, None]

    def basis(self, damping: float) -> Array:
        """Return W with W Wᵀ the inverse of the damped Gram matrix."""
        values, vectors = self._eigen
        return vectors / np.sqrt(values + damping)

    def step(self, damping: float) -> tuple[Array, Array]:
        """Return the change of the parameters, and that of the first states (states, runs)."""
        W = self.basis(damping)
        step = W @ (self.gradient @ W)
        return step, (self.start_steps / (1 + damping) - self._start_slopes @ step).T
