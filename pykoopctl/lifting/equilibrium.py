"""Operating points, and the plant's behaviour next to them."""

import contextlib
import itertools
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import control as ct
import numpy as np

from pykoopctl import checks
from pykoopctl.checks import Array
from pykoopctl.enclosures.direct_search import scatter
from pykoopctl.errors import InputError
from pykoopctl.lifting.basis import probe_points
from pykoopctl.lifting.successor import at_input
from pykoopctl.models.dictionaries import Extent
from pykoopctl.models.discretisation import SampledPlant
from pykoopctl.models.dynamics import Dynamics
from pykoopctl.models.frame import Tangent
from pykoopctl.models.operating_point import pinned_inputs, read_operating_point
from pykoopctl.models.plant import provenance_of
from pykoopctl.symbolic.calculus import jacobian_at
from pykoopctl.symbolic.newton import Balance
from pykoopctl.symbolic.program import Map, Program

_PROBES = 1024
#: A point this near to an equilibrium, relative to the signals' sizes, is taken to mean it.
_NEAR = 1e-4
#: What a root finder leaves of a zero, and what round-off does, beside signals of size 1.
_RESIDUE, _ROUND_OFF = 1e-8, 1e-14


@dataclass(frozen=True, eq=False)
class Setting:
    """A plant, its operating point if one was given, and points at which to examine it."""

    plant: Dynamics
    x_op: Array | None
    u_op: Array
    probes: Array

    @staticmethod
    def of(
        plant: ct.NonlinearIOSystem, operating_point: Any, limits: Extent | None, reach: float = 1.0
    ) -> "Setting":
        """Settle the operating point. The plant is tried at `reach` times the probes' distance."""
        n, rest = plant.nstates, np.zeros(plant.nstates + plant.ninputs)
        given = Dynamics.unexamined(plant)
        if operating_point is None:
            operating_point = rest_amid_data(plant, limits)
        if operating_point is not None:
            point = _completed(plant, operating_point, limits)
            rest = np.append(*read_operating_point(point, plant.state_labels, plant.input_labels))
            rest = _polished(given, rest, limits)
        probes = probe_points(rest, limits, _PROBES, inputs=plant.ninputs)
        dynamics = given.examined(reach * probes[:, ::8] + (1 - reach) * rest[:, None])
        return Setting(dynamics, None if operating_point is None else rest[:n], rest[n:], probes)

    def drift(self, x: Array) -> Array:
        """Return how a state moves under the resting input: zero at an equilibrium."""
        moved = at_input(self.plant.update, len(x), self.u_op)(x[:, None])[:, 0]
        return moved - x if self.plant.dt else moved

    def jacobian(self, x: Array) -> Array:
        """Return the derivative of the update by the states and then the inputs, at rest at x."""
        steps = 1e-6 * np.ptp(self.probes, axis=1)
        return jacobian_at(self.plant.update, np.append(x, self.u_op), steps)

    def tangent(self) -> Tangent | None:
        """Linearise at the operating point, or the origin, if that is a smooth equilibrium."""
        x = np.zeros(len(self.plant.states)) if self.x_op is None else self.x_op
        with contextlib.suppress(InputError):  # A Python function may refuse the origin.
            rests = self.x_op is not None or not self.drift(x).any()
            if rests and np.isfinite(jacobian := self.jacobian(x)).all():
                return Tangent(jacobian[:, : len(x)], jacobian[:, len(x) :], self.plant.dt)
        return None


def rest_amid_data(
    system: ct.NonlinearIOSystem, limits: Extent | None = None
) -> tuple[Array, Array] | None:
    """Return an equilibrium (x, u) of an identified plant next to the mean of its data.

    The origin means nothing to such a plant. Return None for others, or if none is within `limits`.
    """
    if (provenance := provenance_of(system)) is None:
        return None
    plant, n, region = Dynamics.unexamined(system), system.nstates, getattr(system, "region", None)
    balance, ranges = _balance(plant, {}), limits or (region and region.limits(plant.signals))
    centre = np.mean(ranges, axis=0) if ranges else np.zeros(len(plant.signals))
    spread = np.sqrt(np.diag(provenance.covariance))
    # The inputs are the cheapest to move, so that the states stay near their mean.
    sizes = np.append(spread, 100 * _sizes(centre, ranges, np.arange(n))[n:])
    for guess in [np.append(provenance.mean, centre[n:]), *_guesses(ranges, len(centre), 1.0)]:
        root = balance.search(guess, np.flatnonzero(sizes), sizes)
        inside = limits is None or np.array_equal(np.clip(root.point, *limits), root.point)
        if root.found and inside:
            return root.point[:n], root.point[n:]
    return None


