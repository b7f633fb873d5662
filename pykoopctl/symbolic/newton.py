"""Newton's method for equations in any units, with a way out of a saturation."""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from pykoopctl.checks import Array
from pykoopctl.errors import InputError
from pykoopctl.symbolic.calculus import jacobian_at
from pykoopctl.symbolic.program import Map
from pykoopctl.symbolic.rounding import EPS

_ITERATIONS = 50
_HALVINGS = 12
#: A value this far below the terms that it is made of is zero.
_ROUND_OFF = 1e-11
#: A slope this far below the others of its equation is none.
_FLAT = 1e-8
#: One step moves no unknown by more than this many times its size.
_STRIDE = 3.0


@dataclass(frozen=True, eq=False)
class Root:
    """Where a search ended. `flat` lists the unknowns that no equation feels there."""

    point: Array
    found: bool
    flat: tuple[int, ...] = ()


@dataclass(frozen=True, eq=False)
class Balance:
    """The equations ``function(p) = linear @ p``. They need not be as many as the unknowns."""

    function: Map
    linear: Array

    def __call__(self, point: Array) -> Array:
        """Return the left side less the right; NaN where a Python function fails."""
        try:
            return self.function(point[:, None])[:, 0] - self.linear @ point
        except InputError:
            return np.full(len(self.linear), np.nan)

    @np.errstate(all="ignore")
    def newton(self, start: Array, free: np.ndarray, sizes: Array) -> Root:
        """Move the entries `free` of `start` as little as it takes.

        `sizes` are the entries' least scales. One of size zero is not even moved for a slope.
        """
        point, value, small = start, self(start), False
        for _ in range(_ITERATIONS):
            if not value.any():
                return Root(point, True)
            scales = np.maximum(np.abs(point), sizes) * (sizes > 0)
            J = self._slopes(point, scales)
            if not np.isfinite(J).all() or not np.isfinite(value).all():
                return Root(point, False)
            terms = np.abs(J).sum(axis=1)
            noise = _ROUND_OFF * terms + 64 * EPS * np.abs(self.linear) @ np.abs(point)
            small = bool(np.all(np.abs(value) <= noise))
            weights = 1 / np.where(terms > 0, terms, np.inf)
            slopes = weights[:, None] * J[:, free]
            flat = np.abs(slopes).max(axis=0) <= _FLAT
            inverse = ~flat[:, None] * np.linalg.pinv(slopes * ~flat, rcond=_FLAT) * weights
            step = np.zeros(len(point))
            step[free] = -inverse @ value
            length = np.linalg.norm(step)
            step *= scales / max(1.0, length / _STRIDE)
            for share in 0.5 ** np.arange(1 if small else _HALVINGS):
                left = self(trial := point + share * step)
                # A trial is judged by the step that would be left, which no unit affects.
                if length > EPS and np.linalg.norm(inverse @ left) < length:
                    point, value = trial, left
                    break
            else:
                return Root(point, small, tuple(free[flat]))
        return Root(point, small)

    def search(self, start: Array, free: np.ndarray, sizes: Array) -> Root:
        """Run `newton`, and again from inside any saturation or dead zone that stalls it."""
        stalled = [self.newton(start, free, sizes)]
        for root in itertools.islice(stalled, 2 * len(free)):  # The list grows on the way.
            if root.found:
                break
            if inside := list(self._unsaturated(root, sizes)):
                stalled += [self.newton(point, free, sizes) for point in inside]
        return next((root for root in stalled if root.found), stalled[0])

    def _slopes(self, point: Array, scales: Array) -> Array:
        try:
            return (jacobian_at(self.function, point, 1e-6 * scales) - self.linear) * scales
        except InputError:
            return np.full(self.linear.shape, np.nan)

    def _unsaturated(self, root: Root, sizes: Array) -> Iterator[Array]:
        """Yield the point with its flat unknowns moved up, and then down, to where they act."""
        for side in (1.0, -1.0):
            point = root.point.copy()
            for axis in root.flat:
                direction = side * sizes * (np.arange(len(point)) == axis)
                point += self._distance_to_slope(root.point, direction) * direction
            if not np.array_equal(point, root.point):
                yield point

    @np.errstate(all="ignore")
    def _distance_to_slope(self, point: Array, direction: Array) -> float:
        """Find a change along `direction`, and bisect for half of it; zero if there is none."""
        here = self(point)

        def change(distance: float) -> float:
            moves = np.abs(self(point + distance * direction) - here)
            return float(np.max(moves * (moves > 1e-6 * np.abs(here))))

        low, high = 0.0, next((d for d in 4.0 ** np.arange(-2, 12) if change(d) > 0), 0.0)
        if not high:
            return 0.0
        whole = change(high)
        for _ in range(40):
            share = change(middle := (low + high) / 2) / whole
            if 0.25 < share < 0.75:
                break
            low, high = (middle, high) if share <= 0.25 else (low, middle)
        return middle
