"""The largest value of ‖M (F(p) - offset)‖ over a region, of whatever kind."""

import contextlib
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from pykoopctl import checks
from pykoopctl.certification.pointwise import bounds_at, doubtful_points
from pykoopctl.checks import Array
from pykoopctl.enclosures.branch_and_bound import BUDGET, NEGLIGIBLE, BoxSearch, Peak
from pykoopctl.enclosures.direct_search import climb, separated
from pykoopctl.enclosures.enclosure import mapped_norms
from pykoopctl.errors import InputError, warn
from pykoopctl.linear.modes import ROUND_OFF
from pykoopctl.models.regions import MAX_FUNCTION_POINTS, Box, Grid, Points, Region
from pykoopctl.progress import Clock
from pykoopctl.symbolic.fields import (
    Field,
    Formula,
    Opaque,
    RayMean,
    finite_values,
    varying_entries,
)
from pykoopctl.symbolic.rounding import TINY

MAX_POINTS = 100_000_000
_SAMPLE = 4096
_CHUNK = 1_000_000  # Numbers, not points.
_CACHE = 12_000_000
_OFFENDERS = 6000
#: A bound that is left this many times above its goal comes with a warning.
_LOOSE = 2.0


@dataclass(frozen=True, eq=False)
class Query:
    """Bound ‖M (F - offset)‖ for each M in `maps` (maps, outputs, rows).

    A bound is good once it is within `rtol` of a value attained, or below `enough`. The search
    looks at `hints` too, and may give up, with infinite bounds, once it has seen the first map
    exceed `quit_above`. `effort` multiplies its budget. `groups` labels the maps, alike where they
    are expected to depend on the same signals.
    """

    maps: Array
    offset: Array
    rtol: float
    enough: Array | float = 0.0
    hints: Array | None = None
    quit_above: float = np.inf
    effort: float = 1.0
    groups: np.ndarray | None = None

    @np.errstate(all="ignore")
    def norms(self, values: Array) -> Array:
        return mapped_norms(self.maps, values - self.offset[..., None])

    def is_loose(self, upper: Array, attained: Array) -> bool:
        goal = np.maximum(self.enough, NEGLIGIBLE * np.abs(self.maps).max(axis=(1, 2)))
        return bool((upper / _LOOSE > np.maximum(attained, goal)).any())


def sweep(field: Field, region: Region, signals: tuple[str, ...], what: str = "B") -> "Sweep":
    """Return the right way to search `field` over `region`."""
    if isinstance(region, Grid | Points):
        return _Scan(field, region, signals, what)
    return (_Sampling if isinstance(field, Opaque) else Proof)(field, region, signals, what)


