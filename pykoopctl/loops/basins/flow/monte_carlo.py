"""Simulation of many starts at once. It steers the search, and proves nothing."""

from collections.abc import Callable
from enum import IntEnum

import numpy as np
from scipy.linalg import hadamard

from pykoopctl.checks import Array
from pykoopctl.loops.basins.flow.loop_map import LoopMap

#: From points of [s; p] to which of them are known to be safe from there on.
Haven = Callable[[Array], np.ndarray]

#: Columns of a Hadamard matrix: the first four give every corner, and the rest spread evenly.
_COLUMNS = [1, 2, 4, 8, 7, 11, 13, 14, 15, 3, 5, 6]
_BRIEF = 24


class Fate(IntEnum):
    ARRIVES = 0
    LINGERS = 1
    LEAVES = 2


def corners(axes: int, varied: bool = False) -> np.ndarray:
    """Return up to 16 corners of a box as (axes, corners), true at the upper end.

    With `varied`, they are repeated to make 16.
    """
    return hadamard(16)[_COLUMNS[:axes], : 16 if varied else 2**axes] < 0


def _simulate(
    loop: LoopMap,
    s: Array,
    upper: np.ndarray,
    haven: Haven,
    patience: int,
    expired: Callable[[], bool] = lambda: False,
    brief: np.ndarray | None = None,
) -> tuple[np.ndarray, Array]:
    """Return the fates and the lengths of runs, each condition at its `upper` or its lower end.

    In two runs out of three, the free inputs switch between their ends, at a period of its own.
    Runs linger once none has ended for `patience` samples and for as long as the last one took;
    those marked `brief` already after `_BRIEF` samples.
    """
    count, q = s.shape[1], len(loop.params)
    least, most = (end[:, None] for end in loop.conditions)
    periods = np.rint(patience ** np.random.default_rng(0).uniform(0, 1.5, count))
    fate, lengths, each = np.full(count, Fate.LINGERS), np.zeros(count), np.arange(count)
    conditions, k, last = np.where(upper, most, least), 0, 0
    while len(each) and k <= min(2 * last + patience, 20 * patience) and not expired():
        arrived, within = haven(np.vstack([s, conditions[:q]])), np.ones(len(each), dtype=bool)
        lengths[each] = k
        for _ in range(4 if k < _BRIEF else 8):
            if loop.free:
                flipped = k // periods[each] % 2 == 1
                conditions[q:] = np.where(upper[q:, each] ^ flipped, most[q:], least[q:])
            s, allowed = loop.step(s, conditions)
            within, k = within & allowed, k + 1
        fate[each[~within]], fate[each[arrived]] = Fate.LEAVES, Fate.ARRIVES
        if not (going := within & ~arrived).all():
            last = k
        if k == _BRIEF and brief is not None:
            going &= ~brief[each]
        each, s, conditions = each[going], s.compress(going, 1), conditions.compress(going, 1)
    return fate, lengths


def worst_fates(
    loop: LoopMap,
    s: Array,
    haven: Haven,
    patience: int,
    expired: Callable[[], bool] = lambda: False,
) -> np.ndarray:
    """Return the worst fate of each start, over runs at the corners of the conditions."""
    upper = corners(len(loop.params + loop.free), bool(loop.free))
    runs = upper.shape[1]
    found = _simulate(loop, s.repeat(runs, 1), np.tile(upper, s.shape[1]), haven, patience, expired)
    return found[0].reshape(-1, runs).max(axis=1)


def arrivals(
    loop: LoopMap,
    lower: Array,
    upper: Array,
    design: np.ndarray,
    haven: Haven,
    patience: int,
    expired: Callable[[], bool],
) -> tuple[np.ndarray, Array]:
    """Tell which corners of boxes of starts arrive (boxes, corners), and after how long at most.

    `design` picks corners of [x; p; w]. Soon all move alike, and two of them speak for the rest.
    """
    (k, boxes), count = lower.shape, design.shape[1]
    x = np.where(design[:k, None], upper[..., None], lower[..., None]).reshape(k, -1)
    brief = ~np.isin(np.arange(count), (0, count - 1))
    ends, marks = np.tile(design[k:], boxes), np.tile(brief, boxes)
    runs = _simulate(loop, loop.at_start(x), ends, haven, patience, expired, marks)
    fates, lengths = (part.reshape(boxes, count) for part in runs)
    arrives = fates == Fate.ARRIVES
    trusted = ~np.any(~arrives & ~brief & (lengths >= _BRIEF), axis=1, keepdims=True)
    arrives |= (fates == Fate.LINGERS) & brief & trusted
    return arrives, (lengths * arrives).max(axis=1)
