"""The tube of any A and B̂ on some points. It guides a search, and proves nothing."""

from dataclasses import dataclass, replace

import numpy as np

from pykoopctl.checks import Array
from pykoopctl.linear.horizon import Horizon

#: The weight of the mean output beside the widest, without which the others would drift.
_OTHERS = 0.02
#: Combinations of regressors that are this small on the points would only make A huge.
_CUTOFF = 1e-4


@dataclass(frozen=True, eq=False)
class SampledTube:
    """Σ_j max |c_i Aʲ w| over some points, where w = successors - [A B̂] regressors.

    The `regressors` (observables + inputs, points) are z above v, and a *model* is the matrix
    [A B̂]. Each row of C is divided by its output's range, so that tubes are shares.
    """

    regressors: Array
    successors: Array
    C: Array
    horizon: Horizon

    def at(self, points: np.ndarray) -> "SampledTube":
        """Return the same on some of the points."""
        z, successors = self.regressors[:, points], self.successors[:, points]
        return replace(self, regressors=z, successors=successors)

    def forcing(self, model: Array) -> Array:
        return self.successors - model @ self.regressors

    @np.errstate(all="ignore")
    def scan(self, model: Array) -> tuple[Array, Array]:
        """Return each output's tube, and how near each point comes to setting a maximum."""
        w, tubes = self.forcing(model), np.zeros(len(self.C))
        kernel, nearness = self.horizon.kernel(self.C, model[:, : len(w)])[0], np.zeros(w.shape[1])
        for rows, weight in zip(kernel, self.horizon.weights, strict=True):
            sizes = np.abs(rows @ w)
            peaks = sizes.max(axis=1)
            tubes += weight * peaks
            nearness = np.fmax(nearness, np.fmax.reduce(sizes / peaks[:, None]))
        return np.nan_to_num(tubes, nan=np.inf, posinf=np.inf), nearness

    def widest(self, model: Array) -> float:
        return float(self.scan(model)[0].max())

    @np.errstate(all="ignore")
    def smoothed(self, model: Array, doublings: int) -> tuple[float, Array]:
        """Return the logarithm of the widest tube, and its gradient by the model.

        The maxima, over points and over outputs, are p-norms with p = 2**doublings.
        """
        w, weights = self.forcing(model), self.horizon.weights
        kernel, pull_back = self.horizon.kernel(self.C, model[:, : len(w)])
        rows = kernel.reshape(-1, len(w))
        peaks, slopes = _norms(rows @ w, doublings)
        tubes = weights @ peaks.reshape(len(weights), -1)
        (widest,), (by_tubes,) = _norms(tubes[None], doublings)
        total = widest + _OTHERS * tubes.mean()
        by_peaks = np.outer(weights, by_tubes + _OTHERS / len(tubes)).reshape(-1, 1) / total
        gradient = -(by_peaks * rows).T @ slopes @ self.regressors.T
        gradient[:, : len(w)] += pull_back((by_peaks * (slopes @ w.T)).reshape(kernel.shape))
        return float(np.log(total)), gradient

    def least_squares(self) -> Array:
        """Return the model with the least one-step error."""
        white = whitening(self.regressors)
        return self.successors @ (white @ self.regressors).T @ white / self.regressors.shape[1]


def whitening(signals: Array) -> Array:
    """Return W such that the rows of ``W @ signals`` are orthogonal, with a mean square of one."""
    sizes = np.sqrt(np.mean(signals**2, axis=1))
    sizes = np.where(sizes > 0, sizes, np.inf)
    scaled = signals / sizes[:, None]
    squares, directions = np.linalg.eigh(scaled @ scaled.T / signals.shape[1])
    kept = squares > _CUTOFF**2 * squares.max(initial=0)
    return (directions[:, kept] / np.sqrt(squares[kept])).T / sizes


def _norms(values: Array, doublings: int) -> tuple[Array, Array]:
    """Return the p-norm of each row, and its gradient."""
    p, ratios = 2**doublings, np.abs(values)
    peaks = ratios.max(axis=1, keepdims=True)
    ratios /= np.where(peaks > 0, peaks, 1.0)
    np.maximum(ratios, 1e-100 ** (1 / p), out=ratios)  # Arithmetic that underflows is slow.
    powers = ratios * ratios
    for _ in range(doublings - 1):
        powers *= powers
    sums = powers.sum(axis=1, keepdims=True)
    powers /= ratios
    powers *= sums ** (1 / p - 1)
    return (peaks * sums ** (1 / p))[:, 0], np.copysign(powers, values, out=powers)
