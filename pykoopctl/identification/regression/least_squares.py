"""Least squares on data that pass by once, with results that do not depend on units."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
from scipy import linalg

from pykoopctl.checks import Array

#: A regressor this near to the span of those before it, relative to its size, adds nothing.
_DEPENDENT = 1e-11
_NEGLIGIBLE = 1e-13


def compressed(blocks: Iterable[Array]) -> Array:
    """Return a square, triangular R with RᵀR the mean of w wᵀ over the blocks' columns w.

    Its rows stand in for the samples in any least-squares problem among the signals, without the
    loss of accuracy that the normal equations bring.
    """
    R, count = None, 0
    for block in blocks:
        size = len(block)
        if R is None:
            R = np.zeros((size, size), order="F")
        R = linalg.lapack.dtpqrt(0, min(size, 8), R, block.T, overwrite_a=1, overwrite_b=1)[0]
        count += block.shape[1]
    assert R is not None
    return R / np.sqrt(count)


def sizes(columns: Array) -> Array:
    """Return the length of each column, or 1 where it is zero."""
    lengths = np.hypot.reduce(columns, axis=0, initial=0.0)
    return np.where(lengths > 0, lengths, 1.0)


def dependent_columns(X: Array) -> list[int]:
    """Return the columns that are combinations of those before them."""
    basis, rank, found = np.zeros(X.shape[::-1]), 0, []
    for i, column in enumerate((X / sizes(X)).T):
        for _ in range(2):
            column = column - (basis[:rank] @ column) @ basis[:rank]
        if (length := np.linalg.norm(column)) <= _DEPENDENT:
            found.append(i)
        else:
            basis[rank], rank = column / length, rank + 1
    return found


@dataclass(frozen=True)
class LeastSquares:
    """Minimises mean ‖y - W x‖² + ridge·‖W‖² on the `rank` leading directions of x.

    Both options act on regressors scaled to an RMS of one. With `intercept`, the first regressor
    is the constant 1: the others are then centred, and its weight is left free.
    """

    ridge: float = 0.0
    rank: int | None = None
    intercept: bool = False

    @property
    def regularised(self) -> bool:
        return bool(self.ridge or self.rank)

    def weights(self, X: Array, Y: Array) -> Array:
        """Return W (targets, regressors), from columns of a `compressed` matrix."""
        directions = self.directions(X)
        return (Y.T @ (X @ directions.T)) @ directions

    def directions(self, X: Array) -> Array:
        """Return the rows along which W may move; each changes the cost as much as the others."""
        skip = int(self.intercept)  # In a triangular factor, the first row holds the means.
        scale = sizes(X[skip:, skip:])
        _, s, Vt = np.linalg.svd(X[skip:, skip:] / scale, full_matrices=False)
        kept = np.flatnonzero(s > _NEGLIGIBLE * s.max(initial=0))[: self.rank]
        rows = Vt[kept] / np.sqrt(s[kept, None] ** 2 + self.ridge) / scale
        if not self.intercept:
            return rows
        means = X[0, 1:] / X[0, 0]
        return np.block([[1.0, np.zeros(len(means))], [-rows @ means[:, None], rows]])
