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
_LOOK_EVERY = 4


class Fate(IntEnum):
    ARRIVES = 0
    LINGERS = 1
    LEAVES = 2


def corners(axes: int, varied: bool = False) -> np.ndarray:
    """Return up to 16 corners of a box as (axes, corners), true at the upper end.

    With `varied`, they are repeated to make 16.
    """
    return hadamard(16)[_COLUMNS[:axes], : 16 if varied else 2**axes] < 0


def simulate(
    loop: LoopMap,
    s: Array,
    upper: np.ndarray,
    haven: Haven,
    patience: int,
    expired: Callable[[], bool] = lambda: False,
) -> np.ndarray:
    """Return the fates of runs from `s`, with each condition at its `upper` or its lower end.

    In every other run or so, the free inputs switch between their ends, at a period of its own.
    Runs linger once none has ended for `patience` samples and for as long as the last one took.
    """
    count, q = s.shape[1], len(loop.params)
    least, most = (end[:, None] for end in loop.conditions)
    periods = np.rint(patience ** np.random.default_rng(0).uniform(0, 1.6, count))
    fate, each = np.full(count, Fate.LINGERS), np.arange(count)
    conditions, k, last = np.where(upper, most, least), 0, 0
    while len(each) and k <= min(2 * last + patience, 20 * patience) and not expired():
        arrived = haven(np.vstack([s, conditions[:q]]))
        going = np.ones(len(each), dtype=bool)
        for _ in range(_LOOK_EVERY):
            if loop.free:
                flipped = k // periods[each] % 2 == 1
                conditions[q:] = np.where(upper[q:, each] ^ flipped, most[q:], least[q:])
            s, within = loop.step(s, conditions)
            going, k = going & within, k + 1
        fate[each[~going]], fate[each[arrived]] = Fate.LEAVES, Fate.ARRIVES
        if not (going := going & ~arrived).all():
            each, s, conditions, last = each[going], s[:, going], conditions[:, going], k
    return fate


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
    found = simulate(loop, s.repeat(runs, 1), np.tile(upper, s.shape[1]), haven, patience, expired)
    return found.reshape(-1, runs).max(axis=1)
