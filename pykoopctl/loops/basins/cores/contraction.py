"""The proof next to the equilibrium: on an ellipsoid, the loop is a contraction.

If ‖∂y⁺/∂y‖ ≤ ρ < 1 on the ball of radius r, and one sample moves its centre by at most d, then
‖y⁺‖ ≤ ρ‖y‖ + d. So the ball is invariant if ρr + d ≤ r, and every run in it ends up within
d/(1 - ρ) of the centre. Under constant conditions it converges to the one fixed point there.
The centre need not be that point: d covers its round-off as it covers a disturbance.
"""

import itertools
from collections.abc import Callable
from dataclasses import replace
from functools import cache
from typing import Any

import numpy as np

from pykoopctl.checks import Array
from pykoopctl.enclosures.affine_arithmetic import box_forms
from pykoopctl.enclosures.affine_enclosure import AffineEncloser
from pykoopctl.enclosures.branch_and_bound import MEMORY
from pykoopctl.enclosures.zonotope import Zonotopes, image
from pykoopctl.loops.basins.cores.ellipsoid import CoreEllipsoid
from pykoopctl.loops.basins.cores.jumps import as_arguments, jumps_of, values_of
from pykoopctl.loops.basins.flow.flowpipes import pieces
from pykoopctl.loops.basins.flow.loop_map import LoopMap
from pykoopctl.symbolic.calculus import derivative
from pykoopctl.symbolic.fields import Formula
from pykoopctl.symbolic.program import Program
from pykoopctl.symbolic.rounding import EPS, down, up

#: Up to this many kinks at the centre are bounded side by side, and any more by their range.
_KINKS = 4
#: About how many numbers the enclosure of the Jacobian on one ball may take.
_WORK = 2_000_000
_RADII: Array = np.geomspace(1, 2.0**-28, 57, dtype=float)


