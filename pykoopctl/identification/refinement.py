"""Refinement of a one-step fit on the error of simulations over many steps."""

import itertools
from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy import linalg, optimize

from pykoopctl import checks
from pykoopctl.checks import Array
from pykoopctl.errors import InputError
from pykoopctl.identification.regression.one_step_error import Regression
from pykoopctl.identification.simulation_error import RefinementWindows, free_run_errors
from pykoopctl.identification.spectral_radius import MARGIN, moving_block, radius

_SEARCH = {"maxiter": 300, "maxfun": 600, "maxcor": 30, "ftol": 1e-7}
#: The cost of a simulation that overflows: above the logarithm of any float.
_OVERFLOW = 1e3
#: A fall in the cost, and so a share of the squared error, that is worth a warning.
_CLEARLY_BETTER = 0.05
#: The lengths of window to go on with, if the one that was asked for harms the free run.
_LONGER = (60, 400)
#: A change in an error by this share of it is round-off.
_SAME = 1e-9
#: An output whose error is this share of its spread is fitted exactly.
_EXACT = 1e-6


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
    problem: Regression,
    W: Array,
    steps: int,
    relift: bool,
    known_A: Array | None,
    limit: float | None,
) -> tuple[Array, list[str]]:
    """Return a W that runs free on the data no worse in any output, and texts for warnings.

    What is best on short windows can drift over a whole episode, and one output can gain at
    another's cost. Then longer windows are tried, with more weight on the outputs that lost, and
    at last a part of the way to each result.
    """
    regressors = problem.regressors
    windows = RefinementWindows.of(regressors, steps, relift)
    before = free_run_errors(regressors, W, relift)
    round_off = _EXACT * regressors.record.y.std(axis=1)
    if np.all(before <= round_off):
        return W, []
    before = np.maximum(before, round_off)
    result, doubts = _on_windows(problem, W, windows, known_A, limit)
    if (limit or 0) > 1 and _radius(problem, result) > 1 and not relift:
        return result, doubts  # An unstable model was asked for, and no free run can judge one.
    results, scale = [], np.maximum(before, _SAME * before.max())
    for longer in (*_LONGER, None):
        after = np.maximum(free_run_errors(regressors, result, relift), round_off)
        if np.isfinite(before).all() and np.allclose(after, before, rtol=_SAME, atol=0):
            return W, doubts
        if np.all(after <= before):
            return result, doubts
        results.append(result)
        scale = scale / np.where(after > before, 3, 1)
        if longer is None:
            break
        try:
            windows = RefinementWindows.of(regressors, max(steps, longer), relift, scale)
            result = _on_windows(problem, W, windows, known_A, limit)[0]
        except InputError:  # The windows are too long for a model of this size.
            break
    for result in _part_way(problem, W, results, limit, keep_stable=not relift):
        if np.all(free_run_errors(regressors, result, relift) < before):
            return result, doubts
    return W, [
        *doubts,
        "refine= found no model that runs free on the data as well as the one-step fit does, in "
        "every output, so that fit is kept.",
    ]


def _radius(problem: Regression, W: Array) -> float:
    return radius(W[:, problem.regressors.lifted][moving_block(problem.regressors.frame)])


def _part_way(
    problem: Regression, W: Array, results: list[Array], limit: float | None, *, keep_stable: bool
) -> Iterator[Array]:
    """Yield weights between W and the `results`, the boldest first, that keep the radius."""
    if limit is None:
        limit = 1.0 if keep_stable and _radius(problem, W) < 1 else np.inf
    for share, result in itertools.product((0.5, 0.1), results[::-1]):
        between = W + share * (result - W)
        if _radius(problem, between) <= limit:
            yield between


def _on_windows(
    problem: Regression,
    W: Array,
    windows: RefinementWindows,
    known_A: Array | None,
    limit: float | None,
) -> tuple[Array, list[str]]:
    """Return the W with the least error on the `windows` that a descent from `W` meets.

    Exact rows and a known A stay, and so does the `limit` on the spectral radius. Without one, a
    stable A stays stable, unless the runs are re-lifted and so do not depend on that. If the data
    speak against that, a text for a warning is returned too.
    """
    width, room = braking_distance(limit or 1, len(windows.v)), 1 - _radius(problem, W)
    if limit is not None or known_A is not None or room <= MARGIN or windows.relift:
        return _descent(problem, W, windows, known_A, limit, width), []
    W = _descent(problem, W, windows, None, 1.0, min(width, room))
    if _radius(problem, W) > 1 - width:
        free = _descent(problem, W, windows, None, None, width)
        wanted, gain = _radius(problem, free), windows.cost(W)[0] - windows.cost(free)[0]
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
    windows: RefinementWindows,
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
