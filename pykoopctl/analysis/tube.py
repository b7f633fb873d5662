"""Bounds on each output's whole error, step by step."""

import math

import numpy as np
from scipy import linalg

from pykoopctl import checks
from pykoopctl.certification.error_system import ErrorSystem, require_error_system
from pykoopctl.certification.suprema import row_suprema, suprema, typical
from pykoopctl.certification.sweep import Sweep, sweep
from pykoopctl.checks import Array
from pykoopctl.errors import InputError
from pykoopctl.lifting.residuals import forcing
from pykoopctl.linear.recursion import ramp_response
from pykoopctl.models.certificate import Subject
from pykoopctl.models.regions import Region
from pykoopctl.progress import Clock

MAX_STEPS = 10_000
_NODES = 1000
_RTOL = 5e-3


def error_tube(error: ErrorSystem, steps: int, *, dt: float | None = None) -> Array:
    """Bound the error of each output at each step, for any A, stable or not.

    With w = (B - B̂) u + r, output i obeys ``|ε_i(k)| ≤ Σ_{j<k} max |c_i Aʲ w|``, maximised over
    the region. That covers the whole error, residual included, and ignores any discount. It holds
    at step k if the plant's states and inputs were in the region at all earlier steps. For a plant
    with no formula, the maxima over a box are sampled and not proven.

    Parameters
    ----------
    error : ErrorSystem
    steps : int
    dt : float, optional
        In continuous time, the time between steps.

    Returns
    -------
    array (outputs, steps + 1)

    Examples
    --------
    >>> lpv = kc.lift(kc.plant({"x": "0.5*x + (1 + x)*u"}, inputs=["u"], dt=True))
    >>> error = kc.error_system(lpv, [[1.0]], kc.box(x=(-1, 1), u=(-1, 1)))
    >>> kc.error_tube(error, 3).round(3)
    array([[0.  , 1.  , 1.5 , 1.75]])
    """
    error, steps = require_error_system(error), checks.integer(steps, "steps", most=MAX_STEPS)
    with Clock("Bounding the tube") as clock:
        return tube(error, steps, dt, clock)


def tube(error: ErrorSystem, steps: int, dt: float | None, clock: Clock) -> Array:
    """Return `error_tube`, or a wider tube if the clock runs out."""
    return tube_of(error.subject, error.B_hat, error.region, steps, dt, clock)


def tube_of(
    subject: Subject,
    B_hat: Array,
    region: Region,
    steps: int,
    dt: float | None,
    clock: Clock,
    rtol: float = _RTOL,
) -> Array:
    """Return `tube` from what a certificate holds, with each maximum bounded to within `rtol`."""
    if subject.discrete and dt is not None:
        raise InputError("dt= is for continuous time; here a step is one sample of the plant.")
    if not subject.discrete and dt is None:
        raise InputError("In continuous time, error_tube needs dt=, the time between its steps.")
    w = forcing(subject.B, B_hat, subject.residual, subject.frame)
    search = sweep(w, region, subject.signals, "The model's error")
    if not steps:
        return np.zeros((len(subject.C), 1))
    if dt is None:
        growth = _supports(search, _kernel(subject.C, subject.A, steps), clock, rtol)
    else:
        dt = checks.positive(dt, "dt")
        growth = _integrals(search, subject.C, subject.A, steps, dt, clock, rtol)
    return np.vstack([np.zeros(len(subject.C)), np.cumsum(growth, axis=0)]).T


def _kernel(C: Array, A: Array, count: int) -> Array:
    """Return C Aʲ for j < count, as (count, outputs, states); inf once it overflows."""
    rows = [C]
    with np.errstate(all="ignore"):
        for _ in range(count - 1):
            rows.append(rows[-1] @ A)
    return np.nan_to_num(rows, nan=np.inf, posinf=np.inf, neginf=np.inf)


def _supports(search: Sweep, kernel: Array, clock: Clock, rtol: float) -> Array:
    """Bound max |row·w| for each row of the kernel."""
    maps, zero = kernel.reshape(-1, 1, kernel.shape[2]), np.zeros((kernel.shape[2], 1))
    sizes = typical(search, maps, zero).reshape(kernel.shape[:2])
    enough = np.cumsum(rtol / len(kernel) * sizes, axis=0)
    outputs = np.arange(len(maps)) % kernel.shape[1]
    return suprema(search, maps, zero, rtol, clock, enough.ravel(), outputs).reshape(sizes.shape)


def _integrals(
    search: Sweep, C: Array, A: Array, steps: int, dt: float, clock: Clock, rtol: float
) -> Array:
    """Bound the integral of max |c exp(At) w| over each step.

    The integrand is convex in the row c exp(At), so a piece of length h is at most its trapezoid
    plus h²/8 times the integral of the second derivative. Over a piece in which a stiff mode dies
    out, bounding the integrand entry by entry is tighter.
    """
    speed = np.abs(np.linalg.eigvals(np.abs(A))).max()
    pieces = max(1, min(math.ceil(10 * speed * dt), _NODES // steps))
    h, n = dt / pieces, len(A)
    with np.errstate(all="ignore"):
        kernel = _kernel(C, linalg.expm(A * h), steps * pieces + 1)
        # exp(majorant·t) bounds |exp(At)| entry by entry, and `spread` is its integral.
        majorant = np.abs(A) + np.diag(np.diag(A) - np.abs(np.diag(A)))
        spread = ramp_response(majorant, np.eye(n), h)[:, n : 2 * n]
    ends = _supports(search, kernel, clock, rtol)
    peaks = row_suprema(search, np.zeros((n, 1)), clock)
    with np.errstate(all="ignore"):
        reach = np.abs(spread) @ peaks
        smooth = h / 2 * (ends[:-1] + ends[1:]) + h**2 / 8 * np.abs(kernel[:-1] @ A @ A) @ reach
        growth = np.nan_to_num(
            np.fmin(smooth, np.abs(kernel[:-1]) @ reach), nan=np.inf, posinf=np.inf
        )
    return growth.reshape(steps, pieces, -1).sum(axis=1)
