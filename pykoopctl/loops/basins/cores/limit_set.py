"""Ever smaller boxes in which a loop's runs end up."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from pykoopctl.checks import Array
from pykoopctl.loops.basins.cores.trap import condition_cuts
from pykoopctl.loops.basins.flow.flowpipes import any_input, first_sets, pieces
from pykoopctl.loops.basins.flow.loop_map import LoopMap

_ROUNDS, _SAMPLES, _HALVINGS = 8, 256, 7
#: A round ends once this many samples have gained next to nothing.
_STALLED = 24


def narrowed(loop: LoopMap, metric: Array, lower: Array, upper: Array) -> Iterator[Array]:
    """Yield boxes (2, order) that a run stays in from some time on, if it does so in the first.

    If s is always in a box from now on, then from k samples on it is always in the k-th image of
    that box, and in the box as well. Each round cuts up the last box, and carries it forward.
    """
    n, box = loop.order, np.array([lower, upper])
    yield box
    for _ in range(_ROUNDS):
        cuts = np.bincount(np.arange(_HALVINGS) % n, minlength=n)[:, None]
        _, low, high = pieces(box[0], box[1], cuts)
        more = condition_cuts(loop)[:, None].repeat(low.shape[1], axis=1)
        _, sets, free = first_sets(loop, low, high, more)
        widths, least = [box[1] - box[0]], [np.inf] * _STALLED
        while len(widths) <= _SAMPLES:
            sets = loop.carry(sets, tuple(free), metric)[0]
            if not np.isfinite([sets.error, sets.low, sets.high]).all():
                break
            with np.errstate(all="ignore"):
                least.append(np.sum(np.ptp([sets.low[:n], sets.high[:n]], axis=(0, 2)) / widths[0]))
            low, high = sets.low.copy(), sets.high.copy()
            low[:n], high[:n] = np.fmax(low[:n].T, box[0]).T, np.fmin(high[:n].T, box[1]).T
            sets = replace(sets, low=low, high=high)[np.all(low <= high, axis=0)]
            if not len(sets):
                return
            box = np.array([sets.low[:n].min(axis=1), sets.high[:n].max(axis=1)])
            free, widths = any_input(loop, len(sets)), [*widths, box[1] - box[0]]
            yield box
            if not min(least[-_STALLED:]) < 0.99 * min(least[:-_STALLED]):
                break
        if np.all(widths[-1] >= 0.95 * widths[0]):
            return
