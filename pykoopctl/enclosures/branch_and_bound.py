"""Branch and bound: a proven upper bound on ‖M (F(p) - offset)‖ over a box, for many M at once."""

import contextlib
import itertools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache

import numpy as np

from pykoopctl import checks
from pykoopctl.checks import Array
from pykoopctl.enclosures.affine_enclosure import AffineEncloser
from pykoopctl.enclosures.bernstein import BernsteinEncloser
from pykoopctl.enclosures.boxes import MAX_PIECES, Boxes
from pykoopctl.enclosures.direct_search import scatter
from pykoopctl.enclosures.enclosure import mapped_norms
from pykoopctl.enclosures.taylor_model import MANY_AXES
from pykoopctl.errors import InputError
from pykoopctl.progress import Clock
from pykoopctl.symbolic.algebra import describe_step
from pykoopctl.symbolic.calculus import degree
from pykoopctl.symbolic.fields import Formula, RayMean
from pykoopctl.symbolic.operations import NoFormulaError
from pykoopctl.symbolic.rounding import TINY, midpoint

#: Work is counted, not timed, so that results repeat. A unit is very roughly a nanosecond.
BUDGET = 8e9
#: Up to this much work, the search aims well below its tolerance.
_CHEAP = 1e8
MEMORY = 8_000_000
#: Up to this many axes, maps gain more from sharing their boxes than they lose.
_FEW_AXES = 3
#: Past `MANY_AXES`, every further digit takes thousands of times more boxes.
_MANY_RTOL = 0.02
_NARROWEST = 2.0**-44
#: Below this, a bound on an entry may be all allowance for underflow, so it is not refined.
NEGLIGIBLE = 1e-250

Encloser = AffineEncloser | BernsteinEncloser


@dataclass(frozen=True)
class Peak:
    """For each map: a bound, the largest value seen, and where (signals, points) large ones lie.

    `shortfall` is how many times above its goal a search had to stop, round-off aside.
    """

    upper: Array
    attained: Array
    points: Array
    shortfall: float = 0.0


def _is_rough(field: RayMean) -> bool:
    steps = zip(field.ends.steps, field.ends.dependence, strict=True)
    return any(
        field.ends.arity - 1 in used and op in ("max", "arcsin") for (op, _, _), used in steps
    )


