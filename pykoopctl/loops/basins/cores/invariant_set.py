"""The search for a trap: start from all cells, and drop those that do not come back to the rest."""

from collections.abc import Callable, Iterator

import numpy as np
from scipy import ndimage

from pykoopctl.checks import Array
from pykoopctl.loops.basins.cores.trap import HORIZON, Cells, Trap, condition_cuts, refined
from pykoopctl.loops.basins.flow.flowpipes import any_input, first_sets
from pykoopctl.loops.basins.flow.loop_map import LoopMap, inside
from pykoopctl.loops.basins.flow.monte_carlo import Fate, worst_fates

#: The grids have 2 to these powers of cells, and one that has no survivor ends the search.
_GRIDS, _CONCLUSIVE = range(6, 23, 2), 12
#: The samples after which a cell may count as back.
_CHECKS = (1, 2, 4, 8, 16, 24, 32, 48, HORIZON)
#: The most ends of spans that are held at once.
_SPANS = 100_000_000


def traps(
    loop: LoopMap, metric: Array, patience: int, expired: Callable[[], bool]
) -> Iterator[Trap]:
    """Yield ever larger traps within the loop's bounds, until time is up."""
    n = loop.order
    lower, upper = loop.lower[:n], loop.upper[:n]
    members = hopeless = np.zeros((1,) * n, dtype=bool)
    layers: tuple[np.ndarray, ...] = ()
    for power in _GRIDS:
        shape = tuple(2 ** np.bincount(np.arange(power) % n, minlength=n))
        members, hopeless = refined(members, shape), refined(hopeless, shape)
        held, tried = Cells(lower, upper, members), ~members & ~hopeless
        if (2 * n * len(_CHECKS) * int(tried.sum())) << condition_cuts(loop).sum() > _SPANS:
            return
        centres = np.mean(Cells(lower, upper, tried).boxes(), axis=0)
        fates = [
            worst_fates(loop, part, lambda s, held=held: held.cover(s, s), patience, expired)  # type: ignore[misc]
            for part in np.array_split(centres, 1 + centres.shape[1] // loop.batch, axis=1)
        ]
        tried[tried] = np.concatenate(fates) != Fate.LEAVES
        if (hopeful := tried | members).any():
            hopeless = ~ndimage.maximum_filter(hopeful, size=3)
        elif power >= _CONCLUSIVE:
            return
        if (layer := _returning(loop, metric, held, tried, expired)) is None:
            return
        if layer.any():
            members, layers = members | layer, (*layers, layer)
            yield Trap(lower, upper, layers, metric)


def _returning(
    loop: LoopMap, metric: Array, held: Cells, tried: np.ndarray, expired: Callable[[], bool]
) -> np.ndarray | None:
    """Return the most cells of `tried` that come back to themselves or to those `held`."""
    if not tried.any():
        return tried
    lower, upper = Cells(held.lower, held.upper, tried).boxes()
    count = 1 << int(condition_cuts(loop).sum())
    step, parts = max(1, loop.batch // count), []
    for i in range(0, lower.shape[1], step):
        parts.append(
            _visits(loop, metric, held, lower[:, i:][:, :step], upper[:, i:][:, :step], expired)
        )
        if expired():
            return None
    spans, reached = (np.concatenate(column, axis=-1) for column in zip(*parts, strict=True))
    # The set only shrinks, so a visit that has missed it once is never looked at again.
    check, each = np.zeros(len(reached), dtype=int), np.arange(len(reached))
    alive, layer = np.ones(lower.shape[1], dtype=bool), tried.copy()
    while not expired():
        cells, todo = Cells(held.lower, held.upper, held.members | layer), each[alive.repeat(count)]
        before = alive.sum()
        while len(todo):
            alive[todo[check[todo] >= reached[todo]] // count] = False
            todo = todo[alive[todo // count]]
            todo = todo[~cells.fill(np.moveaxis(spans[check[todo], ..., todo], 0, -1))]
            check[todo] += 1
        if alive.sum() == before:
            return layer
        layer[tried] = alive
    return None


def _visits(
    loop: LoopMap,
    metric: Array,
    held: Cells,
    lower: Array,
    upper: Array,
    expired: Callable[[], bool],
) -> tuple[np.ndarray, np.ndarray]:
    """Return the cells that each piece spans at each check, and how many checks it reaches."""
    n, cuts = loop.order, condition_cuts(loop)[:, None].repeat(lower.shape[1], axis=1)
    _, sets, free = first_sets(loop, lower, upper, cuts)
    spans = np.zeros((len(_CHECKS), 2, n, len(sets)), dtype=np.int32)
    reached, each = np.zeros(len(sets), dtype=int), np.arange(len(sets))
    for age in range(1, HORIZON + 1):
        sets, safe = loop.carry(sets, tuple(free), metric)
        safe &= inside(sets.low[:n], sets.high[:n], held.lower, held.upper)
        if age in _CHECKS:
            spans[_CHECKS.index(age)][..., each] = now = held.spans(sets.low[:n], sets.high[:n])
            reached[each] += safe
            safe &= ~held.fill(now)
        sets, each = sets[safe], each[safe]
        if not len(each) or expired():
            break
        free = any_input(loop, len(each))
    return spans, reached
