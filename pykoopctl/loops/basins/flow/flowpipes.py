"""Carry boxes of starts forward, until they land in a target or may have left the region."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from pykoopctl.checks import Array
from pykoopctl.enclosures.zonotope import Zonotopes
from pykoopctl.loops.basins.flow.loop_map import LoopMap

#: From sets, the boxes that they came from and their ages in samples, to which have landed.
Target = Callable[[Zonotopes, np.ndarray, np.ndarray], np.ndarray]


class Ended(NamedTuple):
    """The boxes that have landed and those that are lost.

    `blame` (carried, lost) is how far each axis of [s; p] has spread the sets of the latter.
    """

    landed: np.ndarray
    lost: np.ndarray
    blame: Array


def pieces(lower: Array, upper: Array, cuts: np.ndarray) -> tuple[np.ndarray, Array, Array]:
    """Halve a box (axes,) as often along each axis as each column of `cuts` (axes, columns) says.

    Return the column that each piece belongs to, and the pieces' corners (axes, pieces).
    """
    counts = 1 << cuts.sum(axis=0, dtype=int)
    column = np.arange(cuts.shape[1]).repeat(counts)
    number = np.arange(len(column)) - (counts.cumsum() - counts)[column]
    cuts = cuts[:, column].astype(int)
    place = (number >> (cuts.cumsum(axis=0) - cuts)) % (1 << cuts)
    a, b = lower[:, None], upper[:, None]
    # Neighbours share an end, as both compute it alike, and the outer ends are exact.
    low, high = (a * (1 - t) + b * t for t in (place / 2.0**cuts, (place + 1) / 2.0**cuts))
    low, high = np.minimum(low, high), np.maximum(low, high)
    return column, low.clip(a, b), high.clip(a, b)


def first_sets(
    loop: LoopMap, lower: Array, upper: Array, cuts: np.ndarray
) -> tuple[np.ndarray, Zonotopes, Array]:
    """Pair boxes of s with each piece of the conditions.

    Return the box of each pair, its set of [s; p], and the ends (2, free, pairs) of its w.
    """
    box, low, high = pieces(*loop.conditions, cuts)
    q = len(loop.params)
    ends = np.vstack([lower[:, box], low[:q]]), np.vstack([upper[:, box], high[:q]])
    return box, Zonotopes.of_boxes(*ends, spare=loop.carried), np.array([low[q:], high[q:]])


def any_input(loop: LoopMap, count: int) -> Array:
    """Return the whole range of w, as ends (2, free, count)."""
    return np.array([loop.lower, loop.upper])[:, loop.carried :, None].repeat(count, axis=2)


class Flowpipes:
    """Sets in flight. Boxes may join at any time, so that the batch stays full.

    A box has landed once the sets of all its pieces have, and is lost as soon as one of them is.
    """

    def __init__(self, loop: LoopMap, metric: Array, target: Target) -> None:
        self.loop, self.metric, self.target = loop, metric, target
        none = np.zeros((loop.order, 0))
        self.owners, self._sets, self._free = first_sets(
            loop, none, none, np.zeros((len(loop.params + loop.free), 0), dtype=int)
        )
        self._ages = self._horizons = self.owners
        self._blame = np.zeros((loop.carried, 0))
        self._weights = 1 / np.subtract(*loop.region[::-1])

    def __len__(self) -> int:
        return len(self.owners)

    def launch(
        self, owners: np.ndarray, lower: Array, upper: Array, cuts: np.ndarray, horizons: np.ndarray
    ) -> None:
        """Add boxes of s, each with a number, the `cuts` of its conditions and an age limit."""
        box, sets, free = first_sets(self.loop, lower, upper, cuts)
        self.owners = np.append(self.owners, owners[box])
        self._sets = Zonotopes.joined(self._sets, sets)
        self._free = np.concatenate([self._free, free], axis=2)
        self._ages = np.append(self._ages, np.zeros_like(box))
        self._horizons = np.append(self._horizons, horizons[box])
        self._blame = np.hstack([self._blame, np.zeros_like(sets.centre)])

    @np.errstate(all="ignore")
    def advance(self) -> Ended:
        """Take one sample."""
        loop, landed = self.loop, self.target(self._sets, self.owners, self._ages)
        done = self.owners[landed]
        self._keep(~landed)
        if not len(self):
            return Ended(np.unique(done), self.owners, self._blame)
        spread = np.abs(self._sets.generators[: len(loop.states), : loop.carried])
        self._blame = np.fmax(self._blame, np.tensordot(self._weights, spread, 1))
        self._sets, safe = loop.carry(self._sets, tuple(self._free), self.metric)
        self._free, self._ages = any_input(loop, len(self)), self._ages + 1
        failed = np.flatnonzero(~safe | (self._ages > self._horizons))
        lost, first = np.unique(self.owners[failed], return_index=True)
        blame, unfinished = self._blame[:, failed[first]], self.owners
        self._keep(~np.isin(self.owners, lost))
        return Ended(np.setdiff1d(done, unfinished), lost, blame)

    def _keep(self, mask: np.ndarray) -> None:
        if not mask.all():
            self.owners, self._sets = self.owners[mask], self._sets[mask]
            self._ages, self._horizons = self._ages[mask], self._horizons[mask]
            self._free, self._blame = self._free[..., mask], self._blame[:, mask]

    def all_land(self, lower: Array, upper: Array, cuts: np.ndarray, horizon: int) -> bool:
        """Tell whether all these boxes land in time. They are numbered from zero."""
        total, begun = np.cumsum(1 << cuts.sum(axis=0, dtype=int)), 0
        while begun < len(total) or len(self):
            if begun < len(total) and 2 * len(self) <= self.loop.batch:
                end = np.searchsorted(total, total[begun] + self.loop.batch - len(self), "right")
                some, begun = np.arange(begun, end), int(end)
                horizons = np.full(len(some), horizon)
                self.launch(some, lower[:, some], upper[:, some], cuts[:, some], horizons)
            if len(self.advance().lost):
                return False
        return True
