"""An ellipsoid around a loop's equilibrium, which may move with the parameters."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pykoopctl.checks import Array
from pykoopctl.enclosures.zonotope import Zonotopes
from pykoopctl.loops.basins.flow.loop_map import LoopMap
from pykoopctl.read_only import ReadOnlyArrays
from pykoopctl.symbolic.rounding import EPS, outwards, product_error, up


@dataclass(frozen=True, eq=False)
class CoreEllipsoid(ReadOnlyArrays):
    """The s = s₀ + slope·(p - p₀) + shape·y with ‖y‖ ≤ radius, where `centre` is [s₀; p₀].

    `extent` bounds |p - p₀|. Sets on their way here are reduced in the coordinates `metric`.
    """

    centre: Array
    shape: Array
    slope: Array
    extent: Array
    metric: Array
    radius: float

    @cached_property
    def _frame(self) -> Array:
        """From [y; p - p₀] to [s; p] - centre."""
        n, q = self.slope.shape
        return np.block([[self.shape, self.slope], [np.zeros((q, n)), np.eye(q)]])

    @cached_property
    def inverse(self) -> Array:
        """The inverse of that, to round-off."""
        return np.asarray(np.linalg.inv(self._frame), dtype=float)

    @cached_property
    def _inexactness(self) -> tuple[float, float]:
        """Bound what `inverse` adds to y: a share of ‖y‖, and an amount due to the parameters."""
        n = len(self.shape)
        rows, frame = self.inverse[:n], self._frame
        wrong = np.abs(rows @ frame - np.eye(*rows.shape)) + product_error(rows, np.abs(frame), 2)
        return 2 * float(wrong[:, :n].sum()), 2 * float(wrong[:, n:].sum(axis=0) @ self.extent)

    def lengths(self, measured: Array) -> Array:
        """Bound ‖y‖, given a bound on what the first rows of `inverse` make of its point."""
        share, amount = self._inexactness
        return up((measured + amount) / (1 - share), 4 * EPS) if share < 0.5 else measured + np.inf

    def holds(self, sets: Zonotopes) -> np.ndarray:
        """Tell which sets of [s; p] surely lie inside."""
        near = self.attracts(sets.centre)
        if near.any():
            measured = sets[near].distances(self.inverse[: len(self.shape)], self.centre)
            near[near] = self.lengths(measured) <= self.radius
        return near

    @np.errstate(all="ignore")
    def attracts(self, points: Array) -> np.ndarray:
        """Tell which points of [s; p] lie inside, to round-off."""
        y = self.inverse[: len(self.shape)] @ (points - self.centre[:, None])
        return np.einsum("ij,ij->j", y, y) <= self.radius * self.radius

    def hull(self) -> tuple[Array, Array]:
        """Return a box that holds every s."""
        reach = self.radius * np.linalg.norm(self.shape, axis=1) + np.abs(self.slope) @ self.extent
        s, reach = self.centre[: len(reach)], up(reach, EPS * (8 + len(self.centre)))
        return outwards(s - reach, s + reach)

    def volume(self, loop: LoopMap) -> float:
        """Return a volume of starts that lie inside, whatever the parameters."""
        n, k = len(self.shape), len(loop.states)
        rows = self.inverse[:n]
        on_states, offset = rows[:, :k], rows[:, k:n] @ self.centre[k:n]
        away = offset - on_states @ np.linalg.lstsq(on_states, offset)[0]
        room = max(self.radius - np.linalg.norm(rows[:, n:], axis=0) @ self.extent, 0.0)
        ball = (math.pi * max(room**2 - away @ away, 0.0)) ** (k / 2) / math.gamma(k / 2 + 1)
        return float(ball / np.abs(np.diag(np.linalg.qr(on_states, mode="r"))).prod())
