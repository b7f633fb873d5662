"""Search a box by evaluating points. This finds large values, and proves nothing."""

from collections.abc import Callable

import numpy as np
from scipy.stats import qmc

from pykoopctl.checks import Array


def scatter(lower: Array, upper: Array, count: int) -> Array:
    """Return about `count` fixed points (axes, points) of a box: centre, corners, faces, inside.

    Extremes tend to lie on the boundary, which uniform points almost never touch.
    """
    size = len(lower)
    if not size:
        return np.empty((0, 1))
    unit = qmc.Sobol(size, rng=0).random_base2(max(2, int(np.log2(count)))).T
    half = unit.shape[1] // 2
    unit[:, half:] = np.clip(1.5 * unit[:, half:] - 0.25, 0, 1)
    corners = np.unique(np.rint(unit[:, :half]), axis=1)
    unit = np.hstack([np.full((size, 1), 0.5), corners, unit])
    return np.clip(lower[:, None] + (upper - lower)[:, None] * unit, lower[:, None], upper[:, None])


def separated(points: Array, scores: Array, count: int, distance: float) -> np.ndarray:
    """Return the indices of up to `count` high-scoring points, no two within `distance`."""
    order = np.argsort(-scores, kind="stable")[: max(4096, 8 * count)]
    chosen: list[int] = []
    while len(order) and len(chosen) < count:
        chosen.append(order[0])
        away = np.abs(points[:, order] - points[:, order[:1]]).max(axis=0, initial=0) > distance
        order = order[away]
    return np.array(chosen, dtype=int)


def climb(
    score: Callable[[Array], Array], starts: Array, lower: Array, upper: Array, rounds: int
) -> Array:
    """Move each of `starts` (axes, points) uphill by compass search, all at once."""
    size, count = starts.shape
    moves = np.hstack([np.zeros((size, 1)), np.diag(upper - lower), -np.diag(upper - lower)])
    points, steps = starts.copy(), np.full(count, 0.05)
    for _ in range(rounds):
        trials = points[:, :, None] + steps[:, None] * moves[:, None, :]
        trials = np.clip(trials, lower[:, None, None], upper[:, None, None])
        best = score(trials.reshape(size, -1)).reshape(count, -1).argmax(axis=1)
        points = trials[:, np.arange(count), best]
        steps = np.where(best == 0, steps / 3, steps)
    return points