class Sweep:
    """A function on a region, with a fixed sample `points` and its `values` there."""

    def __init__(self, field: Field, region: Region, signals: tuple[str, ...], what: str) -> None:
        self.field, self.region, self.signals, self.what = field, region, signals, what
        self.lower, self.upper = region.limits(signals)
        self.axes = [axis for axis in field.axes if self.upper[axis] > self.lower[axis]]
        self.names = [signals[axis] for axis in self.axes]
        if (wide := self.upper / 2 - self.lower / 2 > np.finfo(float).max / 4).any():
            raise InputError(
                f"The range of {signals[wide.argmax()]} is too wide for floating point. Shrink it."
            )

    @cached_property
    def points(self) -> Array:
        return self._filled(self.region.spread(self.names, _SAMPLE))

    @cached_property
    def values(self) -> Array:
        return self.evaluate(self.points)

    @property
    def proven(self) -> bool:
        """Whether its bounds hold at every point of the region."""
        return not (isinstance(self.region, Box) and isinstance(self.field, Opaque))

    @cached_property
    def noise(self) -> Array:
        """The round-off in each entry. An entry's is at least that of its row's largest effect."""
        spans = np.maximum(np.abs(self.lower), np.abs(self.upper))[-self.field.shape[1] :]
        spans = np.where(spans > 0, spans, 1.0)
        spans = np.maximum(spans / spans.max(initial=0), TINY)
        size = (np.abs(self.values).max(axis=2) * spans).max(axis=1, keepdims=True) / spans
        if isinstance(self.field, Opaque):
            return 1e-8 * size + self.field.round_off(self.points[:, :256])
        return ROUND_OFF * size

    @property
    def blur(self) -> Array:
        """How far entries that look constant, but cannot be proven so, must be allowed to vary."""
        return np.zeros(self.field.shape)

    def blurred(self, values: Array) -> Array:
        """Append made-up samples that spread each row by its `blur`."""
        rows = np.flatnonzero(self.blur.any(axis=1))
        moves = self.blur[..., None] * np.eye(len(values))[:, None, rows]
        return np.concatenate([values, values[..., -1:] + moves, values[..., -1:] - moves], axis=2)

    def evaluate(self, points: Array) -> Array:
        # At the resting input, B multiplies zero. If that is both the region's edge and a kink, as
        # for max(u, 0), the value that matters is the one from inside.
        for axis, rest in enumerate(self.field.origin, len(points) - len(self.field.origin)):
            lower, upper = self.lower[axis], self.upper[axis]
            if rest in (lower, upper):
                step = max(1e-13 * (upper - lower), 8 * np.spacing(abs(rest))) * (upper > lower)
                points = points.copy()
                points[axis, points[axis] == rest] += step if rest == lower else -step
        return finite_values(self.field, self.what, self.signals, points)

    def maximise(self, query: Query, clock: Clock) -> Peak:
        """Answer a query. The peak's points start with the worst one for each map."""
        raise NotImplementedError

    def _filled(self, points: Array) -> Array:
        """Add the signals that do not matter to points on the axes that do."""
        full = np.repeat(self.lower[:, None], points.shape[1], axis=1)
        full[self.axes] = points
        return full

    def _peaks(self, points: Array, scores: Array, count: int) -> np.ndarray:
        unit = points[self.axes] / (self.upper - self.lower)[self.axes, None]
        return separated(unit, scores, count, 0.08)

    def _doubtful(self, points: Array, values: Array) -> Array:
        if isinstance(self.field, Formula):
            return doubtful_points(self.field, points, values)
        return points[:, :0]

    def _covering(self, seen: Array, doubtful: Array, query: Query) -> Array:
        """Raise the largest norms `seen` to what those at the `doubtful` points may be."""
        if not (doubtful.size and isinstance(self.field, Formula)):
            return seen
        upper = np.maximum(seen, bounds_at(self.field, doubtful, query.maps, query.offset))
        if query.is_loose(upper, seen):
            self._warn_of_range(doubtful[:, 0])
        return upper

    def _warn_of_range(self, point: Array) -> None:
        where = checks.describe_point(self.signals, point)
        warn(
            f"{self.what} has a term that overflows or underflows, as at {where}. The result "
            "holds, but may be far too large. Rewrite the formula so that its terms stay in range."
        )

    @np.errstate(all="ignore")
    def _explored(self, query: Query, starts: int) -> Peak:
        """Return the best that climbing from the sample finds in a box, with no bound."""
        points, scores = self.points, query.norms(self.values)
        if query.hints is not None:
            points = np.hstack([points, query.hints])
            scores = np.hstack([scores, query.norms(self.evaluate(query.hints))])
        tops = points[:, :0]
        if self.axes and starts:
            level = np.maximum(scores.max(axis=1), query.enough)[:, None] + TINY

            def height(trial: Array) -> Array:
                return (query.norms(self.evaluate(self._filled(trial))) / level).max(axis=0)

            first = points[:, self._peaks(points, (scores / level).max(axis=0), starts)]
            ends = self.lower[self.axes], self.upper[self.axes]
            tops = self._filled(climb(height, first[self.axes], *ends, rounds=16))
            points = np.hstack([points, tops])
            scores = np.hstack([scores, query.norms(self.evaluate(tops))])
        worst = np.hstack([points[:, scores.argmax(axis=1)], tops])
        return Peak(np.full(len(scores), np.inf), scores.max(axis=1), worst)


