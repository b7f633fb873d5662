"""A bound on the spectral radius of a fitted A, and the warning where there is none."""

import contextlib
from dataclasses import replace
from typing import Any

import numpy as np

from pykoopctl import checks
from pykoopctl.checks import Array, Timebase
from pykoopctl.errors import InputError, warn
from pykoopctl.identification.regression.least_squares import compressed, sizes
from pykoopctl.identification.regression.one_step_error import Regression
from pykoopctl.linear.stabilising import stabilised
from pykoopctl.models.frame import Frame

#: The bound is kept with this share to spare, so that round-off cannot break it.
MARGIN = 1e-6
#: A `growth` up to this may be round-off.
TOLERANCE = 1e-9


def read_radius(value: Any, dt: Timebase) -> float | None:
    if value is not None and not dt:
        raise InputError("max_radius is for discrete time, and these snapshots have dt=0.")
    return None if value is None else checks.positive(value, "max_radius")


def moving_block(frame: Frame) -> tuple[np.ndarray, ...]:
    """Index the part of A without the constant observable, whose pole is always at 1."""
    moving = ~frame.observables.terms.constant
    return np.ix_(moving, moving)


def radius(A: Array) -> float:
    return float(np.abs(np.linalg.eigvals(A)).max())


def growth(A: Array, dt: Timebase) -> float:
    """Return how far the worst pole lies beyond stability, in any unit of time."""
    poles = np.linalg.eigvals(A)
    return float(np.max(np.abs(poles) - 1 if dt else poles.real / (np.abs(poles).max() or 1)))


def within_radius(problem: Regression, W: Array, limit: float) -> Array:
    """Move the poles beyond `limit` onto it, at a small cost in fit, and fit the rest of W anew.

    Where the fit is too ill-conditioned for that, it is first damped by a rising ridge. The exact
    rows alone only shift, so a large enough ridge brings the radius near zero.
    """
    lifted, block = problem.regressors.lifted, moving_block(problem.regressors.frame)
    if radius(W[:, lifted][block]) <= limit:
        return W
    for ridge in (0.0, *np.logspace(-12, 12, 13)):
        solver = replace(problem.solver, ridge=problem.solver.ridge + ridge)
        A = _moved(problem, replace(problem, solver=solver).weights(), limit * (1 - MARGIN))
        if radius(A[block]) <= limit:
            return problem.weights(A)
    raise InputError(f"No fit was found with a spectral radius below {limit:g}. Raise max_radius.")


def _moved(problem: Regression, W: Array, limit: float) -> Array:
    """Return W's A with its poles pulled in, in a way that does not depend on units."""
    lifted, block = problem.regressors.lifted, moving_block(problem.regressors.frame)
    A, moving = W[:, lifted].copy(), block[1].ravel()
    # Rows move in proportion to how badly they fit anyway. One that fits to round-off must still
    # be able to, or its pole would be moved by magnifying the round-off in other rows.
    freedom, share = np.zeros(len(A)), problem.misfit(W) / sizes(problem.Y)
    freedom[problem.free] = np.maximum(share, 1e-3 * share.max()) * sizes(problem.Y)
    z = problem.X[int(problem.regressors.intercept) :, lifted][:, moving]
    scale = sizes(z)
    spread = compressed([(z / scale).T, 1e-6 * np.eye(len(scale))]).T
    ratios = scale[:, None] / scale
    pulled = _pulled_in(A[block] / ratios, freedom[moving] / scale, spread, limit)
    A[block] = np.where(problem.free[moving, None], pulled * ratios, A[block])
    return A


def _pulled_in(A: Array, freedom: Array, spread: Array, limit: float) -> Array:
    """Reflect in the circle that takes the outermost pole to `limit`, until none is beyond it."""
    with contextlib.suppress(np.linalg.LinAlgError, ValueError), np.errstate(all="ignore"):
        for _ in range(len(A) + 40):
            if (outermost := radius(A)) <= limit * (1 + MARGIN / 2):
                break
            moved = stabilised(A, freedom, spread, np.sqrt(outermost * limit), True)
            if not radius(moved) < outermost:
                break
            A = moved
    return A


def warn_if_unstable(A: Array, frame: Frame, dt: Timebase) -> None:
    A = A[moving_block(frame)]
    if growth(A, dt) > TOLERANCE:
        cause = (
            f"its spectral radius is {radius(A):.10g}. If the plant is stable, pass "
            "max_radius=0.999"
            if dt
            else f"it has a pole with real part {np.linalg.eigvals(A).real.max():.6g}. If the "
            "plant is stable, pass ridge="
        )
        warn(f"The fitted model is unstable: {cause} or use fewer observables.")
