"""Operating points, and the plant's behaviour next to them."""

import contextlib
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import control as ct
import numpy as np
from scipy import optimize

from pykoopctl import checks
from pykoopctl.checks import Array
from pykoopctl.errors import InputError
from pykoopctl.lifting.basis import probe_points
from pykoopctl.lifting.successor import at_input
from pykoopctl.models.dictionaries import Extent
from pykoopctl.models.dynamics import Dynamics
from pykoopctl.models.frame import Tangent
from pykoopctl.models.operating_point import read_operating_point
from pykoopctl.symbolic.calculus import central_differences, derivative
from pykoopctl.symbolic.operations import NoFormulaError
from pykoopctl.symbolic.program import Program

_PROBES = 1024
#: A point this near to an equilibrium, relative to the states' sizes, is taken to mean it.
_NEAR = 1e-4


@dataclass(frozen=True, eq=False)
class Setting:
    """A plant, its operating point if one was given, and points at which to examine it."""

    plant: Dynamics
    x_op: Array | None
    u_op: Array
    probes: Array

    @staticmethod
    def of(plant: ct.NonlinearIOSystem, operating_point: Any, limits: Extent | None) -> "Setting":
        x_op, u_op = None, np.zeros(plant.ninputs)
        if operating_point is not None:
            point = _completed(plant, operating_point, limits)
            x_op, u_op = read_operating_point(point, plant.state_labels, plant.input_labels)
        centre = np.append(np.zeros(plant.nstates) if x_op is None else x_op, u_op)
        probes = probe_points(centre, limits, _PROBES)
        setting = Setting(Dynamics.of(plant, probes[:, ::8]), x_op, u_op, probes)
        return setting if x_op is None else replace(setting, x_op=setting._polished(x_op))

    def drift(self, x: Array) -> Array:
        """Return how a state moves under the resting input: zero at an equilibrium."""
        moved = at_input(self.plant.update, len(x), self.u_op)(x[:, None])[:, 0]
        return moved - x if self.plant.dt else moved

    def jacobian(self, x: Array) -> Array:
        """Return the derivative of the update by the states and then the inputs, at rest at x."""
        point, f = np.append(x, self.u_op), self.plant.update
        if isinstance(f, Program):
            with np.errstate(all="ignore"), contextlib.suppress(NoFormulaError):
                return np.array([derivative(f, point, unit) for unit in np.eye(len(point))]).T
        return central_differences(f, point[:, None], 1e-6 * np.ptp(self.probes, axis=1))[..., 0].T

    def tangent(self) -> Tangent | None:
        """Linearise at the operating point, or the origin, if that is a smooth equilibrium."""
        x = np.zeros(len(self.plant.states)) if self.x_op is None else self.x_op
        with contextlib.suppress(InputError):  # A Python function may refuse the origin.
            rests = self.x_op is not None or not self.drift(x).any()
            if rests and np.isfinite(jacobian := self.jacobian(x)).all():
                return Tangent(jacobian[:, : len(x)], jacobian[:, len(x) :], self.plant.dt)
        return None

    def _polished(self, x: Array) -> Array:
        """Return the equilibrium, to round-off, that x approximates; refuse an x that is none."""
        n, start, nearby = len(x), self.drift(x), ""
        if not start.any():
            return x
        sizes = np.maximum(np.ptp(self.probes[:n], axis=1) / 2, np.abs(x))
        J = (self.jacobian(x)[:, :n] - np.eye(n) * bool(self.plant.dt)) * sizes
        if np.isfinite(J).all() and np.isfinite(start).all():
            rows = np.abs(J).sum(axis=1)
            rows = np.where(rows > 0, rows, sizes)
            point, left = x, start / rows
            for _ in range(20):
                if not 1e-16 < np.abs(left).max() < 1:
                    break
                point = point - sizes * np.linalg.lstsq(J / rows[:, None], left, rcond=1e-8)[0]
                left = self.drift(point) / rows
            if np.abs(left).max() <= 1e-11:
                if np.all(np.abs(point - x) <= _NEAR * sizes):
                    # Spare the observables' texts a 0.9999999999999992.
                    short = np.array([float(f"{value:.10g}") for value in point])
                    return np.where(np.abs(short - point) <= 1e-14 * np.abs(point), short, point)
                nearby = f" The nearest is {checks.describe_point(self.plant.states, point)}."
        raise InputError(
            f"The operating point is not an equilibrium: the states move by "
            f"{checks.describe_point(self.plant.states, start)} there.{nearby} Name only as many "
            "signals as there are inputs, to have the rest found, or use "
            "control.find_operating_point."
        )


def _completed(plant: ct.NonlinearIOSystem, given: Any, limits: Extent | None) -> Any:
    """Solve for the signals that a dict leaves out, starting from the region's centre."""
    n, signals = plant.nstates, plant.state_labels + plant.input_labels
    if not isinstance(given, Mapping) or len(given) != plant.ninputs or not given:
        return given
    checks.known_names(given, signals, "the operating point")
    fixed = [signals.index(name) for name in given]
    guess = np.ones(len(signals)) if limits is None else np.mean(limits, axis=0)
    guess[fixed] = checks.vector(dict(given), list(given), "the operating point")
    update = Dynamics.of(plant, probe_points(guess, limits, 128)).update
    free = np.setdiff1d(range(len(signals)), fixed)

    def drift(values: Array) -> Array:
        guess[free] = values
        return update(guess[:, None])[:, 0] - guess[:n] * bool(plant.dt)

    with np.errstate(all="ignore"):
        found = optimize.root(drift, guess[free])
    if not (found.success and np.isfinite(drift(found.x)).all()):
        raise InputError(
            f"No equilibrium was found with {checks.describe_point(given, guess[fixed])}. Give "
            "every state and input, or a region around the equilibrium."
        )
    return guess[:n], guess[n:]