class BoxSearch:
    """Bounds one function on one box. `evaluate` must refuse values that are not finite."""

    def __init__(
        self,
        field: Formula | RayMean,
        evaluate: Callable[[Array], Array],
        lower: Array,
        upper: Array,
        names: Sequence[str],
        what: str,
    ) -> None:
        self.field, self.evaluate, self.names, self.what = field, evaluate, names, what
        self.lower, self.upper = lower, upper
        self.axes = [axis for axis in field.axes if upper[axis] > lower[axis]]
        self.straight: list[int] = []
        self.encloser = self._encloser()
        # A slope with kinks or poles integrates slowly. Away from the origin, divide instead.
        self.quotient: AffineEncloser | None = None
        if isinstance(field, RayMean) and field.shape[1] == 1 and _is_rough(field):
            self.quotient = AffineEncloser(field.quotient(), len(lower), self.axes)

    @property
    def polynomial(self) -> bool:
        return isinstance(self.encloser, BernsteinEncloser)

    def _far(self, boxes: Boxes) -> np.ndarray:
        """Tell which boxes are enclosed by the quotient."""
        if self.quotient is None:
            return np.zeros(len(boxes), bool)
        low, high = boxes.lower[-1] - self.field.origin[0], boxes.upper[-1] - self.field.origin[0]
        return np.maximum(low, -high) > high - low

    def _encloser(self) -> Encloser:
        if isinstance(self.field, Formula) and self.axes:
            with contextlib.suppress(NoFormulaError):
                return BernsteinEncloser(self.field, self.lower, self.upper, self.axes)
        # Along an axis on which F is affine, a norm peaks at an end, so two faces stand for it.
        self.straight = [axis for axis in self.axes if degree(self.field.program, [axis]) <= 1]
        return AffineEncloser(self.field, len(self.lower), self.axes)

    def _encloser_of(self, boxes: Boxes) -> Encloser:
        return self.quotient if self.quotient and self._far(boxes)[0] else self.encloser

    @np.errstate(all="ignore")
    def maximise(
        self,
        maps: Array,
        offset: Array,
        known: Peak,
        enough: Array,
        rtol: float,
        clock: Clock,
        budget: float = BUDGET,
        groups: np.ndarray | None = None,
    ) -> Peak:
        """Split boxes until each bound is within `rtol` of a value attained, or below `enough`.

        When the budget or the time runs out, the bounds are looser and still valid. Maps whose
        `groups` differ get boxes of their own, so that the cuts of one do not multiply another's.
        """
        attained, points = known.attained.copy(), known.points[:, : len(maps)].copy()
        enough = np.fmax(enough, NEGLIGIBLE * np.abs(maps).max(axis=(1, 2)))
        if groups is None or len(self.axes) <= _FEW_AXES or self.polynomial:
            groups = np.zeros(len(maps))
        cost = self.encloser.load(maps[groups == groups[0]])[1]
        if rtol and len(self.axes) > MANY_AXES and not self.polynomial:
            rtol, budget = max(rtol, _MANY_RTOL), budget / 2
        batch = int(
            np.clip(10 * self.encloser.overhead // cost, 16, 512 if self.polynomial else 256)
        )
        settled, abandoned, work = np.zeros(len(maps)), np.zeros(len(maps)), 0.0
        round_off = cache(lambda: self._round_off(maps, offset))
        fresh = self.root(groups)
        waiting = fresh[:0]
        for passes in itertools.count():
            fresh, candidates = self._enclosed(fresh, maps, offset, np.maximum(attained, enough))
            values = mapped_norms(maps, self.evaluate(candidates) - offset[..., None])
            better = values.max(axis=1) > attained
            attained[better] = values.max(axis=1)[better]
            points[:, better] = candidates[:, values.argmax(axis=1)[better]]
            calls = max(len(np.unique(fresh.pieces)), 2)
            work += calls * (self.encloser.overhead + 1e6) + cost * fresh.pieces.sum()
            work += len(waiting) * (200 + 30 * len(maps))

            boxes = Boxes.joined([waiting, fresh])
            if not rtol and (attained > enough).any():
                rtol = 0.1  # The only question was whether `enough` holds, and it does not.
            aim = rtol if work > _CHEAP else rtol / 5
            floor, slight = boxes.floor, 1e-6 * np.maximum(attained, enough)[:, None]
            if not self.polynomial and (floor > slight).any():
                # Round-off far above that at points comes of an overestimate, which cuts remove.
                floor = np.minimum(floor, np.maximum(slight, 1e3 * round_off()))
                inflated = (floor < boxes.floor).any(axis=0) & ~boxes.blame.any(axis=0)
                widths = self._relative_widths(boxes[inflated])[self.axes]
                boxes.blame[np.ix_(self.axes, inflated)] = widths * (widths > _NARROWEST)
            goal = np.maximum((1 + aim) * attained[:, None] + 1.05 * floor, enough[:, None])
            wanting = ~(boxes.bound <= goal).all(axis=0)
            excess = np.fmax.reduce(boxes.bound / np.maximum(goal, TINY), axis=0)
            # The whole box only shows where to cut, so even a search in haste cuts once.
            spent = passes > 0 and (work > budget or boxes.bound.size > MEMORY)
            late = spent or (passes > 0 and clock.expired)
            if (infinite := np.flatnonzero(wanting & (boxes.culprit >= 0))).size:
                # Go deep on the narrowest few: a pole is found before it multiplies the boxes.
                order = infinite[np.argsort(self._width(boxes[infinite]), kind="stable")]
                found = self._width(boxes[order[:1]])[0] <= _NARROWEST
                # Less effort is to give a looser bound, and here it would give none.
                if found or (spent and (work * clock.effort > budget or boxes.bound.size > MEMORY)):
                    raise self._pole(boxes[order[:1]], found)
                chosen = order[: batch // 8]
            else:
                clock.show("proving on the box", excess.max() * (1 + aim) - 1)
                stuck = wanting & (late | ~boxes.blame.any(axis=0))
                left = (boxes.bound - 2 * floor)[:, stuck]
                abandoned = np.maximum(abandoned, left.max(axis=1, initial=0))
                order = np.flatnonzero(wanting := wanting & ~stuck)
                count = max(batch // 2, min(len(boxes) // 8, 4 * batch))
                chosen = order[np.argsort(-excess[order])[:count]]
            # Every box is split, waits, or leaves its bound in the result.
            settled = np.maximum(settled, boxes.bound[:, ~wanting].max(axis=1, initial=0))
            if not len(chosen):
                break
            wanting[chosen] = False
            target = batch if passes else batch // (4 if clock.expired else 2)
            waiting, fresh = boxes[wanting], boxes[chosen].split(target, self.straight)
        shortfall = np.fmax(abandoned / np.maximum((1 + rtol) * attained, enough), 0.0)
        return Peak(np.maximum(settled, attained), attained, points, shortfall.max())

    def size(self, budget: float = BUDGET) -> Peak:
        """Bound the norm of F itself roughly, with any peak that samples miss."""
        identity, zero = np.eye(self.field.shape[0])[None], np.zeros(self.field.shape)
        nothing = Peak(np.full(1, np.inf), np.zeros(1), self.lower[:, None])
        return self.maximise(identity, zero, nothing, np.zeros(1), 0.5, Clock("Bounding"), budget)

    def root(self, groups: np.ndarray) -> Boxes:
        """Return the whole box once for each group of maps. To the others it owes no bound."""
        bound = np.where(np.equal.outer(groups, np.unique(groups)), np.inf, 0.0)
        ones = np.ones(bound.shape[1], int)
        lower, upper = np.outer(self.lower, ones), np.outer(self.upper, ones)
        blame = np.zeros((len(self.lower) + 1, len(ones)))
        return Boxes(lower, upper, ones, bound, np.zeros_like(bound), blame, -ones)

    def _round_off(self, maps: Array, offset: Array) -> Array:
        """Return the largest allowance for round-off at a few points, as (maps, 1)."""
        points = scatter(self.lower, self.upper, 16)
        floor = self.encloser(points, points, 1).norm_bounds(maps, offset).floor
        return floor.max(axis=1, keepdims=True)

    def _relative_widths(self, boxes: Boxes) -> Array:
        """Return each box's widths, and last that of its pieces, as shares of the whole."""
        whole = np.where(self.upper > self.lower, self.upper - self.lower, 1.0)
        middle = midpoint(boxes.lower, boxes.upper)
        divisible = (boxes.lower < middle) & (middle < boxes.upper)
        widths = divisible * (boxes.upper - boxes.lower) / whole[:, None]
        return np.vstack([widths, 1 / boxes.pieces])

    def _width(self, boxes: Boxes) -> Array:
        """Return the largest relative width along the axes to blame."""
        return (self._relative_widths(boxes)[:-1] * (boxes.blame[:-1] > 0)).max(axis=0)

    def _enclosed(
        self, boxes: Boxes, maps: Array, offset: Array, level: Array
    ) -> tuple[Boxes, Array]:
        """Bound the boxes in batches that fit in memory. Also return points worth evaluating."""
        size, parts = self.encloser.load(maps)[0], []
        boxes.pieces[far := self._far(boxes)] = 1
        kinds = np.where(far, 0, boxes.pieces)
        for kind in np.unique(kinds):
            group, step = boxes[kinds == kind], max(1, MEMORY // (size * max(kind, 1)))
            for start in range(0, len(group), step):
                parts.append(self._bounded(group[start : start + step], maps, offset, level))
        return Boxes.joined([part for part, _ in parts]), np.hstack([p for _, p in parts])

    def _bounded(
        self, boxes: Boxes, maps: Array, offset: Array, level: Array
    ) -> tuple[Boxes, Array]:
        encloser = self._encloser_of(boxes)
        found = encloser(boxes.lower, boxes.upper, int(boxes.pieces[0]))
        norms = found.norm_bounds(maps, offset, np.where(boxes.bound > 0, level[:, None], np.inf))
        bound, each = np.minimum(norms.bound, boxes.bound), np.arange(len(boxes))

        def peaks(which: np.ndarray, where: np.ndarray) -> Array:
            lower, upper = boxes.lower[:, where], boxes.upper[:, where]
            return np.minimum(lower + norms.places(which, where) * (upper - lower), upper)

        points = boxes.lower[:, :0]
        if len(maps) > 2 and (high := np.flatnonzero(bound.max(axis=1) > level)).size:
            # A map may look worst only because its largest value has not been seen.
            points = np.unique(peaks(high, bound[high].argmax(axis=1)), axis=1)
            values = mapped_norms(maps, self.evaluate(points) - offset[..., None])
            level = np.maximum(level, values.max(axis=1))
        # A map whose bound is all round-off has nothing to blame, and must not speak for the rest.
        floor = norms.floor * (boxes.bound > 0)
        worst = np.fmax((bound - floor) / np.maximum(level, TINY)[:, None], 0.0)
        worst = (worst * (bound > 1.05 * floor)).argmax(axis=0)
        blame = norms.blame(worst)

        widths = self._relative_widths(boxes)
        # Where overflow hides what is to blame, every axis is.
        hidden = ~np.isfinite(blame).all(axis=0) | np.isinf(bound[worst, each])
        blame[:, hidden] = np.isin(np.arange(len(widths)), encloser.axes)[:, None]
        blame = np.maximum(blame, 0.0)
        blame *= widths**0.25 * (widths > _NARROWEST)  # Between equal shares, cut the wider.
        blame[-1] /= 5  # More pieces cost as much as more boxes, and let none be discarded.
        for step in np.unique(found.culprit[found.culprit >= 0]):
            used = np.isin(np.arange(len(widths)), list(encloser.program.dependence[step]))
            blame[:, found.culprit == step] = used[:, None] * widths[:, found.culprit == step] ** 2
        blame[-1, boxes.pieces >= MAX_PIECES] = 0
        culprit = np.where(np.isinf(bound).any(axis=0), found.culprit, -1)

        points = np.hstack([points, peaks(worst, each)])
        return Boxes(boxes.lower, boxes.upper, boxes.pieces, bound, floor, blame, culprit), points

    def _pole(self, box: Boxes, found: bool) -> InputError:
        program, step = self._encloser_of(box).program, int(box.culprit[0])
        used = [axis for axis in sorted(program.dependence[step]) if axis < len(self.names)]
        centre = midpoint(box.lower, box.upper)[used, 0]
        centre[np.abs(centre) < 1e-12 * (self.upper - self.lower)[used]] = 0.0
        term = describe_step(program, step, [*self.names, "λ"])
        where = checks.describe_point([self.names[i] for i in used], centre)
        if not found:
            return InputError(
                f"{self.what} cannot be bounded on the box: the search ran out of work before it "
                f"could tell whether the term {term} has a pole near {where}. Shrink the box, use "
                "fewer observables or a shorter sampling time, or use a grid() as the region."
            )
        return InputError(
            f"{self.what} cannot be bounded on the box: the term {term} has a pole, is not defined "
            f"or overflows near {where}. Shrink the box to leave that out; if the singularity "
            'cancels, use method="grid".'
        )
