"""Where a bound holds: a product grid, scattered points, or a box."""

import itertools
import math
import re
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from types import MappingProxyType
from typing import Any

import control as ct
import numpy as np

from pykoopctl import checks
from pykoopctl.checks import Array
from pykoopctl.enclosures.direct_search import scatter
from pykoopctl.errors import InputError
from pykoopctl.read_only import read_only
from pykoopctl.typing import Numbers

#: The most points at which a Python function is called to check one claim.
MAX_FUNCTION_POINTS = 2_000_000


class Region(ABC):
    """A set of states and inputs, keyed by their names. `grid`, `points` and `box` make one."""

    def __init__(self, values: Mapping[str, Array]) -> None:
        self._values = {name: read_only(value) for name, value in values.items()}

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self._values,)

    @property
    def values(self) -> Mapping[str, Array]:
        """For each signal, its axis (grid), its column (points) or its two ends (box)."""
        return MappingProxyType(self._values)

    @property
    def bounds(self) -> dict[str, tuple[float, float]]:
        """The least and the greatest value of each signal."""
        return {name: (float(v.min()), float(v.max())) for name, v in self._values.items()}

    def contains(self, response: ct.TimeResponseData) -> bool:
        """Tell whether a response stays within `bounds` at all its time points."""
        return self.exit_time(response) is None

    def exit_time(self, response: ct.TimeResponseData) -> float | None:
        """Return the first time at which a response is outside `bounds`, or None if it never is.

        Signals are matched by name among the response's states, inputs and outputs.
        """
        if not isinstance(response, ct.TimeResponseData) or response.ntraces > 1:
            raise InputError("Pass one response, as control.input_output_response returns it.")
        found: dict[str, Array] = {}
        for labels, rows in (
            (response.output_labels, response.y),
            (response.input_labels, response.u),
            (response.state_labels, response.x),
        ):
            if labels and rows is not None:
                found.update(zip(labels, np.reshape(rows, (len(labels), -1)), strict=True))
        checks.known_names(self._values, list(found), "the region, for this response")
        inside = self.covers(list(self._values), np.array([found[name] for name in self._values]))
        return None if inside.all() else float(response.t[np.argmin(inside)])

    def limits(self, signals: Sequence[str]) -> tuple[Array, Array]:
        """Return the lower and the upper `bounds` of these signals, as arrays."""
        bounds = self.bounds
        lower, upper = np.array([bounds[name] for name in signals]).reshape(-1, 2).T
        return lower, upper

    def covers(self, signals: Sequence[str], points: Array) -> np.ndarray:
        """Tell, for each of `points` (signals, points), whether it lies within `bounds`."""
        lower, upper = self.limits(signals)
        slack = 1e-12 * (upper - lower)
        return np.all((lower - slack <= points.T) & (upper + slack >= points.T), axis=1)

    @abstractmethod
    def spread(self, signals: Sequence[str], count: int) -> Array:
        """Return about `count` points (signals, points) of the region, always the same ones."""

    @abstractmethod
    def probes(self, signals: Sequence[str]) -> Array:
        """Return the points (signals, points) at which a Python function is held to a claim."""

    def __eq__(self, other: object) -> bool:
        return (
            isinstance(other, Region)
            and type(other) is type(self)
            and other._values.keys() == self._values.keys()
            and all(np.array_equal(v, other._values[name]) for name, v in self._values.items())
        )

    def _ranges(self) -> str:
        """List the ranges. Those of many delayed copies are given once, if they are the same."""
        ranges = {name: f" in [{a:g}, {b:g}]" for name, (a, b) in self.bounds.items()}
        parts = []
        for _, run in itertools.groupby(
            ranges, lambda n: (re.sub(r"_lag\d+", "_lag", n), ranges[n])
        ):
            names = list(run)
            shown = names if len(names) < 3 else [f"{names[0]} to {names[-1]}"]
            parts += [name + ranges[names[0]] for name in shown]
        return ", ".join(parts)

    def __repr__(self) -> str:
        return f"<{self}>"


class Box(Region):
    """Every point between the bounds."""

    def spread(self, signals: Sequence[str], count: int) -> Array:
        return scatter(*self.limits(signals), count)

    def probes(self, signals: Sequence[str]) -> Array:
        ends = np.column_stack(self.limits(signals))
        corners = list(itertools.islice(itertools.product(*ends), 2**14))
        return np.unique(np.hstack([np.transpose(corners), self.spread(signals, 4096)]), axis=1)

    def __str__(self) -> str:
        return f"the box {self._ranges()}"


class Finite(Region):
    """Points that can be counted and visited."""

    @abstractmethod
    def count(self, signals: Sequence[str]) -> int:
        """Return how many points must be visited if only `signals` matter."""

    @abstractmethod
    def take(self, signals: Sequence[str], indices: np.ndarray) -> Array:
        """Return those points, by number, as (signals, points)."""

    def __len__(self) -> int:
        return self.count(list(self._values))

    def probes(self, signals: Sequence[str]) -> Array:
        every = self.count(signals) <= MAX_FUNCTION_POINTS
        return self.spread(signals, MAX_FUNCTION_POINTS if every else 2**16)