class Contraction:
    """The loop in the coordinates y of an ellipsoid, whose own radius plays no part."""

    @np.errstate(all="ignore")
    def __init__(self, loop: LoopMap, ellipsoid: CoreEllipsoid) -> None:
        self.loop, self.ellipsoid = loop, ellipsoid
        n, size = loop.order, len(loop.lower)

        def local(arguments: list[Any]) -> list[Any]:
            """From [y; p; w] to shape·y⁺, s and u."""
            y, p = np.split(np.array(arguments[: loop.carried], dtype=object), [n])
            centre = ellipsoid.centre[:n] + ellipsoid.slope @ (p - ellipsoid.centre[n:])
            s = list(centre + ellipsoid.shape @ y)
            moved = loop.program.run(s + arguments[n:])
            return [*(np.array(moved[:n], dtype=object) - centre), *s, *moved[n:]]

        whole = Program.record(local, size)
        self._moved, jumps = whole.select(range(n)), jumps_of(whole)
        self._checked = Program(size, whole.steps, (*whole.outputs[n:], *jumps))
        middle = np.append(np.zeros(n), np.mean(loop.conditions, axis=0))[:, None]
        self._jumps = values_of(whole, jumps)(middle)
        slopes = _slopes(as_arguments(whole, jumps).select(range(n)), n)
        # Wherever the loop has a derivative, each kink is on one side or the other.
        fixed = np.vstack([middle, self._jumps, [[1.0]]])
        near, steps = 1e-7 * (np.arange(len(fixed)) < n)[:, None], jumps_of(slopes)
        sides = _ranges(values_of(slopes, steps), fixed - near, fixed + near, size)[0]
        kinks = [i for i, a, b in zip(steps, sides.low, sides.high, strict=True) if a != b]
        kinks *= len(kinks) <= _KINKS
        self._cases = np.array(
            [[*fixed[size:, 0], *case] for case in itertools.product((0, 1), repeat=len(kinks))]
        ).T
        self._slopes = Formula(as_arguments(slopes, kinks), (n, n))
        self._unit = self._pieces()
        self.drift, self.rate = self._drift(), cache(self._rate)

    def _pieces(self) -> tuple[Array, Array]:
        """Cover the unit ball, and the conditions, by as many boxes as are affordable."""
        n, (least, most) = self.loop.order, self.loop.conditions
        size = len(self.loop.lower)
        each = (8 * len(self._slopes.program.steps) + 2**size) * n * n * self._cases.shape[1]
        halvings = int(np.clip(np.log2(_WORK / each), 0, min(8, 3 * size)))
        cuts = np.bincount(size - 1 - np.arange(halvings) % size, minlength=size)[:, None]
        _, low, high = pieces(np.append(-np.ones(n), least), np.append(np.ones(n), most), cuts)
        touches = np.linalg.norm(np.clip(0.0, low[:n], high[:n]), axis=0) <= 1 + 1e-9
        return low[:, touches], high[:, touches]

    def _drift(self) -> float:
        n, (least, most) = self.loop.order, self.loop.conditions
        cuts = np.full((len(least), 1), min(5, 8 // max(1, len(least))))
        low, high = (np.pad(end, ((n, 0), (0, 0))) for end in pieces(least, most, cuts)[1:])
        return self._norm(Formula(self._moved, (n, 1)), low, high, range(n, len(low)))

    def _norm(self, field: Formula, low: Array, high: Array, axes: range) -> float:
        """Bound the norm of shape⁻¹·field on boxes."""
        n, encloser = self.loop.order, AffineEncloser(field, len(low), list(axes))
        step, maps = max(1, MEMORY // encloser.size), self.ellipsoid.inverse[None, :n, :n]
        bounds = [
            encloser(low[:, i : i + step], high[:, i : i + step], 1)
            .norm_bounds(maps, np.zeros(field.shape))[0]
            .max()
            for i in range(0, low.shape[1], step)
        ]
        return float(self.ellipsoid.lengths(np.max(bounds)))

    @np.errstate(all="ignore")
    def _rate(self, radius: float) -> float:
        """Return ρ on a ball; infinity if the loop may jump, be undefined or pass a bound there."""
        n, size = self.loop.order, len(self.loop.lower)
        # The unit pieces have ends of few bits, and neighbours round their shared ends alike.
        scale = np.where(np.arange(size) < n, radius, 1.0)[:, None]
        low, high = self._unit[0] * scale, self._unit[1] * scale
        sets, defined = _ranges(self._checked, low, high, size)
        ends = [n, len(sets.low) - len(self._jumps)]
        s, u, jumps = zip(np.split(sets.low, ends), np.split(sets.high, ends), strict=True)
        if not (np.all(defined & self.loop.allows(s, u)) and np.all(jumps == self._jumps)):
            return np.inf
        cases = self._cases.repeat(low.shape[1], axis=1)
        low, high = (np.vstack([np.tile(e, self._cases.shape[1]), cases]) for e in (low, high))
        return self._norm(self._slopes, low, high, range(size))

    def settled(self, radius: float) -> CoreEllipsoid | None:
        """If a ball is invariant, return the one that its runs enter and never leave again."""
        if not radius > 0 or not (rate := self.rate(radius)) < 1:
            return None
        limit = float(up(self.drift / down(np.array(1 - rate)), 4 * EPS))
        return replace(self.ellipsoid, radius=1.001 * limit) if limit <= radius else None

    def largest(self, expired: Callable[[], bool]) -> tuple[CoreEllipsoid, CoreEllipsoid] | None:
        """Return a large invariant ellipsoid, of radius at most 1, and where its runs settle."""
        radii = _RADII[self.drift < _RADII]
        # A ball that is too large does not contract, and one that is too small is not invariant.
        first, last, found = 0, len(radii), None
        while first < last and not (found and expired()):
            i = min((first + last) // 2, first + 8 + first // 2)
            if (inner := self.settled(radii[i])) is not None:
                found = replace(self.ellipsoid, radius=float(radii[i])), inner
            small = inner is not None or (self.drift > 1e-9 and self._too_small(radii, i))
            first, last = (first, i) if small else (i + 1, last)
        return found

    def _too_small(self, radii: Array, i: int) -> bool:
        """Tell whether the next larger ball leaves more room for the drift."""
        room = [(1 - self.rate(r)) * r for r in (radii[i], radii[max(i - 1, 0)])]
        return bool(room[1] > room[0] > 0)


def _slopes(program: Program, order: int) -> Program:
    """Return the Jacobian by the first arguments, row by row, times one more argument.

    That is to be 1. A plain number in its place would be multiplied by constants, and rounded,
    as the program is recorded.
    """

    def slopes(arguments: list[Any]) -> list[Any]:
        *point, one = arguments
        units = ([one if i == j else 0.0 for i in range(len(point))] for j in range(order))
        columns = [derivative(program, point, unit) for unit in units]
        return [column[i] for i in range(order) for column in columns]

    return Program.record(slopes, program.arity + 1)


def _ranges(program: Program, low: Array, high: Array, axes: int) -> tuple[Zonotopes, np.ndarray]:
    forms, defined = image(program, box_forms(low, high, range(axes)))
    return Zonotopes.of_forms(forms, axes, low.shape[1]), defined
