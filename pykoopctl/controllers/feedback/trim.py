"""The point at which a model rests, and its Jacobian there."""

from typing import NamedTuple

import numpy as np

from pykoopctl import checks
from pykoopctl.checks import Array
from pykoopctl.controllers.steady_state import steady_state
from pykoopctl.errors import InputError
from pykoopctl.models.frame import Frame
from pykoopctl.models.regions import Region
from pykoopctl.symbolic.calculus import central_differences
from pykoopctl.symbolic.program import Map

_NEWTON_STEPS = 30


class Trim(NamedTuple):
    """Next to the equilibrium `point` = [x; u], deviations follow x⁺ = A x + B v and z = C x."""

    point: Array
    A: Array
    B: Array
    C: Array


def trim(step: Map, frame: Frame, region: Region, movable: np.ndarray) -> Trim:
    """Return the operating point or, if the model drifts there, the nearest equilibrium.

    A fit with offsets drifts a little once it is lifted anew at each step. Only the `movable`
    inputs may change.
    """
    n, point, phi = len(frame.states), frame.rest, frame.observables
    widths = np.ptp(region.limits(frame.signals), axis=0)
    widths = np.where(widths > 0, widths, 1.0)
    for _ in range(_NEWTON_STEPS):
        at = point[:, None]
        A, B = np.hsplit(central_differences(step, at, 1e-6 * widths)[..., 0].T, [n])
        C = central_differences(phi, at[:n], 1e-6 * widths[:n])[..., 0].T
        drift, B = step(at)[:, 0] - point[:n], B * movable
        if not all(np.isfinite(part).all() for part in (A, B, C, drift)):
            raise InputError(
                f"The model has no Jacobian at {checks.describe_point(frame.signals, point)}. "
                "Choose an operating_point= around which the plant and the observables are defined."
            )
        if np.all(np.abs(drift) <= 1e-7 * widths[:n]):
            return Trim(point, A, B, C)
        F, roots = A - np.eye(n), (np.diag(1 / widths[:n]), np.diag(1 / widths[n:]))
        offset = drift - np.hstack([F, B]) @ (point - frame.rest)
        point = frame.rest + steady_state(F, B, np.eye(n), 0 * B, roots).drift @ offset
    raise restless(frame)


def restless(frame: Frame) -> InputError:
    return InputError(
        f"The model does not rest at {checks.describe_point(frame.signals, frame.rest)}. Build it "
        "with the operating_point= that the plant is to be held at."
    )