class _Scan(Sweep):
    """Visits every point of a grid or a list, in chunks."""

    region: Grid | Points

    def __init__(self, field: Field, region: Region, signals: tuple[str, ...], what: str) -> None:
        super().__init__(field, region, signals, what)
        self.count = self.region.count(self.names)
        if self.count > (limit := MAX_FUNCTION_POINTS if isinstance(field, Opaque) else MAX_POINTS):
            raise InputError(
                f"{what} varies over {self.count:,} points of the region, past the limit of "
                f"{limit:,}. Use fewer, or a box()."
            )
        self._kept: list[tuple[Array, Array]] = []
        self._in_doubt: Array | None = None

    def _chunks(self) -> Iterator[tuple[Array, Array]]:
        if self._kept:
            yield from self._kept
            return
        width = self.field.shape[0] * self.field.shape[1] + len(self.signals)
        step, chunks = max(_CHUNK // width, 4096), []
        for start in range(0, self.count, step):
            indices = np.arange(start, min(start + step, self.count))
            points = self._filled(self.region.take(self.names, indices))
            chunk = points, self.values if self.count <= _SAMPLE else self.evaluate(points)
            if self.count * width <= _CACHE:
                chunks.append(chunk)
            yield chunk
        self._kept = chunks

    def maximise(self, query: Query, clock: Clock) -> Peak:
        top, worst = np.full(len(query.maps), -1.0), np.empty((len(self.signals), len(query.maps)))
        offenders, heights = worst[:, :0], np.empty(0)
        doubtful = []
        for points, values in self._chunks():
            if self._in_doubt is None:
                doubtful.append(self._doubtful(points, values))
            step = max(1, 4 * _CHUNK // len(top))
            for start in range(0, points.shape[1], step):
                some = points[:, start : start + step]
                scores = query.norms(values[..., start : start + step])
                better = scores.max(axis=1) > top
                worst[:, better] = some[:, scores.argmax(axis=1)[better]]
                top = np.maximum(top, scores.max(axis=1))
                high = scores[0] > (heights.min() if len(heights) == _OFFENDERS else -1)
                offenders = np.hstack([offenders, some[:, high]])
                heights = np.concatenate([heights, scores[0, high]])
                if len(heights) > _OFFENDERS:
                    best = np.argpartition(-heights, _OFFENDERS)[:_OFFENDERS]
                    offenders, heights = offenders[:, best], heights[best]
            clock.show("checking every point")
        if self._in_doubt is None:
            self._in_doubt = np.hstack(doubtful)
        upper = self._covering(top, self._in_doubt, query)
        return Peak(upper, top, np.hstack([worst, offenders]))


class Proof(Sweep):
    """Encloses a formula on a box."""

    field: Formula | RayMean

    @cached_property
    def boxes(self) -> BoxSearch:
        return BoxSearch(self.field, self.evaluate, self.lower, self.upper, self.signals, self.what)

    @cached_property
    def blur(self) -> Array:
        size = np.abs(self.values).max(axis=2)
        still = np.ptp(self.values / 2, axis=2) <= 0.5e-9 * size
        flat = varying_entries(self.field, self.axes) & still
        if not flat.any() or self.boxes.polynomial:
            return np.zeros(size.shape)
        return 1e-5 * flat * np.where(size > 0, size, size.max() or self._hidden_size())

    def _hidden_size(self) -> float:
        """Return a scale for a function whose samples are all zero: that of any narrow peak."""
        with contextlib.suppress(InputError):
            peak = self.boxes.size(BUDGET / 10)
            if peak.upper[0] / _LOOSE <= peak.attained[0]:
                return peak.attained[0]
        return 1.0

    def maximise(self, query: Query, clock: Clock) -> Peak:
        # Climbing only tightens a proof, so it is the first thing to go when time is up. It follows
        # one map at a time, and a rough bound has no use for the last digits of a peak.
        climbs = len(query.maps) <= 2 and query.rtol < 0.05 and not clock.expired
        boxes, known = self.boxes, self._explored(query, starts=48 * climbs)
        if not self.axes:
            doubtful = self._doubtful(self.points, self.values)
            return replace(known, upper=self._covering(known.attained, doubtful, query))
        if known.attained[0] > query.quit_above and not clock.expired:
            return known
        enough = np.broadcast_to(query.enough, len(query.maps))
        peak = boxes.maximise(
            query.maps,
            query.offset,
            known,
            enough,
            query.rtol,
            clock,
            query.effort * clock.effort * BUDGET,
            query.groups,
        )
        if peak.shortfall > _LOOSE:
            warn(
                f"{self.what} could not be bounded tightly on the box: the search stopped at "
                f"{peak.shortfall:.3g} times what it aimed for. The result holds, but may be far "
                "too large. Shrink the box, allow more time if it was limited, rewrite terms that "
                "nearly cancel, or use a grid() as the region."
            )
        elif query.is_loose(peak.upper, peak.attained):
            doubtful = self._doubtful(self.points[:, :256], self.values[..., :256])
            if doubtful.size:
                self._warn_of_range(doubtful[:, 0])
        return replace(peak, points=np.hstack([peak.points, known.points]))


class _Sampling(Sweep):
    """Searches a Python function on a box. Its bound is an estimate: what it saw, and a margin."""

    def maximise(self, query: Query, clock: Clock) -> Peak:
        peak = self._explored(query, starts=32)
        return replace(peak, upper=peak.attained * (1 + query.rtol / 2))
