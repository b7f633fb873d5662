"""Branch and bound: a proven upper bound on ‖M (F(p) - offset)‖ over a box, for many M at once."""

import contextlib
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
from pykoopctl.enclosures.enclosure import Encloser, mapped_norms
from pykoopctl.errors import InputError
from pykoopctl.progress import Clock
from pykoopctl.symbolic.algebra import describe_step
from pykoopctl.symbolic.calculus import degree
from pykoopctl.symbolic.fields import Formula, RayMean
from pykoopctl.symbolic.operations import NoFormulaError
from pykoopctl.symbolic.rounding import TINY, midpoint

MAX_AXES = 12
#: Work is counted, not timed, so that results repeat. A unit is very roughly a nanosecond.
BUDGET = 8e9
#: Up to this much work, the search aims well below its tolerance.
_CHEAP = 1e8
MEMORY = 8_000_000
_MAX_STRAIGHT = 8
_NARROWEST = 2.0**-44
#: Below this, a bound on an entry may be all allowance for underflow, so it is not refined.
NEGLIGIBLE = 1e-250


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
        if len(self.axes) > MAX_AXES:
            raise InputError(
                f"{what} varies along {len(self.axes)} axes of the box, past the limit of "
                f"{MAX_AXES} for a proof. Use points() as the region."
            )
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
        affine = [axis for axis in self.axes if degree(self.field.program, [axis]) <= 1]
        self.straight = affine[:_MAX_STRAIGHT]
        self.axes = [axis for axis in self.axes if axis not in self.straight]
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
    ) -> Peak:
        """Split boxes until each bound is within `rtol` of a value attained, or below `enough`.

        When the budget or the time runs out, the bounds are looser and still valid.
        """
        attained, points = known.attained.copy(), known.points[:, : len(maps)].copy()
        enough = np.fmax(enough, NEGLIGIBLE * np.abs(maps).max(axis=(1, 2)))
        vertices = self.encloser.places.shape[1]
        cost = self.encloser.cost + maps[..., 0].size * vertices * (4 + offset.size // 4)
        batch = int(np.clip(10 * self.encloser.overhead // cost, 16, 512))
        settled, abandoned, work = np.zeros(len(maps)), np.zeros(len(maps)), 0.0
        round_off = cache(lambda: self._round_off(maps, offset))
        first = batch // (4 if clock.expired else 2)
        waiting, fresh = self.root(len(maps))[:0], self.root(len(maps)).split(first)
        while True:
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
            spent = work > budget or boxes.bound.size > MEMORY
            if (infinite := np.flatnonzero(wanting & (boxes.culprit >= 0))).size:
                # Go deep on the narrowest few: a pole is found before it multiplies the boxes.
                order = infinite[np.argsort(self._width(boxes[infinite]), kind="stable")]
                if spent or self._width(boxes[order[:1]])[0] <= _NARROWEST:
                    raise self._pole(boxes[order[:1]])
                chosen = order[: batch // 8]
            else:
                clock.show("proving on the box", excess.max() * (1 + aim) - 1)
                stuck = wanting & ((spent or clock.expired) | ~boxes.blame.any(axis=0))
                left = (boxes.bound - 2 * floor)[:, stuck]
                abandoned = np.maximum(abandoned, left.max(axis=1, initial=0))
                order = np.flatnonzero(wanting := wanting & ~stuck)
                count = max(batch // 2, min(len(boxes) // 8, 4 * batch))
                chosen = order[np.argsort(-excess[order])[:count]]
            # Every box is split, waits, or leaves its bound in the result.
            settled = np.maximum(settled, boxes.bound[:, ~wanting].max(axis=1, initial=0))
            if not len(chosen):
                shortfall = np.fmax(abandoned / np.maximum((1 + rtol) * attained, enough), 0.0)
                return Peak(np.maximum(settled, attained), attained, points, shortfall.max())
            wanting[chosen] = False
            waiting, fresh = boxes[wanting], boxes[chosen].split(batch)

    def size(self, budget: float = BUDGET) -> Peak:
        """Bound the norm of F itself roughly, with any peak that samples miss."""
        identity, zero = np.eye(self.field.shape[0])[None], np.zeros(self.field.shape)
        nothing = Peak(np.full(1, np.inf), np.zeros(1), self.lower[:, None])
        return self.maximise(identity, zero, nothing, np.zeros(1), 0.5, Clock("Bounding"), budget)

    def root(self, maps: int) -> Boxes:
        """Return the whole box, as its faces along the straight axes."""
        count = 2 ** len(self.straight)
        lower, upper = (np.repeat(end[:, None], count, axis=1) for end in (self.lower, self.upper))
        for bit, axis in enumerate(self.straight):
            lower[axis] = upper[axis] = np.where(
                np.arange(count) >> bit & 1, upper[axis], lower[axis]
            )
        blame = np.zeros((len(lower) + 1, count))
        blame[self.axes] = isinstance(self.encloser, AffineEncloser)
        bound, floor = np.full((maps, count), np.inf), np.zeros((maps, count))
        return Boxes(lower, upper, np.ones(count, int), bound, floor, blame, np.full(count, -1))

    def _round_off(self, maps: Array, offset: Array) -> Array:
        """Return the largest allowance for round-off at a few points, as (maps, 1)."""
        points = scatter(self.lower, self.upper, 16)
        floor = self.encloser(points, points, 1).norm_bounds(maps, offset)[1]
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
        size = self.encloser.size + len(maps) * self.encloser.places.shape[1]
        parts = []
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
        bound, floor, norms = found.norm_bounds(maps, offset)
        bound, each = np.minimum(bound, boxes.bound), np.arange(len(boxes))
        worst = np.fmax(bound / np.maximum(level, TINY)[:, None], 0.0).argmax(axis=0)
        blame = found.blame(maps[worst], norms[worst, each])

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

        places = self.encloser.places[:, norms[worst, each].argmax(axis=1)]
        points = np.minimum(boxes.lower + places * (boxes.upper - boxes.lower), boxes.upper)
        return Boxes(boxes.lower, boxes.upper, boxes.pieces, bound, floor, blame, culprit), points

    def _pole(self, box: Boxes) -> InputError:
        program, step = self._encloser_of(box).program, int(box.culprit[0])
        used = [axis for axis in sorted(program.dependence[step]) if axis < len(self.names)]
        centre = midpoint(box.lower, box.upper)[used, 0]
        centre[np.abs(centre) < 1e-12 * (self.upper - self.lower)[used]] = 0.0
        return InputError(
            f"{self.what} cannot be bounded on the box: the term "
            f"{describe_step(program, step, [*self.names, 'λ'])} has a pole, is not defined or "
            f"overflows near {checks.describe_point([self.names[i] for i in used], centre)}. "
            'Shrink the box to leave that out; if the singularity cancels, use method="grid".'
        )
