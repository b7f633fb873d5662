"""Refinement of a one-step fit on the error of simulations over many steps."""

from dataclasses import dataclass

import numpy as np
from scipy import linalg, optimize

from pykoopctl.checks import Array
from pykoopctl.errors import InputError
from pykoopctl.identification.problem import Problem
from pykoopctl.identification.regression import sizes
from pykoopctl.identification.regressors import Regressors
from pykoopctl.identification.stability import MARGIN, moving_block, radius

_ITERATIONS = 400
_MOST_WINDOWS = 512
#: At most this many values of the lifted state are simulated at once.
_MOST_VALUES = 4_000_000


@dataclass(frozen=True)
class _Windows:
    """Stretches of the data, as arrays (steps, windows, signals)."""

    start: Array
    drive: Array
    goal: Array
    scored: Array
    C: Array

    @staticmethod
    def of(regressors: Regressors, steps: int) -> "_Windows":
        record, frame, lifted = regressors.record, regressors.frame, regressors.lifted
        assert record.edges is not None
        first = record.samples(ahead=1)
        room = record.edges[np.searchsorted(record.edges, first, side="right")] - 1 - first
        steps, n = min(steps, room.max()), len(frame.observables)
        if steps * n > _MOST_VALUES:
            raise InputError(f"With {n} observables, refine may be at most {_MOST_VALUES // n:,}.")
        # A window is cut short only where its whole episode is shorter.
        usable = np.flatnonzero((room >= steps) | np.isin(first - record.delays, record.edges))
        count = min(len(usable), _MOST_WINDOWS, _MOST_VALUES // (steps * n))
        count = min(count, max(8 * len(first) // steps, 1))
        chosen = usable[np.linspace(0, len(usable) - 1, count).round().astype(int)]
        ahead = np.arange(steps)[:, None]
        k = first[chosen] + np.minimum(ahead, room[chosen] - 1)

        v = record.u.T[k] - frame.u_op
        ones = np.ones((*k.shape, int(regressors.intercept)))
        p = len(record.measured)
        goal = np.array([record.state(row + 1)[:p].T for row in k])
        scale = sizes(record.y.T - record.y.mean(axis=1))
        return _Windows(
            regressors(k[0])[lifted].T,
            np.concatenate([ones, v], axis=2),
            (goal - frame.y_op) / scale,
            (ahead < room[chosen])[..., None].astype(float),
            frame.observables.recovery[:p] / scale[:, None],
        )

    def cost(self, A: Array, B: Array) -> tuple[float, Array, Array]:
        """Return the log of the squared output error, and its gradients in A and B."""
        z = np.concatenate([self.start[None], self.drive @ B.T])
        for k in range(1, len(z)):
            z[k] += z[k - 1] @ A.T
        error = (z[1:] @ self.C.T - self.goal) * self.scored
        total = np.vdot(error, error) + 1e-30
        adjoint = error @ (2 / total * self.C)
        for k in range(len(adjoint) - 1, 0, -1):
            adjoint[k - 1] += adjoint[k] @ A
        in_A, in_B = (np.tensordot(adjoint, s, ([0, 1], [0, 1])) for s in (z[:-1], self.drive))
        return np.log(total), in_A, in_B


def refined(
    problem: Problem, W: Array, steps: int, known_A: Array | None, limit: float | None
) -> Array:
    """Return the W with the least error over `steps` steps that a descent from `W` meets.

    Exact rows and a known A stay, and so does the bound on the spectral radius.
    """
    if problem.regressors.record.edges is None:
        raise InputError("refine= simulates along the data, so it needs responses, not snapshots.")
    windows, lifted = _Windows.of(problem.regressors, steps), problem.regressors.lifted
    others = np.delete(np.arange(W.shape[1]), lifted)
    block = moving_block(problem.regressors.frame)
    entries = np.ix_(problem.free, problem.unknown(known_A))
    # In these coordinates, a step of any direction does the same harm to the one-step fit.
    directions = problem.solver.directions(problem.X[:, problem.unknown(known_A)])
    reach = problem.misfit(W)[:, None] / np.sqrt(steps)
    best, least = W, np.inf

    def objective(position: Array) -> tuple[float, Array]:
        nonlocal best, least
        trial, gradient = W.copy(), np.zeros_like(W)
        trial[entries] += reach * position.reshape(len(reach), -1) @ directions
        A = trial[:, lifted]
        cost, gradient[:, lifted], gradient[:, others] = windows.cost(A, trial[:, others])
        if not np.isfinite(gradient).all() or not np.isfinite(cost):
            return 1e3, np.zeros_like(position)
        if cost < least and (limit is None or radius(A[block]) <= limit * (1 - MARGIN)):
            best, least = trial, cost
        if limit is not None:
            penalty, slope = _penalty(A[block], limit, steps)
            cost += penalty
            gradient[:, lifted][block] += slope
        return cost, (reach * gradient[entries] @ directions.T).ravel()

    with np.errstate(all="ignore"):
        start = np.zeros(len(reach) * len(directions))
        options = {"maxiter": _ITERATIONS, "maxfun": 2 * _ITERATIONS, "maxcor": 30, "ftol": 1e-7}
        optimize.minimize(objective, start, jac=True, method="L-BFGS-B", options=options)
    if not np.isfinite(least) and limit is None:
        raise InputError(
            f"The fit overflows within {steps} steps, so it cannot be refined. Pass max_radius=, "
            "or a smaller refine."
        )
    return best


def _penalty(A: Array, limit: float, steps: int) -> tuple[float, Array]:
    """Return a cost that rises steeply from just inside the `limit`, and its gradient."""
    width = 0.02 * limit / steps
    poles, left, right = linalg.eig(A, left=True)
    near = np.abs(poles) > limit - width
    poles, left, right = poles[near], left[:, near].conj(), right[:, near]
    excess = (np.abs(poles) - limit + width) / width
    rates = 2 * excess / width * poles.conj() / np.abs(poles) / np.sum(left * right, axis=0)
    total = excess @ excess
    return np.log1p(total), ((left * rates) @ right.T).real / (1 + total)