class Grid(Finite):
    """Every combination of the values on its axes."""

    def count(self, signals: Sequence[str]) -> int:
        return math.prod(len(self._values[name]) for name in signals)

    def take(self, signals: Sequence[str], indices: np.ndarray) -> Array:
        axes = [self._values[name] for name in signals]
        places = np.unravel_index(indices, [len(axis) for axis in axes]) if axes else ()
        rows = [axis[place] for axis, place in zip(axes, places, strict=True)]
        return np.array(rows).reshape(len(axes), len(indices))

    def spread(self, signals: Sequence[str], count: int) -> Array:
        if self.count(signals) <= count:
            return self.take(signals, np.arange(self.count(signals)))
        axes = [self._values[name] for name in signals]
        places = scatter(np.zeros(len(axes)), np.array([len(axis) - 1.0 for axis in axes]), count)
        return np.array(
            [axis[np.rint(i).astype(int)] for axis, i in zip(axes, places, strict=True)]
        )

    def __str__(self) -> str:
        return f"the {self.count(list(self._values)):,} grid points with {self._ranges()}"


class Points(Finite):
    """A list of points."""

    def count(self, signals: Sequence[str]) -> int:
        return len(next(iter(self._values.values()))) if signals else 1

    def take(self, signals: Sequence[str], indices: np.ndarray) -> Array:
        rows = [self._values[name][indices] for name in signals]
        return np.array(rows).reshape(len(signals), len(indices))

    def spread(self, signals: Sequence[str], count: int) -> Array:
        total = self.count(signals)
        if total <= count:
            return self.take(signals, np.arange(total))
        return self.take(signals, np.random.default_rng(0).choice(total, count, replace=False))

    def __str__(self) -> str:
        return f"the {len(self):,} given points with {self._ranges()}"


def grid(axes: Mapping[str, Numbers] | None = None, /, **named: Numbers) -> Grid:
    """Return the product grid of some values for each state and input.

    A bound on a grid holds at its points, and proves nothing between them.

    Examples
    --------
    >>> kc.grid(x=np.linspace(-1, 1, 21), u=[-1, 0, 1])
    <the 63 grid points with x in [-1, 1], u in [-1, 1]>
    """
    return Grid({name: np.unique(axis) for name, axis in _columns(axes, named, "grid").items()})


def points(columns: Mapping[str, Numbers] | None = None, /, **named: Numbers) -> Points:
    """Return scattered points, from one column of equal length for each state and input.

    Examples
    --------
    >>> kc.points(x=[0, 1, 2], u=[1, 0, -1])
    <the 3 given points with x in [0, 2], u in [-1, 1]>
    """
    values = _columns(columns, named, "points")
    if len({len(column) for column in values.values()}) > 1:
        lengths = checks.listing(f"{name} has {len(column)}" for name, column in values.items())
        raise InputError(
            f"The columns of points() must be equally long, but {lengths}. For every combination "
            "of values, use grid()."
        )
    return Points(values)


def box(bounds: Mapping[str, Numbers] | None = None, /, **named: Numbers) -> Box:
    """Return the continuum between a lower and an upper bound for each state and input.

    Examples
    --------
    >>> kc.box(x=(-1, 1), u=(0, 2))
    <the box x in [-1, 1], u in [0, 2]>
    """
    values = _columns(bounds, named, "box")
    for name, ends in values.items():
        if len(ends) != 2:
            raise InputError(
                f"box() takes {name}=(lower, upper), not {len(ends)} values. For a list of "
                "values, use grid()."
            )
        if ends[0] > ends[1]:
            raise InputError(f"The range of {name} is reversed: write ({ends[1]:g}, {ends[0]:g}).")
    return Box(values)


def _columns(given: Any, named: Mapping[str, Any], maker: str) -> dict[str, Array]:
    if not isinstance(given, Mapping | None) or not (given or named):
        raise InputError(f"{maker}() takes each state and input by name, or a dict of them.")
    columns = {}
    for name, value in {**(given or {}), **named}.items():
        try:
            column = np.atleast_1d(checks.real_array(value, f"The range of {name}"))
        except InputError as error:
            raise InputError(f"{error} No method covers an unbounded region.") from None
        if not column.size:
            raise InputError(f"The range of {name} is empty. Check the order of its ends.")
        if max(column.shape) < column.size:
            raise InputError(f"{name} must be a flat list of values, not of shape {column.shape}.")
        columns[str(name)] = column.ravel()
    return columns


def as_region(region: Any, signals: Sequence[str]) -> Region:
    """Return a region that names exactly `signals`; a dict of (lower, upper) is a box."""
    if isinstance(region, Mapping):
        region = box(region)
    if not isinstance(region, Region):
        raise InputError(
            f"The region must come from box(), grid() or points(), not a {type(region).__name__}."
        )
    checks.require_names(region.values, signals, "the region")
    return region


def require_operating_point(region: Region, signals: Sequence[str], point: Array) -> None:
    """Refuse a region that leaves out the operating point."""
    if not region.covers(signals, point[:, None])[0]:
        raise InputError(
            f"The region leaves out the operating point {checks.describe_point(signals, point)}. "
            "Regions are in physical units, not in deviations. Widen it, or lift the plant about "
            "an operating point inside it."
        )
