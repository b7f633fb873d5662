"""Operating points, and the plant's behaviour next to them."""

import numpy as np

from pykoopctl import checks
from pykoopctl.checks import Array
from pykoopctl.errors import InputError
from pykoopctl.lifting.successor import at_input
from pykoopctl.models.dynamics import Dynamics

#: A point this near to an equilibrium, relative to the states' sizes, is taken to mean it.
_NEAR = 1e-4


def drift(plant: Dynamics, x: Array, u: Array) -> Array:
    """Return how the states (states, points) move under a fixed input: zero at an equilibrium."""
    return at_input(plant.update, len(x), u)(x) - (x if plant.dt else 0)


def drift_jacobian(plant: Dynamics, x: Array, u: Array, sizes: Array) -> Array:
    steps = np.diag(1e-6 * sizes)
    with np.errstate(all="ignore"):
        change = drift(plant, x[:, None] + steps, u) - drift(plant, x[:, None] - steps, u)
    return change / (2e-6 * sizes)


def polished(plant: Dynamics, x: Array, u: Array, sizes: Array) -> Array:
    """Return the equilibrium, to round-off, that x approximates; refuse an x that is none."""
    sizes = np.maximum(sizes, np.abs(x))
    J, start = drift_jacobian(plant, x, u, sizes) * sizes, drift(plant, x[:, None], u)[:, 0]
    if not start.any():
        return x
    if np.isfinite(J).all() and np.isfinite(start).all():
        rows = np.abs(J).sum(axis=1)
        rows = np.where(rows > 0, rows, np.maximum(sizes, 1e-300))
        point, left = x, start / rows
        for _ in range(6):
            if not 1e-16 < np.abs(left).max() < 1:
                break
            point = point - sizes * np.linalg.lstsq(J / rows[:, None], left, rcond=1e-8)[0]
            left = drift(plant, point[:, None], u)[:, 0] / rows
        if np.abs(left).max() <= 1e-11 and np.all(np.abs(point - x) <= _NEAR * sizes):
            # Spare the observables' texts a 0.9999999999999992.
            short = np.array([float(f"{value:.10g}") for value in point])
            return np.where(np.abs(short - point) <= 1e-14 * np.abs(point), short, point)
    raise InputError(
        f"The operating point is not an equilibrium: the states move by "
        f"{checks.describe_point(plant.states, start)} there. Find one with "
        "control.find_operating_point(plant, x0, u0)."
    )
