"""Refinement of a one-step fit on the error of simulations over many steps."""

from typing import Any

import numpy as np
from scipy import linalg, optimize

from pykoopctl import checks
from pykoopctl.checks import Array
from pykoopctl.errors import InputError
from pykoopctl.identification.regression.one_step_error import Regression
from pykoopctl.identification.simulation_error import Windows
from pykoopctl.identification.spectral_radius import MARGIN, moving_block, radius

_SEARCH = {"maxiter": 300, "maxfun": 600, "maxcor": 30, "ftol": 1e-7}
#: The cost of a simulation that overflows: above the logarithm of any float.
_OVERFLOW = 1e3
#: A fall in the cost, and so a share of the squared error, that is worth a warning.
_CLEARLY_BETTER = 0.05


def read_refinement(refine: Any, relift: Any) -> tuple[int | None, bool]:
    if refine is None and checks.flag(relift, "relift"):
        raise InputError(
            "relift=True says how refine= simulates, so it needs refine=. To score a re-lifted "
            "prediction, pass it to validate()."
        )
    steps = None if refine is None else checks.integer(refine, "refine, a count of steps,", least=1)
    return steps, checks.flag(relift, "relift")


def braking_distance(limit: float, steps: int) -> float:
    """Return how far inside a `limit` on the spectral radius the search begins to feel it."""
    return 0.02 * limit / steps


def refined(
    problem: Regression, W: Array, windows: Windows, known_A: Array | None, limit: float | None
) -> tuple[Array, list[str]]:
    """Return the W with the least error on the `windows` that a descent from `W` meets.

    Exact rows and a known A stay, and so does the `limit` on the spectral radius. Without one, a
    stable A stays stable, unless the runs are re-lifted and so do not depend on that. If the data
    speak against that, a text for a warning is returned too.
    """
    lifted, block = problem.regressors.lifted, moving_block(problem.regressors.frame)
    width, room = braking_distance(limit or 1, len(windows.v)), 1 - radius(W[:, lifted][block])
    if limit is not None or known_A is not None or room <= MARGIN or windows.relift:
        return _descent(problem, W, windows, known_A, limit, width), []
    W = _descent(problem, W, windows, None, 1.0, min(width, room))
    if radius(W[:, lifted][block]) > 1 - width:
        free = _descent(problem, W, windows, None, None, width)
        wanted, gain = radius(free[:, lifted][block]), windows.cost(W)[0] - windows.cost(free)[0]
        if wanted > 1 and gain > _CLEARLY_BETTER:
            return W, [
                f"refine= kept the fitted A stable, but an unstable one, of spectral radius "
                f"{wanted:.6g}, predicts the data better. If the plant may be unstable, pass "
                "a max_radius above that."
            ]
    return W, []


def _descent(
    problem: Regression,
    W: Array,
    windows: Windows,
    known_A: Array | None,
    limit: float | None,
    width: float,
) -> Array:
    lifted, block = problem.regressors.lifted, moving_block(problem.regressors.frame)
    steps = len(windows.v)
    entries = np.ix_(problem.free, problem.unknown(known_A))
    # In these coordinates, a step in any direction does the same harm to the one-step fit.
    directions = problem.solver.directions(problem.X[:, problem.unknown(known_A)])
    reach = problem.misfit(W)[:, None] / np.sqrt(steps)
    with np.errstate(all="ignore"):
        best, least = W, windows.cost(W)[0]
    if not np.isfinite(least):
        raise InputError(
            f"The fit diverges within {steps} steps, so it cannot be refined. Pass a smaller "
            "refine, max_radius= or ridge=."
        )

    def objective(position: Array) -> tuple[float, Array]:
        nonlocal best, least
        trial = W.copy()
        trial[entries] += reach * position.reshape(len(reach), -1) @ directions
        cost, gradient = windows.cost(trial)
        if not np.isfinite(cost) or not np.isfinite(gradient).all():
            return _OVERFLOW, np.zeros_like(position)
        A = trial[:, lifted][block]
        if cost < least and (limit is None or radius(A) <= limit * (1 - MARGIN)):
            best, least = trial, cost
        if limit is not None:
            penalty, slope = _penalty(A, limit, width)
            cost += penalty
            gradient[:, lifted][block] += slope
        return cost, (reach * gradient[entries] @ directions.T).ravel()

    if (start := np.zeros(len(reach) * len(directions))).size:
        with np.errstate(all="ignore"):
            optimize.minimize(objective, start, jac=True, method="L-BFGS-B", options=_SEARCH)
    return best


def _penalty(A: Array, limit: float, width: float) -> tuple[float, Array]:
    """Return a cost that rises steeply from `width` inside the `limit`, and its gradient."""
    poles, left, right = linalg.eig(A, left=True)
    near = np.abs(poles) > limit - width
    poles, left, right = poles[near], left[:, near].conj(), right[:, near]
    excess = (np.abs(poles) - limit + width) / width
    rates = 2 * excess / width * poles.conj() / np.abs(poles) / np.sum(left * right, axis=0)
    total = excess @ excess
    return np.log1p(total), ((left * rates) @ right.T).real / (1 + total)
