"""A set of grid cells that the loop keeps coming back to, whatever its conditions.

It needs no equilibrium and no derivative, so it serves where no ellipsoid contracts.
"""

import itertools
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pykoopctl.checks import Array
from pykoopctl.enclosures.zonotope import Zonotopes
from pykoopctl.loops.basins.flow.flowpipes import Flowpipes
from pykoopctl.loops.basins.flow.loop_map import LoopMap, inside
from pykoopctl.symbolic.rounding import midpoint

#: The most samples that a cell may take to come back.
HORIZON = 64


def edges(lower: Array, upper: Array, shape: tuple[int, ...]) -> list[Array]:
    """Return the edges of a grid along each axis. Halving makes those of two grids coincide."""
    found = []
    for ends, count in zip(np.column_stack([lower, upper]), shape, strict=True):
        while len(ends) <= count:
            ends = np.insert(ends, range(1, len(ends)), midpoint(ends[:-1], ends[1:]))
        found.append(ends)
    return found


def refined(cells: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """Return the same set on a finer grid."""
    for axis, count in enumerate(shape):
        cells = cells.repeat(count // cells.shape[axis], axis=axis)
    return cells


def condition_cuts(loop: LoopMap) -> np.ndarray:
    """Return how often to halve each condition's range, which is twice in all."""
    count = len(loop.params + loop.free)
    return np.bincount(np.tile(np.arange(count), 2)[:2], minlength=count)


class Cells:
    """Some cells of a grid, with a summed-area table of the others."""

    def __init__(self, lower: Array, upper: Array, members: np.ndarray) -> None:
        self.lower, self.upper, self.members = lower, upper, members
        self.edges = edges(lower, upper, members.shape)

    @cached_property
    def _table(self) -> np.ndarray:
        table = np.pad(~self.members, (1, 0)).astype(np.int32)
        for axis in range(table.ndim):
            table.cumsum(axis=axis, out=table)
        return table

    def boxes(self) -> tuple[Array, Array]:
        """Return the corners (axes, members)."""
        places = list(zip(self.edges, np.nonzero(self.members), strict=True))
        return np.array([e[i] for e, i in places]), np.array([e[i + 1] for e, i in places])

    def spans(self, low: Array, high: Array) -> np.ndarray:
        """Return the first cell and the one past the last (2, axes, boxes) that boxes overlap."""
        found = np.empty((2, *low.shape), dtype=np.int32)
        for i, ends in enumerate(self.edges):
            found[0, i] = np.searchsorted(ends[1:-1], low[i], "right")
            found[1, i] = np.maximum(np.searchsorted(ends[1:-1], high[i]), found[0, i]) + 1
        return found

    def fill(self, spans: np.ndarray) -> np.ndarray:
        """Tell which spans hold nothing but members."""
        others = np.zeros(spans.shape[2], dtype=int)
        for corner in itertools.product((0, 1), repeat=spans.shape[1]):
            place = tuple(spans[end, axis] for axis, end in enumerate(corner))
            others += (-1) ** sum(corner) * self._table[place]
        return others == 0

    def cover(self, low: Array, high: Array) -> np.ndarray:
        """Tell which boxes lie within the members. Rows past the grid's axes are passed over."""
        low, high = low[: len(self.edges)], high[: len(self.edges)]
        return inside(low, high, self.lower, self.upper) & self.fill(self.spans(low, high))


@dataclass(frozen=True, eq=False)
class Trap:
    """From its cells, s comes back within `HORIZON` samples, and stays in [lower, upper] meanwhile.

    Each of the `layers` marks the cells that were added on one grid, finer than the one before.
    """

    lower: Array
    upper: Array
    layers: tuple[np.ndarray, ...]
    metric: Array

    @cached_property
    def cells(self) -> Cells:
        shape = self.layers[-1].shape
        members = np.any([refined(layer, shape) for layer in self.layers], axis=0)
        return Cells(self.lower, self.upper, members)

    def holds(self, sets: Zonotopes) -> np.ndarray:
        """Tell which sets of [s; p] surely lie inside."""
        return self.cells.cover(sets.low, sets.high)

    def attracts(self, points: Array) -> np.ndarray:
        """Tell which points of [s; p] lie inside."""
        return self.cells.cover(points, points)

    def volume(self, loop: LoopMap) -> float:
        """Return the volume of the starts that lie inside."""
        k, starts = len(loop.states), self.cells.members
        if np.any(self.lower[k:] > 0) or np.any(self.upper[k:] < 0):
            return 0.0
        zero = np.zeros((loop.order, 1))
        starts = starts[(..., *self.cells.spans(zero, zero)[0, k:, 0])]
        return float(starts.mean() * np.prod((self.upper - self.lower)[:k]))

    def reach(self, loop: LoopMap) -> tuple[Array, Array] | None:
        """Check the claim from scratch and, if it holds, return a box that holds all its runs."""
        n = loop.order
        if not inside(self.lower[:, None], self.upper[:, None], loop.lower[:n], loop.upper[:n]):
            return None
        least, most = np.full(n, np.inf), np.full(n, -np.inf)

        def is_back(sets: Zonotopes, owners: np.ndarray, ages: np.ndarray) -> np.ndarray:
            np.minimum(least, sets.low[:n].min(axis=1), out=least)
            np.maximum(most, sets.high[:n].max(axis=1), out=most)
            return self.holds(sets) & (ages > 0)

        corners = [Cells(self.lower, self.upper, layer).boxes() for layer in self.layers]
        lower, upper = np.concatenate(corners, axis=2)
        pipes = Flowpipes(loop.within(self.lower, self.upper), self.metric, is_back)
        cuts = condition_cuts(loop)[:, None].repeat(lower.shape[1], axis=1)
        return (least, most) if pipes.all_land(lower, upper, cuts, HORIZON) else None