def _polished(plant: Dynamics, given: Array, limits: Extent | None) -> Array:
    """Return the equilibrium [x; u] that `given` approximates, to round-off; or refuse it."""
    balance, n, signals = _balance(plant, {}), len(plant.states), np.arange(len(given))
    drift = plant.update(given[:, None])[:, 0] - balance.linear @ given
    unit = min(1.0, np.abs(given).max())
    residue = _ROUND_OFF + _RESIDUE * unit * drift.any() * (signals < n)
    starts = np.where(np.abs(given) <= residue, 0.0, given), given
    # An integrator rests only if its input is right, so that may have to move as well.
    movable = np.append(signals[:n], signals[n:][~pinned_inputs(limits, len(plant.inputs))])
    nearby = ""
    for free, start in itertools.product((signals[:n], movable), starts):
        sizes = _sizes(start, limits, free)
        if not (root := balance.newton(start, free, sizes)).found:
            continue
        point = _tidied(root.point, start, sizes)
        allowed = _NEAR * _sizes(given, limits, free) + residue * (np.abs(point) <= _ROUND_OFF)
        if np.all(np.abs(point - given) <= allowed):
            for i in np.flatnonzero((start != given) & (np.abs(given) > _ROUND_OFF)):
                # A small value that nothing depends on is the user's choice, and no residue.
                if np.array_equal(
                    balance(kept := np.where(signals == i, given, point)), balance(point)
                ):
                    point = kept
            return point
        if len(free) == n:
            nearby = f" The nearest is {checks.describe_point(plant.states, point[:n])}."
    raise InputError(
        f"The operating point is not an equilibrium: the states move by "
        f"{checks.describe_point(plant.states, drift)} there.{nearby} Name only as many "
        "signals as there are inputs, to have the rest found, or use control.find_operating_point."
    )


def _sizes(point: Array, limits: Extent | None, free: np.ndarray) -> Array:
    """Return each signal's scale, from its value and any range; zero for one that is held."""
    if limits is None:
        return 3 * np.where(point, np.abs(point), 1.0)
    sizes = np.maximum(np.abs(point), (limits[1] - limits[0]) / 2)
    moves = (limits[1] > limits[0]) | np.isin(np.arange(len(point)), free)
    return np.where(sizes > 0, sizes, 1.0) * moves


def _tidied(point: Array, start: Array, sizes: Array | float) -> Array:
    """Spare the observables' texts a 0.9999999999999992 or a 3e-24 among the values found."""
    short = np.array([float(f"{value:.10g}") for value in point])
    tidy = np.where(np.abs(short - point) <= _ROUND_OFF * np.abs(point), short, point)
    return np.where(point == start, point, np.where(np.abs(point) <= 1e-15 * sizes, 0.0, tidy))


def _balance(plant: Dynamics, outputs: Mapping[str, float]) -> Balance:
    """Return the equations of a plant at rest, with these values of its outputs."""
    n, arity = len(plant.states), len(plant.signals)
    linear = np.zeros((n + len(outputs), arity))
    linear[:n] = np.eye(n, arity) * bool(plant.dt)
    if not outputs:
        return Balance(plant.update, linear)
    f, h = plant.update, plant.output
    rows, wanted = [plant.outputs.index(name) for name in outputs], np.array([*outputs.values()])

    def values(points: Array) -> Array:
        return np.vstack([f(points), h(points)[rows] - wanted[:, None]])

    both: Map = values
    if isinstance(f, Program) and isinstance(h, Program):
        both = Program.record(lambda p: [*f.run(p), *(np.array(h.run(p))[rows] - wanted)], arity)
    return Balance(both, linear)


def _completed(system: ct.NonlinearIOSystem, given: Any, limits: Extent | None) -> Any:
    """Solve for the signals that a set point leaves out. One within `limits` is preferred."""
    if not isinstance(given, Mapping) or not given:
        return given
    if len(given) < system.ninputs and limits is not None:
        inputs = zip(system.input_labels, limits[0][system.nstates :], strict=True)
        given = dict(itertools.compress(inputs, pinned_inputs(limits, system.ninputs))) | {**given}
    if len(given) != system.ninputs:
        return given
    # A flow's equilibria are those of its samples, and it does not diverge from a poor guess.
    plant = Dynamics.unexamined(system.flow if isinstance(system, SampledPlant) else system)
    signals, n = plant.signals, system.nstates
    checks.known_names(given, list(dict.fromkeys(signals + plant.outputs)), "the operating point")
    values = checks.vector(dict(given), list(given), "the operating point")
    wanted = dict(zip(given, values, strict=True))
    balance = _balance(plant, {name: y for name, y in wanted.items() if name not in signals})
    free = np.flatnonzero([name not in wanted for name in signals])
    known, outside = np.array([wanted.get(name, np.nan) for name in signals]), []
    for guess in _guesses(limits, len(signals), np.abs(values).max()):
        start = np.where(np.isnan(known), guess, known)
        sizes = _sizes(start, limits, free)
        if (root := balance.search(start, free, sizes)).found:
            point = _tidied(root.point, start, sizes)
            # The guess may have been of quite another size, which costs digits.
            point = _tidied(
                balance.newton(point, free, _sizes(point, limits, free)).point, point, 0
            )
            if limits is None or np.all((np.clip(point, *limits) == point)[free]):
                return point[:n], point[n:]
            outside.append((point[:n], point[n:]))
    if outside:
        return outside[0]
    plant.update(start[:, None])  # A Python function that fails says why.
    raise InputError(
        f"No equilibrium was found with {checks.describe_point(given, values)}. Check that the "
        "plant can rest there, within any saturation; if so, give every state and input."
    )


def _guesses(limits: Extent | None, count: int, size: float) -> Iterator[Array]:
    """Yield points of the region, its centre first; or, with none, points of several sizes."""
    if limits is not None:
        yield np.mean(limits, axis=0)
        yield from scatter(*limits, 16).T[-16:-8]
        return
    scales = dict.fromkeys((1.0, size, 0.1, 10.0, 0.0, -1.0, 300.0, 1e-3))
    yield from (np.full(count, scale) for scale in scales)
    yield from 10 ** scatter(np.full(count, -2.0), np.full(count, 2.0), 16).T[-15:-8]
