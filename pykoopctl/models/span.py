"""Which functions are linear combinations of others."""

import numpy as np
from scipy import linalg

from pykoopctl.checks import Array

#: Relative distance from a span below which a function counts as lying in it.
TOLERANCE = 1e-10


def _column_sizes(rows: Array) -> Array:
    sizes = np.abs(rows).max(axis=0, initial=0)
    return np.where(sizes > 0, sizes, 1.0)


def _equilibrated(rows: Array) -> tuple[Array, Array, Array]:
    """Scale rows and columns towards one, so that no unit decides what is negligible."""
    row_sizes = _column_sizes(rows.T)
    column_sizes = _column_sizes(rows / row_sizes[:, None])
    return rows / row_sizes[:, None] / column_sizes, row_sizes, column_sizes


def first_dependent(rows: Array) -> int | None:
    """Return the index of the first row that is a combination of the rows before it."""
    scaled, _, _ = _equilibrated(rows)
    new_part = np.zeros(len(rows))
    if scaled.size:
        diagonal = np.abs(np.diag(linalg.qr(scaled.T, mode="r")[0]))
        new_part[: len(diagonal)] = diagonal
    dependent = np.flatnonzero(new_part <= 1e-13 * np.linalg.norm(scaled, axis=1))
    return int(dependent[0]) if len(dependent) else None


def express(targets: Array, rows: Array, *, by_entry: bool) -> tuple[Array, Array]:
    """Write each target as weights @ rows. Return the weights, and what is left beyond round-off.

    Columns hold either coefficients (`by_entry`), each with its own unit, or values at points.
    """
    scaled, row_sizes, column_sizes = _equilibrated(rows)
    reached = np.abs(rows).max(axis=0, initial=0) > 0
    if by_entry and np.all(np.count_nonzero(rows, axis=1) == 1):
        return _select(targets, rows), np.where(reached, 0.0, targets)
    goal = targets / column_sizes * reached
    weights = linalg.lstsq(scaled.T, goal.T, cond=1e-14)[0].T
    weights[np.abs(weights) <= 1e-12 * np.abs(weights).max(axis=1, keepdims=True)] = 0.0
    weights /= row_sizes
    whole = np.rint(weights)
    weights = np.where(np.abs(weights - whole) <= 1e-13 * np.abs(whole), whole, weights)
    left = targets - weights @ rows
    size = np.abs(targets) + np.abs(weights) @ np.abs(rows)
    if not by_entry:
        size = np.maximum(size, np.median(size, axis=1, keepdims=True))
    return weights, np.where(np.abs(left) <= TOLERANCE * size, 0.0, left)


def _select(targets: Array, rows: Array) -> Array:
    """Read the weights off, free of round-off, where each row is a single term."""
    columns = np.abs(rows).argmax(axis=1)
    return targets[:, columns] / rows[np.arange(len(rows)), columns]
